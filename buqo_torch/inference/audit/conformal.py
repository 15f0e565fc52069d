"""Conformal calibration: how often is a structure like this one real?

A peak of a network's image is *false* if the truth keeps under a quarter of its contrast. On examples, the
rank of each image's highest false peak is found, and the threshold is a quantile of those. On a new image
that is exchangeable with them, any peak above it is false with a chance of at most α.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import accumulate
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import VERSIONS, readable_version
from buqo_torch.core.tensors import as_tensor, cast, check_finite, device_of, full_precision
from buqo_torch.inference.audit.batches import Scan, scans_of
from buqo_torch.inference.audit.peaks import (
    Peaks,
    contrasts,
    features,
    find_peaks,
    fit_ranking,
    magnitude,
    ranks,
)
from buqo_torch.inference.audit.probes import Probes, is_same
from buqo_torch.physics.calling import follows_device, held_tensors
from buqo_torch.physics.noise import read_noise, simulated


class Examples:
    """True images with lesions planted in them, and what a network makes of their simulated data.

    Attributes:
        scan: the first image's, which stands for the physics and the noise of all.
        span: the range of the images' values.
    """

    def __init__(
        self,
        model: Callable[[Tensor, Any], Tensor],
        physics: Any,
        sigma: Any,
        images: Tensor,
        generator: torch.Generator,
        batch_size: int,
    ) -> None:
        self._model, self._physics, self._generator, self._batch_size = model, physics, generator, batch_size
        self._images, self._device = images, device_of(*filter(follows_device, held_tensors(physics)), images)
        try:
            clean = physics.A(images[:1].to(self._device))
        except (RuntimeError, AttributeError, ValueError) as error:
            raise InputError(
                f"The physics does not take these images, {images.dtype} {tuple(images.shape)}: {error}. "
                "Give one physics, and images as its A takes them: deepinv's MRI has two channels."
            ) from error
        self._noise = read_noise(physics, sigma, clean)[0]
        self._unit = float(read_noise(physics, sigma, torch.ones_like(clean))[1].real.max())
        if len(clean) != 1 or as_tensor(self._noise.sigma, "sigma").shape[: 1 - clean.ndim] not in ((), (1,)):
            raise InputError(
                "A calibration is for one physics and one noise level. Give them without a batch axis."
            )
        (self.scan,) = scans_of(physics, clean, self._noise)
        self.probes = Probes.of(self.scan)
        ends = torch.stack([torch.stack(magnitude(self._ours(each)).aminmax()) for each in images.split(1)])
        self._least, self._most = float(ends.min()), float(ends.max())
        self.span = float(ends[:, 1].median() - ends[:, 0].median()) or abs(self._most) or 1.0
        # As in deepinv, what is never measured holds no noise.
        white = torch.randn(images[:1].shape, generator=generator, device="cpu")
        self._measured = physics.A(white.to(self._device, images.dtype)) != 0

    def run(self, indices: list[int], lesions: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Each truth and its reconstruction, in the layout of ``Probes``."""
        for first in range(0, len(indices), self._batch_size):
            given = self._images[indices[first : first + self._batch_size]].to(self._device)
            truths = torch.stack([self._planted(each, lesions) for each in self._ours(given)])
            paired = truths.is_complex() and not given.is_complex()
            as_given = torch.cat([truths.real, truths.imag], 1) if paired else truths
            clean = self._physics.A(as_given.to(given.dtype))
            y = simulated(self._physics, clean, self._noise, self._generator) * self._measured / self._unit
            images = as_tensor(self._model(y, self._physics), "The model's output", self._device)
            check_finite(images, "The model's output", "Calibrate a network that has not diverged.")
            yield from zip(truths, self._ours(images), strict=True)

    def _ours(self, images: Tensor) -> Tensor:
        if (ours := self.probes.images(images)) is None:
            raise InputError("A calibration needs images with one channel for each set of coil maps.")
        return ours

    def _planted(self, image: Tensor, most: int) -> Tensor:
        """With Gaussian spots in the object, bright or dark, tinted as the channels' detail is there."""
        grid, values = self.probes.grid, magnitude(image)
        body = (values - values.min()).amax(0).flatten() >= 0.1 * (values.max() - values.min())
        detail = (values - grid.blur(values, 2.0)).abs().flatten(1) + 1e-9 * self.span
        draws = torch.rand(most + 1, 5, generator=self._generator, dtype=torch.float64, device="cpu").tolist()
        for place, width, height, sign, tint in draws[1 : 2 + int(draws[0][0] * most)]:
            spot, pixel = torch.zeros_like(values), body.nonzero()[int(place * int(body.sum())), 0]
            spot.flatten(1)[:, pixel] = detail[:, pixel] ** (2 * tint)
            spot = grid.blur(spot, Peaks.widths[-1] ** width, edges="zero")
            values = values + spot / spot.max() * self.span * 0.5 * 0.1**height * (1 if sign < 0.6 else -1)
        values = values.clamp(self._least, max(self._most, self._least + 1.5 * self.span))
        return cast(torch.polar(values, image.angle()) if image.is_complex() else values, torch.float64)


@dataclass(frozen=True, eq=False)
class Conformal:
    """A calibration of one network, for one physics, noise level and kind of image. Make it with ``fit``.

    Attributes:
        alpha: the chance that a new image has any false peak among those supported.
        examples: how many images set the threshold; the others taught the ranking of peaks.
        threshold: the rank that a supported peak exceeds.
        floor: lower peaks are ignored. It is 2 % of the examples' range.
    """

    alpha: float
    examples: int
    threshold: float
    floor: float
    _layers: list[Tensor]
    _physics: Tensor
    _noise: list[float]

    @classmethod
    def fit(
        cls,
        model: Callable[[Tensor, Any], Tensor],
        physics: Any,
        sigma: Any,
        images: Tensor | ArrayLike,
        alpha: float = 0.05,
        *,
        groups: Sequence[Any] | Tensor | None = None,
        lesions: int = 3,
        kept: float = 0.25,
        batch_size: int = 8,
        seed: int = 0,
    ) -> Self:
        """Simulate data from true images, run the network on them, and find which of its peaks to trust.

        Args:
            model: called as ``model(y, physics)``. A module runs in evaluation mode.
            physics: one for all images.
            sigma: as for ``audit``, and the same for all images.
            images: true images (n, C, H, W) or (n, C, D, H, W), on which the network was not trained.
            alpha: the chance of any false claim in a new image. It takes at least 1/α − 1 examples.
            groups: a label for each image, such as its patient. Each group then counts as one example, and
                the guarantee is for an image of a new group.
            lesions: the most spots to plant in an image. The threshold holds both with them and without.
            kept: a peak is false if the truth keeps less than this share of its contrast.
            batch_size: how many images the network takes at once.
            seed: that of the noise, the lesions and the split of the examples.
        """
        if not (0 < alpha < 1 and 0 < kept < 1):
            raise InputError(f"alpha and kept must lie between 0 and 1, not {alpha} and {kept}.")
        check_count(lesions, "lesions", least=0)
        check_count(batch_size, "batch_size")
        images = as_tensor(images, "images").detach()
        if images.ndim not in (4, 5):
            raise InputError(f"images has shape {tuple(images.shape)}. Give (n, C, H, W) or (n, C, D, H, W).")
        check_finite(images, "images")
        generator = torch.Generator().manual_seed(seed)
        teaching, judging = _split(len(images), groups, alpha, generator)
        modules = [each for each in model.modules() if each.training] if isinstance(model, nn.Module) else []
        try:
            for module in modules:
                module.training = False
            with torch.inference_mode(False), torch.no_grad():
                examples = Examples(model, physics, sigma, images, generator, batch_size)
                return cls._fitted(examples, teaching, judging, alpha, lesions, kept)
        finally:
            for module in modules:
                module.training = True

    @classmethod
    def _fitted(
        cls,
        examples: Examples,
        teaching: list[int],
        judging: list[list[int]],
        alpha: float,
        lesions: int,
        kept: float,
    ) -> Self:
        probes, floor = examples.probes, 0.02 * examples.span

        def peaks_of(indices: list[int], lesions: int) -> Iterator[tuple[Tensor, Tensor]]:
            for truth, image in examples.run(indices, lesions):
                with full_precision(image.device):
                    peaks = find_peaks(image, probes.grid, floor)
                    true = contrasts(magnitude(truth), probes.grid)[*peaks.indices.T]
                    found = features(peaks, magnitude(image), floor), true / peaks.heights
                yield found

        taught = [each for most in (0, lesions, lesions) for each in peaks_of(teaching, most) if len(each[1])]
        with full_precision(probes.observation.device):
            table = [torch.cat(each) for each in zip(*taught, strict=True)]
            layers = fit_ranking(table[0], table[1]) if table else []
        # Hierarchical conformal prediction: each group weighs as much as the new one, which may top them.
        weights = [1 / len(group) / (len(judging) + 1) for group in judging for _ in group]
        indices, threshold = [index for group in judging for index in group], -math.inf
        for count in sorted({0, lesions}):
            worst = [
                max(ranks(layers, values[shares < kept]).tolist(), default=-math.inf)
                for values, shares in peaks_of(indices, count)
            ]
            ordered, shares = zip(*sorted(zip(worst, weights, strict=True)), strict=True)
            threshold = max(threshold, ordered[bisect_left(list(accumulate(shares)), 1 - alpha - 1e-9)])
        layers = [each.cpu() for each in layers]
        return cls(alpha, len(indices), threshold, floor, layers, probes.identity, _levels(examples.scan))

    def state_dict(self) -> dict[str, Any]:
        """Plain data for ``torch.save``, which ``restore`` takes."""
        state = {each.name.lstrip("_"): getattr(self, each.name) for each in fields(self)}
        return {"format_version": VERSIONS["calibration"], **state}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> Self:
        """A saved calibration.

        Args:
            state: what ``state_dict`` gave.
        """
        names = [each.name.lstrip("_") for each in fields(cls)]
        if isinstance(state, Mapping) and "format_version" in state:
            readable_version("calibration", state["format_version"], "This calibration")
            if all(name in state for name in names):
                return cls(*(state[name] for name in names))
        raise InputError("This is not a saved calibration. Give what Conformal.state_dict() returned.")

    def _judged(self, scan: Scan, image: Tensor, probes: Probes) -> Peaks:
        """The image's peaks, and which of them pass the threshold."""
        if not is_same(self._physics.cpu(), probes.identity, 1e-3):
            raise InputError(
                "The calibration is for another physics, or another pattern of noise, and says nothing of "
                "this one. Fit one with this physics."
            )
        if not all(map(partial(math.isclose, rel_tol=0.01), self._noise, _levels(scan))):
            raise InputError(
                "The calibration is for another noise level: a sigma of {:.3g} and a gain of {:.3g}, not "
                "{:.3g} and {:.3g}. Fit one at this level.".format(*self._noise, *_levels(scan))
            )
        peaks = find_peaks(image, probes.grid, self.floor)
        layers = [each.to(image.device) for each in self._layers]
        rank = ranks(layers, features(peaks, magnitude(image), self.floor))
        return replace(peaks, supported=rank > self.threshold)


def _levels(scan: Scan) -> list[float]:
    return [float(scan.sigma.double().where(scan.sigma > 0, math.inf).min().nan_to_num(posinf=0)), scan.gain]


def _split(
    count: int, labels: Sequence[Any] | Tensor | None, alpha: float, generator: torch.Generator
) -> tuple[list[int], list[list[int]]]:
    """The images that teach the ranking, about a third, and the groups that set the threshold."""
    names = range(count) if labels is None else labels.tolist() if hasattr(labels, "tolist") else labels
    if len(names) != count:
        raise InputError(f"groups has {len(names)} labels for {count} images. Give one for each.")
    members: dict[Any, list[int]] = {}
    for index, name in enumerate(names):
        members.setdefault(name.item() if isinstance(name, Tensor) else name, []).append(index)
    groups, needed = list(members.values()), math.ceil(1 / alpha - 1 - 1e-9)
    if len(groups) < needed:
        raise InputError(
            f"{len(groups)} {'examples' if labels is None else 'groups of examples'} are too few for "
            f"alpha={alpha:g}, which takes at least {needed}. Give more, or raise alpha."
        )
    order = torch.randperm(len(groups), generator=generator, device="cpu").tolist()
    groups = [groups[index] for index in order]
    # The quantile moves in whole steps, so examples short of the next one are better spent on teaching.
    judges = math.ceil(max(round((2 * len(groups) / 3 + 1) * alpha), 1) / alpha - 1 - 1e-9)
    return [index for group in groups[judges:] for index in group], groups[:judges]
