import numpy as np
import pytest
import torch
from astropy.io import fits

from buqo_torch.core.errors import InputError
from buqo_torch.inference.detection import detect
from buqo_torch.sets.inpainting import layered_inpainting
from buqo_torch.simulate import CLEAR_LESION, FAINT_LESION, brain_phantom, supernova_remnant

# On extended emission, at the image's edge, wide, and three decades below the peak.
SOURCES = [
    (30, 20, 1.0, 1.0),
    (64, 100, 1.5, 0.1),
    (0, 60, 1.5, 0.03),
    (85, 25, 4.0, 0.01),
    (20, 140, 1.2, 1e-3),
]


def blob(shape, row, column, width, peak):
    rows, columns = np.indices(shape)
    return peak * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * width**2))


def sky():
    image = sum(blob((110, 160), *source) for source in [*SOURCES, (70, 95, 14, 0.02)])
    return torch.tensor(image + np.random.default_rng(0).normal(0, 2e-5, image.shape))


def holding(masks, row, column):
    return [mask for mask in masks if mask[row, column]]


def test_finds_each_source_once_and_brightest_first():
    masks = detect(sky())
    found = [[bool(mask[row, column]) for row, column, *_ in SOURCES] for mask in masks]
    np.testing.assert_array_equal(found, np.eye(len(SOURCES)))
    assert torch.equal(torch.stack(detect(sky(), max_sources=2)), torch.stack(masks[:2]))


def test_inpainting_the_mask_removes_the_source():
    image = sky()
    for mask, source in zip(detect(image), SOURCES, strict=True):
        inpainting = layered_inpainting(mask)
        fill = inpainting.matrix @ image.flatten()[inpainting.sources]
        without = image - torch.tensor(blob(image.shape, *source))
        assert (fill - without[mask]).abs().max() < 0.1 * source[-1]


@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_scale_and_precision_do_not_matter(scale):
    assert torch.equal(torch.stack(detect((sky() * scale).float())), torch.stack(detect(sky())))


@pytest.mark.parametrize("side", [1, 5])
def test_finds_a_lone_sharp_source(side):
    image = np.zeros((64, 64))
    image[30 : 30 + side, 20 : 20 + side] = 1
    (mask,) = detect(image)
    assert mask.numpy()[image > 0].all()


def test_noise_edges_filaments_and_blank_images_hold_no_source():
    rows, columns = np.indices((96, 96))
    rim = np.exp(-((np.hypot(rows - 48, columns - 48) - 38) ** 2) / 8)
    noise = np.random.default_rng(1).normal(size=rim.shape)
    for image in (noise, 10 + noise, rim, rows > 40, 0 * rim, np.ones((2, 3))):
        assert detect(image) == []


def test_finds_bright_and_dark_lesions_and_not_the_skull():
    image = brain_phantom() - blob((256, 256), 170, 90, 2.5, 0.25)
    image += np.random.default_rng(2).normal(0, 0.01, image.shape)
    masks = detect(image)
    for centre in (CLEAR_LESION[:2], FAINT_LESION[:2], (170, 90)):
        (mask,) = holding(masks, *centre)
        assert mask.sum() < 400
    assert masks[0][CLEAR_LESION[:2]] and masks[1][170, 90]
    scalp = (image > 0.9) & (blob(image.shape, *CLEAR_LESION[:2], 5, 1) < 0.1)
    assert torch.stack(masks).any(0).numpy()[scalp].mean() < 0.05
    assert not holding(detect(image, dark=False), 170, 90)


@pytest.mark.parametrize("shape", [(32, 32), (40, 52), (64, 64)])
def test_a_small_body_does_not_hide_its_lesions(shape):
    rows, columns = np.indices(shape)
    height, width = shape
    body = np.hypot(rows / height - 0.5, columns / width - 0.5) < 0.45
    centres = [(height * 3 // 8, width // 3), (height * 5 // 8, width * 5 // 8)]
    image = 0.6 * body + blob(shape, *centres[0], 1.4, 0.35) - blob(shape, *centres[1], 1.4, 0.45)
    masks = detect(image + np.random.default_rng(3).normal(0, 0.01, shape))
    for centre in centres:
        (mask,) = holding(masks, *centre)
        assert mask.sum() < 150
    assert not [mask for mask in masks if mask[height // 2, -1] or mask[height // 2, 0]]


@pytest.mark.parametrize("width", [2, 4, 7])
def test_finds_a_wide_source_in_a_small_image(width):
    (mask,) = detect(blob((48, 48), 22, 25, width, 1))
    assert mask[22, 25]


def test_finds_a_lesion_at_the_edge_of_a_patch_of_tissue():
    (mask,) = detect(0.5 + blob((32, 32), 1, 16, 1.4, 0.5))
    assert mask[1, 16]


def test_takes_the_layouts_of_a_network():
    expected = torch.stack(detect(sky()))
    for image in (sky()[None, None].float().requires_grad_(), torch.stack([sky(), 0 * sky(), sky()])):
        assert torch.equal(torch.stack(detect(image)), expected)


def test_finds_the_compact_structures_of_the_built_in_sky():
    masks = detect(supernova_remnant())
    for centre in [(154, 250), (89, 14), (141, 121)]:
        assert len(holding(masks, *centre)) == 1


def test_finds_sources_in_real_images(shared):
    masks = detect(fits.getdata(shared / "data/sky/W28_256.fits").squeeze())
    assert masks[0][179, 187]
    assert holding(masks, 154, 251) and holding(masks, 90, 15)
    brain = np.load(shared / "data/mri/t1_coronal_slice.npy")
    assert holding(detect(brain + blob(brain.shape, 90, 100, 2.5, 0.3)), 90, 100)


@pytest.mark.parametrize(
    ("image", "count", "message"),
    [
        (torch.ones(2, 1, 8, 8), 5, "one item of a batch"),
        (torch.ones(8, 8, 3), 5, "one real"),
        (torch.ones(8, 8, dtype=torch.complex64), 5, "one real"),
        (torch.full((8, 8), torch.nan), 5, "NaN"),
        (torch.ones(8, 8), 0, "max_sources"),
    ],
)
def test_bad_input_is_refused(image, count, message):
    with pytest.raises(InputError, match=message):
        detect(image, max_sources=count)
