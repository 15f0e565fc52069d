from math import inf, nan

import numpy as np
import pytest
import pywt
import torch

from buqo_torch.core.errors import InputError
from buqo_torch.priors import L1, SARA, Gradient, Prior, PtwtWavelet, TotalVariation, WaveletL1

IMAGE = np.random.default_rng(0).standard_normal((240, 256))


def wavelet_l1(name):
    return np.abs(pywt.coeffs_to_array(pywt.wavedec2(IMAGE, name, "periodization", level=4))[0]).sum()


def test_values_match_their_definitions():
    down, across = (np.diff(IMAGE, axis=axis, append=IMAGE.take([-1], axis)) for axis in (0, 1))
    sara = (np.abs(IMAGE).sum() + sum(wavelet_l1(f"db{order}") for order in range(1, 9))) / 3
    for prior, expected in [
        (WaveletL1(), wavelet_l1("db8")),
        (TotalVariation(), np.hypot(down, across).sum()),
        (SARA(), sara),
    ]:
        assert prior.value(torch.tensor(IMAGE)).item() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("given", "expected"),
    [(None, (-inf, inf)), ((None, 1), (-inf, 1.0)), ([0, None], (0.0, inf)), ((-1, 2), (-1.0, 2.0))],
)
def test_bounds_are_normalised(given, expected):
    assert TotalVariation(bounds=given).bounds == expected


@pytest.mark.parametrize("bounds", [(1, 0), (1, 1), (0, nan), (0,), 3, ("low", 1)])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(InputError, match="bound"):
        TotalVariation(bounds=bounds)


def test_bad_parts_are_refused():
    with pytest.raises(InputError, match="Transform object"):
        Prior(Gradient, L1())
    with pytest.raises(InputError, match="Norm object"):
        Prior(Gradient(), "l1")
    with pytest.raises(InputError, match="backend"):
        WaveletL1(backend="fast")
    unscaled = Gradient()
    unscaled.norm_squared = 0
    with pytest.raises(InputError, match="norm_squared"):
        Prior(unscaled, L1())


def test_defaults_and_backend():
    assert repr(WaveletL1()) == "Prior(PeriodizedWavelet('db8', levels=4), L1(), bounds=(0.0, inf))"
    assert isinstance(WaveletL1(backend="ptwt").transform, PtwtWavelet)


def test_a_support_is_one_mask_within_bounds_that_allow_zero():
    mask = np.eye(4)
    for kind in (WaveletL1, TotalVariation, SARA):
        assert kind().support is None
        assert torch.equal(kind(support=mask[None]).support, torch.eye(4).bool())
    for wrong, cause in [(0 * mask, "one pixel"), (mask * np.arange(4), "one pixel"), (mask[0], "shape")]:
        with pytest.raises(InputError, match=cause):
            WaveletL1(support=wrong)
    with pytest.raises(InputError, match="allow 0"):
        WaveletL1(bounds=(1, 2), support=mask)
