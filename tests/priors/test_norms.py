import cvxpy as cp
import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from buqo_torch import priors
from buqo_torch.priors import L1, L2, L12, LInfinity, Norm

# Each norm and its dual, as CVXPY writes them.
ORACLES = {
    L1: (lambda v: cp.sum(cp.abs(v)), lambda v: cp.max(cp.abs(v))),
    L12: (lambda v: cp.sum(cp.norm(v, 2, axis=0)), lambda v: cp.max(cp.norm(v, 2, axis=0))),
    L2: (lambda v: cp.norm(v, "fro"), lambda v: cp.norm(v, "fro")),
    LInfinity: (lambda v: cp.max(cp.abs(v)), lambda v: cp.sum(cp.abs(v))),
}
POINT = np.random.default_rng(0).standard_normal((2, 9))
POINT[:, 0], POINT[:, 1] = 0, POINT[:, 2]


@pytest.fixture(params=ORACLES)
def norm(request):
    return request.param()


def solve(objective, *constraints):
    cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


def test_every_public_norm_has_a_case():
    public = {getattr(priors, name) for name in priors.__all__}
    assert {each for each in public if issubclass(each, Norm)} - {Norm} == set(ORACLES)


def test_value_and_dual_match_cvxpy(norm):
    for ours, theirs in zip((norm.value, norm.dual), ORACLES[type(norm)], strict=True):
        assert ours(torch.tensor(POINT)).item() == pytest.approx(theirs(POINT).value, rel=1e-12)


@pytest.mark.parametrize("size", [0.0, 0.3, 1.7, 100.0])
def test_projections_and_prox_match_cvxpy(norm, size):
    value, dual = ORACLES[type(norm)]
    u, v = torch.tensor(POINT), cp.Variable(POINT.shape)
    distance = cp.sum_squares(v - POINT) / 2
    for method, problem in [
        (norm.project_ball, (distance, value(v) <= size)),
        (norm.project_dual_ball, (distance, dual(v) <= size)),
        (norm.prox, (distance + size * value(v),)),
    ]:
        solve(*problem)
        np.testing.assert_allclose(method(u, size), v.value, atol=2e-4)
        single = method(u.float(), torch.tensor(size, dtype=torch.float64))
        torch.testing.assert_close(single, method(u, size).float())
    np.testing.assert_array_equal(u, POINT)


@pytest.mark.parametrize("slope", [0.0, 0.2, 3.0])
@pytest.mark.parametrize("height", [-50.0, -0.4, 0.1, 100.0])
def test_epigraph_projection_matches_cvxpy(norm, height, slope):
    v, h = cp.Variable(POINT.shape), cp.Variable()
    solve(cp.sum_squares(v - POINT) + cp.square(h - height), slope * ORACLES[type(norm)][0](v) <= h)
    for scalars in [(height, slope), torch.tensor([height, slope], dtype=torch.float64)]:
        point, top = norm.project_epigraph(torch.tensor(POINT), *scalars)
        np.testing.assert_allclose(point, v.value, atol=5e-4)
        assert top.item() == pytest.approx(h.value, abs=5e-4)
        assert slope * norm.value(point) <= top + 1e-12


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize("share", [1e-3, 0.999])
@pytest.mark.parametrize("as_on_a_gpu", [False, True])
def test_ball_projection_is_exact_over_many_decades(norm, scale, share, as_on_a_gpu):
    rng = np.random.default_rng(1)
    u = torch.tensor(scale * rng.standard_normal((2, 5000)) * 10 ** rng.uniform(-8, 0, (2, 5000)))
    radius = share * norm.value(u)
    # A tensor that needs gradients takes the accelerators' path.
    point = norm.project_ball(u.clone().requires_grad_(as_on_a_gpu), radius).detach()
    # On the sphere, and with the residual in the normal cone there.
    torch.testing.assert_close(norm.value(point), radius, rtol=1e-10, atol=0)
    torch.testing.assert_close(((u - point) * point).sum(), radius * norm.dual(u - point), rtol=1e-9, atol=0)
    torch.testing.assert_close(norm.project_ball(point, radius), point, rtol=0, atol=1e-13 * scale)


def test_deterministic_mode_gives_the_same_projections_without_cumsum(norm, monkeypatch):
    def projections():
        u = torch.tensor(POINT, requires_grad=True)
        return norm.project_ball(u, 0.5), norm.project_dual_ball(u, 0.5), *norm.project_epigraph(u, 0.1, 2.0)

    expected = projections()
    monkeypatch.setattr(torch, "are_deterministic_algorithms_enabled", lambda: True)
    monkeypatch.setattr(torch.Tensor, "cumsum", None)
    torch.testing.assert_close(projections(), expected)


def test_float32_sums_are_accurate(norm):
    u = torch.full((2, 1024, 1024), 0.1)
    assert norm.value(u).item() == pytest.approx(norm.value(u.double()).item(), rel=1e-6)


def test_stays_on_the_device_without_host_reads(norm):
    with FakeTensorMode():
        u, size = torch.empty(2, 8, 8, device="cuda:0"), torch.empty((), device="cuda:0")
        results = [norm.value(u), norm.dual(u), norm.prox(u, size), norm.project_ball(u, size)]
        results += norm.project_epigraph(u, size, size)
    assert {each.device for each in results} == {u.device}
