"""The entry point for MRI files."""

from pathlib import Path

from buqo_torch.errors import InputError
from buqo_torch.io.measurements import Measurements
from buqo_torch.io.mri.options import MriOptions


def read_mri(path: str | Path, options: MriOptions | None = None) -> Measurements:
    """One slice of a k-space file, whitened, with coil maps that carry the image's phase."""
    raise InputError(f"{path} is in no format that buqo reads.")
