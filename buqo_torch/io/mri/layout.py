"""What each axis of a stored k-space array means. An ambiguous layout is refused, never guessed silently."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from buqo_torch.io.mri.options import COUNTERS
from buqo_torch.io.mri.scan import Log
from buqo_torch.io.mri.storage import Store, take

BART_COIL, BART_MAPS = 3, 4
_BART_COUNTERS = {"contrast": 5, "repetition": 10, "cardiac_phase": 11, "slice": 13}
_BART_AVERAGE = 14
_FURTHER_COUNTERS = ("repetition", "contrast", "set")


class Pairing(NamedTuple):
    """Where a real array keeps the real and imaginary parts."""

    axis: int
    interleaved: bool
    """Real, imaginary, real and so on; or else all real parts first."""

    def joined(self, values: np.ndarray) -> np.ndarray:
        """The complex array, whose ``axis`` is half as long."""
        half = np.arange(values.shape[self.axis] // 2)
        real, imaginary = (2 * half, 2 * half + 1) if self.interleaved else (half, half + len(half))
        return values.take(real, self.axis) + 1j * values.take(imaginary, self.axis)


class Layout(NamedTuple):
    """Axes by their number in the stored array; None where there is none, or none is known yet."""

    chosen: dict[int, int]
    """The index to read on each axis that counts slices, contrasts and the like."""
    coil: int | None
    partition: int | None
    average: int | None = None
    pairing: Pairing | None = None
    stack: int | None = None

    def complex(self, values: np.ndarray) -> np.ndarray:
        return self.pairing.joined(values) if self.pairing and not np.iscomplexobj(values) else values

    def long_axes(self, values: np.ndarray) -> list[int]:
        """Those of more than one entry, but for the coils'."""
        return [axis for axis, side in enumerate(values.shape) if side > 1 and axis != self.coil]


def layout_of(store: Store, name: str, array: Any, cartesian: bool, log: Log) -> Layout:
    if store.kind == "bart":
        return _bart_layout(array.shape, log)
    habit = "fastMRI" if store.kind == "hdf5" and name == "kspace" else None
    habit = "CMRxRecon" if name.startswith(("kspace_full", "kspace_sub")) else habit
    layout = _plain_layout(array, habit, cartesian, log)
    stated = (log.options.slice_axis, log.options.slice) != (None, None)
    shown = "reconstruction_esc" in store.shapes or (store.file and "ismrmrd_header" in store.file)
    if habit and array.ndim == 3 and len(log.order) > 1 and not (stated or shown):
        log.warn(
            f"Took the {len(log.order)} entries of axis 0 for slices of one coil, as in fastMRI files. "
            "If they are coils, set data.coil_axis=0."
        )
    return layout


def _bart_layout(shape: Sequence[int], log: Log) -> Layout:
    coil, stack, partition = _given_axes(len(shape), log)
    coil = BART_COIL if coil is None else coil
    if partition is None and min(shape[:3]) > 1 and not {coil, stack} & {0, 1, 2}:
        partition = 2
        if shape[coil] == 1 and log.options.trajectory is None:
            raise log.error(
                f"its dimensions {tuple(shape[:4])} have no coils in BART's dimension 3. Say what dimension "
                "2 is: data.coil_axis=2, data.slice_axis=2 (stacked slices) or data.partition_axis=2 (3-D "
                "k-space)."
            )
    counters = {**_BART_COUNTERS, **({} if stack is None else {"slice": stack})}
    if partition is not None and shape[counters.pop("slice")] > 1:
        raise log.error("it holds several 3-D slabs. Extract one with bart slice.")
    known = {0, 1, 2, coil, partition, _BART_AVERAGE, *counters.values()}
    if unknown := [axis for axis, side in enumerate(shape) if side > 1 and axis not in known]:
        raise log.error(
            f"BART's dimension {unknown[0]} has length {shape[unknown[0]]}, and no meaning for k-space. Set "
            f"data.slice_axis={unknown[0]} to choose along it, or extract one entry with bart slice."
        )
    chosen = _choose(shape, counters, partition is not None, log)
    return Layout(chosen, coil, partition, _BART_AVERAGE if shape[_BART_AVERAGE] > 1 else None)


def bart_frame(shape: Sequence[int], log: Log) -> dict[int, int]:
    """The indices of the chosen frame in a trajectory or in coil maps, which may serve all frames alike."""
    return {
        axis: log.choose(key, range(shape[axis])) for key, axis in _BART_COUNTERS.items() if shape[axis] > 1
    }


def _plain_layout(array: Any, habit: str | None, cartesian: bool, log: Log) -> Layout:
    """``habit`` is the public data set whose layout the file's format and names suggest."""
    shape, pairing = list(array.shape), None
    if not all(shape):
        raise log.error(f"the k-space is empty: its shape is {array.shape}.")
    axes = list(range(len(shape)))
    if array.dtype.kind != "c" and not array.dtype.names:
        stacked = 0 if habit == "fastMRI" and len(shape) > 3 else None
        stacked = stacked if log.options.slice_axis is None else log.options.slice_axis % len(shape)
        pairing = _find_pairing(array, stacked, log)
        shape[pairing.axis] //= 2
        axes = [axis for axis in axes if axis != pairing.axis or shape[axis] > 1]
    # Negative axes count from the end of the complex array.
    coil, stack, partition = _given_axes(max(axes, default=-1) + 1, log)
    if coil is None and pairing and pairing.axis in axes:
        coil = pairing.axis
    usual = _usual_axes([shape[axis] for axis in axes], habit) if (stack, partition) == (None, None) else None
    if usual and axes[usual[0]] != coil and (coil is None or len(axes) > 3):
        stack, coil = axes[usual[0]], axes[usual[1]] if coil is None and usual[1] else coil
        coils = "" if coil is None else f" and axis {coil} for coils"
        log.note(f"Took axis {stack} for slices{coils}, as in {habit} files.")
    counters = {} if stack is None else {"slice": stack}
    if cartesian and coil is not None and (stack, partition) != (None, None):
        rest = [axis for axis in axes if shape[axis] > 1 and axis not in (coil, stack, partition)]
        further = sorted(sorted(rest, key=shape.__getitem__)[:-2])
        counters |= zip(_FURTHER_COUNTERS, further, strict=False)
    chosen = _choose(shape, counters, partition is not None, log)
    return Layout(chosen, coil, partition, pairing=pairing, stack=stack)


def _usual_axes(shape: list[int], habit: str | None) -> tuple[int, int | None] | None:
    """Where such files keep slices and coils. Without a coil axis, the shortest is taken later."""
    if habit and len(shape) == 5 and min(shape[3:]) >= max(shape[:3]):
        return 1, 2
    if habit == "CMRxRecon" and len(shape) == 5 and min(shape[:2]) >= max(shape[2:]):
        return 3, 2
    if habit == "fastMRI" and len(shape) == 4 and 4 * sorted(shape[1:])[1] > max(shape[1:]):
        return 0, 1 if shape[1] <= min(shape[2:]) else None
    # Rows first, with the coils after them, are no stack of slices.
    stacked = len(shape) == 3 and shape[0] < 2 * min(shape[1:])
    return (0, None) if habit == "fastMRI" and stacked else None


def coil_axis_by_size(shape: tuple[int, ...], axes: list[int], log: Log) -> int:
    """The one of ``axes`` that is at most half as long as the others."""
    shortest, *others = sorted(axes, key=lambda axis: shape[axis])
    if 2 * shape[shortest] > shape[others[0]]:
        raise log.error(f"the shape {shape} does not show which axis holds the coils. Set data.coil_axis.")
    log.note(
        f"Took axis {shortest}, the shortest, for {shape[shortest]} coils; data.coil_axis or data.slice_axis "
        "says otherwise."
    )
    return shortest


def arranged(values: np.ndarray, coil: int | None, axes: list[int]) -> np.ndarray:
    """(coils, *axes); all other axes have length 1."""
    order = axes if coil is None else [coil, *axes]
    moved = np.moveaxis(values, order, range(len(order)))
    return moved.reshape(-1, *(values.shape[axis] for axis in axes))


def echo_height(energy: np.ndarray, axis: int) -> float:
    profile = energy.sum(tuple(other for other in range(energy.ndim) if other != axis))
    return float(profile.max() / np.median(profile[profile > 0])) if profile.any() else 0.0


def _given_axes(count: int, log: Log) -> list[int | None]:
    axes: list[int | None] = []
    for key in ("coil_axis", "slice_axis", "partition_axis"):
        axis = getattr(log.options, key)
        if axis is not None and not -count <= axis < count:
            raise log.error(f"data.{key}={axis}, but the array has {count} axes, counted from 0.")
        if axis is not None and axis % count in axes:
            raise log.error(f"data.{key}={axis} names an axis that another setting has taken.")
        axes.append(None if axis is None else axis % count)
    if None not in axes[1:]:
        raise log.error("give data.slice_axis or data.partition_axis, not both.")
    return axes


def _choose(shape: Sequence[int], counters: dict[str, int], volume: bool, log: Log) -> dict[int, int]:
    known = {*counters, "slice"} if volume else counters
    for key in COUNTERS:
        if key not in known and (wanted := getattr(log.options, key)) not in (None, 0, "all"):
            raise log.error(
                f"data.{key}={wanted}, but no axis of the array is known to count these. To choose along an "
                "axis, set data.slice_axis and data.slice."
            )
    return {axis: log.choose(key, range(shape[axis])) for key, axis in counters.items()}


def _find_pairing(array: Any, stack: int | None, log: Log, tie: float = 1.05) -> Pairing:
    """The parts have an axis of 2 or the coils' axis, not the ``stack``'s. Scores within ``tie`` draw."""
    shape, last, given = array.shape, array.ndim - 1, log.options.complex_axis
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
    orders = [log.options.complex_order == "interleaved"] if log.options.complex_order else [True, False]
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
        log.warn(f"{taken}. The data fit either order: check it, and set data.complex_order.")
    else:
        log.note(f"{taken} (data.complex_axis).")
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
