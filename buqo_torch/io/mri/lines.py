"""ISMRMRD readouts on a Cartesian grid: 2-D and 3-D encodings, averages and reversed lines."""

from itertools import groupby

import numpy as np

from buqo_torch.calibration.mri.kspace import Grid, to_image, to_kspace
from buqo_torch.io.formats import check_size
from buqo_torch.io.mri.acquisitions import PHASE_CORRECTION, REVERSE, Acquisitions, Readout
from buqo_torch.io.mri.header import Encoding
from buqo_torch.io.mri.scan import Log

STEPS = ("kspace_encode_step_1", "kspace_encode_step_2")
READ, PHASE, PARTITION = range(3)


class Plane:
    """The encoded volume, by (readout, phase encoding, partition), and the slices of it that are imaged.

    Attributes:
        firsts: the cycles of the volume's first sample.
        centres: the counters of k = 0; the readout's is in each readout's header.
        factors: from the samples along the axis ``across`` to the slices, which have the other two ``axes``.
    """

    def __init__(self, heads: np.ndarray, encoding: Encoding, log: Log) -> None:
        echoes, ends = _echoes(heads), heads["number_of_samples"].astype(int) - heads["discard_post"]
        spans = [((heads["discard_pre"] - echoes).min(), (ends - echoes).max() - 1)]
        steps, self.centres = [heads["idx"][step].astype(int) for step in STEPS], [0]
        for step, centre, size in zip(steps, encoding.centres, encoding.encoded.matrix[1:], strict=True):
            # Many writers leave the centre at 0.
            self.centres.append(centre or (size // 2 if step.max() > step.min() else int(step[0])))
            spans.append((step.min() - self.centres[-1], step.max() - self.centres[-1]))
        self.sizes, self.firsts = sizes, firsts = list(encoding.encoded.matrix), list[int]()
        sizes[PARTITION] = sizes[PARTITION] if np.ptp(steps[1]) else 1
        for axis, (low, high) in enumerate(spans):
            # A matrix shortened by partial Fourier or a lower phase resolution gets the image's pixels;
            # plain twofold interpolation would only add unknowns.
            wanted = round(encoding.recon.matrix[axis] / encoding.kept_share(axis))
            if axis != PARTITION and 1.02 * sizes[axis] < wanted < 1.95 * sizes[axis]:
                sizes[axis] = wanted
            if high - low >= sizes[axis]:
                log.warn(
                    f"The data span {high - low + 1} samples along {'xyz'[axis]}, and the header says "
                    f"{sizes[axis]}, so the pixel size in the NIfTI file may be wrong."
                )
                sizes[axis] = int(high - low + 1)
            firsts.append(int(np.clip(-(sizes[axis] // 2), high + 1 - sizes[axis], low)))
        self.across = across = PARTITION if is_stack(steps[0], steps[1]) else READ
        self.axes = PHASE, READ if across == PARTITION else PARTITION
        self.factors: np.ndarray = np.ones((1, 1), complex)
        if sizes[PARTITION] > 1:
            axis_name = "partitions" if across else "readout, as the partitions are undersampled"
            log.note(f"Sliced the 3-D k-space across the {axis_name}.")
            cycles = firsts[across] + np.arange(sizes[across])
            self.factors = log.choose_planes(cycles, sizes[across], encoding.kept_share(across), joint=True)


def is_stack(lines: np.ndarray, partitions: np.ndarray) -> bool:
    """Whether every line was acquired in the same unbroken run of partitions."""
    pairs = len(np.unique(lines + 2**16 * partitions))
    return pairs == len(np.unique(lines)) * (np.ptp(partitions) + 1)


def _echoes(heads: np.ndarray) -> np.ndarray:
    stated = heads["center_sample"].astype(int)
    return np.where(stated > 0, stated, heads["number_of_samples"].astype(int) // 2)


def fill_grid(file: Acquisitions, chosen: np.ndarray, plane: Plane, dwell_time: float, log: Log) -> Grid:
    """Sum the readouts into the planes a line at a time, so that one plane never needs the whole volume."""
    shape, coils = [plane.sizes[axis] for axis in plane.axes], file.coils(chosen)
    check_size(log.path, 64 * len(plane.factors) * coils * shape[0] * shape[1])
    values, variance = np.zeros((len(plane.factors), coils, *shape), complex), np.zeros(shape)
    numbers = np.flatnonzero(chosen)
    numbers = numbers[np.lexsort([file.heads["idx"][step][numbers] for step in STEPS[::-1]])]
    ghost, most, length = _ghost(file, chosen, log), 1, plane.sizes[plane.across]
    depth, summed = plane.sizes[PARTITION], -2 if plane.across == PARTITION else -1
    for line, readouts in groupby(file.read(numbers), lambda each: int(each.head["idx"][STEPS[0]])):
        spread = np.zeros((depth, plane.sizes[READ]))
        slab = np.zeros((coils, *spread.shape), complex)
        for partition, group in groupby(readouts, lambda each: int(each.head["idx"][STEPS[1]])):
            at = partition - plane.centres[PARTITION] - plane.firsts[PARTITION] if depth > 1 else 0
            if 0 <= at < depth:  # A reference scan may reach further than the data.
                most = max(most, len(repeats := list(group)))
                slab[:, at], spread[at] = _mean_line(repeats, plane, dwell_time, ghost)
        if 0 <= (row := line - plane.centres[PHASE] - plane.firsts[PHASE]) < shape[0]:
            values[:, :, row] = np.tensordot(plane.factors, slab, (1, summed))
            variance[row] = spread.sum(summed) / length
    if most > 1:
        log.note(f"Averaged lines that were acquired up to {most} times, and weighted them accordingly.")
    weights = np.divide(1, variance, out=np.zeros(shape), where=variance > 0)
    first_row, first_column = (plane.firsts[axis] for axis in plane.axes)
    return Grid(values.reshape(-1, *shape), weights, (-first_row, -first_column))


def _mean_line(
    repeats: list[Readout], plane: Plane, dwell_time: float, ghost: tuple[float, float] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean (coils, n) of a line's readouts, and its noise variance (0: not acquired)."""
    weights = np.zeros(plane.sizes[READ])
    total = np.zeros((len(repeats[0].values), len(weights)), complex)
    for readout in repeats:
        values, kept = readout.forward, readout.kept[::-1] if readout.is_reversed else readout.kept
        if ghost and readout.is_reversed:
            positions = np.arange(len(kept)) / len(kept) - len(kept) // 2 / len(kept)
            values = to_kspace(to_image(values, (1,)) * np.exp(1j * (ghost[0] + ghost[1] * positions)), (1,))
        columns = np.arange(len(kept)) - int(_echoes(np.asarray(readout.head))) - plane.firsts[READ]
        kept = kept & (columns >= 0) & (columns < len(weights)) & (readout.forward != 0).any(0)
        weight = float(readout.head["sample_time_us"]) / dwell_time if dwell_time else 1.0
        total[:, columns[kept]] += weight * values[:, kept]
        weights[columns[kept]] += weight
    variance = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    return total * variance, variance


def _ghost(file: Acquisitions, chosen: np.ndarray, log: Log) -> tuple[float, float] | None:
    """The phase of forward against reversed lines: at the image's centre, and its rise across the image."""
    backwards = file.flagged(REVERSE)
    if backwards[chosen].all() or not backwards[chosen].any():
        return None
    navigators = file.flagged(PHASE_CORRECTION)
    for field in ("number_of_samples", "active_channels"):
        navigators &= file.heads[field] == file.heads[field][chosen][0]
    navigators = file.closest(navigators, chosen, ("slice", "repetition", "contrast", "set"))
    sides = [np.flatnonzero(navigators & side) for side in (~backwards, backwards)]
    if not all(len(side) for side in sides):
        log.warn(
            "Some lines were read backwards, and there are no phase-correction lines in both directions. A "
            "ghost at half the field of view may remain, and would be taken for part of the object."
        )
        return None
    ahead, back = (to_image(np.mean([line.forward for line in file.read(side)], 0), (1,)) for side in sides)
    product = (ahead * back.conj()).sum(0)
    step = np.angle(np.vdot(product[:-1], product[1:]))
    offset = np.angle(product @ np.exp(-1j * step * (np.arange(len(product)) - len(product) // 2)))
    log.note("Aligned the reversed lines with the others by a linear phase from the phase-correction lines.")
    return float(offset), float(step * len(product))
