"""A user's transform: what is refused, what is adapted, and what its right inverse costs."""

import numpy as np
import pytest
import torch
from torch.nn.functional import conv2d, pad

from buqo_torch.core.errors import InputError
from buqo_torch.priors import L1, SARA, Dictionary, Identity, Prior, Transform
from buqo_torch.priors.probe import checked_prior

SHAPE, CPU = (24, 20), torch.device("cpu")
FILTERS = torch.randn(4, 1, 3, 3, generator=torch.Generator().manual_seed(0))
FILTERS -= FILTERS.mean((2, 3), keepdim=True)
FILTERS /= torch.fft.fft2(FILTERS, SHAPE).abs().square().sum(0).max().sqrt()
IMAGE = torch.from_numpy(np.random.default_rng(0).normal(1, 1, SHAPE))


class Bank(Transform):
    """Zero-mean filters that exist only in float32."""

    norm_squared = 1.0

    def __init__(self, edges="circular", **changes):
        self.edges, self.calls = edges, 0
        vars(self).update(changes)

    def analysis(self, x):
        self.calls += 1
        return conv2d(pad(x[None, None], (1,) * 4, self.edges), FILTERS)[0]

    def adjoint(self, u, shape):
        return conv2d(pad(u[None], (1,) * 4, self.edges), FILTERS.transpose(0, 1).flip(2, 3)).reshape(shape)


def checked(transform):
    return checked_prior(Prior(transform, L1()), SHAPE, CPU).transform


class WrongInverse(Bank):
    def null_component(self, r):
        return torch.zeros_like(r)


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (Bank(tight=True), "tight=True"),
        (Dictionary([Identity(), Bank(tight=True)]), "tight=True"),
        (Bank(norm_squared=0.5), "norm_squared=0.5"),
        (Bank("replicate"), "wrong adjoint"),
        (Bank(adjoint=lambda u, shape: 1.001 * Bank().adjoint(u, shape)), "wrong adjoint"),
        (Bank(adjoint=lambda u, shape: Bank().adjoint(u, shape)[None]), "Reshape"),
        (Bank(analysis=lambda x: Bank().analysis(x) + 0.1), "not linear"),
        (Bank(analysis=lambda x: Bank().analysis(x) * np.nan), "finite"),
        (Bank(analysis=lambda x: x.view(7, 7)), "fails on an image of shape"),
        (WrongInverse(), "wrong right inverse"),
    ],
)
def test_a_wrong_transform_is_refused(transform, message):
    with pytest.raises(InputError, match=message):
        checked(transform)


@pytest.mark.parametrize("bank", [Bank(), Bank(analysis=lambda x: Bank().analysis(x.float()).to(x.dtype))])
def test_float32_weights_serve_float64_images_exactly(bank):
    transform = checked(bank)
    expected = conv2d(pad(IMAGE[None, None], (1,) * 4, "circular"), FILTERS.double())[0]
    torch.testing.assert_close(transform.analysis(IMAGE), expected, rtol=0, atol=1e-14)
    assert transform.analysis(IMAGE.float()).dtype == FILTERS.dtype == torch.float32


def test_a_transform_that_returns_its_argument_gets_copies():
    transform = checked(Bank(analysis=lambda x: x, adjoint=lambda u, shape: u, tight=True))
    x = IMAGE.clone()
    transform.analysis(x).zero_(), transform.adjoint(x, SHAPE).zero_()
    assert torch.equal(x, IMAGE)


def test_our_transforms_and_sound_ones_are_left_as_they_are():
    sound = Bank(analysis=torch.neg, adjoint=lambda u, shape: -u, tight=True)
    for transform in (SARA().transform, sound):
        assert checked(transform) is transform


@pytest.mark.parametrize(("edges", "saving"), [("circular", 10), ("constant", 1.5)])
def test_a_filter_bank_is_inverted_in_few_calls(edges, saving, monkeypatch):
    transform = checked(bank := Bank(edges))
    bank.calls = 0
    u = transform.right_inverse(IMAGE)
    calls, bank.calls = bank.calls, 0
    monkeypatch.setattr("buqo_torch.priors.transform._inverse_spectrum", lambda *_: None)
    transform.right_inverse(IMAGE)
    assert saving * calls <= bank.calls
    # Zero padding makes the edges see the mean.
    expected = IMAGE - IMAGE.mean() if edges == "circular" else IMAGE
    torch.testing.assert_close(transform.adjoint(u, SHAPE), expected, rtol=0, atol=1e-10)
