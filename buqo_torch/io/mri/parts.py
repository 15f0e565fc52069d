"""Where a real array keeps the real and imaginary parts of k-space."""

from typing import Any, NamedTuple

import numpy as np

from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.mri.scan import Log
from buqo_torch.io.mri.storage import take


class Pairing(NamedTuple):
    axis: int
    interleaved: bool
    """Real, imaginary, real and so on; or else all real parts first."""

    def joined(self, values: np.ndarray) -> np.ndarray:
        """The complex array, whose ``axis`` is half as long."""
        half = np.arange(values.shape[self.axis] // 2)
        real, imaginary = (2 * half, 2 * half + 1) if self.interleaved else (half, half + len(half))
        return values.take(real, self.axis) + 1j * values.take(imaginary, self.axis)


def find_pairing(array: Any, options: MriOptions, stack: int | None, log: Log, tie: float = 1.05) -> Pairing:
    """The parts have an axis of 2 or the coils' axis, not the ``stack``'s. Scores within ``tie`` draw."""
    shape, last, given = array.shape, array.ndim - 1, options.complex_axis
    if given is not None and not (-len(shape) <= given <= last and shape[given] % 2 == 0):
        raise log.error(f"data.complex_axis={given} is no axis of even length in the shape {shape}.")
    longest = sorted(range(len(shape)), key=lambda axis: (axis != stack, shape[axis]))[-2:]
    even = [axis for axis, side in enumerate(shape) if side % 2 == 0 and axis not in longest]
    axes = [given % len(shape)] if given is not None else [last] if shape[-1:] == (2,) and last > 1 else even
    middles = {axis: side // 2 for axis, side in enumerate(shape) if axis not in (*axes, *longest)}
    if stack is not None and stack in axes and shape[stack] > 2 and given is None:
        axes, middles = [axis for axis in axes if axis != stack], {**middles, stack: shape[stack] // 2}
    sample = np.nan_to_num(take(log.path, array, middles)) if axes else np.ones(1)
    if sample.min() >= 0 and sample.any():
        raise log.error(
            f"the array is real, of shape {shape}, so it is an image and not k-space, which is complex. To "
            "simulate measurements of an image, use data.image in place of data=file. If an axis holds "
            "real and imaginary parts, name it as data.complex_axis."
        )
    orders = [options.complex_order == "interleaved"] if options.complex_order else [True, False]
    pairings = [Pairing(axis, order) for axis in axes for order in (orders if shape[axis] > 2 else [True])]
    scores = {each: _incoherence(each.joined(sample), longest) for each in pairings}
    likely = [each for each in pairings if scores[each] <= tie * min(scores.values())]
    likely = [each for each in likely if shape[each.axis] == 2] or likely
    if len({each.axis for each in likely}) > 1:
        raise log.error(
            f"the shape {shape} does not show where the real and imaginary parts are. Set data.complex_axis."
        )
    # A symmetric object fits either order. Views of complex numbers interleave; networks' channels do not.
    best = max(likely, key=lambda each: each.interleaved == (each.axis == last))
    order = "" if shape[best.axis] == 2 else ", interleaved" if best.interleaved else ", in two blocks"
    taken = f"Took axis {best.axis} for the real and imaginary parts{order}"
    if len(likely) > 1:
        log.warnings.append(f"{taken}. The data fit either order: check it, and set data.complex_order.")
    else:
        log.notes.append(f"{taken} (data.complex_axis).")
    return best


def _incoherence(kspace: np.ndarray, plane: list[int]) -> float:
    """How much the coils' ratios change between close pixels. Wrong pairs add a mirror image, which does."""
    images = np.moveaxis(np.fft.fft2(kspace.astype(complex), axes=plane), plane, (-2, -1))
    images = images.reshape(-1, *images.shape[-2:])
    norms, total = np.linalg.norm(images, axis=0), 0.0
    for axis in (-2, -1):
        products = (images * np.roll(images, 2, axis).conj()).sum(0)
        total += float((norms * np.roll(norms, 2, axis) - np.abs(products)).sum())
    return max(total, 0.0)
