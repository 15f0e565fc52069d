"""From blocks of visibilities to one shard's measurements.

A first pass counts the usable visibilities and summarises their baselines. Every shard makes it over the
whole file, and so chooses the same grid. A second pass reads only the blocks that hold the shard's share.
"""

import math
from collections import Counter
from pathlib import Path

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.measurements import Geometry, Measurements, Shard
from buqo_torch.io.radio import grid
from buqo_torch.io.radio.options import RadioOptions, format_angle, parse_angle
from buqo_torch.io.radio.source import BAD_WEIGHT, ONE_HAND, ZERO, Source
from buqo_torch.physics.memory import check_memory

_LEAST_COMPARED = 100
_OVERSTATED = 1.3


def assemble(path: Path, source: Source, options: RadioOptions, shard: Shard) -> Measurements:
    if options.shape:
        check_memory(options.shape, 0)
    given = None if options.cell_size is None else parse_angle(options.cell_size)
    whole, kept, dropped, counts = grid.Coverage(), grid.Coverage(), Counter[str](), []
    usable, placeholders, scatter, compared = 0, True, 0.0, 0
    for read in source.blocks:
        block = read()
        uvw = block.uvw if given is None else block.uvw[:, grid.inside(block.uvw, given)]
        whole.add(block.uvw)
        kept.add(uvw)
        dropped += block.dropped
        usable += block.y.size
        scatter, compared = scatter + block.scatter, compared + block.compared
        counts.append(uvw.shape[1])
        placeholders &= block.unit_weights
    total = sum(counts)
    _check_some(path, options, whole, kept, usable, dropped)

    cell_size = options.cell_size or whole.default_cell()
    cell = parse_angle(cell_size)
    rows, columns = options.shape or (kept.default_side(cell),) * 2
    shape = (int(rows), int(columns))
    warnings = [*source.warnings, *grid.grid_warnings(kept, shape, cell_size)]
    if total < usable:
        warnings.append(
            f"{usable - total:,} of the {usable:,} visibilities have baselines that fall outside the grid of "
            f"{cell_size} pixels, and were dropped. data.cell_size={whole.default_cell()} keeps them all."
        )
    if placeholders:
        warnings.append("Every weight is 1, so the weights probably do not state the noise.")
    # The hands differ by noise and polarisation, so their scatter bounds the noise from above.
    if compared >= _LEAST_COMPARED and 0 < scatter * _OVERSTATED**2 < compared:
        warnings.append(
            f"The weights give a sigma about {math.sqrt(compared / scatter):.3g} times the noise that the "
            "difference of the two hands shows, so real structures may go unconfirmed. Calibrate the "
            "weights (statwt in CASA, REWAY in AIPS)."
        )
    cards = source.cards
    if not (math.isfinite(cards.get("CRVAL1", 0)) and abs(cards.get("CRVAL2", 0)) <= 90):
        cards = cards | {"CRVAL1": 0.0, "CRVAL2": 0.0}
        warnings.append("The phase centre is no place on the sky, so the image is centred on RA 0, Dec 0.")
    chosen = [f"data.{key}" for key in ("shape", "cell_size") if getattr(options, key) is None]
    notes = (
        *source.notes,
        f"Using {total:,} visibilities." + (f" Dropped {_listed(dropped)}." if dropped else ""),
        f"The image has {shape[0]}×{shape[1]} pixels of {cell_size}, and the finest fringe is "
        f"{format_angle(1 / kept.longest)}."
        + (f" The uv coverage set {' and '.join(chosen)}." if chosen else ""),
    )
    part = shard.of(total)
    check_memory(shape, part.stop - part.start)
    y, k, sigma = _share(source, counts, part, cell)
    geometry = Geometry(grid.sky_header(cards, shape, cell))
    return Measurements(y, k, sigma, shape, None, geometry, notes, tuple(warnings))


def _share(
    source: Source, counts: list[int], part: slice, cell: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = part.stop - part.start
    y, k, sigma = np.empty(size, np.complex128), np.empty((2, size)), np.empty(size)
    start = 0
    for read, count in zip(source.blocks, counts, strict=True):
        low, high = max(start, part.start), min(start + count, part.stop)
        if low < high:
            block = read()
            taken = np.flatnonzero(grid.inside(block.uvw, cell))[low - start : high - start]
            place = slice(low - part.start, high - part.start)
            y[place], sigma[place] = block.y[taken], block.sigma[taken]
            k[:, place] = grid.frequencies(block.uvw[:, taken], cell)
        start += count
    return y, k, sigma


def _check_some(
    path: Path,
    options: RadioOptions,
    whole: grid.Coverage,
    kept: grid.Coverage,
    usable: int,
    dropped: Counter[str],
) -> None:
    if not usable and not dropped:
        raise InputError(f"{path} holds no visibilities.")
    if not usable:
        remedy = "Check its flags and weights, or choose another data.field or data.spectral_window."
        if dropped[BAD_WEIGHT]:
            remedy += " In a Measurement Set, data.weight_column chooses other weights."
        if dropped[ZERO]:
            remedy += " In a Measurement Set, data.column chooses other data."
        if dropped[ONE_HAND]:
            remedy = "data.hands=any takes one hand for Stokes I."
        raise InputError(f"{path} is fully flagged or has no usable visibility: {_listed(dropped)}. {remedy}")
    if not whole.longest:
        raise InputError(f"Every baseline of {path} has u = v = 0. Compute its uvw coordinates first.")
    if whole.longest > grid.LONGEST_BASELINE:
        raise InputError(
            f"A baseline of {path} measures {whole.longest:.3g} wavelengths, which no array reaches. The "
            "file is corrupt, or its unit is wrong: UVFITS has seconds, a Measurement Set metres, a .mat "
            "file wavelengths."
        )
    if not kept.longest:
        raise InputError(
            f"With data.cell_size={options.cell_size}, every baseline of {path} falls outside the grid. "
            f"Use smaller pixels, such as data.cell_size={whole.default_cell()}."
        )


def _listed(dropped: Counter[str]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in sorted(dropped.items()))
