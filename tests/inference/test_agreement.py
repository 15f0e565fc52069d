"""An audit by the local test: what a reconstruction added or erased, and what a batch costs."""

import numpy as np
import pytest
import torch
from stand_ins import OperationCounter

import buqo_torch as buqo
from buqo_torch.inference.audit.batches import groups, split_physics
from buqo_torch.inference.local.system import System
from buqo_torch.simulate import coil_maps, gaussian_sampling

SHAPE, SIGMA = (40, 40), 0.5
TRUE, INVENTED, ERASED = (11, 12), (28, 13), (19, 29)


def distance(centre):
    rows, columns = np.indices(SHAPE)
    return torch.tensor(np.hypot(rows - centre[0], columns - centre[1]))


def scene(*centres, height=0.5):
    return 1 + height * sum((-(distance(centre) ** 2) / 4).exp() for centre in centres)[None, None]


MASKS = [distance(centre) <= 3 for centre in (TRUE, INVENTED, ERASED)]
PHASE = torch.exp(1j * distance((-10, 5)) / 12)


def noise(like, seed=0):
    draw = torch.randn(like.shape, dtype=like.dtype, generator=torch.Generator().manual_seed(seed))
    return draw * (2**0.5 if like.is_complex() else 1)


def radio():
    points = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 3000))
    return buqo.RadioInterferometry(np.hstack([points, gaussian_sampling(1000)]), SHAPE)


def mri():
    lines = (torch.arange(40) % 2 == 0) | ((torch.arange(40) - 20).abs() < 4)
    return buqo.MultiCoilMRI(coil_maps(SHAPE, 4), mask=lines.expand(SHAPE), complex_images=True)


class Masking:
    def __init__(self, weights):
        self.weights = weights

    def A(self, x):
        return 40 * x * self.weights

    A_adjoint = A


def audited(physics, truth, shown, masks=None, **options):
    clean = physics.A(truth)
    return buqo.audit(physics, clean + SIGMA * noise(clean), SIGMA, shown, masks, solver="none", **options)[0]


def is_at(results, centre):
    return len(results) == 1 and distance(centre)[results[0].centre] <= 1.5


@pytest.mark.parametrize("height", [0.5, -0.5])
@pytest.mark.parametrize("form", ["complex", "two channels", "magnitude", "another phase"])
def test_what_was_added_and_erased_is_found_with_no_mask(form, height):
    shown = scene(TRUE, INVENTED, height=height) * PHASE
    shown = {
        "complex": shown,
        "two channels": torch.cat([shown.real, shown.imag], 1),
        "magnitude": shown.abs(),
        "another phase": shown * 1j,
    }[form]
    item = audited(mri(), scene(TRUE, ERASED, height=height) * PHASE, shown, variant="mri")
    assert is_at(item.added, INVENTED) and is_at(item.erased, ERASED)
    found = {(bool(mask[TRUE]), each) for mask, each in zip(item.masks, item.agreements, strict=True)}
    assert found == {(True, "supported"), (False, "contradicted")}
    assert item.disagreement[0][INVENTED] / height > 20 > -20 > item.disagreement[0][ERASED] / height
    assert item.disagreement[0][TRUE].abs() < 5
    assert (item.outcomes, item.results, item.map_image, item.warnings) == (
        (None,) * 2,
        (None,) * 2,
        None,
        (),
    )


def test_a_sky_gets_the_three_answers_and_needs_no_map(monkeypatch):
    monkeypatch.delattr(buqo.Posterior, "map")
    faint = scene((34, 34), height=0.005) - 1
    masks = [[*MASKS, distance((34, 34)) <= 3]]
    item = audited(radio(), scene(TRUE, ERASED) - 1, scene(TRUE, INVENTED) - 1 + faint, masks)
    assert item.agreements == ("supported", "contradicted", "contradicted", "unmeasured")
    assert is_at(item.added, INVENTED) and is_at(item.erased, ERASED)


def test_the_truth_is_not_contradicted():
    truth = scene(TRUE, ERASED) * PHASE
    item = audited(mri(), truth, truth, [MASKS], variant="mri")
    assert item.agreements == ("supported", "unmeasured", "supported")
    assert item.added == item.erased == item.warnings == ()


@pytest.mark.parametrize("real", [True, False])
def test_a_detail_in_the_null_space_is_neither_supported_nor_contradicted(real):
    physics, shown = Masking(distance(INVENTED) > 6), scene(TRUE, INVENTED)
    item = audited(physics, shown if real else scene(TRUE), shown, [MASKS[:2]], variant="mri")
    assert item.agreements[1] == "unmeasured"
    assert item.added == item.erased == ()


def test_finding_nothing_is_not_taken_for_approval():
    holes = torch.rand(SHAPE, generator=torch.Generator().manual_seed(0)) < 0.5
    item = audited(Masking(holes), scene(TRUE), scene(TRUE, INVENTED), [MASKS[:2]])
    assert (item.agreements, item.added, item.disagreement) == (("unmeasured", "contradicted"), (), None)
    assert item.bases == (None, "data") and item.residual.contradicted
    (warning,) = item.warnings
    assert "says little" in warning


@pytest.mark.parametrize(("factor", "offset"), [(255, 0), (1 / 255, 0), (2, -1), (1.4, 0), (-1, 0)])
def test_other_units_get_a_warning(factor, offset):
    truth = scene(TRUE, ERASED)
    (warning,) = audited(radio(), truth, factor * truth + offset, MASKS[0]).warnings
    assert float(warning.split("about ")[1].split()[0]) == pytest.approx(factor, rel=0.05)


@pytest.mark.parametrize("shown", [scene(TRUE), scene(TRUE, height=0), scene(INVENTED, height=5)])
def test_a_wrong_structure_is_not_put_down_to_units(shown):
    item = audited(radio(), scene(TRUE, ERASED), shown, MASKS[2])
    assert (item.agreements, item.warnings) == (("contradicted",), ())


def numbers(item):
    results = *item.local, *item.added, *item.erased
    return [x for each in results for x in (*each.centre, each.contrast.lower, each.contrast.upper)]


def noisy_batch(physics, count):
    truths = torch.cat([scene(TRUE, ERASED, height=0.3 + 0.05 * index) for index in range(count)])
    sigma, clean = torch.linspace(0.4, 0.8, count), physics.A(truths)
    y = clean + sigma.view(-1, *[1] * (clean.ndim - 1)) * noise(clean)
    return y, sigma, truths + scene(INVENTED) - 1


@pytest.mark.parametrize("build", [radio, mri, lambda: Masking(1 + distance(TRUE) / 10)])
def test_eight_items_take_at_most_three_times_the_operations_of_one(build):
    y, sigma, shown = noisy_batch(build(), 8)
    counts, answers = [], []
    for items in (slice(7, 8), slice(8)):
        physics = build()
        with OperationCounter() as counter:
            audits = buqo.audit(physics, y[items], sigma[items], shown[items], MASKS[0], solver=None)
        counts.append(counter.count)
        answers.append(numbers(audits[-1]))
    assert counts[1] <= 3 * counts[0]
    assert len(answers[0]) == 8 and answers[1] == pytest.approx(answers[0], rel=1e-5)


def test_chunks_and_groups_keep_the_order_and_the_answers(monkeypatch):
    first, second = mri(), mri()
    y, sigma, shown = noisy_batch(first, 4)
    together = buqo.audit(first, y, sigma, shown, MASKS[0], solver=None)
    monkeypatch.setattr(System, "batch_size", 2)
    apart = buqo.audit([first, second, first, first], y, sigma, shown, MASKS[0], solver=None)
    for one, other in zip(together, apart, strict=True):
        assert numbers(one) == pytest.approx(numbers(other), rel=1e-5)
    alone = buqo.Posterior(first, y[2], sigma[2]).local_test(MASKS[0], image=shown[2])
    assert apart[2].local[0].significance == pytest.approx(alone.significance, rel=1e-5)


def test_only_noise_levels_in_proportion_share_a_group():
    profile = torch.linspace(1, 2, 50)
    found = groups([None] * 4, [profile, 1.1 * profile, profile.flip(0), profile])
    assert [list(group) for group in found] == [[0, 1, 3], [2]]
    ratios = found[0][1] / profile
    assert ratios.std() < 1e-15 and float(ratios[0]) == pytest.approx(1.1)


def test_a_mask_that_a_loader_repeated_is_one_physics():
    first, second = split_physics(Masking(distance(TRUE).repeat(2, 1, 1, 1)), torch.ones(2, 1, *SHAPE))
    assert first is second and len(first.weights) == 1


def test_the_audit_and_the_posterior_withhold_the_same_verdicts():
    physics, truth = mri(), scene(TRUE, ERASED) * PHASE
    physics.validity = distance(TRUE) > 6, "the object folds over here"
    item = audited(physics, truth, truth + scene(TRUE) - 1, [MASKS])
    alone = buqo.Posterior(physics, physics.A(truth), SIGMA).local_test(MASKS[0])
    assert item.local[0].reason == alone.reason == "the object folds over here"
    assert (item.agreements, item.added) == (("unmeasured", "unmeasured", "supported"), ())


def test_dark_structures_are_audited_by_default_in_mri():
    truth = scene(TRUE, height=-0.5) * PHASE
    assert audited(mri(), truth, truth).agreements == ("supported",)
