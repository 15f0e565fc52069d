"""How much memory a test needs, and a refusal before any of it is allocated. Does not import torch."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

from buqo_torch.core.errors import InputError

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_CGROUP_MEMBERSHIP = Path("/proc/self/cgroup")


def coils_at_once(shape: Sequence[int], pixels: int = 2**20) -> int:
    """How many coil images the direct operator transforms together: about so many ``pixels`` in all."""
    return max(1, pixels // math.prod(shape))


def estimate_bytes(
    shape: Sequence[int], measurements: int, coils: int = 1, cartesian: bool = False, planes: int = 0
) -> int:
    """The peak bytes of a whole test.

    Args:
        shape: the image's (H, W).
        measurements: how many in each coil.
        coils: 1 for radio.
        cartesian: whether the samples lie on the image's own grid.
        planes: the planes of the w-term, if it is modelled.
    """
    pixels, measurements, coils = math.prod(map(int, shape)), int(measurements), int(coils)
    cells = pixels if cartesian else 4 * pixels
    # The kernel in float64 and as the loop holds it; for MRI, the maps likewise.
    stored = 12 * cells + (24 * coils * pixels if coils > 1 else 0)
    # A plane's kernel is held as built, as mixed and in both precisions; so is its screen, but for the first.
    stored += planes * (28 * cells + 40 * pixels)
    # A transform holds two complex128 grids, and less than one more in passing.
    transform = 40 * cells * (min(coils, coils_at_once([pixels])) if cartesian else 1)
    # k, as given and as kept; y, as given and whitened; sigma and the weights; three temporaries like y.
    data = measurements * (32 + coils * (32 + 16 + 48))
    # The solvers hold 30 images in float32 and 12 in float64.
    return (30 * 4 + 12 * 8) * pixels + stored + transform + data


def check_memory(
    shape: Sequence[int],
    measurements: int,
    coils: int = 1,
    cartesian: bool = False,
    device: Any = "cpu",
    planes: int = 0,
) -> None:
    """Raise ``InputError`` if the estimate exceeds the memory of ``device``."""
    needed, present = estimate_bytes(shape, measurements, coils, cartesian, planes), device_bytes(device)
    if present is not None and needed > present:
        each = f" in each of {coils} coils" if coils > 1 else ""
        each += f" on {planes:,} planes of w" if planes else ""
        raise InputError(
            f"An image of {'×'.join(map(str, shape))} pixels with {measurements:,} measurements{each} needs "
            f"about {needed / 1e9:,.1f} GB of memory, and {device} has {present / 1e9:,.1f} GB. Use a "
            "smaller image (data.shape) or fewer measurements, or a machine with more memory."
        )


def device_bytes(device: Any = "cpu") -> int | None:
    """All the memory that this process may use on ``device``, or None where that is not known.

    Not what is free just now: that would make the refusal depend on what else happens to run.
    """
    kind = str(device).partition(":")[0]
    if kind == "cpu":
        return min([psutil.virtual_memory().total, *_cgroup_limits()])
    if kind == "cuda":
        import torch

        return torch.cuda.mem_get_info(device)[1] if torch.cuda.is_available() else None
    return None


def _cgroup_limits() -> list[int]:
    """The limits that a container or a batch scheduler sets on this process's group or on its parents."""
    files = []
    for line in _read(_CGROUP_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                files.append(_CGROUP_ROOT / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes")
    return [int(text) for text in map(_read, files) if text.isdigit()]


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
