"""What to take from a file of visibilities, and on which grid to image it."""

import math
from dataclasses import dataclass

from buqo_torch.core.checks import is_whole
from buqo_torch.core.errors import InputError
from buqo_torch.io.angles import DEGREES, NUMBER

FILE_OPTIONS: tuple[str, ...] = ()
"""The options that name a file, which must exist."""
TEXT_OPTIONS = ("cell_size", "field")
"""The options that hold free text, or either a name or a file."""

_ARCSECOND = math.pi / 648_000
_RADIANS = {name: size * 3600 * _ARCSECOND for name, size in DEGREES.items()}


@dataclass(frozen=True)
class RadioOptions:
    """Each field is the key of the same name under ``data.``; None lets the reader choose."""

    shape: tuple[int, int] | None = None
    """Rows and columns of the image."""
    cell_size: str | None = None
    """The side of a pixel with its unit, such as ``"0.2mas"``."""
    field: int | str | None = None
    """A field's name or its number in the file. Needed where the file holds several."""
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
    """1 gives the numbers that runs stored in format 1 were made from: no w-term, and no point moved."""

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
        if self.channels is not None and not (
            _whole(self.channels, 2) and self.channels[0] < self.channels[1]
        ):
            raise InputError(
                f"data.channels={self.channels} is not a range. Give the first channel and the one after "
                "the last, such as data.channels=[4,60]."
            )
        if self.hands not in ("both", "any"):
            raise InputError(f"data.hands={self.hands} is unknown. Choose both or any.")

    @property
    def windows(self) -> tuple[int, ...] | None:
        chosen = self.spectral_window
        if chosen is None:
            return None
        return tuple(chosen) if isinstance(chosen, tuple | list) else (chosen,)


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
