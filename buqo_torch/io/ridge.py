"""The weights of a ridge prior: those in the package, or a user's."""

import zipfile
from pathlib import Path

import numpy as np
import torch

from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import VERSIONS, readable_version
from buqo_torch.core.masks import Mask
from buqo_torch.io.run_folder import atomic_path
from buqo_torch.priors.prior import POSITIVE, Bounds
from buqo_torch.priors.ridge import RidgePrior


def read_ridge(
    path: str | Path | None = None, bounds: Bounds = POSITIVE, support: Mask | None = None
) -> RidgePrior:
    """The learned convex prior of ``prior=ridge``. It takes its scale and its strength from the data.

    Args:
        path: What ``scripts/train_ridge.py`` wrote. By default, the weights in the package.
        bounds: As in `Prior`.
        support: As in `Prior`.
    """
    path = Path(path).expanduser() if path else Path(__file__).with_name("ridge.npz")
    try:
        with np.load(path, allow_pickle=False) as file:
            version, filters, gains = int(file["format_version"]), file["filters"], file["gains"]
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} holds no ridge prior. Give what scripts/train_ridge.py wrote.") from error
    readable_version("ridge prior", version, path)
    return RidgePrior(torch.from_numpy(filters), torch.from_numpy(gains), bounds, support)


def write_ridge(path: Path, prior: RidgePrior) -> None:
    filters, gains = (each.numpy(force=True) for each in (prior.filters, prior.gains))
    with atomic_path(path) as partial, partial.open("wb") as file:
        np.savez(file, format_version=VERSIONS["ridge prior"], filters=filters, gains=gains)
