"""What each axis of a stored k-space array means. An ambiguous layout is refused, never guessed silently."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from buqo_torch.io.mri.options import COUNTERS, MriOptions
from buqo_torch.io.mri.parts import Pairing, find_pairing
from buqo_torch.io.mri.scan import Log

BART_COIL, BART_MAPS = 3, 4
_BART_COUNTERS = {"contrast": 5, "repetition": 10, "cardiac_phase": 11, "slice": 13}
_BART_AVERAGE = 14
_FURTHER_COUNTERS = ("repetition", "contrast", "set")


@dataclass(frozen=True)
class Layout:
    """Axes by their number in the stored array; None where there is none, or none is known yet."""

    chosen: dict[int, int]
    """The index to read on each axis that counts slices, contrasts and the like."""
    slice: tuple[int, int]
    coil: int | None
    partition: int | None
    average: int | None = None
    pairing: Pairing | None = None
    stack: int | None = None


def bart_layout(shape: Sequence[int], options: MriOptions, log: Log) -> Layout:
    coil, stack, partition = _given_axes(len(shape), options, log)
    coil = BART_COIL if coil is None else coil
    if partition is None and min(shape[:3]) > 1 and not {coil, stack} & {0, 1, 2}:
        partition = 2
        if shape[coil] == 1 and options.trajectory is None:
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
    chosen, place = _choose(shape, counters, partition is not None, options, log)
    return Layout(chosen, place, coil, partition, _BART_AVERAGE if shape[_BART_AVERAGE] > 1 else None)


def bart_frame(shape: Sequence[int], options: MriOptions, log: Log) -> dict[int, int]:
    """The indices of the chosen frame in a trajectory or in coil maps, which may serve all frames alike."""
    return {
        axis: log.choose(key, getattr(options, key), range(shape[axis]))
        for key, axis in _BART_COUNTERS.items()
        if shape[axis] > 1
    }


def plain_layout(array: Any, habit: str | None, cartesian: bool, options: MriOptions, log: Log) -> Layout:
    """``habit`` is the public data set whose layout the file's format and names suggest."""
    shape, pairing = list(array.shape), None
    if not all(shape):
        raise log.error(f"the k-space is empty: its shape is {array.shape}.")
    axes = list(range(len(shape)))
    if array.dtype.kind != "c" and not array.dtype.names:
        stacked = 0 if habit == "fastMRI" and len(shape) > 3 else None
        stacked = stacked if options.slice_axis is None else options.slice_axis % len(shape)
        pairing = find_pairing(array, options, stacked, log)
        shape[pairing.axis] //= 2
        axes = [axis for axis in axes if axis != pairing.axis or shape[axis] > 1]
    # Negative axes count from the end of the complex array.
    coil, stack, partition = _given_axes(max(axes, default=-1) + 1, options, log)
    if coil is None and pairing and pairing.axis in axes:
        coil = pairing.axis
    usual = _usual_axes([shape[axis] for axis in axes], habit) if (stack, partition) == (None, None) else None
    if usual and axes[usual[0]] != coil and (coil is None or len(axes) > 3):
        stack, coil = axes[usual[0]], axes[usual[1]] if coil is None and usual[1] else coil
        coils = "" if coil is None else f" and axis {coil} for coils"
        log.notes.append(f"Took axis {stack} for slices{coils}, as in {habit} files.")
    counters = {} if stack is None else {"slice": stack}
    if cartesian and coil is not None and (stack, partition) != (None, None):
        rest = [axis for axis in axes if shape[axis] > 1 and axis not in (coil, stack, partition)]
        further = sorted(sorted(rest, key=shape.__getitem__)[:-2])
        counters |= zip(_FURTHER_COUNTERS, further, strict=False)
    chosen, place = _choose(shape, counters, partition is not None, options, log)
    return Layout(chosen, place, coil, partition, pairing=pairing, stack=stack)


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


def coil_axis_by_size(shape: Sequence[int], axes: list[int], log: Log) -> int:
    """The one of ``axes`` that is at most half as long as the others."""
    shortest, *others = sorted(axes, key=lambda axis: shape[axis])
    if 2 * shape[shortest] > shape[others[0]]:
        raise log.error(
            f"the shape {tuple(shape)} does not show which axis holds the coils. Set data.coil_axis."
        )
    log.notes.append(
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


def _given_axes(count: int, options: MriOptions, log: Log) -> list[int | None]:
    axes: list[int | None] = []
    for key in ("coil_axis", "slice_axis", "partition_axis"):
        axis = getattr(options, key)
        if axis is not None and not -count <= axis < count:
            raise log.error(f"data.{key}={axis}, but the array has {count} axes, counted from 0.")
        if axis is not None and axis % count in axes:
            raise log.error(f"data.{key}={axis} names an axis that another setting has taken.")
        axes.append(None if axis is None else axis % count)
    if None not in axes[1:]:
        raise log.error("give data.slice_axis or data.partition_axis, not both.")
    return axes


def _choose(
    shape: Sequence[int], counters: dict[str, int], volume: bool, options: MriOptions, log: Log
) -> tuple[dict[int, int], tuple[int, int]]:
    for key in COUNTERS:
        if (
            key not in counters
            and getattr(options, key) not in (None, 0, "all")
            and not (key == "slice" and volume)
        ):
            raise log.error(
                f"data.{key}={getattr(options, key)}, but no axis of the array is known to count these. To "
                "choose along an axis, set data.slice_axis and data.slice."
            )
    chosen = {
        axis: log.choose(key, getattr(options, key), range(shape[axis])) for key, axis in counters.items()
    }
    stack = counters.get("slice")
    return chosen, (0, 1) if stack is None else (chosen[stack], shape[stack])
