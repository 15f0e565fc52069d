"""The spaces in which designs are solved for, and the check of their products."""

import numpy as np
import pytest
import torch
from local_scenes import Radio, answered, blob, covers, distance, noise

import buqo_torch as buqo
from buqo_torch.inference.local.bounds import Question
from buqo_torch.inference.local.designer import Designer
from buqo_torch.inference.local.probes import contrast_at
from buqo_torch.inference.local.system import System
from buqo_torch.inference.local.torus import Torus, margins_for
from buqo_torch.inference.local.tuning import TUNING
from buqo_torch.simulate import array_sampling


def pilot_of(posterior):
    return posterior._local.pilot


def torus_of(system):
    return Torus(system, system.observation.widened(margins_for(system.shape)))


def defects(designer, centre, stops, resolution=2.5):
    weights = contrast_at(centre, resolution, designer.system.grid, designer.system.device)
    targets = designer.targets([designer.system.in_gauge(weights)], [resolution])
    solver = designer.solver(targets)
    return [float(designer.field(solver.residual).norm() / targets.norm()) for _ in solver.run(stops)]


@pytest.mark.parametrize("centre", [(6, 8), (0, 14)])
@pytest.mark.parametrize("with_beam", [False, True])
def test_an_answer_on_the_torus_is_that_of_dense_weights_on_the_visibilities(centre, with_beam, tuned):
    tuned(stops=(3, 4))
    rng, shape = np.random.default_rng(0), (13, 16)
    k, weights, sigma = rng.normal(0, 0.8, (2, 600)).clip(-3, 3), noise(1, 600), rng.uniform(0.5, 2, 600)
    beam, image = rng.uniform(0.5, 1, shape) if with_beam else np.ones(shape), rng.uniform(0, 9, shape)
    physics = buqo.RadioInterferometry(k, shape, weights, primary_beam=beam if with_beam else None)
    pilot = pilot_of(buqo.Posterior(physics, physics.A(image), sigma, buqo.WaveletL1(bounds=None)))
    pilot.resolving.designer = torus = torus_of(pilot.system)
    patch = contrast_at(centre, 1.6, pilot.system.grid, pilot.system.device)
    found, design = answered(pilot, Question(0, patch, 1.6, -TUNING.majorant_margin, 1.0))
    unrolled = torus._unrolled(design).numpy()

    def matrix(beam):
        offsets = np.indices(beam.shape).reshape(2, -1) - np.array(beam.shape)[:, None] // 2
        return (weights / sigma)[:, None] * np.exp(-1j * k.T @ offsets) * beam.ravel()

    margins = [(each, each) for each in margins_for(shape)]
    dual = matrix(np.pad(beam, margins, mode="edge")) @ unrolled.ravel() / pilot.system.mean_eigenvalue
    defect = (matrix(beam).conj().T @ dual).real - patch.on(np.s_[0:13, 0:16]).numpy().ravel()
    assert found.estimate == pytest.approx(np.vdot(dual, matrix(beam) @ image.ravel()).real, rel=1e-7)
    assert found.noise == pytest.approx(np.linalg.norm(dual), rel=1e-7)
    assert found.bias == pytest.approx(np.linalg.norm(defect) * pilot.limits[0], rel=1e-6)


@pytest.mark.parametrize("centre", [(50, 60), (3, 60), (126, 1)])
def test_on_dense_data_the_torus_leaves_a_smaller_defect_even_at_an_edge(centre):
    resolving = pilot_of(Radio.gaussian(128, ratio=1).posterior(np.zeros((128, 128)))).resolving
    assert isinstance(resolving.designer, Torus)
    on_torus, on_pixels = (
        defects(each, centre, (12,), 3.2)[0] for each in (resolving.designer, resolving.plain)
    )
    assert on_torus < on_pixels / 2


def test_an_array_with_holes_gets_no_margin_and_its_designs_are_preconditioned():
    radio = Radio(np.asarray(array_sampling(60, reach=2.5)), 128)
    resolving = pilot_of(radio.posterior(np.zeros((128, 128)))).resolving
    assert resolving.designer is resolving.plain
    chosen, bare = (
        defects(each, (50, 60), (30,))[0] for each in (resolving.plain, Designer(resolving.plain.system))
    )
    assert chosen < bare / 2


def test_intervals_on_the_torus_hold_beside_a_bright_source_at_the_edge():
    radio = Radio.gaussian(96, ratio=1.5)
    image = radio.at_snr(blob(1, 40, side=96), 30000) + radio.at_snr(blob(70, 93, side=96), 15)
    posterior = radio.posterior(image)
    results = posterior.local_tests([distance(*at, 96) <= 5 for at in ((1, 40), (70, 93), (94, 40), (70, 2))])
    assert isinstance(pilot_of(posterior).resolving.designer, Torus)
    # The last two lie where the torus joins them to the sources.
    assert [each.outcome for each in results] == ["detected", "detected", "not_detected", "not_detected"]
    assert all(covers(each, image) for each in results)


@pytest.mark.parametrize("error", [0.0, 1e-6])
def test_the_direct_operator_has_the_last_word_on_every_product_of_a_batch(error):
    radio = Radio.gaussian(12)
    designer = pilot_of(radio.posterior(np.zeros((12, 12)))).resolving.plain
    designs = torch.from_numpy(noise(0, 9, 12, 12).real * np.geomspace(1e-6, 1e6, 9)[:, None, None])
    responses = designer.gram(designs)
    responses[0, 3, 4] *= 1 + 100 * error
    checked = designer.checked(designs, responses)
    dense = (radio.matrix.conj().T @ radio.matrix).real / designer.system.mean_eigenvalue
    assert (checked is responses) == (error == 0)
    assert checked[0].flatten().numpy() == pytest.approx(
        dense @ designs[0].flatten().numpy(), rel=1e-6, abs=1e-14
    )


def test_the_total_flux_is_bounded_by_the_data_only_where_they_measure_it():
    dense, image = Radio.gaussian(32), 40 * blob(9, 20) + 0.3
    estimate, error = pilot_of(dense.posterior(image)).total_fluxes[0]
    assert image.sum() < estimate + 5 * error < 1.2 * image.sum()
    sparse = Radio(dense.k[:, np.hypot(*dense.k) > 1.2], 32)
    assert pilot_of(sparse.posterior(image)).total_fluxes[0][0] == np.inf


def test_a_pilot_in_single_precision_and_questions_in_turns_give_the_same_answer(tuned, monkeypatch):
    radio = Radio.gaussian(48)
    image, mask = radio.at_snr(blob(20, 30, side=48), 40), distance(20, 30, 48) <= 5
    usual = radio.posterior(image).local_test(mask)
    tuned(compact_pixels=0)
    monkeypatch.setattr(System, "batch_size", 1)
    large = radio.posterior(image).local_test(mask)
    assert (large.centre, large.morphology) == (usual.centre, "compact")
    assert large.significance == pytest.approx(usual.significance, rel=1e-4)


def test_a_very_sparse_array_with_uneven_weights_is_not_equalised_and_measures_a_ring():
    rng = np.random.default_rng(4)
    radii, angles = np.r_[0.004, 0.01, np.geomspace(0.08, 0.45, 10)], rng.uniform(0, np.pi, 12)
    angles = angles[:, None] + np.linspace(0, 0.8, 30)
    radio = Radio((radii[:, None] * [np.cos(angles), np.sin(angles)]).reshape(2, -1), 64)
    sigma = np.repeat(np.r_[0.02, 0.04, rng.permutation(np.geomspace(0.002, 0.05, 10))], 30)
    radius = distance(32, 32, 64)
    ring = np.exp(-((radius - 10) ** 2) / 8) * (radius <= 25)
    ring /= ring.sum()
    y = radio.measure(ring) + sigma * noise(0, len(sigma))
    posterior = buqo.Posterior(radio.physics, y, sigma, buqo.WaveletL1(support=radius <= 25))
    result, chosen = posterior.local_test(radius <= 17), pilot_of(posterior).resolving.plain
    equalised = Designer(chosen.system, equalises=True)
    assert defects(chosen, (32, 32), (16,), 8.0)[0] < defects(equalised, (32, 32), (16,), 8.0)[0] / 2
    assert result.outcome != "undetermined" and result.flux.lower > 0.5 and covers(result, ring)


@pytest.mark.slow
def test_the_core_of_m87_is_detected_without_a_support(shared):
    """Its majorants get worse before they fit."""
    from buqo_torch.io.radio.options import RadioOptions
    from buqo_torch.io.reader import read_measurements

    grid = RadioOptions(shape=(128, 128), cell_size="0.4mas")
    data = read_measurements(shared / "data/radio/mojave.uvfits", radio=grid)
    posterior = buqo.Posterior(buqo.RadioInterferometry(data.k, data.shape), data.y, data.sigma)
    core = posterior.local_test(distance(64, 64, 128) <= 4)
    # CLEAN finds 1.77 Jy in the core.
    assert core.outcome == "detected" and 0 < core.flux.lower < 1.77 < core.flux.upper


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("with_beam", [False, True])
@pytest.mark.parametrize("window", [np.s_[3:10, 11:20], np.s_[0:18, 4:5], np.s_[17:18, 0:21]])
def test_within_a_small_support_the_cropped_product_is_that_of_the_dense_matrix(window, with_beam, dtype):
    rng, shape = np.random.default_rng(0), (18, 21)
    k, sigma, support = rng.uniform(-3, 3, (2, 300)), rng.uniform(5, 20, 300), np.zeros(shape, bool)
    support[window] = True
    support[6, 14] = False
    beam = rng.uniform(0.2, 0.7, shape) if with_beam else np.ones(shape)
    physics = buqo.RadioInterferometry(k, shape, primary_beam=beam if with_beam else None)
    prior, precision = buqo.WaveletL1(support=support), str(dtype).removeprefix("torch.")
    system = pilot_of(buqo.Posterior(physics, noise(0, 300), sigma, prior, precision=precision)).system
    matrix = np.exp(-1j * k.T @ np.indices(shape).reshape(2, -1)) * (beam * support).ravel() / sigma[:, None]
    images = rng.normal(size=(3, *shape)) * support
    expected = images.reshape(3, -1) @ (matrix.conj().T @ matrix).real / system.mean_eigenvalue
    product = system.gram(torch.from_numpy(images).to(dtype))
    assert system._cropped is not None and product.dtype == dtype
    assert product.flatten(1).numpy() == pytest.approx(expected, abs=1e-5 if dtype == torch.float32 else 1e-8)
