"""Batches of reconstructions, against the same tests made one at a time."""

import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

import buqo_torch as buqo
from buqo_torch.inference.audit.batches import split_masks, split_physics, split_sigma
from buqo_torch.inference.paper.control import is_alike
from buqo_torch.simulate import gaussian_sampling

SIDE, SIGMA = 24, 0.3
REAL, INVENTED, BLANK = (6, 7), (16, 16), (17, 5)
QUICK = {"solver": buqo.make_solver("certified", tolerance=1)}


def distance(centre):
    rows, columns = np.indices((SIDE, SIDE))
    return torch.tensor(np.hypot(rows - centre[0], columns - centre[1]))


def disk(centre):
    return distance(centre) <= 3


def scene(*centres, level=0.3):
    return (
        level + sum((1 - distance(centre) ** 2 / 6).clamp_min(0) for centre in centres) + 0 * distance(REAL)
    )


def draw(*shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))


def measured(*images, sigma=SIGMA):
    physics = buqo.RadioInterferometry(gaussian_sampling(1200), (SIDE, SIDE))
    clean = physics.A(batch(*images))
    return physics, clean + sigma * 2**0.5 * draw(*clean.shape, dtype=clean.dtype)


def batch(*images):
    return torch.stack(images)[:, None]


class Masking:
    def __init__(self, weights):
        self.weights = weights

    def A(self, x):
        return x * self.weights

    A_adjoint = A


@pytest.mark.parametrize("variant", ["radio", "mri"])
def test_a_batch_gives_the_results_of_its_items_alone(variant):
    sigma = torch.tensor([0.2, 0.4], dtype=torch.float64)
    physics, y = measured(scene(REAL), scene(INVENTED), sigma=sigma[:, None, None])
    images, masks = batch(*[scene(REAL, INVENTED)] * 2), [disk(REAL), disk(INVENTED)]
    prior = buqo.WaveletL1("db2", 2)
    audits = buqo.audit(
        physics, y, sigma, images, [masks] * 2, variant=variant, alpha=0.05, prior=prior, **QUICK
    )

    assert [each.outcomes for each in audits] == [
        ("confirmed", "not_confirmed"),
        ("not_confirmed", "confirmed"),
    ]
    for index, item in enumerate(audits):
        estimate = buqo.Posterior(physics, y[index, 0], float(sigma[index]), prior).map()
        assert torch.equal(item.map_image, estimate.image)
        for mask, result in zip(masks, item.results, strict=True):
            alone = estimate.test(buqo.Localized(mask, variant), 0.05, image=images[index, 0], **QUICK)
            assert (result.verdict, result.history) == (alone.verdict, alone.history)
            assert torch.equal(result.closest_credible, alone.closest_credible)


def test_without_masks_the_structures_are_detected_in_the_reconstruction():
    physics, y = measured(scene(REAL), scene(REAL))
    images = batch(scene(REAL, INVENTED), scene())
    found, flat = buqo.audit(physics, y, SIGMA, images, variant="mri", **QUICK)
    assert torch.equal(torch.stack(found.masks), torch.stack(buqo.detect(images[0, 0])))
    pairs = {(bool(mask[REAL]), outcome) for mask, outcome in zip(found.masks, found.outcomes, strict=True)}
    assert pairs == {(True, "confirmed"), (False, "not_confirmed")}
    assert (flat.outcomes, flat.map_image) == ((), None)
    assert len(buqo.audit(physics, y, SIGMA, images, max_structures=1, **QUICK)[0].results) == 1


def test_empty_regions_and_blank_data_stop_nothing():
    physics, y = measured(scene(level=0), scene(REAL))
    masks = torch.stack([disk(BLANK), torch.zeros(SIDE, SIDE, dtype=torch.bool), disk(REAL)])
    blank, item = buqo.audit(physics, y, SIGMA, batch(*[scene(REAL)] * 2), [disk(REAL), masks], **QUICK)
    assert (blank.outcomes, blank.agreements) == (("not_confirmed",), ("contradicted",))
    assert item.agreements == ("unmeasured", None, "supported")
    assert item.outcomes == ("empty", "empty", "confirmed")
    assert [result is None for result in item.results] == [True, True, False]


@pytest.mark.parametrize("settings", [{}, {"check_noise": False}])
def test_a_model_that_does_not_explain_the_data_blames_nobody(settings):
    physics, y = measured(scene(REAL))
    y = y * draw(*y.shape, dtype=y.dtype).flip(-1).sgn()
    (item,) = buqo.audit(physics, y, SIGMA, batch(scene(REAL)), disk(REAL), **settings, **QUICK)
    assert (item.outcomes, item.agreements, item.added) == (("undecided",), ("unmeasured",), ())
    assert "The local test measures nothing" in item.warnings[-1]


@pytest.mark.parametrize("variant", ["radio", "mri"])
def test_a_wrong_background_does_not_confirm_an_invented_structure(variant):
    physics, y = measured(scene(REAL, level=0.6))
    masks = [[disk(REAL), disk(INVENTED)]]
    (item,) = buqo.audit(physics, y, SIGMA, batch(scene(REAL, INVENTED)), masks, variant=variant, **QUICK)
    assert item.outcomes[0] == "confirmed" != item.outcomes[1]


def test_a_bright_structure_does_not_confirm_a_dark_one():
    physics, y = measured(scene(REAL, level=1))
    (item,) = buqo.audit(
        physics, y, SIGMA, batch(2 - scene(REAL, level=1)), disk(REAL), variant="mri", **QUICK
    )
    assert item.outcomes[0] in ("undecided", "not_confirmed")


def test_colour_images_with_a_mask_for_each_item():
    weights = torch.ones(2, 1, SIDE, SIDE, dtype=torch.float64)
    weights[1, 0, disk(REAL)] = 0
    physics, images = Masking(weights), batch(scene(REAL), scene(REAL)).repeat(1, 3, 1, 1)
    y = physics.A(images + 0.01 * draw(*images.shape))
    audits = buqo.audit(physics, y, 0.01, images, disk(REAL), check_noise=False, **QUICK)
    assert [each.outcomes for each in audits] == [("confirmed",), ("not_confirmed",)]
    assert audits[0].map_image.shape == (3, SIDE, SIDE)
    assert physics.weights is weights


def test_inference_mode_and_autocast_change_nothing():
    physics, y = measured(scene(REAL))
    y, images = y.to(torch.complex64), batch(scene(REAL)).bfloat16()
    (plain,) = buqo.audit(physics, y, SIGMA, images, disk(REAL), **QUICK)
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        (item,) = buqo.audit(physics, y.clone(), SIGMA, images.clone(), disk(REAL), **QUICK)
    assert item.outcomes == ("confirmed",)
    assert torch.equal(item.map_image, plain.map_image)


@pytest.mark.parametrize("shape", [(), (1,), (5,), (3, 1), (3, 5), (2, 1, 1), (1, 3, 5), (2, 3, 5)])
def test_sigma_broadcasts(shape):
    y, sigma = draw(2, 3, 5), draw(*shape)
    assert torch.equal(
        torch.stack([each.expand(3, 5) for each in split_sigma(sigma, y)]), sigma.expand(2, 3, 5)
    )


@pytest.mark.parametrize(("data", "shape"), [((2, 1, 2), (2,)), ((2, 2, 5), (2, 1)), ((2, 2, 5), (2, 5))])
def test_a_sigma_with_two_readings_is_refused(data, shape):
    with pytest.raises(buqo.InputError, match=r"could run over the batch.*\(2, 1, 1\)"):
        split_sigma(torch.ones(shape), draw(*data))


def test_every_layout_of_masks():
    first, second, images = disk(REAL), disk(BLANK), draw(2, 1, SIDE, SIDE)
    both = torch.stack([first, second])
    for masks in (both, both[:, None].float(), both.numpy(), [first, [second.numpy()]]):
        assert torch.equal(torch.stack([mask for (mask,) in split_masks(masks, images)]), both)
    assert [len(each) for each in split_masks([[], both], images)] == [0, 2]


def test_a_physics_that_would_misread_an_item_is_refused():
    weights, y = draw(2, 1, 8, 8), draw(2, 1, 8, 8)

    class Hidden:
        def A(self, x):
            return x * weights[: len(x)]

        A_adjoint = A

    with pytest.raises(buqo.InputError, match="list of 2 physics"):
        split_physics(Hidden(), y)
    operators = [Masking(each) for each in weights]
    assert split_physics(operators, y) == operators


def test_a_shared_parameter_as_long_as_the_batch_is_not_split():
    physics = Masking(draw(3, 8, 8))
    assert split_physics(physics, draw(3, 3, 8, 8)) == [physics] * 3


@pytest.mark.parametrize("kind", ["blur", "inpainting", "mri", "multi_coil"])
def test_deepinv_parameters_with_a_batch_axis_are_split(kind):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*torch.jit.script.*")
        library = pytest.importorskip("deepinv").physics
    masks = (draw(2, 1, SIDE, SIDE) < 1).float()
    masks[..., SIDE // 2, SIDE // 2] = 1
    maps, filters = draw(2, 2, SIDE, SIDE, dtype=torch.complex64), draw(2, 1, 3, 3).float().abs()
    build = {
        "blur": lambda items: library.Blur(filters[items], padding="circular"),
        "inpainting": lambda items: library.Inpainting((1, SIDE, SIDE), masks[items]),
        "mri": lambda items: library.MRI(masks[items], img_size=(SIDE, SIDE)),
        "multi_coil": lambda items: library.MultiCoilMRI(masks[items], maps[items], img_size=(SIDE, SIDE)),
    }[kind]
    physics, images = build(slice(2)), batch(scene(REAL), scene(REAL)).float()
    y = physics.A(torch.cat([images, 0 * images], 1) if kind in ("mri", "multi_coil") else images)
    y = y + 0.01 * draw(*y.shape, dtype=y.dtype)
    masks_by_item = [[], disk(REAL)]
    item = buqo.audit(physics, y, 0.01, images, masks_by_item, check_noise=False, **QUICK)[1]
    alone = buqo.Posterior(build(slice(1, 2)), y[1:], 0.01, check_noise=False).map()
    assert item.outcomes == ("confirmed",)
    assert torch.equal(item.map_image, alone.image)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reconstruction": scene()}, r"\(B, C, H, W\)"),
        ({"reconstruction": batch(scene())}, "batch axis of 1"),
        ({"reconstruction": batch(scene(), scene() * torch.nan)}, "NaN"),
        ({"reconstruction": batch(scene(), scene()).repeat(1, 2, 1, 1)}, r"physics measures \(24, 24\)"),
        ({"masks": [disk(REAL)] * 3}, "3 entries for a batch of 2"),
        ({"masks": [disk(REAL), disk(REAL)[1:]]}, "image's grid"),
        ({"masks": [disk(REAL), torch.ones(SIDE, SIDE)]}, "whole image"),
        ({"sigma": [1.0, 2.0, 3.0]}, "does not fit"),
        ({"physics": [None]}, "1 physics for a batch of 2"),
        ({"max_structures": 0}, "max_structures"),
        ({"alpha": 1.0}, "alpha"),
        ({"variant": "ct"}, "variant"),
        ({"solver": "unknown"}, "Unknown solver"),
    ],
)
def test_bad_input_is_refused_before_any_map(change, message, monkeypatch):
    monkeypatch.delattr(buqo.Posterior, "map")
    physics, y = measured(scene(), scene())
    arguments = {"physics": physics, "y": y, "sigma": 1.0, "reconstruction": batch(scene(), scene())}
    with pytest.raises(buqo.InputError, match=message):
        buqo.audit(**{**arguments, "masks": disk(REAL), **change})


@pytest.mark.slow
def test_the_manual_runs():
    text = (Path(__file__).parents[2] / "docs/how-to/networks.md").read_text(encoding="utf-8")
    names = {}
    with torch.random.fork_rng():
        exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], names)
    assert [each.outcomes for each in names["audits"]] == [("confirmed", "not_confirmed")] * 2
    assert [each.agreements for each in names["audits"]] == [("supported", "contradicted")] * 2


def beside_a_vessel(lesion):
    """A short, real streak, and in the same region a blob of this brightness."""
    rows, columns = (torch.tensor(each) for each in np.indices((SIDE, SIDE)))
    vessel = 0.5 * ((rows == 9) | (rows == 10)) * ((columns - 12).abs() <= 4)
    return 0.3 + vessel + lesion * (-(distance((15, 12)) ** 2) / 4).exp()


@pytest.mark.parametrize(
    ("real", "shown", "outcome"), [(0, 0.5, "undecided"), (0.5, 0.5, "confirmed"), (0, 0, "confirmed")]
)
def test_a_lesion_is_not_confirmed_for_the_anatomy_beside_it(real, shown, outcome):
    physics, y = measured(beside_a_vessel(real))
    mask = distance((12, 12)) <= 7
    (item,) = buqo.audit(physics, y, SIGMA, batch(beside_a_vessel(shown)), mask, variant="mri", **QUICK)
    assert item.outcomes == (outcome,)
    if outcome == "undecided":
        assert item.results[0].rho_lower == 0 and "the MAP lacks" in item.results[0].summary()


@pytest.mark.parametrize(("shown", "credible"), [(0.7, 3.0), (3.0, 0.7), (1.5, 1.5)])
def test_a_source_is_alike_at_another_resolution_and_brightness(shown, credible):
    first, second = ((-(distance((12, 12)) ** 2) / (2 * width**2)).exp() for width in (shown, credible))
    mask = distance((12, 12)) <= 10
    assert is_alike(first * mask, 1e-6 * second * mask, mask)
    assert not is_alike(first * mask, -second * mask, mask)
    assert not is_alike(first * mask, 0 * second, mask)


@pytest.mark.parametrize(("scale", "warned"), [(255, True), (1 / 255, True), (1.5, False)])
def test_a_reconstruction_in_other_units_is_pointed_out(scale, warned):
    physics, y = measured(scene(REAL))
    (item,) = buqo.audit(physics, y, SIGMA, scale * batch(scene(REAL)), disk(REAL), **QUICK)
    assert any("times as bright as the MAP" in warning for warning in item.warnings) == warned


@pytest.mark.parametrize(
    ("option", "message"), [({"mask": None}, "no option mask"), ({"variant": "ct"}, "Unknown variant")]
)
def test_a_mistyped_option_is_refused_with_nothing_to_test(option, message):
    physics, y = measured(scene())
    with pytest.raises(buqo.InputError, match=message):
        buqo.audit(physics, y, SIGMA, batch(scene()), **option)


def test_one_mask_with_a_batch_axis_serves_every_item():
    masks = split_masks(disk(REAL)[None, None], batch(scene(), scene()))
    assert [torch.equal(mask, disk(REAL)) for (mask,) in masks] == [True, True]
