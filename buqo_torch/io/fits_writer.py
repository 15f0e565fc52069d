"""Images and tables as FITS files. They are written here, since importing astropy would take longer."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.core.formats import VERSIONS
from buqo_torch.io.measurements import Geometry

_BLOCK = 2880
_ORIGIN = {"ORIGIN": "buqo_torch", "BUQOVER": VERSIONS["FITS file"]}


def write_fits(path: str | Path, image: np.ndarray, geometry: Geometry) -> None:
    """Write ``image[..., row, column]`` with the geometry's cards. Viewers show row 0 at the bottom."""
    pixels = np.asarray(image)
    if pixels.dtype.kind == "f":
        bits, stored = (-64, ">f8") if pixels.itemsize > 4 else (-32, ">f4")
    else:
        bits, stored = (8, "u1") if pixels.dtype == bool else (64, ">i8")
    cards: dict[str, Any] = {"SIMPLE": True, "BITPIX": bits, "NAXIS": pixels.ndim}
    cards |= {f"NAXIS{axis}": length for axis, length in enumerate(reversed(pixels.shape), 1)}
    Path(path).write_bytes(_unit(cards | geometry.fits_header | _ORIGIN, pixels.astype(stored).tobytes()))


def write_fits_table(
    path: Path, columns: dict[str, list[Any]], texts: set[str], units: dict[str, str | None]
) -> None:
    """A binary table of floats, but for the columns ``texts``. None becomes an empty text, or NaN."""
    arrays = []
    described: dict[str, Any] = {}
    for number, (name, values) in enumerate(columns.items(), 1):
        if name in texts:
            arrays.append(np.array([_ascii(value or "") for value in values], "S"))
        else:
            arrays.append(np.array(values, ">f8"))
        form = f"{arrays[-1].itemsize}A" if name in texts else "D"
        described |= {f"TTYPE{number}": name, f"TFORM{number}": form, f"TUNIT{number}": units.get(name)}
    rows = np.rec.fromarrays(arrays)
    cards = {"XTENSION": "BINTABLE", "BITPIX": 8, "NAXIS": 2, "NAXIS1": rows.itemsize, "NAXIS2": len(rows)}
    cards |= {"PCOUNT": 0, "GCOUNT": 1, "TFIELDS": len(arrays), **described, "EXTNAME": "CATALOGUE"}
    primary = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True, **_ORIGIN}
    path.write_bytes(_unit(primary, b"") + _unit(cards | _ORIGIN, rows.tobytes()))


def _unit(cards: dict[str, Any], data: bytes) -> bytes:
    """A header and its data. Cards without a value are left out."""
    lines = [f"{key:8}= {text}" for key, value in cards.items() if (text := _value(value))]
    header = "".join(line.ljust(80) for line in (*lines, "END")).encode("ascii")
    return b"".join((header, b" " * (-len(header) % _BLOCK), data, bytes(-len(data) % _BLOCK)))


def _value(value: Any) -> str | None:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, str):
        text = _ascii(value)[:68]
        while len(quoted := text.replace("'", "''")) > 68:
            text = text[:-1]
        return f"'{quoted:8}'"
    if isinstance(value, bool):
        return "FT"[value].rjust(20)
    return None if value is None or not math.isfinite(value) else repr(value).upper().rjust(20)


def _ascii(text: str) -> str:
    spelled = text.replace("σ", " sigma").replace("±", "+/-").replace(" × ", " ").replace("ρ", "rho")
    return "".join(letter if " " <= letter <= "~" else "?" for letter in spelled)
