"""Our physics inside deepinv's solvers, and our scores in its trainer. Its physics need no adapter."""

from typing import Any

from torch import Tensor

from buqo_torch.core.errors import InputError, import_extra
from buqo_torch.inference.audit.conformal import Conformal
from buqo_torch.inference.audit.scores import SCORES, score_terms
from buqo_torch.physics.base import LinearPhysics

__all__ = ["AuditMetric", "to_deepinv"]

_deepinv: Any = import_extra("deepinv", "deepinv", "The deepinv adapter")


class _Adapter(_deepinv.physics.LinearPhysics):
    """deepinv passes physics parameters as keywords to every call; ours has none."""

    def __init__(self, physics: LinearPhysics) -> None:
        super().__init__()
        # Observation looks for this name, and so keeps the fast Gram operator.
        self.buqo_physics = physics

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self.buqo_physics.A(x)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        return self.buqo_physics.A_adjoint(y)

    def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:
        return self.buqo_physics.A_adjoint_A(x)


def to_deepinv(physics: LinearPhysics) -> Any:
    """``physics`` as a noiseless ``deepinv.physics.LinearPhysics`` on real images (B, 1, H, W).

    It is not normalised: take step sizes from its ``compute_sqnorm``.

    Args:
        physics: a ``RadioInterferometry`` or a ``MultiCoilMRI`` of this package.
    """
    if not isinstance(physics, LinearPhysics):
        raise InputError(
            f"to_deepinv takes a RadioInterferometry or a MultiCoilMRI of buqo_torch, not {type(physics)}."
        )
    return _Adapter(physics)


class AuditMetric(_deepinv.loss.metric.Metric):
    """One of the scores of ``AuditScores`` for each image: ``metric(x_net, x, y=y, physics=physics)``.

    Args:
        score: its name. ``invented`` is NaN for an image that shows no structure.
        sigma: as for ``audit``. By default it is the physics's own noise.
        conformal: a calibration of the network, for ``supported`` and ``supported_per_image``.
        alpha: the level of the residual test.
        reduction: as for deepinv's metrics.
    """

    def __init__(
        self,
        score: str = "worst_error",
        sigma: Any = None,
        conformal: Conformal | None = None,
        alpha: float = 0.01,
        reduction: str | None = None,
    ) -> None:
        super().__init__(reduction=reduction)
        self.lower_better = not score.startswith("supported")
        if score not in SCORES or (conformal is None and not self.lower_better):
            raise InputError(f"score must be one of {', '.join(SCORES)}; those of support need conformal=.")
        self._index, self._settings = SCORES.index(score), (sigma, conformal, alpha)

    def metric(
        self, x_net: Tensor, x: Tensor | None = None, y: Tensor | None = None, physics: Any = None, **_: Any
    ) -> Tensor:
        if y is None or physics is None or (x is None and self._index >= SCORES.index("invented")):
            raise InputError(f"{SCORES[self._index]} needs metric(x_net, x, y=y, physics=physics).")
        sigma, conformal, alpha = self._settings
        part, whole = score_terms(physics, y, sigma, x_net, x, conformal, alpha)[:, self._index].T
        return (part / whole).float()
