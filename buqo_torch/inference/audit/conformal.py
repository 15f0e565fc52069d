"""Conformal calibration: how often is a structure like this one real?

A peak of a network's image is *false* if the truth keeps under a quarter of its contrast. On examples, the
rank of each image's highest false peak is found, and the threshold is a quantile of those. On a new image
that is exchangeable with them, any peak above it is false with a chance of at most α.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.formats import VERSIONS, readable_version
from buqo_torch.core.tensors import as_tensor, check_finite, full_precision
from buqo_torch.inference.audit.examples import Examples
from buqo_torch.inference.audit.peaks import Peaks, contrasts, find_peaks, magnitude
from buqo_torch.inference.audit.probes import Probes, is_same
from buqo_torch.inference.audit.ranking import features, fit_ranking, ranks
from buqo_torch.inference.audit.scans import Scan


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
                    peaks = find_peaks(contrasts(magnitude(image), probes.grid), probes.grid, floor)
                    true = contrasts(magnitude(truth), probes.grid)[*peaks.indices.T]
                    found = features(peaks, magnitude(image), floor), true / peaks.heights
                yield found

        taught = [
            each for count in (0, lesions, lesions) for each in peaks_of(teaching, count) if len(each[1])
        ]
        with full_precision(probes.observation.device):
            layers = fit_ranking(*(torch.cat(each) for each in zip(*taught, strict=True))) if taught else []
        # Hierarchical conformal prediction: each group weighs as much as the new one, which may top them.
        weights = [1 / len(group) / (len(judging) + 1) for group in judging for _ in group]
        indices, threshold = [index for group in judging for index in group], -math.inf
        for count in sorted({0, lesions}):
            worst = [
                max(ranks(layers, values[shares < kept]).tolist(), default=-math.inf)
                for values, shares in peaks_of(indices, count)
            ]
            ordered = torch.tensor(
                sorted(zip(worst, weights, strict=True)), dtype=torch.float64, device="cpu"
            )
            threshold = max(threshold, float(ordered[ordered[:, 1].cumsum(0) >= 1 - alpha - 1e-9][0, 0]))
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
        if not all(
            math.isclose(*pair, rel_tol=0.01) for pair in zip(self._noise, _levels(scan), strict=True)
        ):
            raise InputError(
                "The calibration is for another noise level: a sigma of {:.3g} and a gain of {:.3g}, not "
                "{:.3g} and {:.3g}. Fit one at this level.".format(*self._noise, *_levels(scan))
            )
        peaks = find_peaks(contrasts(magnitude(image), probes.grid), probes.grid, self.floor)
        layers = [each.to(image.device) for each in self._layers]
        return replace(
            peaks, supported=ranks(layers, features(peaks, magnitude(image), self.floor)) > self.threshold
        )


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
    groups = [
        groups[index] for index in torch.randperm(len(groups), generator=generator, device="cpu").tolist()
    ]
    # The quantile moves in whole steps, so examples short of the next one are better spent on teaching.
    judges = math.ceil(max(round((2 * len(groups) / 3 + 1) * alpha), 1) / alpha - 1 - 1e-9)
    return [index for group in groups[judges:] for index in group], groups[:judges]
