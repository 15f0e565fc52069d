"""The errors, under the path that tracebacks and pickles of the first release name."""

from buqo_torch.core.errors import (
    BuqoError,
    InputError,
    MissingExtraError,
    ModelMismatchError,
    NoStructureError,
)

__all__ = ["BuqoError", "InputError", "MissingExtraError", "ModelMismatchError", "NoStructureError"]
