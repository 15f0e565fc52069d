import numpy as np
import pytest
import torch

from buqo_torch.image.filters import dilate


@pytest.mark.parametrize("radius", [0, 1, 1.5, 3, 5, 7, 100])
def test_dilation_is_a_union_of_disks(radius):
    pixels = np.random.default_rng(0).random((2, 23, 40)) < 0.005
    pixels[0, 0, -1] = True
    rows, columns = np.indices(pixels.shape[1:])
    expected = np.zeros_like(pixels)
    for image, row, column in np.argwhere(pixels):
        expected[image] |= (rows - row) ** 2 + (columns - column) ** 2 <= radius**2
    mask = torch.tensor(pixels)
    np.testing.assert_array_equal(dilate(mask, radius), expected)
    np.testing.assert_array_equal(dilate(mask.mT, radius).mT, expected)
    np.testing.assert_array_equal(mask, pixels)


def test_reference_masks_are_unions_of_the_same_disk(shared):
    for name in ("struct1", "struct3"):
        mask = torch.from_numpy(np.load(shared / "reference" / f"w28_dense.{name}.mask.npy")).bool()
        assert torch.equal(dilate(~dilate(~mask, 3), 3), mask)


@pytest.mark.parametrize("radius", [1, 2.5, 3])
def test_a_voxel_grows_into_a_ball(radius):
    squares = torch.tensor(((np.indices((9, 9, 9)) - 4) ** 2).sum(0))
    assert torch.equal(dilate(squares == 0, radius, dims=3), squares <= radius**2)
