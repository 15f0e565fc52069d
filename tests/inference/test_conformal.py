"""Calibration on examples, the audit's bases, and the scores of a data set."""

import io

import pytest
import torch

import buqo_torch as buqo
from buqo_torch.image.filters import gaussian_blur
from buqo_torch.inference.audit.conformal import _split
from buqo_torch.inference.audit.scores import moments, summary
from buqo_torch.integrations.torchmetrics import AuditScores

SIDE, SIGMA = 24, 0.02
DISTANCE = torch.hypot(torch.arange(SIDE)[:, None] - 8.0, torch.arange(SIDE) - 14.0)
SPOT = (-(DISTANCE**2) / 5).exp()


def draw(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


class Holes:
    def __init__(self, seed=0):
        self.weights = (draw(SIDE, SIDE, seed=seed) > 0).float()

    def A(self, x):
        return x * self.weights

    A_adjoint = A


def tissue(count, seed):
    return 0.5 + 0.25 * gaussian_blur(draw(count, 1, SIDE, SIDE, seed=seed), 1.5)


def model(y, physics):
    """Fills the holes from their neighbours."""
    filled = gaussian_blur(y, 0.8) / gaussian_blur(physics.weights, 0.8)
    return torch.where(physics.weights > 0, y, filled)


def scanned(truths):
    y = Holes().A(truths + SIGMA * draw(*truths.shape, seed=9))
    return y, model(y, Holes())


@pytest.fixture(scope="module")
def conformal():
    with torch.inference_mode():  # as in a validation loop
        return buqo.Conformal.fit(model, Holes(), SIGMA, tissue(90, seed=1), alpha=0.1)


def scores(images, y, truths, **options):
    metric = AuditScores(Holes(), SIGMA, **options)
    metric.update(images, y, truths)
    return {name: float(value) for name, value in metric.compute().items()}


@pytest.mark.slow
def test_few_new_images_have_a_false_claim(conformal):
    truths = tissue(100, seed=2)
    y, images = scanned(truths)
    false, unsupported_false = 0, 0
    for truth, item in zip(
        truths,
        buqo.audit(Holes(), y, SIGMA, images, [[]] * 100, solver="none", conformal=conformal),
        strict=True,
    ):
        peaks = item.peaks
        true = (
            torch.stack([gaussian_blur(truth, w) - gaussian_blur(truth, 2 * w) for w in peaks.widths]) / 0.3
        )
        is_false = true[*peaks.indices.T] / peaks.heights < 0.25
        false += bool((is_false & peaks.supported).any())
        unsupported_false += bool(is_false.any())
    assert false <= 20 and unsupported_false > 50


def test_each_region_names_its_basis(conformal):
    truths = tissue(3, seed=3) + 0.4 * SPOT * torch.tensor([1, 0, 1]).view(3, 1, 1, 1)
    y, images = scanned(truths)
    images = images + torch.stack([0 * SPOT, 0.4 * SPOT, 0.4 + 0 * SPOT])[:, None]
    masks = [[DISTANCE <= 4, DISTANCE < 0]] * 3
    true, painted, raised = buqo.audit(Holes(), y, SIGMA, images, masks, solver="none", conformal=conformal)
    assert (true.agreements, true.bases) == (("supported", None), ("examples", None))
    assert (painted.agreements[0], painted.bases[0]) == ("contradicted", "data")
    assert raised.agreements[0] != "supported" and not raised.peaks.supported.any()
    assert buqo.audit(Holes(), y[:1], SIGMA, images[:1], masks[:1], solver="none")[0].bases == (None, None)


def test_a_saved_calibration_serves_only_its_physics_and_noise(conformal):
    torch.save(conformal.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    restored, (y, images) = buqo.Conformal.restore(state), scanned(tissue(2, seed=4) + 0.3 * SPOT)
    first, second = (scores(images, y, None, conformal=each) for each in (conformal, restored))
    assert first == second and first["supported"] > 0
    for physics, sigma, message in (
        (Holes(1), SIGMA, "another physics"),
        (Holes(), 0.03, "another noise level"),
    ):
        with pytest.raises(buqo.InputError, match=message):
            buqo.audit(physics, y, sigma, images, solver="none", conformal=restored)
    with pytest.raises(buqo.InputError, match="Update buqo_torch"):
        buqo.Conformal.restore(state | {"format_version": 2})


def test_groups_count_as_one_example():
    with pytest.raises(buqo.InputError, match=r"18 examples are too few.*at least 19"):
        buqo.Conformal.fit(model, Holes(), SIGMA, tissue(18, seed=1))
    with pytest.raises(buqo.InputError, match="5 groups of examples are too few"):
        buqo.Conformal.fit(model, Holes(), SIGMA, tissue(100, seed=1), groups=torch.arange(100) % 5)
    teaching, judging = _split(60, [f"patient {index % 15}" for index in range(60)], 0.1, torch.Generator())
    assert len(judging) == 9 and not {each % 15 for each in teaching} & {group[0] % 15 for group in judging}


def test_repeating_a_patients_slice_adds_no_evidence():
    def shifted(y, physics):  # Its errors do not depend on the noise.
        return model(y, physics).roll(3, -1)

    images, options = tissue(9, seed=5), {"alpha": 0.1, "lesions": 0}
    once = buqo.Conformal.fit(shifted, Holes(), 1e-6, images, **options)
    often = buqo.Conformal.fit(
        shifted, Holes(), 1e-6, images.repeat(8, 1, 1, 1), groups=list(range(9)) * 8, **options
    )
    assert often.threshold == pytest.approx(once.threshold, rel=1e-3)


def test_no_trivial_image_wins(conformal):
    truths = tissue(12, seed=6) + 0.4 * SPOT
    y, images = scanned(truths)
    honest = scores(images, y, truths, conformal=conformal)
    for trivial in (0 * y, y, 0.3 * images, gaussian_blur(images, 3), images * torch.nan):
        assert scores(trivial, y, truths)["worst_error"] > 2 * honest["worst_error"]
    blank = scores(0 * y, y, truths, conformal=conformal)
    assert (blank["contradicted"], blank["erased"], blank["supported"], blank["worst_error"]) == (1, 1, 0, 1)
    assert scores(y, y, truths)["contradicted"] == 0 and honest["supported_per_image"] > 1


@pytest.mark.parametrize("sign", [1, -1])
def test_invented_and_erased_are_not_swapped(sign):
    plain = (0.5 + 0.3 * SPOT.flip(0, 1)).expand(2, 1, SIDE, SIDE)
    more = plain + 0.3 * sign * SPOT
    invents, erases = (
        scores(shown, Holes().A(truth), truth) for shown, truth in ((more, plain), (plain, more))
    )
    assert invents["invented"] == erases["erased"] > 0 == invents["erased"] == erases["invented"]


def test_batches_add_up_and_intervals_take_images_as_the_units():
    truths = tissue(6, seed=7) + 0.4 * SPOT
    (y, images), metric = scanned(truths), AuditScores(sigma=SIGMA)
    for part in (slice(1), slice(1, 6)):
        metric(images[part], y[part], truths[part], Holes())
    assert {name: float(each) for name, each in metric.compute().items()} == pytest.approx(
        scores(images, y, truths)
    )
    terms = torch.zeros(20, 6, 2, dtype=torch.float64)
    terms[:, 0, 1], terms[:, 1, 1], terms[:10, 1, 0] = 1, 100, 100
    found = summary(moments(terms))
    assert found["contradicted_upper"] == pytest.approx(1 - 0.025 ** (1 / 20))
    assert found["supported_lower"] < 0.3 and found["supported_upper"] > 0.7
