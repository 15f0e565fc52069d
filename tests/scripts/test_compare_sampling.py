import itertools

import numpy as np
import pytest
import torch
from scipy.signal import lfilter
from scipy.stats import truncnorm

from buqo_torch.priors.transform import Identity
from buqo_torch.priors.wavelets import PeriodizedWavelet
from scripts import compare_sampling as sampling


def samples_of(potential, step, iterations):
    chain = sampling.myula(
        potential, potential.dirty.expand(4, 1, -1, -1), step, torch.Generator().manual_seed(0)
    )
    return torch.cat(list(itertools.islice(chain, iterations // 3, iterations, 20)))


def test_the_chain_samples_a_truncated_gaussian():
    # exp(−x²/2 + 0.2x − 0.7|x|) on x ≥ 0 is the normal law about −0.5, cut at 0.
    dirty = torch.full((16, 16), 0.2, dtype=torch.float64)
    potential = sampling.Potential(lambda x: x, dirty, 0.0, 0.7, Identity())
    samples, exact = samples_of(potential, 0.005, 3000), truncnorm(0.5, np.inf, loc=-0.5)
    assert samples.min() > 0
    assert float(samples.mean()) == pytest.approx(exact.mean(), rel=0.03)
    assert float(samples.std()) == pytest.approx(exact.std(), rel=0.03)
    assert float(potential.value_and_virial(samples)[1].mean()) == pytest.approx(256, rel=0.05)


def test_the_chain_shrinks_wavelet_coefficients_as_the_prior_does():
    # Far from the boundary, a Haar detail coefficient of a flat image has the density exp(−u²/2 − |u|).
    haar, dirty = PeriodizedWavelet("db1", 1), torch.full((16, 16), 20.0, dtype=torch.float64)
    samples = samples_of(sampling.Potential(lambda x: x, dirty, 0.0, 1.0, haar), 0.02, 1500)
    details = torch.nn.functional.conv2d(
        samples, samples.new_tensor([[[[0.5, 0.5], [-0.5, -0.5]]]]), stride=2
    )
    assert float(details.abs().mean()) == pytest.approx(truncnorm(1, np.inf, loc=-1).mean(), rel=0.04)


def test_the_diagnostics_know_an_autoregression():
    trace = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(5000, 40)), axis=0)
    assert sampling.effective_size(trace) == pytest.approx(trace.size * 0.2 / 1.8, rel=0.2)
    assert sampling.r_hat(trace) < 1.01 < 1.2 < sampling.r_hat(trace + 3 * (np.arange(40) % 2))


def test_the_credible_region_holds_the_samples(tmp_path, capsys):
    found = sampling.compare(iterations=2500, step=0.25, alpha=0.01, seed=0)
    assert 0 < found.excess.min() <= found.excess.max() < found.allowance
    assert found.interval.lower < found.flux.min() < found.flux.max() < found.interval.upper
    sampling.report(found)
    assert "| Samples in C | 800 of 800 |" in capsys.readouterr().out
    sampling.draw(found, tmp_path / "samples.png")
    assert (tmp_path / "samples.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_default_chains_pass_their_checks(capsys):
    sampling.main([])
    assert "| Samples in C | 8000 of 8000 |" in capsys.readouterr().out


def test_chains_that_have_not_mixed_are_an_error():
    with pytest.raises(SystemExit, match="fail their checks"):
        sampling.main(["--iterations", "200", "--step", "0.01"])
