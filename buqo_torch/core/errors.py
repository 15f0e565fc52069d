"""The errors that a user can act on. Each message names the cause and the remedy."""

import importlib
from types import ModuleType


class BuqoError(Exception):
    """Base of every expected failure; the command prints it without a traceback."""


class InputError(BuqoError, ValueError):
    """An argument, a setting or a file cannot be used as given."""


class NoStructureError(InputError):
    """A reconstruction holds nothing to test in the region."""


class ModelMismatchError(InputError):
    """No image of the model explains the data."""


class MissingExtraError(BuqoError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module.partition('.')[0]}, which did not import ({error}). "
            f"In the buqo_torch folder, run: pip install '.[{extra}]'"
        ) from error
