import cvxpy as cp
import numpy as np
import pytest
import torch
from oracle import MODELS, PIXELS, PRIOR_LIMITED, SHAPE, SOURCE, Case, blob, holds, solve, structure

import buqo_torch as buqo
from buqo_torch.solvers.certificate import Certificate

ORACLE = 1e-6


def certified(**options):
    return buqo.make_solver("certified", **options)


def check_images(case, kind, result):
    assert holds(case.credible, result.closest_credible)
    assert holds(lambda s: case.without(s, kind)[0], result.closest_without)
    distance = np.linalg.norm(result.closest_credible - result.closest_without)
    assert result.rho_upper == pytest.approx(distance / case.without(cp.Variable(PIXELS), kind)[1], abs=1e-9)


@pytest.mark.parametrize("case", MODELS)
def test_the_bracket_closes_on_cvxpy(case):
    result = case.estimate.test(structure("radio"), solver=certified(tolerance=0.01))
    assert (result.verdict, result.certified) == ("rejected", True)
    assert result.rho_upper - result.rho_lower <= 0.01
    for _, lower, upper in result.history:
        assert lower - ORACLE <= case.rho() <= upper + ORACLE
    assert result.history[-1] == (result.operator_calls, result.rho_lower, pytest.approx(result.rho_upper))
    check_images(case, "radio", result)


@pytest.mark.parametrize(
    ("case", "kind"),
    [
        (Case(), "background"),
        (Case("signed"), "background"),
        (Case(coils=2), "mri"),
        (PRIOR_LIMITED, "radio"),
    ],
)
def test_other_structures_and_an_active_prior(case, kind):
    result = case.estimate.test(structure(kind), solver=certified(tolerance=0.01))
    assert result.verdict == "rejected"
    assert (
        result.rho_lower - ORACLE <= case.rho(kind) <= result.rho_upper + ORACLE <= result.rho_lower + 0.0101
    )
    check_images(case, kind, result)


def test_the_prior_limits_that_case():
    x, s = cp.Variable(PIXELS), cp.Variable(PIXELS)
    without, intensity = PRIOR_LIMITED.without(s, "radio")
    unlimited = solve(cp.norm(x - s), PRIOR_LIMITED.credible(x)[:-1] + without) / intensity
    assert unlimited < PRIOR_LIMITED.rho() - 0.02


@pytest.mark.parametrize("case", [Case(), PRIOR_LIMITED, Case("tv", "gaussian"), Case(source=0.05)])
@pytest.mark.parametrize("iterations", [1, 2, 7, 15, 40, 90])
def test_the_bracket_holds_at_every_early_stop(case, iterations):
    result = case.estimate.test(structure("radio"), solver=certified(tolerance=0, max_iterations=iterations))
    assert result.rho_lower - ORACLE <= case.rho() <= result.rho_upper + ORACLE
    assert (result.verdict == "rejected") == (result.rho_lower > 0.03)
    assert (result.verdict == "not_rejected") == (result.rho_upper <= 0.03)
    assert result.iterations <= iterations
    check_images(case, "radio", result)


def test_a_run_that_ends_early_is_undecided():
    result = PRIOR_LIMITED.estimate.test(structure("radio"), solver=certified(max_iterations=1))
    assert result.verdict == "undecided"
    assert "budget" in result.summary()


@pytest.mark.parametrize("case", [Case(source=0.05), Case(source=0.1, likelihood="gaussian")])
def test_where_the_sets_meet_there_is_a_counter_example(case):
    result = case.estimate.test(structure("radio"))
    assert case.rho() < 1e-5
    assert (result.verdict, result.rho_upper) == ("not_rejected", 0)
    assert holds(lambda x: case.credible(x) + case.without(x, "radio")[0], result.counter_example)
    assert result.summary() == "not confirmed: an image without it fits the data"


def test_the_threshold_decides_the_verdict():
    case = Case()
    for offset, verdict in ((-0.02, "rejected"), (0.02, "not_rejected")):
        result = case.estimate.test(
            structure("radio"), threshold=case.rho() + offset, solver=certified(tolerance=1)
        )
        assert result.verdict == verdict


def test_a_smaller_alpha_widens_the_region():
    case = Case(likelihood="gaussian")
    x, s = cp.Variable(PIXELS), cp.Variable(PIXELS)
    without, intensity = case.without(s, "radio")
    rho = solve(cp.norm(x - s), case.credible(x, alpha=1e-9) + without) / intensity
    result = case.estimate.test(structure("radio"), alpha=1e-9, solver=certified(tolerance=0.01))
    assert result.rho_lower <= rho <= result.rho_upper < case.rho()


def test_another_image_gives_s_and_the_scale_but_not_c():
    case = Case()
    brighter = case.estimate.image.numpy() + blob(4, 11, 0.9)
    x, s = cp.Variable(PIXELS), cp.Variable(PIXELS)
    without, intensity = case.without(s, "radio", brighter)
    rho = solve(cp.norm(x - s), case.credible(x) + without) / intensity
    result = case.estimate.test(buqo.Localized(SOURCE), image=brighter, solver=certified(tolerance=0.01))
    assert result.rho_lower <= rho <= result.rho_upper < case.rho() - 0.2


def test_a_source_that_only_another_image_shows_is_not_confirmed():
    estimate = Case(source=0.0).estimate
    invented = estimate.image.numpy() + blob(4, 11, 0.9)
    assert estimate.test(buqo.Localized(SOURCE), image=invented).verdict == "not_rejected"


@pytest.mark.parametrize("variant", ["radio", "mri"])
def test_a_wrong_background_does_not_confirm_an_invented_source(variant):
    estimate = Case(source=0.0, floor=0.6).estimate
    invented = estimate.image.numpy() - 0.4 + blob(4, 11, 0.9)
    result = estimate.test(buqo.Localized(SOURCE, variant), image=invented)
    assert (result.verdict, result.rho_lower) == ("undecided", 0)
    assert "surroundings" in result.summary()


@pytest.mark.parametrize("prior", ["wavelet", "box", "signed", "tv", "signed_tv"])
def test_any_multipliers_give_an_inequality_that_holds(prior):
    region, generator = Case(prior).estimate._region(0.01), torch.Generator().manual_seed(0)

    def noise(shape=SHAPE):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    for size in (1e-3, 1.0, 1e3):
        direction, u = size * noise(), size * noise(region.prior.transform.analysis(noise()).shape)
        point = region.misfit.exact(region.interior.point.image + 0.01 * noise())
        constant, data_weight, prior_weight = Certificate(
            region.misfit, region.prior, direction, u
        ).inequality(point)
        assert np.isfinite(constant)
        for x in (
            point.image,
            noise(),
            100 * noise(),
            noise() * 0 + 1e3,
            noise() * 0 - 1e3,
            -direction / size,
        ):
            x = x.clamp(*region.prior.bounds)
            residual = np.linalg.norm(Case(prior).residual(x.numpy().ravel()))
            bound = constant - data_weight * residual - prior_weight * float(region.prior.value(x))
            assert float((direction * x).sum()) >= bound


def test_tests_share_the_set_up_and_do_not_affect_each_other():
    estimate = Case().estimate
    first = estimate.test(structure("radio"))
    estimate.test(structure("background"))
    again = estimate.test(structure("radio"))
    assert (again.history, again.operator_calls) == (first.history, first.operator_calls)


def test_operator_calls_counts_every_application():
    case, applications = Case(), []
    matrix = torch.from_numpy(case.data[2])

    class Counted:
        def A(self, x):
            applications.append(1)
            return x.flatten(1).to(matrix.dtype) @ matrix.T

        def A_adjoint(self, v):
            return (v.to(matrix.dtype) @ matrix.conj()).real.reshape(-1, 1, *SHAPE)

    estimate = buqo.Posterior(Counted(), case.data[3][None], case.sigma, buqo.WaveletL1("db2", 2)).map()
    applications.clear()
    result = estimate.test(structure("radio"))
    assert result.operator_calls == len(applications) > result.iterations
