"""The settings under ``data.`` that an MRI file takes. Importing this loads nothing heavy."""

import math
import os
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NoReturn

from buqo_torch.core.checks import is_whole
from buqo_torch.core.errors import InputError

FILE_OPTIONS = ("coil_maps", "noise")
"""The options that name a file, which must exist."""
TEXT_OPTIONS = ("trajectory", "variable", "reference")
"""The options that hold free text, or either a name or a file."""
COUNTERS = ("slice", "contrast", "repetition", "cardiac_phase", "set", "encoding")
AXES = ("coil_axis", "slice_axis", "partition_axis", "complex_axis")
TRAJECTORY_UNITS = ("cycles_per_fov", "cycles_per_pixel", "radians_per_pixel")


@dataclass(frozen=True)
class MriOptions:
    """How to read an MRI file. Each field is the key of the same name under ``data.``.

    Indices count from 0. None leaves the choice to the reader, which says what it chose.
    """

    shape: tuple[int, int] | None = None
    """Pixels across the file's field of view."""
    slice: int | Literal["all"] | None = None
    """Of a stack or a 3-D volume; the middle one by default. ``"all"`` reads them as one volume."""
    contrast: int | None = None
    """Which contrast, such as an echo; the first by default."""
    repetition: int | None = None
    """Which repetition; the first by default."""
    cardiac_phase: int | None = None
    """Which cardiac phase; the first by default."""
    set: int | None = None
    """Which set, such as a flow encoding; the first by default."""
    encoding: int | None = None
    """Which of an ISMRMRD file's encoding spaces."""
    variable: str | None = None
    """The k-space array of a .mat, .npz or HDF5 file, or the group of an ISMRMRD file."""
    coil_axis: int | None = None
    """The axis of a plain array that holds the coils."""
    slice_axis: int | None = None
    """The axis of a plain array along which its slices are stacked."""
    partition_axis: int | None = None
    """The third k-space axis of a plain array, across which the slice is taken."""
    oversampling: float | None = None
    """Readout oversampling of a file that does not state it: 1 by default, and 2 for a radial scheme."""
    trajectory: str | None = None
    """A file, or cartesian, radial_360, radial_180, radial_golden or radial_golden_360."""
    trajectory_units: str | None = None
    """One of ``TRAJECTORY_UNITS``."""
    coil_maps: str | None = None
    """A file; by default ESPIRiT estimates the maps."""
    noise: str | None = None
    """A file with a noise scan."""
    sigma: float | None = None
    """Standard deviation of the real part of a stored sample, the same in every coil."""
    virtual_coils: int | None = None
    """How many coils to compress to; by default, as many as carry signal."""
    phase: str = "estimate"
    """``estimate`` folds the image's phase into the maps; ``none`` takes given maps as they are."""
    reference: str | None = None
    """A reference scan for the coil maps: an array in the k-space's file, or a file."""
    map_sets: int | None = None
    """How many sets of coil maps; by default two where the object folds over."""
    complex_axis: int | None = None
    """The axis of a real array that holds the real and imaginary parts, alone or with the coils."""
    complex_order: str | None = None
    """Where they share the coils' axis: ``interleaved``, or ``blocks`` with all real parts first."""

    def __post_init__(self) -> None:
        wholes = {
            **dict.fromkeys(COUNTERS, (0, math.inf, "a whole number, counted from 0")),
            **dict.fromkeys(AXES, (-16, 15, "the number of an axis, such as 0 or -1")),
            "virtual_coils": (1, math.inf, "a whole number, at least 1"),
            "map_sets": (1, 2, "1 or 2"),
        }
        for name, (least, most, wanted) in wholes.items():
            value, is_slice = getattr(self, name), name == "slice"
            if not (value is None or is_whole(value, least, most) or (is_slice and value == "all")):
                self._refuse(name, f"{wanted}, or all" if is_slice else wanted)
        for name in (*FILE_OPTIONS, *TEXT_OPTIONS):
            if not isinstance(getattr(self, name), str | os.PathLike | None):
                self._refuse(name, "text")
        sides = self.shape if isinstance(self.shape, tuple | list) else ()
        if self.shape is not None and not (len(sides) == 2 and all(is_whole(side, 2) for side in sides)):
            self._refuse("shape", "two whole numbers of at least 2, such as [256,256]")
        if self.sigma is not None and not (isinstance(self.sigma, Real) and 0 < self.sigma < math.inf):
            self._refuse("sigma", "a positive number")
        if (factor := self.oversampling) is not None and not (isinstance(factor, Real) and 1 <= factor <= 16):
            self._refuse("oversampling", "a number from 1 to 16")
        if self.trajectory_units not in (None, *TRAJECTORY_UNITS):
            self._refuse("trajectory_units", f"one of {', '.join(TRAJECTORY_UNITS)}")
        if self.complex_order not in (None, "interleaved", "blocks"):
            self._refuse("complex_order", "interleaved or blocks")
        if self.phase not in ("estimate", "none"):
            self._refuse("phase", "estimate or none")
        if self.sigma is not None and self.noise is not None:
            raise InputError("Give data.sigma or data.noise, not both.")

    def _refuse(self, name: str, wanted: str) -> NoReturn:
        raise InputError(f"data.{name} must be {wanted}, not {getattr(self, name)!r}.")
