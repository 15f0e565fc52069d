"""The weights, and the count of them."""

import itertools
import math

import numpy as np
import pytest
from local_scenes import distance
from scipy import ndimage, stats

from buqo_torch.inference.local import kernels
from buqo_torch.inference.local.lattice import Lattice, resolutions
from buqo_torch.inference.local.multiplicity import Multiplicity, outline_length
from buqo_torch.inference.local.tuning import TUNING

SHAPE = (64, 64)
ROWS, COLUMNS = np.indices(SHAPE)
WHOLE = np.ones(SHAPE, bool)


@pytest.mark.parametrize("centre", [(30, 33), (0, 0), (3, 62)])
def test_a_plane_has_no_contrast_even_in_a_corner(centre):
    for weights in (kernels.contrast(centre, 2.5, SHAPE), *kernels.anisotropy(centre, 2.5, SHAPE)):
        assert abs(weights.dot(3 + 0.2 * ROWS - 0.7 * COLUMNS)) < 1e-12


def test_the_contrast_is_a_difference_of_gaussian_means():
    image = np.random.default_rng(0).normal(size=SHAPE)
    expected = np.subtract(*(ndimage.gaussian_filter(image, each, truncate=6) for each in (2.5, 5)))[30, 33]
    assert kernels.contrast((30, 33), 2.5, SHAPE).dot(image) == pytest.approx(expected, abs=1e-6)
    assert Lattice(SHAPE, 2.5).contrast(image)[30, 33] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("angle", np.radians([0, 11, 22.5, 45, 80, 130]))
def test_nothing_that_is_straight_has_contrast_along_itself(angle):
    across = (ROWS - 31) * math.sin(angle) - (COLUMNS - 32) * math.cos(angle)
    for image in (np.exp(-(across**2) / 4), np.tanh(across - 1.5)):
        contrast = kernels.contrast((32, 32), 2.0, SHAPE).dot(image)
        cosine, sine = (each.dot(image) for each in kernels.anisotropy((32, 32), 2.0, SHAPE))
        assert math.hypot(cosine, sine) == pytest.approx(abs(contrast), rel=2e-3)


def test_the_outlines_code_leaves_room_for_every_mask():
    masks = (np.reshape(bits, (3, 4)).astype(bool) for bits in itertools.product((0, 1), repeat=12))
    assert 1e-3 < sum(math.exp(-outline_length(mask, (3, 4))) for mask in masks if mask.any()) <= 1


def test_the_threshold_pays_for_every_place_scale_and_stop():
    ladder = resolutions(SHAPE)
    places = sum(len(Lattice(SHAPE, each).rows) ** 2 for each in ladder)
    real, modulus = (Multiplicity(0.01, WHOLE, ladder, each, None).contrast(1) for each in (False, True))
    for risk in (2 * stats.norm.sf(real), stats.rayleigh.sf(modulus)):
        assert 0.005 < risk * places * len(TUNING.stops) < 0.01
    one, ten = (Multiplicity(0.01, WHOLE, ladder, False, count).contrast(1) for count in (1, 10))
    assert stats.norm.isf(0.005) < one < ten < real - 1


def test_scattered_pixels_are_not_swapped_for_the_disc_between_them():
    pair = (ROWS == 24) & np.isin(COLUMNS, [8, 40])
    kept, _ = Multiplicity(0.01, WHOLE, resolutions(SHAPE), False, None).flux(kernels.patch_of(pair), 2.0, 1)
    assert (kept.on((0, 64, 0, 64)) == pair).all()


def test_a_traced_outline_pays_for_its_freedom_and_a_round_one_becomes_a_disc():
    multiplicity = Multiplicity(0.01, WHOLE, resolutions(SHAPE), False, None)
    round_ = distance(30.2, 33.4, 64) <= 5.2
    disc, cheap = multiplicity.flux(kernels.patch_of(round_), 2.0, 1)
    assert (disc.on((0, 64, 0, 64)) == (distance(30, 33, 64) <= 2 ** (19 / 8))).all()
    slim = np.hypot((ROWS + COLUMNS - 64) / 14, (ROWS - COLUMNS) / 4) <= 1
    ellipse, dearer = multiplicity.flux(kernels.patch_of(slim), 1.5, 1)
    assert (ellipse.on((0, 64, 0, 64)) ^ slim).sum() < 0.15 * slim.sum() and cheap < dearer < cheap + 1.2
    field = np.random.default_rng(0).normal(size=SHAPE)
    traced = (ndimage.gaussian_filter(field, 1) > 0) & (distance(32, 32, 64) < 20)
    kept, dear = multiplicity.flux(kernels.patch_of(traced), 1.0, 1)
    assert (kept.on((0, 64, 0, 64)) == traced).all()
    gathered = field[traced].sum() / math.sqrt(traced.sum())
    assert cheap < gathered < dear
