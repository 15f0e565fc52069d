import numpy as np
import pytest
import torch

from buqo_torch.core.errors import InputError
from buqo_torch.sets.inpainting import Inpainting, layered_inpainting


def fill_by_loop(image, mask):
    rows, columns = np.indices(mask.shape)
    fills = []
    for width in (3, 7, 11):
        values, known = np.where(mask, 0, image), ~mask
        while not known.all():
            before = known.copy()
            for row, column in np.argwhere(~before):
                down, across = abs(rows - row), abs(columns - column)
                if before[down + across == 1].any():
                    window = before & (np.maximum(down, across) <= width // 2)
                    weights = np.exp(-(down**2 + across**2)[window] / (2 * (0.5 * width**0.5) ** 2))
                    values[row, column] = np.average(values[window], weights=weights)
                    known[row, column] = True
        fills.append(values[mask])
    return np.mean(fills, axis=0)


def disks(shape, *circles):
    rows, columns = np.indices(shape)
    return np.any([np.hypot(rows - row, columns - column) <= radius for row, column, radius in circles], 0)


MASKS = {
    "pixel": disks((20, 20), (9, 9, 0)),
    "deep": disks((45, 50), (22, 24, 17)),
    "corner": disks((30, 25), (0, 24, 14)),
    "components": disks((30, 60), (8, 8, 4), (12, 17, 3), (28, 50, 5)),
    "all_but_a_spot": ~disks((18, 18), (3, 4, 1)),
    "speckle": np.random.default_rng(0).random((20, 24)) < 0.8,
}


@pytest.mark.parametrize("name", MASKS)
def test_matches_a_plain_loop(name):
    mask = MASKS[name]
    image = np.random.default_rng(1).random(mask.shape)
    inpainting = layered_inpainting(torch.tensor(mask))
    inpainting.check(torch.tensor(mask))
    assert inpainting.matrix.layout == torch.strided
    fill = inpainting.matrix @ torch.tensor(image).flatten()[inpainting.sources]
    np.testing.assert_allclose(fill, fill_by_loop(image, mask), rtol=0, atol=1e-9)


def test_many_components_give_a_sparse_matrix_that_fills_each_alone():
    tile = disks((24, 24), (12, 12, 4))
    image = np.random.default_rng(2).random(tile.shape)
    mask = torch.tensor(np.tile(tile, (60, 1)))
    inpainting = layered_inpainting(mask)
    inpainting.check(mask)
    assert inpainting.matrix.is_sparse
    fill = inpainting.matrix @ torch.tensor(np.tile(image, (60, 1))).flatten()[inpainting.sources]
    np.testing.assert_allclose(fill, np.tile(fill_by_loop(image, tile), 60), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_twenty_thousand_pixels_keep_a_constant():
    matrix = layered_inpainting(torch.tensor(disks((200, 200), (100, 100, 80)))).matrix
    assert matrix.is_sparse
    np.testing.assert_allclose(matrix @ torch.ones(matrix.shape[1], dtype=torch.float64), 1, rtol=1e-12)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.zeros((4, 4), bool), "some pixels inside"),
        (np.ones((4, 4), bool), "some outside"),
        (np.eye(4), "boolean"),
        (disks((600, 600), (300, 300, 280)), "too many"),
    ],
)
def test_bad_masks_are_refused(mask, message):
    with pytest.raises(InputError, match=message):
        layered_inpainting(torch.tensor(mask))


WEIGHTS = torch.full((3, 2), 0.5, dtype=torch.float64)


@pytest.mark.parametrize(
    ("sources", "matrix", "message"),
    [
        ([1.0, 2.0], WEIGHTS, "torch.long"),
        ([1, 2], WEIGHTS.float(), "float64"),
        ([1, 2], WEIGHTS.T, "a row for each pixel"),
        ([1, 9], WEIGHTS, "from 0 to 8"),
        ([-2, 1], WEIGHTS, "from 0 to 8"),
        ([1, 1], WEIGHTS, "twice"),
        ([1, 4], WEIGHTS, "inside the mask"),
        ([1, 2], WEIGHTS / 0, "NaN or infinite"),
        ([1, 2], (WEIGHTS / 0).to_sparse(), "NaN or infinite"),
    ],
)
def test_a_users_inpainting_is_checked(sources, matrix, message):
    mask = torch.eye(3, dtype=torch.bool)
    Inpainting(torch.tensor([1, 2]), WEIGHTS).check(mask)
    with pytest.raises(InputError, match=message):
        Inpainting(torch.tensor(sources), matrix).check(mask)
