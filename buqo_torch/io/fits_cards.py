"""FITS headers as they come: unreadable cards, numbers in quotes, and the conventions of old software."""

import math
import re
from typing import Any

_AXIS_KEYS = ("CRVAL", "CRPIX", "CDELT")
_MATRIX = ("CD1_1", "CD1_2", "CD2_1", "CD2_2")
_CELESTIAL = (["DEC", "RA"], ["GLAT", "GLON"], ["ELAT", "ELON"])
_FRAMES = ("ICRS", "FK5", "FK4", "FK4-NO-E")
_NUMBER = r"\s*([-+]?[\d.]+(?:[ED][-+]?\d+)?)\s*"
# AIPS's tasks and CASA also log the beam in arcseconds.
_BEAMS_IN_HISTORY = (r"(?:CONVL|IMAGR)\s+BMAJ\s*=#,?\s*BMIN\s*=#", r"RESTORATION:#BY#\(ARCSEC\)")


def card(header: Any, key: str, default: Any) -> Any:
    try:
        value = header.get(key)
    except Exception:  # astropy parses a card only when asked for its value.
        return default
    return value if isinstance(value, str | int | float) else default


def number(header: Any, key: str, default: float) -> float:
    try:
        value = float(str(card(header, key, default)).upper().replace("D", "E"))
    except ValueError:
        return default
    return value if math.isfinite(value) else default


def equatorial_frame(header: Any, default: str = "FK5") -> dict[str, Any]:
    """RADESYS and EQUINOX by the rules of the FITS standard, taking EPOCH and 'J2000' too."""
    stated = {key: str(card(header, key, "")).strip().upper().lstrip("JB") for key in ("EQUINOX", "EPOCH")}
    equinox = number(stated, "EQUINOX", 0.0) or number(stated, "EPOCH", 0.0)
    system = str(card(header, "RADESYS", card(header, "RADECSYS", ""))).strip().upper()
    if system not in _FRAMES:
        system = default if equinox <= 0 else "FK4" if equinox < 1984 else "FK5"
    if system == "ICRS":
        return {"RADESYS": system}
    return {"RADESYS": system, "EQUINOX": equinox if equinox > 0 else 2000.0 if system == "FK5" else 1950.0}


def sky_cards(header: Any, axes: tuple[int, int]) -> dict[str, Any]:
    """The celestial WCS of two FITS axes, numbered anew as 1 and 2; empty if they have none."""
    from astropy.wcs import WCS

    types = [str(card(header, f"CTYPE{axis}", "")).strip().upper() for axis in axes]
    if sorted(kind[:4].rstrip("-") for kind in types) not in _CELESTIAL:
        return {}
    cards: dict[str, Any] = {}
    for new, (old, kind) in enumerate(zip(axes, types, strict=True), 1):
        # Distortion polynomials are not carried along.
        cards[f"CTYPE{new}"] = kind.removesuffix("-SIP").replace("-TPV", "-TAN")
        unit = str(card(header, f"CUNIT{old}", "")).strip().lower()
        cards[f"CUNIT{new}"] = "deg" if not unit or unit.startswith("deg") else unit
        renamed = {f"{key}{old}": f"{key}{new}" for key in (*_AXIS_KEYS, "CROTA")}
        if kind[5:8] not in ("TAN", "TPV"):  # There, PV cards are SCAMP's distortion.
            renamed |= {f"PV{old}_{term}": f"PV{new}_{term}" for term in range(5)}
        for other, was in enumerate(axes, 1):
            for key in ("PC", "CD"):
                for spelling in (f"{old:03}{was:03}", f"{old:02}_{was:02}", f"{old}_{was}"):
                    renamed[key + spelling] = f"{key}{new}_{other}"
        renamed |= {"LONPOLE": "LONPOLE", "LATPOLE": "LATPOLE"}
        values = {name: number(header, key, math.nan) for key, name in renamed.items() if key in header}
        pointing = {"RA": "OBSRA", "DE": "OBSDEC"}.get(kind[:2])
        if f"CRVAL{old}" not in header and pointing:  # As eht-imaging writes it.
            values[f"CRVAL{new}"] = number(header, pointing, 0.0)
        if any(math.isnan(values.get(f"{key}{new}", 0)) for key in _AXIS_KEYS):
            return {}
        cards |= {name: value for name, value in values.items() if not math.isnan(value)}
    a, b, c, d = (cards.get(key, 0) for key in _MATRIX)
    if not (a or b or c or d):
        cards = {key: value for key, value in cards.items() if key not in _MATRIX}
    elif a * d == b * c:  # astropy would make up the missing scale.
        return {}
    if not any(key.startswith("CD") for key in cards):
        return {}
    if not types[0].startswith("G"):
        cards |= equatorial_frame(header, default="ICRS")
    try:
        WCS(cards, naxis=2).wcs.set()
    except ValueError:
        return {}
    return cards


def restoring_beam(header: Any, units: Any = ()) -> tuple[float, float, float] | None:
    """BMAJ, BMIN and BPA in degrees: from the header, CASA's table among the ``units``, or the history."""
    major, minor, angle = (number(header, key, 0.0) for key in ("BMAJ", "BMIN", "BPA"))
    if min(major, minor) > 0:
        return major, minor, angle
    for row in (unit.data[0] for unit in units if unit.name == "BEAMS"):
        angle = float(row["BPA"]) if "BPA" in row.array.names else 0.0
        return float(row["BMAJ"]) / 3600, float(row["BMIN"]) / 3600, angle
    history = "\n".join(map(str, header.get("HISTORY", ()))).upper()
    # Keywords in degrees, on one line or several. The last counts, and PUTHEAD also logs what it replaced.
    lines = re.findall(
        r"(?m)^\s*(?:AIPS\s+)?(?:CLEAN\s+|PUTHEAD\s+)?(B(?:MAJ|MIN|PA)\s*=(?!.*/\s*OLD).*)", history
    )
    logged = dict(re.findall(rf"\b(BMAJ|BMIN|BPA)\s*={_NUMBER}", " ".join(lines)))
    if {"BMAJ", "BMIN"} <= logged.keys():
        return restoring_beam(logged)
    for pattern in _BEAMS_IN_HISTORY:
        numbered = (pattern + r"(?:,?\s*(?:BPA\s*=|AT PA)#)?").replace("#", _NUMBER)
        if found := re.findall(numbered, history):
            major, minor, angle = (float(text.replace("D", "E") or 0) for text in found[-1])
            return (major / 3600, minor / 3600, angle) if min(major, minor) > 0 else None
    return None
