"""Scores of a data set. Each is a ratio of two sums over images, which add up over batches and ranks."""

import math
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, check_finite, plain_arithmetic
from buqo_torch.image.filters import maximum_filter
from buqo_torch.image.scales import Grid
from buqo_torch.inference.audit.agreement import judged_peaks
from buqo_torch.inference.audit.batches import checked_batch, scans_of
from buqo_torch.inference.audit.conformal import Conformal
from buqo_torch.inference.audit.peaks import Peaks, contrasts, is_peak, magnitude
from buqo_torch.inference.audit.residual import Residual, misfits
from buqo_torch.physics.calling import on_device

SCORES = ("contradicted", "supported", "supported_per_image", "invented", "erased", "worst_error")


def score_terms(
    physics: Any,
    y: Any,
    sigma: Any,
    reconstruction: Any,
    truth: Any,
    conformal: Conformal | None,
    alpha: float,
) -> Tensor:
    """``terms_of`` each image of a batch. One that is not finite is a blank image, and is contradicted."""
    given = as_tensor(reconstruction, "The reconstruction").detach()
    with plain_arithmetic(given.device):
        finite = given.isfinite().reshape(len(given), -1).all(1)
        y, images = checked_batch(y, given.nan_to_num(0, 0, 0) * finite.view(-1, *(1,) * (given.ndim - 1)))
        physics, sigma = on_device(physics, y.device), sigma.to(y.device) if torch.is_tensor(sigma) else sigma
        scans, terms = scans_of(physics, y, sigma), y.new_zeros(len(y), len(SCORES), 2, dtype=torch.float64)
        for index, misfit in misfits(scans, images, alpha, rounds=0):
            peaks = judged_peaks(scans[index], misfit, conformal)
            terms[index] = terms_of(misfit.residual, peaks, conformal is not None, item_of(truth, index, y))
        terms[~finite.to(y.device), 0] = 1
        return terms


def item_of(truth: Tensor | ArrayLike | None, index: int, y: Tensor) -> Tensor | None:
    if truth is None:
        return None
    if len(images := as_tensor(truth, "truth")) != len(y):
        raise InputError(f"truth has {len(images)} images for a batch of {len(y)}. Give one for each.")
    return images[index]


def terms_of(
    residual: Residual,
    peaks: Peaks,
    calibrated: bool,
    truth: Tensor | None,
    least: float = 0.1,
    kept: float = 0.25,
) -> Tensor:
    """One image's numerator and denominator of each of ``SCORES``; both are 0 where it does not count.

    A *structure* is a peak of at least the share ``least`` of the truth's range, at the width where it is
    highest. It is invented, or erased, if the other image has less than ``kept`` of its contrast.
    """
    shown, grid, supported = peaks._contrast, peaks._grid, int(peaks.supported.sum())
    terms = [(float(residual.contradicted), float(not residual.significance.isnan()))]
    terms += [(supported, calibrated * max(len(peaks.heights), 1)), (supported, calibrated)]
    if truth is None:
        return shown.new_tensor([*terms, *[(0, 0)] * 3])
    check_finite(truth, "truth")
    truth = magnitude(truth.detach().to(shown.device))
    truth = truth.norm(dim=0, keepdim=True) if (len(truth), shown.shape[1]) == (2, 1) else truth
    if truth.shape != shown.shape[1:]:
        raise InputError(
            f"truth has images of shape {tuple(truth.shape)}. Give them as the reconstruction's."
        )
    true = contrasts(truth, grid)
    floor, is_changed = least * float(truth.max() - truth.min()), _is_own((shown - true).abs(), grid)
    for own, other in ((shown, true), (true, shown)):
        counted = is_peak(own, grid, floor + 1e-12 * float(own.abs().max()))
        counted &= _is_own(own.abs(), grid) & (own.abs() == own.abs().amax(0))
        is_lost = counted & is_changed & (other / own < kept)
        terms.append((int(is_lost.sum()), int(counted.sum())))
    error = float((shown - true).abs().max())
    return shown.new_tensor([*terms, (error and error / max(float(true.abs().max()), error), 1)])


def _is_own(sizes: Tensor, grid: Grid, lobe: float = 0.3) -> Tensor:
    """Where a contrast is more than the ``lobe`` of the opposite sign that rings any spot nearby."""
    near = [
        maximum_filter(each, [round(side) for side in grid.pixels(4 * width)])
        for each, width in zip(sizes, Peaks.widths, strict=True)
    ]
    return sizes > lobe * torch.stack(near)


def moments(terms: Tensor) -> Tensor:
    """(scores, 3, 3): the sums, over images (B, scores, 2), of the products of both terms and 1."""
    rows = torch.cat([terms, (terms[..., 1:] > 0).to(terms.dtype)], -1)
    return torch.einsum("bsi,bsj->sij", rows, rows)


def summary(sums: Tensor, level: float = 0.95) -> dict[str, float]:
    """From ``moments``, each score that was measured, with its interval's ends as ``_lower`` and ``_upper``.

    Images are the units, as the peaks of one are not independent. A share has Clopper and Pearson's
    interval at the sample size that gives the spread among images (Korn and Graubard).
    """
    from scipy.special import betaincinv, stdtrit

    scores, tail = dict[str, float](), (1 - level) / 2
    for name, rows in zip(SCORES, sums.tolist(), strict=True):
        (squares, products, part), (_, whole_squares, whole), (_, _, count) = rows
        # A network that shows nothing invents nothing, which must not pass for a score.
        if not count and name != "contradicted" and not (name in ("invented", "erased") and sums[-1].any()):
            continue
        value = lower = upper = math.nan
        if count:
            value = part / whole
            variance = max(squares - 2 * value * products + value**2 * whole_squares, 0) / whole**2
            variance *= count / max(count - 1, 1)
            if name in ("supported_per_image", "worst_error"):
                reach = -stdtrit(count - 1, tail) * math.sqrt(variance) if count > 1 else math.inf
                lower, upper = max(value - reach, 0), value + reach
            else:
                size = min(value * (1 - value) / variance, whole) if variance > 1e-18 else count
                lower = betaincinv(size * value, size * (1 - value) + 1, tail) if value > 0 else 0
                upper = betaincinv(size * value + 1, size * (1 - value), 1 - tail) if value < 1 else 1
        scores |= {name: value, f"{name}_lower": float(lower), f"{name}_upper": float(upper)}
    return scores
