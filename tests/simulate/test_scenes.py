import numpy as np
import pytest

from buqo_torch.core.errors import InputError
from buqo_torch.simulate import CLEAR_LESION, FAINT_LESION, brain_phantom, coil_maps, supernova_remnant


@pytest.mark.parametrize("scene", [supernova_remnant, brain_phantom])
def test_scenes_are_fixed_with_peak_one_at_any_shape(scene):
    for shape in [(256, 256), (33, 48)]:
        image = scene(shape)
        assert (image.shape, image.dtype, image.max()) == (shape, np.float64, 1)
        assert image.min() >= 0
        np.testing.assert_array_equal(image, scene(shape))
    binned = scene((512, 512)).reshape(256, 2, 256, 2).mean(axis=(1, 3))
    assert np.corrcoef(binned.ravel(), scene().ravel())[0, 1] > 0.99


@pytest.mark.parametrize(
    ("box", "threshold", "peaks"),
    [
        (np.s_[26:57, 137:178], 10**-3.2, (1.5e-3, 3e-3)),
        (np.s_[149:159, 246:256], 10**-3.5, (0.6, 0.8)),
        (np.s_[81:97, 9:20], 1e-3, (0.015, 0.04)),
    ],
)
def test_the_sky_has_the_papers_sources_in_their_boxes(box, threshold, peaks):
    patch = supernova_remnant()[box]
    assert peaks[0] < patch.max() < peaks[1]
    rim = np.concatenate([patch[0], patch[-1], patch[:, 0], patch[:, -1]])
    assert np.median(rim) < threshold


def test_the_sky_spans_four_decades():
    sky = supernova_remnant()
    assert 5e-5 < np.median(sky) < 2e-4
    assert 200 < sky.sum() < 300


@pytest.mark.parametrize("lesion", [CLEAR_LESION, FAINT_LESION])
def test_lesions_are_as_exported_and_lie_in_uniform_tissue(lesion):
    image = brain_phantom()
    rows, columns = np.indices(image.shape)
    distance = np.hypot(rows - lesion.row, columns - lesion.column)
    ring = image[(distance > lesion.radius + 3) & (distance < lesion.radius + 8)]
    assert np.ptp(ring) < 0.005
    assert image[lesion.row, lesion.column] - ring.mean() == pytest.approx(lesion.contrast, rel=0.01)
    assert image[distance == lesion.radius] - ring.mean() == pytest.approx(lesion.contrast / 2, rel=0.01)


@pytest.mark.parametrize("coils", [1, 4, 7])
def test_coil_maps_are_smooth_complex_distinct_and_normalised(coils):
    maps = coil_maps((63, 80), coils)
    np.testing.assert_allclose((np.abs(maps) ** 2).sum(axis=0), np.ones((63, 80)))
    assert all(np.ptp(np.angle(each)) > 0.5 for each in maps)
    assert np.abs(np.diff(maps[:, 8:-8, 8:-8], axis=1)).max() < 0.06
    assert np.linalg.matrix_rank(maps.reshape(coils, -1)) == coils


def test_coils_inside_the_image_are_refused():
    with pytest.raises(InputError, match="distance"):
        coil_maps((8, 8), 4, distance=1.0)
