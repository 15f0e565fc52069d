"""The audit's scores of a data set, as a torchmetrics metric."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from buqo_torch.inference.audit.conformal import Conformal
from buqo_torch.inference.audit.scores import SCORES, moments, score_terms, summary

__all__ = ["AuditScores"]


class AuditScores(Metric):
    """Scores over all batches and ranks. ``compute`` gives each with ``_lower`` and ``_upper``, at 95 %.

    - ``contradicted``: the share of images that fail the residual test.
    - With ``conformal``: ``supported``, a share of the peaks, and ``supported_per_image``.
    - With the truth: ``invented`` and ``erased``, shares of the structures, and ``worst_error``.

    Rank by ``worst_error`` or ``supported_per_image``. A trivial image can win any one of the shares.

    Args:
        physics: as for ``audit``, unless ``update`` is given one.
        sigma: likewise; None for a deepinv physics's own noise.
        conformal: a calibration of the network.
        alpha: the level of the residual test.
        options: those of any ``torchmetrics.Metric``.
    """

    is_differentiable, full_state_update = False, False
    sums: Tensor

    def __init__(
        self,
        physics: Any = None,
        sigma: Any = None,
        conformal: Conformal | None = None,
        alpha: float = 0.01,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        # Not a submodule: distributed training would overwrite its buffers with those of rank 0.
        self._settings = {"physics": physics, "sigma": sigma, "conformal": conformal, "alpha": alpha}
        self.add_state("sums", torch.zeros(len(SCORES), 3, 3, dtype=torch.float64), dist_reduce_fx="sum")

    def update(
        self,
        reconstruction: Tensor,
        y: Tensor,
        truth: Tensor | None = None,
        physics: Any = None,
        sigma: Any = None,
    ) -> None:
        """Add a batch.

        Args:
            reconstruction: as for ``audit``.
            y: its measurements.
            truth: the true images, if they are known.
            physics: that of this batch.
            sigma: that of this batch.
        """
        given = {name: each for name, each in (("physics", physics), ("sigma", sigma)) if each is not None}
        terms = score_terms(y=y, reconstruction=reconstruction, truth=truth, **self._settings | given)
        self.sums = self.sums + moments(terms).to(self.sums.device)

    def compute(self) -> dict[str, Tensor]:
        return {name: self.sums.new_tensor(value) for name, value in summary(self.sums).items()}
