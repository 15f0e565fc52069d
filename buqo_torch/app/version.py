"""The version that ``buqo --version`` and every run folder state."""

from importlib import metadata


def installed_version() -> str:
    try:
        return metadata.version("buqo_torch")
    except metadata.PackageNotFoundError:
        return "(not installed)"
