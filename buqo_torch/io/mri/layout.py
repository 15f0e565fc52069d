"""What each axis of a stored k-space array means. An ambiguous layout is refused, never guessed silently."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from buqo_torch.io.mri.options import COUNTERS, MriOptions
from buqo_torch.io.mri.scan import Log

BART_COIL, BART_MAPS = 3, 4
_BART_COUNTERS = {"contrast": 5, "repetition": 10, "cardiac_phase": 11, "slice": 13}
_BART_AVERAGE = 14


@dataclass(frozen=True)
class Layout:
    """Axes by their number in the stored array; None where there is none, or none is known yet."""

    chosen: dict[int, int]
    """The index to read on each axis that counts slices, contrasts and the like."""
    slice: tuple[int, int]
    coil: int | None
    partition: int | None
    average: int | None = None
    pair: int | None = None
    """The axis that holds the real and the imaginary part."""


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


def plain_layout(array: Any, fastmri: bool, options: MriOptions, log: Log) -> Layout:
    shape, pair = array.shape, None
    if array.dtype.kind != "c" and not array.dtype.names:
        if len(shape) < 3 or shape[-1] != 2:
            raise log.error(
                f"the array is real, of shape {shape}, so it is an image and not k-space, which is complex. "
                "To simulate measurements of an image, use data.image in place of data=file."
            )
        shape, pair = shape[:-1], len(shape) - 1
        log.notes.append("Took the last axis, of length 2, for the real and imaginary parts.")
    if not all(shape):
        raise log.error(f"the k-space is empty: its shape is {shape}.")
    coil, stack, partition = _given_axes(len(shape), options, log)
    if fastmri and len(shape) in (3, 4) and (coil, stack, partition) == (None, None, None):
        stack, coil = 0, 1 if len(shape) == 4 else None
        log.notes.append(f"Took fastMRI's layout: (slices, {'coils, ' if coil else ''}rows, columns).")
    chosen, place = _choose(
        shape, {} if stack is None else {"slice": stack}, partition is not None, options, log
    )
    return Layout(chosen, place, coil, partition, pair=pair)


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
        if key not in counters and getattr(options, key) and not (key == "slice" and volume):
            raise log.error(
                f"data.{key}={getattr(options, key)}, but no axis of the array is known to count these. To "
                "choose along an axis, set data.slice_axis and data.slice."
            )
    chosen = {
        axis: log.choose(key, getattr(options, key), range(shape[axis])) for key, axis in counters.items()
    }
    stack = counters.get("slice")
    return chosen, (0, 1) if stack is None else (chosen[stack], shape[stack])
