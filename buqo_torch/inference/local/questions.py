"""Poses the questions of a batch of regions, in rounds, with what their judgement needs of the pilot."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from buqo_torch.core.tensors import last_axes
from buqo_torch.image.filters import TAIL
from buqo_torch.image.regions import Windows, grown, union
from buqo_torch.image.scales import SURROUND
from buqo_torch.inference.local import caveats
from buqo_torch.inference.local.bounds import Question
from buqo_torch.inference.local.case import Case, Shown, judge, shape_margins
from buqo_torch.inference.local.comparison import Reconstructions
from buqo_torch.inference.local.multiplicity import Multiplicity, Options, Outlines
from buqo_torch.inference.local.pilot import Level, Pilot
from buqo_torch.inference.local.placement import Region, Regions
from buqo_torch.inference.local.probes import Probes, box_of
from buqo_torch.inference.local.result import LocalResult
from buqo_torch.inference.local.tuning import TUNING

Scales = Sequence[float]


class Enquiry:
    """What all the regions of one call share. Their answers do not interact."""

    def __init__(self, pilot: Pilot, options: Options, shown: Reconstructions | None) -> None:
        self.pilot, self.shown, self.multiplicity = pilot, shown, Multiplicity(pilot.system, options)

    def results(self, regions: list[Region]) -> list[LocalResult]:
        size = self.pilot.system.batch_size
        batches = (regions[first : first + size] for first in range(0, len(regions), size))
        return [case.result() for batch in batches for case in self._best_cases(batch)]

    def _best_cases(self, regions: list[Region]) -> list[Case]:
        best = _Questions(self, regions, None).cases()
        latest = {row: case for row, case in enumerate(best) if case.reason is None}
        judge(self.pilot, list(latest.values()))

        def again(scales: dict[int, list[float]]) -> dict[int, Case]:
            if not (rows := [row for row in scales if scales[row]]):
                return {}
            cases = _Questions(self, [regions[row] for row in rows], [scales[row] for row in rows]).cases()
            judge(self.pilot, cases)
            for row, case in zip(rows, cases, strict=True):
                best[row] = best[row].or_better(case)
            return dict(zip(rows, cases, strict=True))

        while latest:
            latest = again({row: case.coarser() for row, case in latest.items()})
        again({row: case.finer() for row, case in enumerate(best)})
        return best


class _Questions:
    """At the best of each region's ``allowed`` scales. Tensors are in windows that hold all its probes."""

    def __init__(self, enquiry: Enquiry, regions: list[Region], allowed: list[list[float]] | None) -> None:
        self.pilot, self.multiplicity, self.shown = enquiry.pilot, enquiry.multiplicity, enquiry.shown
        self.options, system = self.multiplicity.options, self.pilot.system
        self.near = near = Regions(self.pilot, regions, self.multiplicity.scales, self.shown)
        self.items, allowed, grid = [each.item for each in regions], allowed or near.scales, system.grid
        self.thresholds = [self.multiplicity.contrast(len(each)) for each in near.scales]
        self.centres, self.scales = near.places(allowed, self.thresholds, self.options)
        self.flux_scales = [near.usual_scale(*each) for each in enumerate(allowed)]
        self.shape_scales = [max(each, TUNING.least_shape_scale * (grid.dims == 2)) for each in self.scales]
        self.outlines = Outlines(system, near.windows, near.masks, near.boxes)
        outlines = zip(self.outlines.boxes, self.flux_scales, strict=True)
        fluxes = (grown(box, TAIL * scale, grid) for box, scale in outlines)
        contrasts = (box_of(*each, grid) for each in zip(self.centres, self.shape_scales, strict=True))
        self.windows = Windows(list(map(union, fluxes, contrasts)), grid, system.device)
        self.masks = self.windows.gather([each.mask for each in regions])
        self.support = self.windows.take(system.support)

    def cases(self) -> list[Case]:
        near, windows, pilot, shown = self.near, self.windows, self.pilot, self.shown
        kernel = Probes(windows, self.centres, self.scales).contrast() * self.support
        centres = torch.tensor(self.centres, device=kernel.device)
        removed = (windows.gather(near.windows.patches(each, near.boxes)) for each in near.own)
        own = [windows.dot(kernel, each) for each in removed]
        magnitudes = windows.dot(kernel, windows.take(pilot.images, near.items).abs()).tolist()
        # Far above the threshold, only a comparison with a reconstruction needs a precise contrast.
        precision = TUNING.bias_in_detection if shown is None else TUNING.bias_in_signal
        contrasts = self._posed(kernel, self.scales, self.thresholds, centres)
        contrasts = [each._replace(precision=precision, dark=self.options.dark) for each in contrasts]
        (fluxes, blended), reasons = self._fluxes(), self._obstacles()
        columns = near.scales, self.centres, contrasts, fluxes, own[0].tolist(), magnitudes, blended, reasons
        cases = [Case(pilot, *each) for each in zip(*columns, strict=True)]
        if shown is not None:
            images = self._each(self.scales, lambda scale: windows.take(shown.readings(scale), near.items))
            leeways = self._at(centres, self.scales, lambda level: torch.stack(shown.leeway(level.lattice)))
            table = torch.cat([own[1][None], leeways, windows.dot(kernel, images)]).T.tolist()
            for case, (part, below, above, *readings) in zip(cases, table, strict=True):
                case.shown = Shown(readings, part, below, above)
        if windows.grid.dims == 2:
            self._ask_of_shape(cases, centres, windows.dot(kernel, self._in_phase(self.scales)))
        return cases

    def _obstacles(self) -> list[str | None]:
        doubted = ~self.windows.take(self.pilot.system.valid)
        flags = (self.masks & torch.stack([self.support, doubted])).flatten(2).any(2).T.tolist()
        rows = zip(self.items, flags, self.near.scales, strict=True)
        return [caveats.obstacle(self.pilot, i, seen, doubt, scales[-1]) for i, (seen, doubt), scales in rows]

    def _fluxes(self) -> tuple[list[Question], list[bool]]:
        """Their questions, and whether most of each flux seems to come from outside the region."""
        windows, grid, scales = self.windows, self.windows.grid, self.flux_scales
        outlines = torch.cat([self.outlines.masks(windows), self.masks[None]]).double()
        # Mirrored, so that a region at the image's edge keeps its weight there. A point counts in full.
        blurred = self._each(scales, lambda scale: grid.blur(outlines, scale, edges="mirror")).flatten(2)
        blurred = blurred / blurred.amax(2, keepdim=True)
        alike = ((blurred - blurred[2]).abs().amax(2) <= TUNING.alike).T.tolist()
        chosen = map(self.multiplicity.flux, map(len, self.near.scales), alike, self.outlines.code_lengths)
        families, thresholds = map(list, zip(*chosen, strict=True))
        weights = blurred[families, list(range(len(families)))].view(self.masks.shape) * self.support
        # A phase that followed the noise across the region would add that noise up.
        widths = map(max, (grid.longest_side(box) / SURROUND for box in self.near.boxes), scales)
        smooth = [2.0 ** math.ceil(math.log2(each)) for each in widths]
        outside, total = windows.dot(torch.stack([weights * ~self.masks, weights]), self._in_phase(smooth))
        is_blended = (outside > total / 2).tolist()
        return self._posed(weights, scales, thresholds, self.near.hearts, smooth), is_blended

    def _ask_of_shape(self, cases: list[Case], centres: Tensor, contrasts: Tensor) -> None:
        """The pilot says whether it is worth asking, so that all of a region's questions share a batch."""
        scales, grid = self.shape_scales, self.windows.grid
        probes = Probes(self.windows, self.centres, scales)
        kernels = torch.stack([probes.contrast(), *probes.anisotropy()]) * self.support
        thresholds = [self.multiplicity.shape(len(each)) for each in self.near.scales]
        estimates = self.windows.dot(kernels, self._in_phase(scales)).T
        # The contrast's noise is taken as alike in all directions.
        noise = self._at(centres, scales, lambda level: level.noise)
        noises = noise[:, None] * estimates.new_tensor([1, 0.5, 0.5]).sqrt()
        numbers = torch.stack([estimates, noises, torch.zeros_like(noises)], 2)
        rough = shape_margins(numbers, numbers.new_ones(3).diag(), contrasts, numbers.new_tensor(thresholds))
        asked = zip(*(self._posed(each, scales, thresholds, centres) for each in kernels), strict=True)
        for case, contrast, margins, questions in zip(cases, contrasts.tolist(), rough, asked, strict=True):
            # Beside the image's edge the weights are cut, and a direction's contrast is no longer exact.
            axes = zip(case.centre, grid.pixels(3 * questions[0].scale), grid.shape, strict=True)
            is_clear = all(reach <= at <= side - 1 - reach for at, reach, side in axes)
            if is_clear and case.reason is None and (contrast > 0 or self.options.dark):
                case.ask_of_shape(questions, abs(contrast), *margins)

    def _posed(
        self, weights: Tensor, scales: Scales, thresholds: list[float], pixels: Tensor, smooth: Scales = ()
    ) -> list[Question]:
        """The weights follow a complex image's phase, at their scale or a ``smooth`` one."""
        windows, system = self.windows, self.pilot.system
        # The iterations amplify rounding, which differs with the window, and so with the rest of the batch.
        weights = (weights * 2**34).round() / 2**34
        if system.is_complex:
            gauge = 1 if system.gauge is None else windows.take(system.gauge)
            weights = weights * self._phases(smooth or scales) * gauge
        excess = self._at(pixels, scales, lambda level: level.excess).tolist()
        rows = zip(self.items, windows.patches(weights), scales, thresholds, excess, strict=True)
        return [Question(*each, precision=TUNING.bias_in_signal) for each in rows]

    def _in_phase(self, scales: Scales) -> Tensor:
        images = self.windows.take(self.pilot.images, self.near.items)
        return (images * self._phases(scales).conj()).real if images.is_complex() else images

    def _phases(self, scales: Scales) -> Tensor:
        take, items = self.windows.take, self.near.items
        return self._each(scales, lambda scale: take(self.pilot.phase(SURROUND * scale), items))

    def _each(self, scales: Scales, compute: Callable[[float], Tensor]) -> Tensor:
        """In each window, what ``compute`` gives at its own scale."""
        first, *others = set(scales)
        values = compute(first)
        for scale in others:
            values = torch.where(self.windows.column(scales) == scale, compute(scale), values)
        return values

    def _at(self, pixels: Tensor, scales: Scales, read: Callable[[Level], Tensor]) -> Tensor:
        """For each region, the value at the point of its own scale's lattice that is nearest to its pixel."""

        def taken(scale: float) -> Tensor:
            level, column = self.pilot.level(scale), self.windows.column
            points = [column(level.lattice.nearest(each, axis)) for axis, each in enumerate(pixels.T)]
            return last_axes(read(level), [column(self.near.items), *points])

        return self._each(scales, taken).flatten(-self.windows.grid.dims - 1)
