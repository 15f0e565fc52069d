import io

import numpy as np
import pytest
import torch
from oracle import BLANK, SHAPE, SOURCE, Case

import buqo_torch as buqo


def test_a_saved_estimate_gives_the_same_tests():
    estimate, file = Case().estimate, io.BytesIO()
    torch.save(estimate.state_dict(), file)
    restored = Case().posterior().restore(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(restored.image, estimate.image)
    assert (restored.objective, restored.residual) == (estimate.objective, estimate.residual)
    assert restored.test(buqo.Localized(SOURCE)).history == estimate.test(buqo.Localized(SOURCE)).history


@pytest.mark.parametrize("other", [Case(seed=1), Case("tv"), Case(likelihood="gaussian"), Case(sigma=0.3)])
def test_a_saved_estimate_of_another_problem_is_refused(other):
    with pytest.raises(buqo.InputError, match="other data or another model"):
        other.posterior().restore(Case().estimate.state_dict())


def test_an_estimate_of_a_later_format_is_refused():
    with pytest.raises(buqo.InputError, match="format_version 99"):
        Case().posterior().restore({**Case().estimate.state_dict(), "format_version": 99})


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.zeros(SHAPE, bool), "empty"),
        (np.ones(SHAPE, bool), "whole image"),
        (SOURCE.T, "shape"),
        (SOURCE + 2 * BLANK, "several non-zero values"),
        (np.where(SOURCE, np.nan, 0), "NaN"),
    ],
)
def test_bad_masks(mask, message):
    with pytest.raises(buqo.InputError, match=message):
        Case().estimate.test(buqo.Localized(mask))


@pytest.mark.parametrize(
    "mask", [SOURCE.astype(np.uint8) * 255, torch.from_numpy(SOURCE)[None, None].float()]
)
def test_masks_of_any_type(mask):
    np.testing.assert_array_equal(Case().estimate.test(buqo.Localized(mask)).mask, SOURCE)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 0}, "range of the theorem"),
        ({"alpha": 1}, "range of the theorem"),
        ({"alpha": 1e-30}, "range of the theorem"),
        ({"threshold": 1}, "threshold"),
        ({"image": np.zeros((3, 3))}, "MAP's grid"),
        ({"image": np.full(SHAPE, np.nan)}, "image"),
        ({"image": np.ones(SHAPE)}, "no structure in this region"),
    ],
)
def test_bad_test_settings(options, message):
    with pytest.raises(buqo.InputError, match=message):
        Case().estimate.test(buqo.Localized(SOURCE), **options)


@pytest.mark.parametrize(
    "settings",
    [
        {"likelihood": "poisson"},
        {"precision": "half"},
        {"epsilon": 0},
        {"regularization": -1},
        {"regularization": "auto"},
        {"prior": "tv"},
    ],
)
def test_bad_model_settings(settings):
    with pytest.raises(buqo.InputError, match=next(iter(settings))):
        Case().posterior(**settings)


@pytest.mark.parametrize("likelihood", ["bounded", "gaussian"])
@pytest.mark.parametrize("scale", [0, 1])
def test_data_that_the_zero_image_fits_confirm_nothing_and_limit_the_flux(likelihood, scale):
    k, _, matrix, y = Case().data
    posterior = buqo.Posterior(buqo.RadioInterferometry(k, SHAPE), scale * y, 100.0, likelihood=likelihood)
    estimate = posterior.restore(posterior.map().state_dict())
    assert "zero image" in estimate.warnings[0] and estimate.converged
    assert float(estimate.image.abs().max()) < 1e-3
    for structure in (buqo.Localized(SOURCE), buqo.Localized(SOURCE, "mri"), buqo.Background()):
        assert estimate.test(structure).verdict == "not_rejected"
    assert estimate.test(buqo.Localized(SOURCE, "mri"), image=1e3 * (1 + SOURCE)).verdict == "not_rejected"
    # A pixel that moves the data by one σ cannot be excluded.
    interval = estimate.flux_interval(SOURCE, max_iterations=100)
    assert interval.lower == 0 and 100 / np.linalg.norm(matrix[:, 0]) < interval.upper < np.inf


def test_data_that_a_flat_image_fits_under_total_variation():
    k, _, matrix, _ = Case().data
    physics = buqo.RadioInterferometry(k, SHAPE)
    estimate = buqo.Posterior(physics, matrix.sum(1), 0.1, buqo.TotalVariation()).map()
    np.testing.assert_allclose(estimate.image, 1, rtol=1e-6)
    assert estimate.test(buqo.Localized(SOURCE)).verdict == "not_rejected"


def test_a_region_where_the_map_is_empty_is_not_confirmed():
    shape = (32, 32)
    physics = buqo.MultiCoilMRI(np.ones((1, *shape), complex), mask=np.ones(shape, bool))
    image, mask = np.zeros(shape), np.zeros(shape, bool)
    image[3:6, 3:6], mask[20:24, 20:24] = 1, True
    estimate = buqo.Posterior(physics, physics.A(image), 0.1, buqo.WaveletL1("db1", 1)).map()
    result = estimate.test(buqo.Localized(mask), flux=True)
    assert (result.verdict, result.rho_upper, result.flux_interval.lower) == ("not_rejected", 0, 0)
    assert torch.equal(result.counter_example, estimate.image)


def test_no_verdict_is_given_where_the_model_is_known_to_fail():
    posterior = Case().posterior()
    posterior._observation.validity = torch.from_numpy(~BLANK), "the w-term matters here"
    estimate = posterior.restore(Case().estimate.state_dict())
    assert estimate.test(buqo.Localized(SOURCE)).verdict == "rejected"
    for mask in (BLANK, SOURCE | BLANK):
        result = estimate.test(buqo.Localized(mask), flux=True)
        assert (result.summary(), result.operator_calls) == ("undecided: the w-term matters here", 0)
        interval = result.flux_interval
        assert (interval.lower, interval.upper, interval.converged) == (0, np.inf, False)


def test_an_interval_says_whether_it_converged():
    assert Case().estimate.flux_interval(SOURCE).converged
    assert not Case().estimate.flux_interval(SOURCE, max_iterations=1).converged


def test_the_summary_rounds_the_proved_share_down():
    result = Case().estimate.test(buqo.Localized(SOURCE))
    claimed = float(result.summary().removeprefix("confirmed at 99 %: at least ").split()[0])
    assert 100 * result.rho_lower - 0.1 <= claimed <= 100 * result.rho_lower


def test_flat_channels_under_total_variation():
    class Identity:
        def A(self, x):
            return x

        A_adjoint = A

    y = torch.tensor([1.0, 2.0], dtype=torch.float64)[None, :, None, None].expand(1, 2, *SHAPE)
    torch.testing.assert_close(buqo.Posterior(Identity(), y, 0.1, buqo.TotalVariation()).map().image, y[0])


@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_a_gaussian_map_that_is_zero(scale):
    k, _, _, y = Case().data
    model = {"likelihood": "gaussian", "regularization": 1e6, "check_noise": False}
    prior = buqo.WaveletL1("db2", 2, bounds=None)
    estimate = buqo.Posterior(buqo.RadioInterferometry(k, SHAPE), scale * y, 1.0, prior, **model).map()
    assert estimate.converged
    assert estimate.objective == pytest.approx(np.linalg.norm(scale * y) ** 2 / 2, rel=1e-3)


def test_a_weight_from_the_best_fit_gives_the_map_of_that_weight():
    posterior = Case(likelihood="gaussian").posterior(regularization="fit")
    estimate = posterior.restore(posterior.map().state_dict())
    fit = estimate.state_dict()["fit"]
    assert estimate.regularization == pytest.approx(fit.numel() / float(posterior.prior.value(fit)))
    told = Case(likelihood="gaussian").posterior(regularization=estimate.regularization).map()
    assert torch.equal(estimate.image, told.image)


def test_a_cast_is_not_taken_for_a_move():
    case = Case()
    for each in (case.posterior(), case.estimate, case.estimate.test(buqo.Localized(SOURCE))):
        with pytest.raises(buqo.InputError, match="only a device"):
            each.to(torch.float64)
