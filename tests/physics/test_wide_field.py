"""The w-term against the dense sum. The laws of every physics cover it too, as the kind "w_term"."""

import numpy as np
import pytest
import torch
from physics.cases import dft, error, normal, w_term

from buqo_torch.core.errors import InputError
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry

RANDOM, SHAPE, CELL = np.random.default_rng(0), (20, 17), 0.02
K, W, Y = RANDOM.uniform(-np.pi, np.pi, (2, 300)), RANDOM.uniform(-1, 1, 300), normal(RANDOM, 300)
W[:3] = 0, 1, -1


def w_for(phase):
    """So that the term reaches this many radians at the corner."""
    return W * phase / (2 * np.pi * (1 - np.sqrt(1 - CELL**2 * (10**2 + 8**2))))


@pytest.mark.parametrize("phase", [0, 1e-12, 0.01, 1, 10, 100])
def test_the_worst_pixels_match_the_dense_sum(phase):
    physics = RadioInterferometry(K, SHAPE, w=w_for(phase), cell_size=CELL)
    matrix = dft(K, SHAPE) * w_term(w_for(phase), SHAPE, (CELL, CELL))
    pixels = [0, 10 * 17 + 8, 17]  # a corner and the centre are farthest apart in n
    images = torch.eye(340, dtype=torch.float64)[pixels].view(3, 1, *SHAPE)
    assert abs(physics.A(images)[:, 0].numpy() - matrix.T[pixels]).max() < 3e-9
    assert error(physics.A_adjoint(Y), (Y @ matrix.conj()).real) < 1e-9
    expected = (matrix.conj().T @ matrix).real[pixels].reshape(images.shape)
    for dtype, accuracy in ((torch.float64, 2e-9), (torch.float32, 2e-6)):
        assert abs(physics.A_adjoint_A(images.to(dtype)).numpy() - expected).max() < accuracy * len(Y)


def test_shards_with_one_w_max_add_up():
    w = w_for(8)

    def shard(part, **options):
        return Observation(
            RadioInterferometry(K[:, part], SHAPE, w=w[part], cell_size=CELL, **options), Y[part], 2.0
        )

    near = abs(W) < 0.3
    first, second = (shard(part, w_max=abs(w).max()) for part in (near, ~near))
    first.kernel_gram().kernel.add_(second.kernel_gram().kernel)
    x = torch.tensor(RANDOM.normal(size=SHAPE))
    assert error(first.gram(torch.float64)(x), shard(slice(None)).gram(torch.float64)(x)) < 1e-12


def test_the_fingerprint_and_the_state_follow_w_and_the_beam():
    changes = [{}, {"w": W}, {"w": -W}, {"w": W, "cell_size": 0.01}, {"primary_beam": np.full(SHAPE, 2)}]
    physics = [RadioInterferometry(K, SHAPE, **{"cell_size": CELL, **change}) for change in changes]
    assert len({Observation(each, Y, 1).fingerprint() for each in physics}) == len(changes)
    other = RadioInterferometry(K / 2, SHAPE, w=w_for(5), cell_size=CELL)
    physics[1].load_state_dict(other.state_dict())
    assert torch.equal(physics[1].A_adjoint(Y), other.A_adjoint(Y))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cell_size": None}, "give cell_size"),
        ({"cell_size": (0.01, -0.01)}, "give cell_size"),
        ({"cell_size": 2.5}, "horizon"),
        ({"w": W[1:]}, "300 visibilities"),
        ({"w": W * np.nan}, "NaN"),
        ({"w": W * 1j}, "must be real"),
        ({"w": W * 1e12}, "planes of w"),
        ({"w_max": 0.5}, "reaches 1"),
        ({"primary_beam": np.ones((17, 20))}, "regrid"),
        ({"primary_beam": -np.ones(SHAPE)}, "never negative"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        RadioInterferometry(K, SHAPE, **{"w": W, "cell_size": CELL, **options})
