"""Data sets that are fitted together, and what a source's fluxes in them say of its spectrum and changes."""

import math
from typing import Any

import torch
from torch import Tensor


class DataSets:
    """Sets whose frequencies differ by more than ``same_band`` measure a spectrum, and not a change."""

    same_band = 0.1

    def __init__(
        self, numbers: Tensor, frequencies: Tensor, weights: Tensor, scale_error: float, known: dict
    ) -> None:
        self.numbers = numbers.unique(return_inverse=True)[1]
        self.members = torch.nn.functional.one_hot(self.numbers).to(weights)
        totals = weights @ self.members
        self._middles = (weights * frequencies.log()) @ self.members / totals
        self.log_frequency = frequencies.log() - self._middles[self.numbers]
        self.has_band = bool(self.log_frequency.abs().max() > 1e-6)
        self.log_frequency *= self.has_band
        # From the mean flux and its changes to each set's flux.
        self._mixing = torch.eye(len(totals)).to(totals) - totals / totals.sum()
        self._mixing[:, 0] = 1
        self._scale_error, self._one_pointing = scale_error, known.get("one_pointing", True)
        self._divided_index = known.get("spectral_index", 0.0)

    def compare(
        self, terms: Tensor, covariance: Tensor, index: tuple[float, float], limit: float
    ) -> dict[str, Any]:
        """The fields of a ``Component``, given its flux terms and its spectral index within the sets."""
        fluxes, covariance = self._mixing @ terms, self._mixing @ covariance @ self._mixing.T
        several, variability, errors = len(fluxes) > 1, None, covariance.diagonal().abs().sqrt()
        index = (index[0] + self._divided_index, index[1]) if self.has_band else (0, math.inf)
        total = covariance + torch.diag(self._scale_error * fluxes) ** 2
        if several and self._one_pointing and self._middles.max() - self._middles.min() <= self.same_band:
            changes = torch.eye(len(fluxes)).to(fluxes).diff(dim=0)
            squared = changes @ fluxes @ torch.linalg.solve(changes @ total @ changes.T, changes @ fluxes)
            tail = torch.special.gammaincc(squared.new_tensor(len(changes) / 2), squared.abs() / 2)
            variability = float(-torch.special.ndtri(tail / 2) if tail > 1e-300 else squared.sqrt())
        elif several and self._one_pointing and (fluxes > 2 * errors).all():
            design = torch.stack([self._middles - self._middles.mean(), torch.ones_like(fluxes)])
            weighted = design @ torch.linalg.inv(total / torch.outer(fluxes, fluxes))
            spread = torch.linalg.inv(weighted @ design.T)
            between = float(spread[0] @ weighted @ fluxes.log()), math.sqrt(spread[0, 0])
            index = min(index, between, key=lambda each: each[1])
        return {
            "spectral_index": index[0] if index[1] < 1 else None,
            "spectral_index_error": index[1] if index[1] < 1 else None,
            "fluxes": tuple(fluxes.tolist()) * several,
            "flux_errors": tuple(errors.tolist()) * several,
            "variability": variability,
            "changed": None if variability is None else variability > limit,
        }
