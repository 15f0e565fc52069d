"""Real lesions in a simulated scan: how many the local test detects by size, beside healthy controls.

    python scripts/flair_lesions.py patient26_flair.nii.gz patient26_lesions.nii.gz

The volume is measured by simulated coils at four-fold undersampling, with a phase that their maps lack.
A control is a lesion's own outline, moved to a random place in healthy white matter.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import torch
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo

SIZES = (1, 10, 100, 500, np.inf)
"""The edges of the table's rows, in mm³."""


def read(flair: Path, lesions: Path) -> tuple[np.ndarray, list[np.ndarray], tuple[float, ...]]:
    """The image in units of the brain's median, a mask for each lesion, and the voxel's size."""
    volume: Any = nibabel.load(flair)
    drawn: Any = nibabel.load(lesions)
    image, (labels, count) = volume.get_fdata(), ndimage.label(drawn.get_fdata() > 0, np.ones((3, 3, 3)))
    masks = [labels == label for label in range(1, count + 1)]
    return image / np.median(image[image > 0]), masks, tuple(map(float, volume.header.get_zooms()))


def scanned(
    image: np.ndarray, voxel: tuple[float, ...], coils: int, snr: float, seed: int = 0
) -> buqo.Posterior:
    """The readout is along the second axis. ``snr`` is that of a fully sampled voxel of brain."""
    y, x, z = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in image.shape), indexing="ij")
    angles = 2 * torch.pi * (torch.arange(coils) + 0.5) / coils
    # A loop's field falls faster than a wire's, which tells aliased voxels apart.
    maps = torch.stack([(torch.complex(y, z) - 1.1 * torch.exp(1j * angle)) ** -2 for angle in angles])
    head = ndimage.maximum_filter(image > 0, 9)  # as estimated maps are, these are zero in the air
    maps *= torch.from_numpy(head) / maps.abs().square().sum(0).sqrt()
    rows, columns = (torch.arange(side) - side // 2 for side in image.shape[::2])
    centre = (rows.abs() < len(rows) / 20)[:, None] & (columns.abs() < len(columns) / 20)
    mask = centre | ((rows % 2 == 0)[:, None] & (columns % 2 == 0))
    physics = buqo.MultiCoilMRI(maps, mask=mask[:, None], complex_images=True, voxel_size=voxel)
    clean = physics.A(torch.from_numpy(image).float() * torch.exp(1j * (x + y * z)))
    sigma, generator = image.size**0.5 / snr, torch.Generator().manual_seed(seed)
    noise = torch.view_as_complex(torch.randn(*clean.shape, 2, generator=generator))
    return buqo.Posterior(physics, clean + sigma * noise, sigma)


def controls(image: np.ndarray, lesions: list[np.ndarray], seed: int = 0) -> Iterator[np.ndarray]:
    """Those that find room 3 voxels from any lesion, where the tissue is within 15 % of its usual level."""
    smooth, random = ndimage.uniform_filter(image, 3), np.random.default_rng(seed)
    usual = np.median(smooth[ndimage.minimum_filter(image > 0, 15)])
    healthy = (np.abs(smooth / usual - 1) < 0.15) & ~ndimage.maximum_filter(np.any(lesions, 0), 7)
    places = np.argwhere(ndimage.minimum_filter(healthy, 7))
    for lesion in lesions:
        offsets = np.argwhere(lesion) - np.argwhere(lesion).mean(0).round().astype(int)
        for place in random.choice(places, 500):
            voxels = tuple((place + offsets).clip(0, np.subtract(image.shape, 1)).T)
            if healthy[voxels].all():
                control = np.zeros_like(lesion)
                control[voxels] = True
                yield control
                break


def shares(masks: list[np.ndarray], results: list[buqo.LocalResult], voxel: tuple[float, ...]) -> list[str]:
    rows = np.digitize([mask.sum() * np.prod(voxel) for mask in masks], SIZES[1:])
    detected = np.array([each.outcome == "detected" for each in results], bool)
    return [f"{detected[rows == row].sum()} of {(rows == row).sum()}" for row in range(len(SIZES) - 1)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("flair", type=Path)
    parser.add_argument("lesions", type=Path)
    parser.add_argument("--coils", type=int, default=8)
    parser.add_argument("--snr", type=float, default=20, help="of a fully sampled voxel of brain")
    options = parser.parse_args(arguments)
    image, lesions, voxel = read(options.flair, options.lesions)
    posterior, healthy = scanned(image, voxel, options.coils, options.snr), list(controls(image, lesions))
    columns = [shares(masks, posterior.local_tests(masks), voxel) for masks in (lesions, healthy)]
    print("| Size, mm³ | Lesions detected | Controls detected |\n|---|---|---|")
    for least, most, *cells in zip(SIZES, SIZES[1:], *columns, strict=False):
        print(f"| {least} to {most} |" if most < np.inf else f"| Over {least} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
