"""The paper's test on an image that may have a phase.

That test is of a real image. Where the data ask for a phase, one is estimated from them and folded into the
physics. A wrong phase can imitate a structure or hide one, so the complex model has the last word.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from buqo_torch.core.errors import ModelMismatchError
from buqo_torch.image.filters import gaussian_blur, refined_phase
from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.pilot import Pilot
from buqo_torch.inference.local.result import LocalResult
from buqo_torch.inference.paper.estimate import Estimate
from buqo_torch.inference.paper.result import Result
from buqo_torch.inference.posterior import Posterior
from buqo_torch.physics.observation import Evaluation, Observation


class InPhase(Observation):
    """The data of a complex observation, over the real images x that it sees as ``phase * x``."""

    def __init__(self, observation: Observation, phase: Tensor) -> None:
        vars(self).update(vars(observation), complex_images=False)
        self._complex, self._phase = observation, phase

    def gram(self, dtype: torch.dtype, scale: float = 1.0) -> Callable[[Tensor], Tensor]:
        gram, phase = self._complex.gram(dtype, scale), self._phase.to(dtype.to_complex())
        return lambda images: (gram(images * phase) * phase.conj()).real.contiguous()

    def evaluate(self, image: Tensor | None, data_weight: float = 1.0, adjoint: bool = True) -> Evaluation:
        sums = self._complex.evaluate(None if image is None else image * self._phase, data_weight, adjoint)
        found = sums.backprojection
        return sums._replace(backprojection=None if found is None else self._in_phase(found))

    def noise_backprojection(self, seed: int) -> Tensor:
        return self._in_phase(self._complex.noise_backprojection(seed))

    def _in_phase(self, images: Tensor) -> Tensor:
        return (images * self._phase.conj()).real.contiguous()


class RealModel:
    """The MAP of a real image under a complex physics, with a phase folded in if it fits no other way.

    Args:
        observation: the data over real images; None where they have no such reading.
        pilot: that of the same data over complex images.
        item: which of its items they are.
        model: the settings of ``Posterior``.

    Attributes:
        widths: those of the blurs that give the phase, in pixels.
        strain: a real image fails where it needs this many times the noise variance that a complex one does.
        stray: the imaginary part that a region may have, against the variation of its real part.

    Raises:
        ModelMismatchError: if no real image fits, with a phase or without.
    """

    widths, strain, stray = (4.0, 2.0, 1.0), 2.0, 0.25

    def __init__(
        self, observation: Observation | None, pilot: Pilot, item: int, model: dict[str, Any]
    ) -> None:
        self._pilot, self._item = pilot, item
        plain = None if observation is None else _attempt(observation, model)
        self.is_folded = False
        if not (isinstance(plain, Estimate) and self._fits(plain)):
            fit = self._completed(torch.zeros_like(pilot.backprojections[item]))
            phase = refined_phase(fit, self.widths, pilot.system.grid.dims)
            folded = _attempt(InPhase(pilot.observations[item], phase), model)
            if not isinstance(plain, Estimate) or (
                isinstance(folded, Estimate) and folded.noise_scale < plain.noise_scale
            ):
                plain, self.is_folded = folded, True
        if not isinstance(plain, Estimate):
            raise plain
        self.estimate, self.warnings = plain, plain.warnings
        if self.is_folded:
            self.warnings += (
                "The image has a phase. It was estimated from the data, and the paper's test is of the "
                "magnitude under that phase.",
            )

    def checked(self, result: Result, local: LocalResult) -> Result:
        """``result``, or ``undecided`` where the phase could be its cause."""
        if result.verdict == "not_rejected" and not self._fits(self.estimate):
            reason = "no real image explains the data, under any smooth phase. Go by the local test"
        elif result.verdict == "rejected" and not _is_seen(local) and self._has_phase(result.mask):
            reason = (
                "the image's phase could cause this, and the local test does not find it in the magnitude"
            )
        else:
            return result
        return dataclasses.replace(
            result,
            verdict="undecided",
            rho=1.0,
            rho_lower=0.0,
            rho_upper=1.0,
            counter_example=None,
            history=((result.operator_calls, 0.0, 1.0),),
            stop_reason=reason,
        )

    def _fits(self, estimate: Estimate) -> bool:
        return estimate.noise_scale**2 <= self.strain * self._pilot.variances[self._item]

    def _has_phase(self, mask: Tensor) -> bool:
        """Whether the data ask for more in this region than a real image can give."""
        if self.is_folded:
            return True
        real = self.estimate.image.double()
        if real.shape != self._pilot.system.shape:  # both channels are in the model
            return False
        images = self._completed(real + 0j), real
        fitted, shown = (gaussian_blur(each, 1.0, mask.ndim)[..., mask] for each in images)
        stray = fitted - fitted.real.maximum(shown.min().clamp(max=0))
        return bool(stray.norm() > self.stray * (shown - shown.mean()).norm())

    def _completed(self, image: Tensor, steps: int = 25) -> Tensor:
        """About the nearest complex image that fits the data."""
        system = self._pilot.system
        solver = Designer(system).solver(self._pilot.backprojections[self._item] - system.gram(image[None]))
        next(solver.run([steps]))
        return image + solver.solution[0]


def _attempt(observation: Observation, model: dict[str, Any]) -> Estimate | ModelMismatchError:
    try:
        return Posterior._from_observation(observation, **model).map()
    except ModelMismatchError as mismatch:
        return mismatch


def _is_seen(local: LocalResult) -> bool:
    """Whether the local test finds the structure, if not at the strength shown."""
    alike = local.outcome == "detected" and (local.shown_contrast or 0.0) * local.contrast.estimate > 0
    return alike and local.agreement != "unmeasured"
