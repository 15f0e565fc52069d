import cvxpy as cp
import numpy as np
import pytest
import torch
from oracle import COLUMNS, PIXELS, ROWS, SHAPE, SOURCE, Case, solve
from scipy import ndimage

import buqo_torch as buqo
from buqo_torch.solvers import StructureSet

INSIDE = np.flatnonzero(SOURCE)
RING = np.flatnonzero(ndimage.binary_dilation(SOURCE) & ~SOURCE)
POSITIVE = buqo.WaveletL1()
SOLVERS = [
    "certified",
    pytest.param("pocs", marks=pytest.mark.slow),
    pytest.param("fb", marks=pytest.mark.slow),
]


def check(case, structure, constraints_of, intensity, solver):
    x, s = cp.Variable(PIXELS), cp.Variable(PIXELS)
    rho = solve(cp.norm(x - s), [*case.credible(x), s >= 0, *constraints_of(s)]) / intensity
    options = {"tolerance": 0.01} if solver == "certified" else {}
    result = case.estimate.test(structure, solver=buqo.make_solver(solver, **options))
    assert result.verdict == "rejected"
    assert result.rho_lower - 1e-5 <= rho <= result.rho_upper + 1e-5 <= rho + 0.02


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_intersection_of_a_users_sets(solver):
    class Budget(buqo.ConvexSet):
        def project(self, values):
            return values - (values.sum() - 1.5).clamp_min(0) / values.numel()

    contrast = np.concatenate([np.full(len(INSIDE), 1 / len(INSIDE)), np.full(len(RING), -1 / len(RING))])
    both = np.concatenate([INSIDE, RING])
    constraints = [
        buqo.Constraint(SOURCE, buqo.Box(upper=0.2)),
        buqo.Constraint(INSIDE, Budget()),
        buqo.Constraint(both, buqo.Ball(0.02), matrix=torch.from_numpy(contrast[None]).to_sparse()),
    ]

    def constraints_of(s):
        return [s[INSIDE] <= 0.2, cp.sum(s[INSIDE]) <= 1.5, cp.abs(contrast @ s[both]) <= 0.02]

    case, s = Case(), cp.Variable(PIXELS)
    intensity = solve(cp.norm(s - case.estimate.image.numpy().ravel()), [s >= 0, *constraints_of(s)])
    check(case, buqo.Intersection(SOURCE, constraints), constraints_of, intensity, solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_users_inpainting(solver):
    def ring_mean(mask):
        matrix = torch.full((int(mask.sum()), len(RING)), 1 / len(RING), dtype=torch.float64)
        return buqo.Inpainting(torch.from_numpy(RING), matrix)

    case = Case()
    image = case.estimate.image.numpy().ravel()
    excess, size = image[INSIDE] - image[RING].mean(), image[RING].mean() * len(INSIDE) ** 0.5

    def constraints_of(s):
        return [cp.abs(s[INSIDE] - cp.mean(s[RING])) <= excess.std(), cp.norm(s[INSIDE]) <= size]

    check(case, buqo.Localized(SOURCE, inpainting=ring_mean), constraints_of, np.linalg.norm(excess), solver)


def test_an_empty_intersection_is_refused_and_not_confirmed():
    constraints = [buqo.Constraint(SOURCE, buqo.Box(upper=0.1)), buqo.Constraint(SOURCE, buqo.Box(lower=0.2))]
    with pytest.raises(buqo.InputError, match="meets all the constraints"):
        Case().estimate.test(buqo.Intersection(SOURCE, constraints))


@pytest.mark.parametrize("mask", [(ROWS == 4) & (COLUMNS == 11), (ROWS < 6) & (COLUMNS > 8), ROWS > 0])
def test_a_single_pixel_a_corner_and_nearly_everything(mask):
    assert Case().estimate.test(buqo.Localized(mask)).verdict != "undecided"


def test_the_patch_does_not_grow_with_the_image():
    sizes = []
    for side in (32, 512):
        mask = torch.zeros(side, side, dtype=torch.bool)
        mask[10:15, 12:16] = True
        sizes.append(len(StructureSet(buqo.Localized(mask), mask.double(), POSITIVE).patch.pixels))
    assert sizes[0] == sizes[1] <= 15 * 14


def test_the_default_background_is_away_from_every_source():
    image = torch.full((40, 40), 5e-4, dtype=torch.float64)
    image[5, 5], image[30, 20] = 1.0, 2e-3
    built = StructureSet(buqo.Background(), image, POSITIVE)
    expected = ndimage.distance_transform_edt(image.numpy() < 1e-3) > 7
    np.testing.assert_array_equal(built.mask, expected)
    assert built.intensity == pytest.approx(5e-4 * expected.sum() ** 0.5)
    np.testing.assert_array_equal(built.patch.bounds[0], 0)
    np.testing.assert_allclose(built.patch.bounds[1], 0.01 * built.intensity / expected.sum())


def test_an_image_with_several_channels():
    class Identity:
        def A(self, x):
            return x

        A_adjoint = A

    truth = torch.full((1, 3, *SHAPE), 0.5, dtype=torch.float64)
    truth[0, 1, 4, 11] = 3.0
    y = truth + 0.02 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0), dtype=truth.dtype)
    estimate = buqo.Posterior(Identity(), y, 0.02, buqo.TotalVariation()).map()
    result = estimate.test(buqo.Localized(SOURCE), flux=True)
    assert (estimate.image.shape, result.verdict) == ((3, *SHAPE), "rejected")
    assert result.flux_interval.lower < float(truth[0][:, SOURCE].sum()) < result.flux_interval.upper
