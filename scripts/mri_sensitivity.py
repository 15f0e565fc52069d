"""What the local test detects on a real brain scan, and whether its intervals hold there.

    python scripts/mri_sensitivity.py full.cfl

The file is fully sampled, with BART's dimensions (1, rows, columns, coils). Columns are dropped from it.
"""

import argparse
import math
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo
from buqo_torch.calibration import calibrate_mri
from buqo_torch.calibration.mri.kspace import middle, to_image, to_kspace
from buqo_torch.io.mri.storage import open_store

RADIUS, CENTRAL_LINES = 4, 24
CONTRASTS = {2: (0.05, 0.1), 4: (0.2, 0.35)}
"""By acceleration."""


def thinned(kspace: np.ndarray, acceleration: int) -> np.ndarray:
    count = kspace.shape[2]
    kept = (np.arange(count) - count // 2) % acceleration == 0
    kept[middle(count, CENTRAL_LINES)] = True
    return kspace * kept


def undersampled(kspace: np.ndarray, acceleration: int) -> buqo.Posterior:
    """Noise, maps and phase all come from what is left."""
    return calibrate_mri(thinned(kspace, acceleration)).posterior()


def full_image(kspace: np.ndarray) -> np.ndarray:
    """The complex least-squares image of all the data, under their own coil maps."""
    scan = calibrate_mri(kspace)
    gain = scan.physics.coil_maps.abs().square().sum(0) * scan.y.shape[1]
    physics = buqo.MultiCoilMRI(scan.physics.coil_maps, k=scan.physics.k, complex_images=True)
    # The maps carry the image's phase. What smoothing takes from them goes back into the image.
    maps = physics.coil_maps.numpy()
    phase = np.angle((maps * ndimage.gaussian_filter(maps, (0, 6, 6)).conj()).sum(0))
    return (physics.A_adjoint(scan.y) / gain).numpy() * np.exp(1j * phase)


def head_of(image: np.ndarray) -> np.ndarray:
    return ndimage.binary_fill_holes(np.abs(image) > 0.1 * np.abs(image).max())


def discs(cost: np.ndarray, count: int, apart: float) -> list[np.ndarray]:
    """Discs about the places of least finite cost that lie ``apart``."""
    found: list[np.ndarray] = []
    rows, columns = np.indices(cost.shape)
    while len(found) < count and np.isfinite(cost).any():
        row, column = np.unravel_index(cost.argmin(), cost.shape)
        distance = np.hypot(rows - row, columns - column)
        found.append(distance <= RADIUS)
        cost = np.where(distance < apart, np.inf, cost)
    return found


def even_tissue(image: np.ndarray, head: np.ndarray, count: int) -> list[np.ndarray]:
    """Discs where the anatomy has the least contrast of its own."""
    near, wide = (ndimage.gaussian_filter(np.abs(image), width * RADIUS) for width in (0.6, 1.2))
    contrast = ndimage.maximum_filter(np.abs(near - wide), 2 * RADIUS - 1)
    return discs(np.where(head, contrast / wide, np.inf), count, 6 * RADIUS)


def detections(kspace: np.ndarray, sites: list[np.ndarray], acceleration: int, contrast: float) -> str:
    planted = to_kspace(to_image(kspace) * (1 + contrast * np.any(sites, 0)))
    results = undersampled(planted, acceleration).local_tests(sites)
    found = sum(each.outcome == "detected" for each in results)
    heights = sorted(np.nan_to_num(each.significance) for each in results)
    return (
        f"| {acceleration} | {100 * contrast:.0f} % | {found} of {len(sites)} | "
        f"{heights[0]:.1f} to {heights[-1]:.1f} | {max(each.threshold for each in results):.1f} |"
    )


def coverage(kspace: np.ndarray, image: np.ndarray, head: np.ndarray, acceleration: int, count: int) -> str:
    posterior = undersampled(kspace, acceleration)
    found = posterior.significance_map(image=image)
    assert found.disagreement is not None
    errors = np.abs(found.disagreement.numpy())
    # The proved tests go where the map disagrees most.
    worst = discs(np.where(head, -errors.max(0), np.inf), count, 4 * RADIUS)
    results = posterior.local_tests(worst, variant="mri", image=image)
    bounded = [each for each in results if math.isfinite(each.contrast.upper)]
    return (
        f"| {acceleration} | {100 * np.mean(errors[:, head] > 2.58):.1f} % | "
        f"{100 * np.mean(errors[:, head] > found.threshold):.2f} % | "
        f"{sum(not each.contradicted for each in bounded)} of {len(bounded)} |"
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", type=Path)
    parser.add_argument("--regions", type=int, default=5, help="for each row of the tables")
    options = parser.parse_args(arguments)
    with open_store(options.path) as store:
        kspace = np.moveaxis(store.read(store.find("k-space")).squeeze(), -1, 0)
    image = full_image(kspace)
    head = head_of(image)
    sites = even_tissue(image, head, options.regions)
    print("| R | Contrast | Detected | Significance | Threshold |\n|---|---|---|---|---|")
    for acceleration, contrasts in CONTRASTS.items():
        for contrast in (0, *contrasts):
            print(detections(kspace, sites, acceleration, contrast), flush=True)
    print("\n| R | Beyond 2.58σ | Beyond the threshold | Intervals that hold |\n|---|---|---|---|")
    for acceleration in CONTRASTS:
        print(coverage(kspace, image, head, acceleration, options.regions), flush=True)


if __name__ == "__main__":
    main()
