"""The residual test: can this image be the truth? It assumes only the physics and the noise.

If x̂ is the truth, y − Φx̂ is noise, and z(w) = Re⟨Φw, Φx̂ − y⟩/‖Φw‖ is standard normal for every probe w.
The images whose largest |z| is under a threshold are a confidence set, so x̂ may depend on y in any way.
This is a multiresolution statistic, as in Frick, Marnitz and Munk's estimators.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.checks import check_count, check_level
from buqo_torch.core.krylov import solve
from buqo_torch.core.records import Record
from buqo_torch.core.tensors import full_precision, inner, plain_arithmetic
from buqo_torch.image.filters import smooth_phase
from buqo_torch.image.peaks import highest_first, local_maxima
from buqo_torch.image.regions import box_around
from buqo_torch.inference.audit.batches import Scan, checked_batch, groups, scans_of
from buqo_torch.inference.audit.probes import Probes
from buqo_torch.physics.noise import quantile_residual, unstated_widening


@dataclass(frozen=True)
class Place(Record):
    """A Gaussian spot that explains part of an image's misfit.

    Attributes:
        centre: its indices on the image's grid.
        width: its standard deviation in pixels.
        channel: None if it lies in all channels.
        height: by how much the image is too bright there, or too dark if negative.
        significance: its |z|.
        kind: ``added`` if the image is smoother without the spot, and otherwise ``erased``.
    """

    centre: tuple[int, ...]
    width: float
    channel: int | None
    height: float
    significance: float
    kind: Literal["added", "erased"]


@dataclass(frozen=True, eq=False)
class Residual(Record):
    """The residual test of a batch. That of one item, in an ``Audit``, lacks the leading axis.

    Attributes:
        contradicted: (B,), whether the data prove that the image is not the truth.
        significance: (B,), the largest |z|. It has a gradient. It is NaN where the verdict is withheld.
        threshold: the significance that a contradiction needs.
        map: (B, H, W) or (B, D, H, W), the strongest z at each pixel: positive where the image is too bright.
        places: for each image, where it seems to be wrong, from the strongest. These are hints, not proofs.
        warnings: for each image, what a reader of its verdict should know.
    """

    contradicted: Tensor
    significance: Tensor
    threshold: float
    map: Tensor
    places: tuple[Any, ...]
    warnings: tuple[Any, ...]


class Misfit(NamedTuple):
    """One item's test, with what the rest of the audit needs of it."""

    residual: Residual
    probes: Probes
    image: Tensor
    """(C, *grid), as ``Probes.images`` gives it."""
    heights: Tensor
    """(widths, directions, *grid): that of the spot which would explain each significant z; elsewhere 0."""
    widening: float = 1.0
    """The factor on σ for noise that turned out to be correlated."""
    other_phase: bool = False
    """Whether the misfit may be only that of the image's phase."""


def residual_test(
    physics: Any,
    y: Tensor | ArrayLike,
    sigma: Any,
    reconstruction: Tensor | ArrayLike,
    alpha: float = 0.01,
    *,
    rounds: int = 4,
) -> Residual:
    """Test whether each image of a batch can be the truth.

    Passing is no approval: the zero-filled image passes, as does any invention that keeps to the data.
    The first call for a physics simulates a few hundred draws of noise; later ones reuse them.

    Args:
        physics: as for ``audit``.
        y: the measurements, with a leading batch axis.
        sigma: as for ``audit``: noise levels, a ``Noise``, or None for a deepinv physics's own noise.
        reconstruction: (B, C, H, W) or (B, C, D, H, W).
        alpha: the chance that a true image is contradicted.
        rounds: of the search for places, each of two operator calls. 0 skips it, as a training loss should.

    Examples:
        >>> import torch, buqo_torch as buqo
        >>> physics = buqo.MultiCoilMRI(torch.ones(1, 32, 32), mask=torch.ones(32, 32))
        >>> images = torch.ones(2, 1, 32, 32)
        >>> y = physics.A(images)
        >>> images[1, 0, 7:10, 20:23] = 1.5
        >>> found = buqo.residual_test(physics, y, 1.0, images)
        >>> found.contradicted.tolist(), found.places[1][0].centre, found.places[1][0].kind
        ([False, True], (8, 21), 'added')
    """
    check_count(rounds, "rounds", least=0)
    y, images = checked_batch(y, reconstruction)
    found = dict(misfits(scans_of(physics, y, sigma), images, alpha, rounds))
    items = [found[index].residual for index in range(len(y))]
    return Residual(
        torch.stack([each.contradicted for each in items]),
        torch.stack([each.significance for each in items]),
        items[0].threshold,
        torch.stack([each.map for each in items]),
        tuple(each.places for each in items),
        tuple(each.warnings for each in items),
    )


def misfits(scans: list[Scan], images: Tensor, alpha: float, rounds: int = 4) -> Iterator[tuple[int, Misfit]]:
    """Each item's index and test. Items with one physics and proportional σ run together."""
    check_level(alpha)
    sigmas = [each.sigma.new_ones(()) if each.gain else each.sigma for each in scans]
    for group in groups([each.physics for each in scans], sigmas):
        indices = list(group)
        with plain_arithmetic(images.device):
            probes = Probes.of(scans[indices[0]])
        for first in range(0, len(indices), probes.batch_size):
            chunk = indices[first : first + probes.batch_size]
            with full_precision(images.device):
                found = list(_tested(probes, [scans[i] for i in chunk], images[chunk], alpha, rounds))
            yield from zip(chunk, found, strict=True)


def _tested(probes: Probes, scans: list[Scan], given: Tensor, alpha: float, rounds: int) -> Iterator[Misfit]:
    images = probes.images(given)
    threshold = probes.threshold(alpha, 1 + (images is not None and images.is_complex()))
    if images is None or getattr(scans[0].physics, "validity", None):
        reason = "the image lacks a set of coil maps" if images is None else scans[0].physics.validity[1]
        shown = given.detach() if images is None else images.detach()
        yield from (_withheld(probes, image, threshold, reason) for image in shown)
        return
    parts = [_whitened(probes, *each) for each in zip(scans, probes.measure(images), strict=True)]
    scores = probes.scores(torch.stack([residual for residual, _, _ in parts]))
    for scan, image, z, part in zip(scans, images.detach(), scores, parts, strict=True):
        residual, slope, widening = part
        sizes = z.abs() if image.is_complex() else z.real.abs()
        significance = sizes.amax()
        with torch.no_grad():
            other_phase = probes.is_complex and _has_other_phase(probes, image, residual, z, threshold)
            if other_phase and not image.is_complex():
                reason = "the data have a phase that the image lacks. Give the complex image"
                misfit = _withheld(probes, image, threshold, reason)
            else:
                contradicted = significance > threshold
                places: tuple[Place, ...] = ()
                if rounds and contradicted:
                    places = _find_places(probes, image, residual, slope, z, threshold, rounds)
                warnings = scan.warnings + (
                    f"The noise seems to be correlated, so σ was widened {widening:.2g} times. "
                    "State it with buqo.Noise.",
                ) * (widening > 1)
                signed = _map(image, z, sizes)
                found = Residual(contradicted, significance, threshold, signed, places, warnings)
                areas = sizes.new_tensor([probes.area(width) for width in probes.widths])
                unit = probes.inverse_noise / areas.view(-1, *(1,) * (sizes.ndim - 1))
                # A Poisson slope varies; one near its least errs towards heights that are too large.
                scale = float(slope[slope > 0].min() if scan.gain else slope.max())
                heights = sizes * (sizes > threshold) * unit / scale
                misfit = Misfit(found, probes, image, heights, widening, other_phase)
        yield misfit


def _whitened(probes: Probes, scan: Scan, predicted: Tensor) -> tuple[Tensor, Tensor, float]:
    """Φx̂ − y as standard normal noise, its slope against Φx̂, and the factor by which σ was widened."""
    data = probes.observation.with_data(scan.y, 1.0 if scan.gain else scan.sigma)
    if not scan.gain:
        residual = predicted * data._whitening - data._data
        widening = unstated_widening(residual.detach(), data._whitening > 0)
        return residual / widening, data._whitening / widening, widening
    mean, sigma = predicted.detach(), float(scan.sigma)
    slope = data._whitening / (scan.gain * mean.clamp_min(scan.gain) + sigma**2).sqrt()
    exact = -quantile_residual(data._data, mean, scan.gain, sigma) * data._whitening
    # The quantile has no useful gradient at zero counts, so it takes that of its Gaussian likeness.
    return exact + (predicted - mean) * slope, slope, 1.0


def _has_other_phase(
    probes: Probes, image: Tensor, residual: Tensor, z: Tensor, threshold: float, share: float = 0.15
) -> bool:
    """Whether this ``share`` of the misfit lies across the image's phase, under the two widest probes."""
    least = max(threshold, share * float(z.abs().max()))
    phase = smooth_phase(image, probes.grid.pixels(probes.widths[-2])) if image.is_complex() else 1.0
    across = float((z[-2:, : probes.channels] / phase).imag.abs().max())
    if image.is_complex() or across <= least:
        return across > least

    # Uneven sampling turns a real error into an imaginary misfit, but then a real image can mend it.
    def gram(error: Tensor) -> Tensor:
        return probes.backproject(probes.measure(error) * probes.weights).real.double()

    error = solve(gram, probes.backproject(residual[None]).real.double(), 3)
    left = probes.scores(residual[None] - probes.measure(error) * probes.weights)[0]
    return float(left[-2:].imag.abs().max()) > least


def _map(image: Tensor, z: Tensor, sizes: Tensor) -> Tensor:
    strongest, where = sizes.flatten(0, 1).max(0)
    value = z.flatten(0, 1).gather(0, where[None])[0]
    too_bright = (value * image.sum(0).conj() if image.is_complex() else value).real > 0
    return torch.where(too_bright, strongest, -strongest)


def _withheld(probes: Probes, image: Tensor, threshold: float, reason: str) -> Misfit:
    blank = torch.zeros(probes.grid.shape, dtype=probes.dtype, device=image.device)
    warnings = (f"The residual test gives no verdict: {reason}.",)
    found = Residual(blank.any(), blank.new_full((), math.nan), threshold, blank, (), warnings)
    return Misfit(found, probes, image, blank.expand(len(probes.widths), len(image), *blank.shape))


def _find_places(
    probes: Probes,
    image: Tensor,
    residual: Tensor,
    slope: Tensor,
    z: Tensor,
    threshold: float,
    rounds: int,
    alike: float = 0.75,
    faintest: float = 0.2,
    most: int = 8,
) -> tuple[Place, ...]:
    """A round takes up to ``most`` peaks that reach the share ``alike`` of its highest.

    One error shows in the residual with all its aliases and sidelobes. So the strongest spots are fitted and
    subtracted, round after round, as in CLEAN, and their aliases go with them.
    Under the share ``faintest`` of the first, a peak may be what a spot of another shape left behind.
    """
    grid, places = probes.grid, list[Place]()
    for remaining in reversed(range(rounds)):
        z = z if image.is_complex() else z.real
        sizes, which = z.abs().flatten(0, 1).max(0)
        threshold = max(threshold, faintest * float(sizes.max()))
        chosen = local_maxima(sizes, 2, grid.dims) & (sizes > max(threshold, alike * float(sizes.max())))
        spots = []
        for centre in map(tuple, highest_first(sizes, chosen)[:most].tolist()):
            scale, direction = divmod(int(which[centre]), z.shape[1])
            width, channel = probes.widths[scale], direction if direction < probes.channels > 1 else None
            spot = torch.zeros_like(image)
            probe, channels = (scale, direction, *centre), slice(None) if channel is None else channel
            spot[channels, *centre] = z[probe] * probes.inverse_noise[probe]
            spots.append((centre, width, channel, grid.blur(spot, width, edges="zero")))
        if not spots:
            break
        response = probes.measure(torch.stack([each[-1] for each in spots]).sum(0, keepdim=True))[0] * slope
        step = inner(response, residual) / inner(response, response)
        for centre, width, channel, spot in spots:
            if all(grid.distance(centre, each.centre) > 3 * min(width, each.width) + 2 for each in places):
                box = (slice(None), *box_around(centre, 2 * width, grid))
                shown, mended = image[box], image[box] - step * spot[box]
                height = (step * spot[:, *centre]).abs().max()
                brighter = (shown.abs() - mended.abs() if image.is_complex() else shown - mended).sum() > 0
                # At the spot's own width: a sharp spot less a Gaussian is rougher in its detail.
                before, after = (_roughness(grid.blur(x, width)[box]) for x in (image, image - step * spot))
                kind: Literal["added", "erased"] = "added" if after < before else "erased"
                signed = float(height if brighter else -height)
                places.append(Place(centre, width, channel, signed, float(sizes[centre]), kind))
        if remaining:
            residual = residual - step * response
            z = probes.scores(residual[None])[0]
    return tuple(sorted(places, key=lambda each: -each.significance))


def _roughness(patch: Tensor) -> float:
    """Total variation, which an edge nearby sways less than it does a contrast."""
    return sum(float(patch.diff(dim=axis).abs().sum()) for axis in range(1, patch.ndim))
