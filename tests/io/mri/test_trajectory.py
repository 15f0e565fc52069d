import numpy as np
import pytest
from scipy.io import savemat

from buqo_torch.core.errors import InputError


@pytest.mark.parametrize(
    ("scheme", "degrees", "delay"),
    [
        ("radial_360", 360 / 41, 0.7),
        ("radial_180", 180 / 41, 0.5),
        ("radial_golden", 111.246118, 0.0),
        ("radial_golden_360", 137.507764, -0.3),
    ],
)
def test_named_schemes_find_the_echo(lab, scheme, degrees, delay):
    cycles = lab.spokes(degrees, delay=delay)
    image, values = lab.along(cycles)
    measurements = lab.read(lab.cfl(values.T[:, :, None]), trajectory=scheme)
    assert lab.explains(measurements, image)


def test_radial_data_are_not_taken_for_cartesian(lab):
    values = lab.along(lab.spokes(360 / 41))[1]
    with pytest.raises(InputError, match=r"radial or spiral.*data\.trajectory"):
        lab.read(lab.cfl(values.T[:, :, None]))


def test_a_bart_trajectory(lab):
    cycles = lab.spokes(111.246)
    image, values = lab.along(cycles)
    trajectory = lab.cfl(np.concatenate([cycles, 0 * cycles[:1]]).transpose(0, 2, 1), "traj")
    measurements = lab.read(lab.cfl(values.T[None]), trajectory=trajectory.with_suffix(""))
    assert lab.explains(measurements, image)
    assert np.median(measurements.sigma) > 32 * lab.sigma


@pytest.mark.parametrize("unit", [1, 1 / 32, 2 * np.pi / 32])
def test_units_follow_from_the_reach(lab, unit):
    cycles = lab.spokes(111.246)
    image, values = lab.along(cycles)
    options = {"trajectory": lab.npy(unit * np.moveaxis(cycles, 0, -1), "k.npy")}
    if unit != 1:
        with pytest.raises(InputError, match=r"data\.shape"):
            lab.read(lab.npy(values), **options)
        options["shape"] = (32, 32)
    assert lab.explains(lab.read(lab.npy(values), **options), image)


def test_a_complex_spiral_beside_the_data(lab):
    time = np.linspace(0, 1, 400)
    spiral = 15.9 * time[:, None] * np.exp(2j * np.pi * (4 * time[:, None] + np.arange(6) / 6))
    image, values = lab.along(np.stack([spiral.real, spiral.imag]))
    savemat(lab.folder / "spiral.mat", {"kdata": np.moveaxis(values, 0, -1), "k": spiral / 32})
    assert lab.explains(lab.read(lab.folder / "spiral.mat", shape=(32, 32)), image)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda cycles: cycles / 12, r"data\.trajectory_units"),
        (lambda cycles: cycles[:, 1:], "do not pair up"),
        (lambda cycles: np.stack([*cycles, cycles[0, ::-1]]), "spans 3 dimensions"),
        (lambda cycles: cycles * np.nan, "NaN"),
        (lambda cycles: cycles * 1e4, "limits"),
    ],
)
def test_unusable_trajectories(lab, change, message):
    cycles = lab.spokes(111.246)
    with pytest.raises(InputError, match=message):
        lab.read(lab.npy(lab.noise((4, 41, 64))), trajectory=lab.npy(change(cycles), "k.npy"))
