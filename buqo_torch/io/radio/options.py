"""What to take from a file of visibilities, and on which grid to image it."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from buqo_torch.core.checks import is_whole
from buqo_torch.core.errors import InputError
from buqo_torch.io.angles import DEGREES, NUMBER, position

FILE_OPTIONS = ("primary_beam",)
"""The options that name a file, which must exist."""
TEXT_OPTIONS = ("cell_size", "field", "subtract")
"""The options that hold free text, or either a name or a file."""

_RADIANS = {name: size * 3600 * (math.pi / 648_000) for name, size in DEGREES.items()}


@dataclass(frozen=True)
class RadioOptions:
    """Each field is the key of the same name under ``data.``; None lets the reader choose."""

    shape: tuple[int, int] | None = None
    """Rows and columns of the image."""
    cell_size: str | None = None
    """The side of a pixel with its unit, such as ``"0.2mas"``."""
    field: int | str | tuple[int | str, ...] | None = None
    """A field's name or its number in the file. Needed where the file holds several. A tuple joins them."""
    spectral_window: int | tuple[int, ...] | None = None
    """Spectral windows or IFs, counted from 0. All by default."""
    channels: tuple[int, int] | None = None
    """The first channel of each window to use and the one after the last, counted from 0."""
    column: str | None = None
    """A Measurement Set's data column: CORRECTED_DATA if there is one, else DATA."""
    weight_column: str | None = None
    """A Measurement Set's WEIGHT_SPECTRUM, WEIGHT, SIGMA_SPECTRUM or SIGMA."""
    hands: str = "both"
    """``"any"`` also keeps visibilities of which only one parallel hand is good."""
    reader_version: int | None = None
    """Reads as for older checkpoints: 2 corrects no weights; 1 also has no w-term, and moves no point."""
    centre: tuple[float | str, float | str] | str | None = None
    """The image's right ascension and declination, in degrees or sexagesimal. The phase centre by default."""
    subtract: str | Path | None = None
    """A CLEAN model image or a Measurement Set's column. What it holds outside the image is subtracted."""
    primary_beam: str | Path | None = None
    """A FITS image of the primary beam. The image is then the sky corrected for it."""
    spectral_index: float | None = None
    """α in flux ∝ frequency^α, for the whole sky. Fluxes are then those at the middle of the band."""
    w_term: bool | None = None
    """Whether to model the w-term. By default, where it matters."""
    smearing: bool | None = None
    """False says that the data are not smeared, whatever their channel widths and integration times."""

    spread_points: bool | None = None
    """False leaves bright points between the pixels, which only a fit of components can bear."""

    def __post_init__(self) -> None:
        if self.shape is not None and not (_whole(self.shape, 2) and min(self.shape) >= 2):
            raise InputError(f"data.shape={self.shape} is not an image's size. Write data.shape=[256,256].")
        if self.cell_size is not None:
            parse_angle(self.cell_size)
        if self.windows is not None and not (self.windows and _whole(self.windows, len(self.windows))):
            raise InputError(
                f"data.spectral_window={self.spectral_window} is not a window's number. Give one, counted "
                "from 0, or a list such as [0,2]."
            )
        if (span := self.channels) is not None and not (_whole(span, 2) and span[0] < span[1]):
            raise InputError(
                f"data.channels={span} is not a range. Give the first channel and the one after the last, "
                "such as data.channels=[4,60]."
            )
        if self.hands not in ("both", "any"):
            raise InputError(f"data.hands={self.hands} is unknown. Choose both or any.")
        if self.centre is not None:
            parse_centre(self.centre)
        index = self.spectral_index
        if index is not None and (isinstance(index, bool | str | tuple | list) or not abs(index) < 10):
            raise InputError(f"data.spectral_index={index} is not a spectral index, such as -0.7.")
        for key in ("w_term", "smearing", "spread_points"):
            if not isinstance(getattr(self, key), bool | None):
                raise InputError(f"data.{key} must be true, false or null, not {getattr(self, key)}.")
        if self.reader_version not in (None, 1, 2):
            raise InputError(f"data.reader_version={self.reader_version} is unknown. Leave it unset.")
        if self.model_image and not self.model_image.exists():
            raise InputError(f"data.subtract: {self.subtract} does not exist. Check the path.")

    @property
    def is_current(self) -> bool:
        return self.reader_version != 1

    @property
    def model_column(self) -> str | None:
        name = str(self.subtract or "")
        return name if re.fullmatch(r"\w+", name) and not Path(name).is_file() else None

    @property
    def model_image(self) -> Path | None:
        return Path(str(self.subtract)).expanduser() if self.subtract and not self.model_column else None

    @property
    def windows(self) -> tuple[int, ...] | None:
        chosen = self.spectral_window
        if chosen is None:
            return None
        return tuple(chosen) if isinstance(chosen, tuple | list) else (chosen,)


def parse_centre(centre: object) -> tuple[float, float]:
    """Right ascension and declination in degrees."""
    parts = centre if isinstance(centre, tuple | list) else re.findall(r"[^\s,\[\]]+", str(centre))
    try:
        ra, dec = parts
        return position(str(ra), str(dec))
    except ValueError as error:
        raise InputError(
            f"data.centre={centre} is not a place on the sky. Write data.centre=[187.7059,12.3911] in "
            "degrees, or data.centre=[12h30m49.4s,+12d23m28s]."
        ) from error


def parse_angle(text: str) -> float:
    """Radians, from a positive number and its unit."""
    match = NUMBER.fullmatch(str(text).strip().lower())
    if not match or match[2] not in _RADIANS or not 0 < float(match[1]) < math.inf:
        raise InputError(
            f"data.cell_size={text} is not a positive angle with a unit. Write, for instance, "
            "data.cell_size=0.2mas; the units are uas, mas, arcsec, arcmin, deg and rad."
        )
    return float(match[1]) * _RADIANS[match[2]]


def format_angle(radians: float, digits: int = 3, down: bool = False) -> str:
    """An angle as ``parse_angle`` reads it, in the unit that suits its size."""
    least = {"deg": 1, "arcmin": 1, "arcsec": 0.1, "mas": 0.1}
    name = next((name for name, share in least.items() if radians >= share * _RADIANS[name]), "uas")
    value = radians / _RADIANS[name]
    if down:
        step = 10.0 ** (math.floor(math.log10(value)) - digits + 1)
        value = math.floor(value / step) * step
    return f"{float(f'{value:.{digits}g}'):g}{name}"


def _whole(values: object, length: int) -> bool:
    return isinstance(values, tuple | list) and len(values) == length and all(map(is_whole, values))
