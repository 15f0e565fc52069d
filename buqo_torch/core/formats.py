"""The version of every stored format. Every earlier version stays readable, which tests/released holds.

A version rises when a reader of the last one would misread the new. An added key does not raise it.
"""

from typing import Any

from buqo_torch.core.checks import is_whole
from buqo_torch.core.errors import InputError

VERSIONS = {
    "estimate": 2,  # inference/paper/stored.py
    "snapshot": 2,  # inference/paper/stored.py
    "calibration": 1,  # inference/audit/conformal.py
    "checkpoint": 3,  # io/checkpoint.py, around each .pt file of a run folder
    "measurement file": 1,  # io/npz.py
    "run": 1,  # io/run_folder.py, with the keys of io/field.py, io/outcomes.py and io/catalogue.py
    "packed image": 1,  # io/run_folder.py
    "ridge prior": 1,  # io/ridge.py
    "FITS file": 1,  # io/fits_writer.py
    "region file": 1,  # io/ds9_writer.py
}


def readable_version(kind: str, version: Any, source: object) -> int:
    """``version``, if this release reads it. ``source`` names what stated it."""
    if not is_whole(version, 1, VERSIONS[kind]):
        raise InputError(
            f"{source} has format_version {version!r}, and this release reads {kind}s up to format "
            f"{VERSIONS[kind]}. Update buqo_torch."
        )
    return version
