"""How many invented and erased lesions an audit catches on a real brain, and how often it objects in vain.

    python scripts/audit_brain.py full.cfl

The file is fully sampled, with BART's dimensions (1, rows, columns, coils). Columns are dropped from it, and
the noise and the coil maps come from what is left. The audit is given no mask.
"""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo
from buqo_torch.calibration.mri.kspace import middle, to_image, to_kspace
from buqo_torch.io.mri.storage import open_store
from buqo_torch.priors import L1, UndecimatedWavelet
from scripts.mri_sensitivity import CENTRAL_LINES, even_tissue, full_image, head_of

CONTRASTS = {2: (0.05, 0.1, 0.2), 4: (0.1, 0.2, 0.35)}
"""By acceleration."""


def undersampled(kspace: np.ndarray, acceleration: int, offset: int = 0) -> buqo.CalibratedMri:
    count = kspace.shape[2]
    kept = (np.arange(count) - count // 2) % acceleration == offset
    kept[middle(count, CENTRAL_LINES)] = True
    return buqo.calibrate_mri(kspace * kept)


def contradictions(scan: buqo.CalibratedMri, image: np.ndarray) -> list[tuple[int, ...]]:
    y, sigma = scan.y[None], scan.sigma / scan.phase_allowance
    (found,) = buqo.audit(scan.physics, y, sigma, image[None, None], [[]], variant="mri", solver="none")
    return [each.centre for each in found.added + found.erased]


def lesions(
    kspace: np.ndarray, image: np.ndarray, sites: list[np.ndarray], acceleration: int
) -> Iterator[str]:
    """Every other site has a lesion in the reconstruction alone, and the rest have one in the data alone."""
    invented, erased = sites[::2], sites[1::2]
    for contrast in CONTRASTS[acceleration]:
        data = to_kspace(to_image(kspace) * (1 + contrast * np.any(erased, 0)))
        places = contradictions(
            undersampled(data, acceleration), image * (1 + contrast * np.any(invented, 0))
        )
        caught = [
            f"{sum(any(site[place] for place in places) for site in kind)} of {len(kind)}"
            for kind in (invented, erased)
        ]
        elsewhere = sum(not np.any(sites, 0)[place] for place in places)
        yield f"| {acceleration} | {100 * contrast:.0f} % | {' | '.join(caught)} | {elsewhere} |"


def sharpest_map(scan: buqo.CalibratedMri) -> np.ndarray:
    prior = buqo.Prior(UndecimatedWavelet("haar", 1, decay=0.5, coarse=0.01), L1())
    return scan.posterior(prior=prior, likelihood="gaussian", regularization="fit").map().image.numpy()


def honest(kspace: np.ndarray, image: np.ndarray, acceleration: int) -> str:
    """The contradictions of the fully sampled image under each shift of the columns, and those of a MAP."""
    scans = [undersampled(kspace, acceleration, offset) for offset in range(acceleration)]
    counts = ", ".join(str(len(contradictions(scan, image))) for scan in scans)
    return f"| {acceleration} | {counts} | {len(contradictions(scans[0], sharpest_map(scans[0])))} |"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", type=Path)
    parser.add_argument("--lesions", type=int, default=6, help="of each kind, for each row")
    parser.add_argument("--accelerations", type=int, nargs="+", choices=CONTRASTS, default=list(CONTRASTS))
    options = parser.parse_args(arguments)
    with open_store(options.path) as store:
        kspace = np.moveaxis(store.read(store.find("k-space")).squeeze(), -1, 0)
    image = np.abs(full_image(kspace))
    sites = even_tissue(image, head_of(image), 2 * options.lesions)
    print("| R | Contrast | Invented, caught | Erased, caught | Elsewhere |\n|---|---|---|---|---|")
    for acceleration in options.accelerations:
        for row in lesions(kspace, image, sites, acceleration):
            print(row, flush=True)
    print("\n| R | Fully sampled image, by shift | Sharpest MAP |\n|---|---|---|")
    for acceleration in options.accelerations:
        print(honest(kspace, image, acceleration), flush=True)


if __name__ == "__main__":
    main()
