import numpy as np
import pytest

from buqo_torch.core.errors import InputError
from buqo_torch.physics.mri import MultiCoilMRI


def combined(measurements):
    """The real least-squares image of a fully sampled scan, and its χ² for each real measurement."""
    physics = MultiCoilMRI(measurements.coil_maps, k=measurements.k)
    gain = (np.abs(measurements.coil_maps) ** 2).sum(0) * measurements.k.shape[1]
    image = (physics.A_adjoint(measurements.y).numpy() / gain).clip(0)
    return image, np.mean(np.abs((physics.A(image).numpy() - measurements.y) / measurements.sigma) ** 2) / 2


def test_the_fully_sampled_brain_is_its_root_sum_of_squares(lab, shared):
    image, misfit = combined(lab.read(shared / "data/mri/full"))
    kspace = np.fromfile(shared / "data/mri/full.cfl", "<c8").reshape(8, 180, 230).swapaxes(1, 2)
    reference = np.linalg.norm(np.fft.fftshift(np.fft.ifft2(kspace, norm="ortho"), (1, 2)), axis=0)
    assert image.max() == pytest.approx(148.317, rel=0.02)
    assert np.linalg.norm((image - reference)[reference > 20]) < 0.03 * np.linalg.norm(reference)
    assert 0.8 < misfit < 1


@pytest.mark.slow
def test_the_field_map_has_two_echoes(lab, shared):
    first, second = (lab.read(shared / "data/mri/fieldMap_30_2.h5", contrast=echo) for echo in (0, 1))
    assert first.shape == (64, 64)
    assert np.linalg.norm(first.geometry.affine, axis=0)[:3] == pytest.approx([220 / 64, 220 / 64, 3])
    assert 0.98 < np.corrcoef(combined(first)[0].ravel(), combined(second)[0].ravel())[0, 1] < 1 - 1e-6


def test_files_that_cannot_be_imaged_as_they_are_say_why(lab, shared):
    for name, message in (("kMB1_top_SP69.cfl", "radial_360"), ("t1_coronal_slice.npy", r"data\.image")):
        with pytest.raises(InputError, match=message):
            lab.read(shared / "data/mri" / name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "shape", "samples"),
    [
        ("cartesian_ksp.npy", {}, (230, 180), 5148),
        ("grappa2_1rep.h5", {}, (256, 256), 142 * 256),
        ("kMB1_top_SP69.hdr", {"trajectory": "radial_360"}, (192, 192), pytest.approx(69 * 384, abs=69)),
    ],
)
def test_a_real_image_explains_the_undersampled_files(lab, shared, name, options, shape, samples):
    measurements = lab.read(shared / "data/mri" / name, **options)
    assert (measurements.shape, measurements.k.shape[1]) == (shape, samples)
    physics, weights = MultiCoilMRI(measurements.coil_maps, k=measurements.k), measurements.sigma**-2.0

    def gradient(image, y):
        return physics.A_adjoint(weights * (physics.A(image).numpy() - y)).numpy()

    vector = np.ones(shape)
    for _ in range(10):
        vector = gradient(vector / np.linalg.norm(vector), 0)
    image = ahead = np.zeros(shape)
    for step in range(100):
        image, last = (
            (ahead - gradient(ahead, measurements.y) / (1.2 * np.linalg.norm(vector))).clip(0),
            image,
        )
        ahead = image + step / (step + 3) * (image - last)
    assert 0.5 < np.mean(weights * np.abs(physics.A(image).numpy() - measurements.y) ** 2) / 2 < 1
