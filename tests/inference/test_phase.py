"""The paper's test in an audit of images with a phase."""

import numpy as np
import pytest
import torch

import buqo_torch as buqo
from buqo_torch.inference.phase import InPhase
from buqo_torch.physics.observation import Observation
from buqo_torch.simulate import coil_maps

SHAPE, SIGMA = (24, 24), 0.2
ROWS, COLUMNS = (torch.tensor(each, dtype=torch.float64) for each in np.indices(SHAPE))
DISTANCE = torch.hypot(ROWS - 11, COLUMNS - 12)
BODY, SPOT = 0.5 * (DISTANCE < 10), (-(DISTANCE**2) / 4).exp()
SMOOTH = torch.exp(1j * (ROWS / 6 + ((COLUMNS - 12) / 12) ** 2))
LINES = (COLUMNS % 2 == 0) | ((COLUMNS - 12).abs() < 3)
QUICK = buqo.make_solver("certified", tolerance=1, max_iterations=500)


def coils(count=4):
    return buqo.MultiCoilMRI(coil_maps(SHAPE, count), mask=LINES, complex_images=True)


def scan(physics, image):
    clean = physics.A(image)
    noise = torch.randn(clean.shape, dtype=clean.dtype, generator=torch.Generator().manual_seed(0))
    return clean + SIGMA * (2**0.5 if clean.is_complex() else 1) * noise


def audited(truth, shown, physics=None, **model):
    physics = physics or coils()
    y = scan(physics, truth[None, None])
    return buqo.audit(
        physics, y, SIGMA, shown[None, None], DISTANCE <= 4, variant="mri", solver=QUICK, **model
    )[0]


def test_a_folded_phase_is_the_same_as_one_in_the_coil_maps():
    physics, image = coils(), BODY + SPOT
    y = scan(physics, image * SMOOTH)
    folded = InPhase(Observation(physics, y, SIGMA).complexified(), SMOOTH)
    direct = Observation(buqo.MultiCoilMRI(physics.coil_maps * SMOOTH, mask=LINES), y, SIGMA)
    torch.testing.assert_close(folded.evaluate(image), direct.evaluate(image))
    torch.testing.assert_close(folded.gram(torch.float64, 0.1)(image), direct.gram(torch.float64, 0.1)(image))
    torch.testing.assert_close(folded.noise_backprojection(1), direct.noise_backprojection(1))


@pytest.mark.parametrize(("real", "outcome"), [(0.5, "confirmed"), (0, "not_confirmed")])
@pytest.mark.parametrize("phase", [SMOOTH, 1], ids=["complex", "magnitude"])
def test_a_lesion_is_tested_under_a_smooth_phase(real, outcome, phase):
    item = audited((BODY + real * SPOT) * SMOOTH, (BODY + 0.5 * SPOT) * phase)
    assert item.outcomes == (outcome,)
    assert any("has a phase" in warning for warning in item.warnings)
    assert (item.map_image - BODY - real * SPOT).norm() < 0.1 * BODY.norm()


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("turn", [1.5, 3.0])
def test_a_spot_of_phase_is_not_confirmed_as_a_dark_lesion(turn, count):
    truth = BODY * torch.exp(1j * turn * SPOT)
    item = audited(truth, truth.real, coils(count))
    assert item.outcomes[0] in ("undecided", "not_confirmed")
    assert item.agreements != ("supported",)


def test_a_phase_that_cannot_be_folded_in_blames_nobody():
    rough = torch.exp(1j * torch.randn(SHAPE, generator=torch.Generator().manual_seed(1)))
    for model in ({}, {"check_noise": False}):
        item = audited((BODY + 0.2 * SPOT) * rough, BODY + 0.2 * SPOT, **model)
        assert item.outcomes == ("undecided",)


def test_a_real_image_is_tested_as_it_is():
    physics, image = coils(), BODY + 0.5 * SPOT
    item = audited(image, image + 0j)
    assert item.outcomes == ("confirmed",)
    assert torch.equal(item.map_image, buqo.Posterior(physics, scan(physics, image), SIGMA).map().image)


class TwoChannels:
    """As fastMRI's and deepinv's operators are, but of neither's class."""

    physics = coils()

    def A(self, x):
        return torch.view_as_real(self.physics.A(torch.complex(x[:, :1], x[:, 1:])))

    def A_adjoint(self, y):
        image = self.physics.A_adjoint(torch.view_as_complex(y.contiguous()))
        return torch.cat([image.real, image.imag], 1)


@pytest.mark.parametrize("whole", [True, False])
def test_any_two_channel_physics_gets_its_phase(whole):
    image = ((BODY + 0.5 * SPOT) * SMOOTH)[None, None]
    pair, physics = torch.cat([image.real, image.imag], 1), TwoChannels()
    shown = pair if whole else image.abs()
    (item,) = buqo.audit(
        physics, scan(physics, pair), SIGMA, shown, DISTANCE <= 4, variant="mri", solver=QUICK
    )
    assert (item.outcomes, item.agreements) == (("confirmed",), ("supported",))
