"""The probes, and the count of them."""

import itertools
import math

import numpy as np
import pytest
import torch
from local_scenes import distance
from scipy import ndimage, stats

import buqo_torch as buqo
from buqo_torch.image.regions import Windows, bounding_boxes
from buqo_torch.image.scales import Grid, Lattice
from buqo_torch.inference.local.multiplicity import code_lengths
from buqo_torch.inference.local.probes import Probes, contrast_at
from buqo_torch.inference.local.tuning import TUNING

SHAPE, CPU = (64, 64), torch.device("cpu")
ROWS, COLUMNS = np.indices(SHAPE)


def probes(centre, scale):
    found = Probes(Windows([np.s_[0:64, 0:64]], Grid.of(SHAPE), CPU), [centre], [scale])
    return [each[0].numpy() for each in (found.contrast(), *found.anisotropy())]


class Identity:
    def A(self, x):
        return x

    A_adjoint = A


def denoised(masks, field=None, **options):
    y = torch.tensor(np.zeros(SHAPE) if field is None else field)
    return buqo.Posterior(Identity(), y, 1.0, buqo.WaveletL1(bounds=None)).local_tests(masks, **options)


def flux_threshold(result):
    return (result.flux.upper - result.flux.estimate - result.flux.bias) / result.flux.noise


@pytest.mark.parametrize("centre", [(30, 33), (0, 0), (3, 62)])
def test_a_plane_has_no_contrast_even_in_a_corner(centre):
    for weights in probes(centre, 2.5):
        assert abs(np.vdot(weights, 3 + 0.2 * ROWS - 0.7 * COLUMNS)) < 1e-12


@pytest.mark.parametrize("voxel", [(1, 1), (2.5, 1, 1)])
def test_the_contrast_is_a_difference_of_gaussian_means_that_follows_the_voxel(voxel):
    grid = Grid.of((23, 53, 53)[-len(voxel) :], voxel)
    image, centre = np.random.default_rng(0).normal(size=grid.shape), tuple(each // 2 for each in grid.shape)
    blurs = (ndimage.gaussian_filter(image, grid.pixels(each), truncate=6) for each in (2.5, 5))
    expected, (box, weights) = np.subtract(*blurs)[centre], contrast_at(centre, 2.5, grid, CPU)
    assert np.vdot(weights.numpy(), image[box]) == pytest.approx(expected, abs=1e-6)
    assert Lattice(grid, 2.5).contrast(torch.tensor(image))[centre] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("angle", np.radians([0, 11, 22.5, 45, 80, 130]))
def test_nothing_that_is_straight_has_contrast_along_itself(angle):
    across = (ROWS - 31) * math.sin(angle) - (COLUMNS - 32) * math.cos(angle)
    for image in (np.exp(-(across**2) / 4), np.tanh(across - 1.5)):
        contrast, cosine, sine = (np.vdot(each, image) for each in probes((32, 32), 2.0))
        assert math.hypot(cosine, sine) == pytest.approx(abs(contrast), rel=2e-3)


@pytest.mark.parametrize("shape", [(3, 4), (2, 2, 3)])
def test_the_outlines_code_leaves_room_for_every_mask(shape):
    masks = torch.tensor(list(itertools.product((False, True), repeat=12))[1:]).view(-1, *shape)
    windows = Windows(boxes := bounding_boxes(masks), Grid.of(shape), CPU)
    assert (
        1e-2
        < float(code_lengths(windows, windows.take(masks, torch.arange(4095)), boxes).neg().exp().sum())
        <= 1
    )


def test_the_threshold_pays_for_every_place_scale_and_stop():
    places = sum(len(Lattice(Grid.of(SHAPE), each).points[0]) ** 2 for each in Grid.of(SHAPE).scales())
    region, physics = distance(30, 30, 64) <= 4, buqo.MultiCoilMRI(np.ones((1, *SHAPE)), mask=np.ones(SHAPE))
    real = denoised([region])[0].threshold
    modulus = buqo.Posterior(physics, physics.A(np.ones(SHAPE)), 1.0).local_test(region).threshold
    for risk in (2 * stats.norm.sf(real), stats.rayleigh.sf(modulus)):
        assert 0.005 < risk * places * len(TUNING.stops) < 0.01
    for regions in (1, 10):
        (fixed,) = denoised([region], fixed=True, resolution=2, regions=regions)
        assert 0.005 < 2 * stats.norm.sf(fixed.threshold) * regions * len(TUNING.stops) < 0.01


def blurred(mask, scale):
    weights = ndimage.gaussian_filter(mask.astype(float), scale, truncate=5)
    return weights / weights.max()


def whole(result):
    top, bottom, left, right = result.window
    return np.pad(result.flux_weights.numpy(), [(top, 64 - bottom), (left, 64 - right)])


def test_scattered_pixels_are_not_swapped_for_the_disc_between_them():
    pair = (ROWS == 24) & np.isin(COLUMNS, [8, 40])
    assert whole(denoised([pair], resolution=2)[0]) == pytest.approx(blurred(pair, 2), abs=1e-6)


def test_a_traced_outline_pays_for_its_freedom_and_a_round_one_becomes_a_disc():
    field = np.random.default_rng(0).normal(size=SHAPE)
    traced = (ndimage.gaussian_filter(field, 1) > 0) & (distance(32, 32, 64) < 20)
    slim = np.hypot((ROWS + COLUMNS - 64) / 14, (ROWS - COLUMNS) / 4) <= 1
    disc, ellipse, kept = denoised([distance(30.2, 33.4, 64) <= 5.2, slim, traced], field, resolution=1.6)
    assert whole(disc) == pytest.approx(blurred(distance(30, 33, 64) <= 2 ** (19 / 8), 1.6), abs=1e-6)
    assert np.abs(whole(ellipse) - blurred(slim, 1.6)).max() < 0.25
    assert whole(kept) == pytest.approx(blurred(traced, 1.6), abs=1e-6)
    gathered = field[traced].sum() / math.sqrt(traced.sum())
    assert flux_threshold(disc) < flux_threshold(ellipse) < gathered < flux_threshold(kept)
    assert 2 * stats.norm.sf(flux_threshold(disc)) * 64**2 * 57 * len(TUNING.stops) < 0.002
