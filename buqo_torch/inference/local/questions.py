"""Poses the questions of a batch of regions, and reads from the pilot what their judgement will need."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from buqo_torch.core.tensors import last_axes
from buqo_torch.image.filters import TAIL
from buqo_torch.image.regions import Windows, grown, union
from buqo_torch.image.scales import SURROUND
from buqo_torch.inference.local import caveats, morphology
from buqo_torch.inference.local.bounds import Question
from buqo_torch.inference.local.case import Case, Shown
from buqo_torch.inference.local.comparison import Reconstructions
from buqo_torch.inference.local.multiplicity import Multiplicity
from buqo_torch.inference.local.outlines import Outlines
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.placement import Region, Regions
from buqo_torch.inference.local.probes import Probes, box_of
from buqo_torch.inference.local.tuning import TUNING


@dataclass(frozen=True)
class Enquiry:
    """What all the regions of one call share. ``dark`` is whether dark structures count."""

    pilot: Pilot
    multiplicity: Multiplicity
    dark: bool
    shown: Reconstructions | None

    def cases(self, regions: Sequence[Region], allowed: Sequence[list[float]] | None = None) -> list[Case]:
        """One for each region, at the best of its ``allowed`` scales, or of all that suit it."""
        return _Batch(self, regions, allowed).cases() if regions else []


class _Batch:
    """Every tensor is in windows that hold all of a region's probes."""

    def __init__(
        self, enquiry: Enquiry, regions: Sequence[Region], allowed: Sequence[list[float]] | None
    ) -> None:
        self.enquiry, self.pilot, self.regions, system = enquiry, enquiry.pilot, regions, enquiry.pilot.system
        self.near = near = Regions(self.pilot, regions, enquiry.multiplicity.scales, enquiry.shown)
        allowed, grid = list(allowed or near.scales), system.grid
        self.thresholds = [enquiry.multiplicity.contrast(len(each)) for each in near.scales]
        places = near.places(allowed, self.thresholds, enquiry.dark, bool(enquiry.multiplicity.fixed))
        self.centres, self.scales = [each.centre for each in places], [each.scale for each in places]
        self.flux_scales = [near.usual_scale(*each) for each in enumerate(allowed)]
        self.shape_scales = [max(each, TUNING.least_shape_scale * (grid.dims == 2)) for each in self.scales]
        self.outlines = Outlines(system, near.windows, near.masks, near.boxes)
        ends = zip(self.outlines.boxes, self.flux_scales, self.centres, self.shape_scales, strict=True)
        boxes = [
            union(grown(box, TAIL * wide, grid), box_of(at, scale, grid)) for box, wide, at, scale in ends
        ]
        self.windows = Windows(boxes, grid, system.device)
        self.masks = self.windows.gather([each.mask for each in regions])
        self.support = self.windows.take(system.support)

    def cases(self) -> list[Case]:
        near, windows, pilot, shown = self.near, self.windows, self.pilot, self.enquiry.shown
        kernel = Probes(windows, self.centres, self.scales).contrast() * self.support
        centres = torch.tensor(self.centres, device=kernel.device)
        own = [
            self.windows.dot(kernel, windows.gather(near.windows.patches(each, near.boxes)))
            for each in near.own
        ]
        magnitudes = self.windows.dot(kernel, windows.take(pilot.images, near.items).abs()).tolist()
        # Far above the threshold, only a comparison with a reconstruction needs a precise contrast.
        precision = TUNING.bias_in_detection if shown is None else TUNING.bias_in_signal
        contrasts = self._questions(
            kernel, self.scales, self.thresholds, centres, precision=precision, dark=self.enquiry.dark
        )
        (fluxes, blended), reasons = self._fluxes(), self._obstacles()
        cases = [
            Case(pilot, *each)
            for each in zip(
                near.scales,
                self.centres,
                contrasts,
                fluxes,
                own[0].tolist(),
                magnitudes,
                blended,
                reasons,
                strict=True,
            )
        ]
        if shown is not None:
            readings = self.windows.dot(
                kernel, self._each(self.scales, lambda s: windows.take(shown.readings(s), near.items))
            )
            leeways = self._at(
                centres, self.scales, lambda s: torch.stack(shown.leeway(pilot.level(s).lattice))
            )
            for case, *numbers in zip(
                cases, readings.T.tolist(), own[1].tolist(), *leeways.tolist(), strict=True
            ):
                case.shown = Shown(*numbers)
        if windows.grid.dims == 2:
            self._ask_of_shape(cases, centres, self.windows.dot(kernel, self._in_phase(self.scales)))
        return cases

    def _obstacles(self) -> list[str | None]:
        validity = self.pilot.system.observation.validity
        doubted = ~self.windows.take(validity[0].to(self.masks.device)) if validity else self.masks & False
        flags = (self.masks & torch.stack([self.support, doubted])).flatten(2).any(2).T.tolist()
        return [
            caveats.obstacle(self.pilot, region.item, is_seen, is_doubted, scales[-1])
            for region, (is_seen, is_doubted), scales in zip(
                self.regions, flags, self.near.scales, strict=True
            )
        ]

    def _fluxes(self) -> tuple[list[Question], list[bool]]:
        """Their questions, and whether most of each flux seems to come from outside the region."""
        windows, multiplicity = self.windows, self.enquiry.multiplicity
        outlines = torch.cat([self.outlines.masks(windows), self.masks[None]]).double()
        # Mirrored, so that a region at the image's edge keeps its weight there. A point counts in full.
        blurred = self._each(
            self.flux_scales, lambda scale: windows.grid.blur(outlines, scale, edges="mirror")
        )
        blurred = blurred.flatten(2) / blurred.flatten(2).amax(2, keepdim=True)
        alike = ((blurred - blurred[2]).abs().amax(2) <= TUNING.alike).T.tolist()
        families, thresholds = [], []
        for fits, lengths, scales in zip(alike, self.outlines.code_lengths, self.near.scales, strict=True):
            family = (
                2 if multiplicity.fixed else next(i for i in range(3) if fits[i] and lengths[i] < math.inf)
            )
            families.append(family)
            thresholds.append(multiplicity.flux(len(scales), family, lengths[family]))
        weights = blurred[families, list(range(len(families)))].view(self.masks.shape) * self.support
        # A phase that followed the noise across the region would add that noise up.
        sides = [
            max((each.stop - each.start) * size for each, size in zip(box, windows.grid.spacing, strict=True))
            for box in self.near.boxes
        ]
        smooth = [
            2.0 ** math.ceil(math.log2(max(side / SURROUND, scale)))
            for side, scale in zip(sides, self.flux_scales, strict=True)
        ]
        image = self._in_phase(smooth)
        blended = (
            self.windows.dot(weights * ~self.masks, image) > self.windows.dot(weights, image) / 2
        ).tolist()
        hearts, precision = self.near.hearts, TUNING.bias_in_signal
        return self._questions(weights, self.flux_scales, thresholds, hearts, smooth, precision), blended

    def _ask_of_shape(self, cases: list[Case], centres: Tensor, contrasts: Tensor) -> None:
        """The pilot says whether it is worth asking, so that all of a region's questions share a batch."""
        scales, probes = self.shape_scales, Probes(self.windows, self.centres, self.shape_scales)
        kernels = torch.stack([probes.contrast(), *probes.anisotropy()]) * self.support
        thresholds = [self.enquiry.multiplicity.shape(len(each)) for each in self.near.scales]
        noise = self._at(centres, scales, lambda scale: self.pilot.level(scale).noise)
        estimates = self.windows.dot(kernels, self._in_phase(scales)).T
        rough = morphology.rough_margins(estimates, noise, contrasts, contrasts.new_tensor(thresholds))
        asked = zip(*(self._questions(each, scales, thresholds, centres) for each in kernels), strict=True)
        for case, contrast, margins, questions in zip(cases, contrasts.tolist(), rough, asked, strict=True):
            is_wanted = case.reason is None and (contrast > 0 or self.enquiry.dark)
            if is_wanted and morphology.can_be_settled(case.centre, questions[0].scale, self.windows.grid):
                case.ask_of_shape(questions, abs(contrast), *margins)

    def _questions(
        self,
        weights: Tensor,
        scales: list[float],
        thresholds: list[float],
        pixels: Tensor,
        phase_scales: list[float] | None = None,
        precision: float = 0.0,
        dark: bool = True,
    ) -> list[Question]:
        """The weights follow the phase of a complex image, and the excess is that at the ``pixels``."""
        pilot, windows, gauge = self.pilot, self.windows, self.pilot.system.gauge
        # The iterations amplify rounding, which differs with the window, and so with the rest of the batch.
        weights = (weights * 2**34).round() / 2**34
        if pilot.system.is_complex:
            weights = (
                weights * self._phases(phase_scales or scales) * (1 if gauge is None else windows.take(gauge))
            )
        excess = self._at(pixels, scales, lambda scale: pilot.level(scale).excess).tolist()
        items = [each.item for each in self.regions]
        rows = zip(items, windows.patches(weights), scales, thresholds, excess, strict=True)
        return [Question(*each, 0.0, precision, dark) for each in rows]

    def _in_phase(self, scales: list[float]) -> Tensor:
        images = self.windows.take(self.pilot.images, self.near.items)
        return (images * self._phases(scales).conj()).real if images.is_complex() else images

    def _phases(self, scales: list[float]) -> Tensor:
        return self._each(
            scales, lambda scale: self.windows.take(self.pilot.phase(SURROUND * scale), self.near.items)
        )

    def _each(self, scales: list[float], compute: Callable[[float], Tensor]) -> Tensor:
        """In each window, what ``compute`` gives at its own scale."""
        first, *others = set(scales)
        values = compute(first)
        for scale in others:
            values = torch.where(self.windows.column(scales) == scale, compute(scale), values)
        return values

    def _at(self, pixels: Tensor, scales: list[float], on_lattice: Callable[[float], Tensor]) -> Tensor:
        """For each region, the value at the point of its own scale's lattice that is nearest to its pixel."""

        def taken(scale: float) -> Tensor:
            lattice, column = self.pilot.level(scale).lattice, self.windows.column
            points = [column(lattice.nearest(each, axis)) for axis, each in enumerate(pixels.T)]
            return last_axes(on_lattice(scale), [column(self.near.items), *points])

        return self._each(scales, taken).flatten(-self.windows.grid.dims - 1)
