"""The image toolkit, against SciPy."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from buqo_torch.image import filters, regions
from buqo_torch.image.filters import refined_phase, smooth_phase
from buqo_torch.image.peaks import curvatures, highest_first, local_maxima
from buqo_torch.image.regions import median_fill
from buqo_torch.image.scales import Grid, Lattice

SHAPES = [(150, 9), (3, 70), (7, 12, 67)]


def random(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("edges", ["mirror", "zero", "normalised"])
def test_a_blur_is_scipys_under_each_rule_at_the_edges(shape, edges):
    images, widths = random(2, *shape) + 1j * random(2, *shape)[::-1], (2.0, 1.0, 3.0)[: len(shape)]

    def scipys(values):
        mode = "reflect" if edges == "mirror" else "constant"
        return ndimage.gaussian_filter(values, (0, *widths), mode=mode, truncate=5)

    expected = scipys(images) / (scipys(np.ones(images.shape)) if edges == "normalised" else 1)
    assert filters.gaussian_blur(torch.tensor(images), widths, edges=edges).numpy() == pytest.approx(expected)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("reach", [1, 2, 5])
def test_the_box_filters_are_scipys(shape, reach):
    image, size, dims = random(*shape), 2 * reach + 1, len(shape)
    given = torch.tensor(image)
    assert filters.box_mean(given, reach, dims).numpy() == pytest.approx(ndimage.uniform_filter(image, size))
    assert (filters.maximum_filter(given, reach, dims).numpy() == ndimage.maximum_filter(image, size)).all()
    assert (filters.median_filter(given, 1, dims).numpy() == ndimage.median_filter(image, 3)).all()


def test_a_blur_that_was_first_used_in_inference_mode_has_a_gradient():
    with torch.inference_mode():
        filters.gaussian_blur(torch.ones(11, 13), 1.7)
    image = torch.ones(11, 13, requires_grad=True)
    filters.gaussian_blur(image, 1.7).sum().backward()
    assert float(image.grad.sum()) == pytest.approx(11 * 13, rel=1e-5)


def test_a_lattice_follows_the_voxels_size_and_knows_the_noise_at_the_edges():
    grid = Grid.of((20, 64, 61), (3.0, 0.75, 0.75))
    lattice, image = Lattice(grid, 4.0), random(*grid.shape)
    expected = np.subtract(*(ndimage.gaussian_filter(image, (w / 4, w, w), truncate=5) for w in (2, 4)))
    assert lattice.steps == (1, 2, 2)
    assert Lattice(grid, 2.0).contrast(torch.tensor(image))[10, 32, 30] == pytest.approx(expected[10, 32, 30])
    assert torch.allclose(
        lattice.blur(torch.tensor(image)), lattice.sample(grid.blur(torch.tensor(image), 4.0))
    )
    line = Lattice(Grid.of((40,)), 3.0)
    noise = line.blur(torch.eye(40).double()).norm(dim=0)
    assert line.edge_gain(noise).numpy() == pytest.approx((noise / noise.min()).numpy(), rel=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_depths_are_scipys(shape):
    mask, spacing = ndimage.gaussian_filter(random(*shape), 2) > 0, (1.0, 2.5, 1.3)[: len(shape)]
    expected = ndimage.distance_transform_edt(np.pad(mask, 1), spacing)[(slice(1, -1),) * len(shape)]
    assert regions.depths(torch.tensor(mask)[None], spacing)[0].numpy() == pytest.approx(expected, rel=1e-6)


def test_windows_take_regions_apart_and_put_them_back():
    grid, cpu = Grid.of((30, 40)), torch.device("cpu")
    masks = torch.stack([regions.ball(at, radius, grid, cpu) for at, radius in [((28, 39), 3), ((9, 11), 6)]])
    boxes = regions.bounding_boxes(masks)
    assert boxes == [ndimage.find_objects(mask.int().numpy())[0] for mask in masks]
    windows = regions.Windows(boxes, grid, cpu)
    batch = windows.take(masks, torch.arange(2))
    assert torch.equal(windows.gather(patches := windows.patches(batch)), batch)
    assert all(torch.equal(p.on(np.s_[0:30, 0:40]), mask) for p, mask in zip(patches, masks, strict=True))
    assert (regions.hearts(regions.depths(batch, (1, 1)), (1, 1)) + windows.corners)[1].tolist() == [9, 11]


@pytest.mark.parametrize("dims", [2, 3])
def test_a_fill_removes_a_spot_and_keeps_an_edge_beside_it(dims):
    grid, cpu = Grid.of((21,) * dims), torch.device("cpu")
    region, spot = (regions.ball((10,) * dims, radius, grid, cpu) for radius in (5, 3))
    step = (torch.arange(21) < 17).double().expand(grid.shape)
    assert torch.equal(median_fill((step + spot)[None], region[None], grid.spacing)[0], step)


def test_peaks_and_curvatures_of_a_quadratic():
    rows, columns = torch.tensor(np.indices((9, 9)) - 4.0)
    image = -(2 * rows**2 + rows * columns + columns**2)
    mean, difference = (float(each[4, 4]) for each in curvatures(image))
    assert [mean - difference, mean + difference] == pytest.approx(np.linalg.eigvalsh([[-4, -1], [-1, -2]]))
    image[0, 8] = 5
    assert highest_first(image, local_maxima(image)).tolist() == [[0, 8], [4, 4]]


def test_a_steep_phase_is_refined_at_an_edge_and_air_takes_the_fallback():
    phase = torch.exp(0.3j * torch.arange(48.0).double()).expand(48, 48)
    image = phase * (torch.arange(48) < 24)
    once, refined = smooth_phase(image, 4.0), refined_phase(image, (4.0, 2.0, 1.0))
    assert (refined - phase)[:, :24].abs().max() < (once - phase)[:, :24].abs().max() / 3
    assert smooth_phase(image, 1.0, fallback=-1e-3)[0, 47] == -1
