"""The error of the MAP at fourfold undersampling on real Cartesian scans, beside BART's if it is installed.

    python scripts/mri_errors.py ../shared/data/mri

Every fourth line and the central 24 are kept, along each axis in turn. The error is relative to the full
scan's root-sum-of-squares image, within the object.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
from scipy.io import loadmat

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo
from buqo_torch.calibration import CalibratedMri
from buqo_torch.calibration.mri.kspace import middle, to_image, to_kspace
from buqo_torch.priors import L1, UndecimatedWavelet
from scripts.mri_sensitivity import head_of, thinned


def scans(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """Fully sampled k-space, (coils, rows, columns)."""
    yield "full.cfl", np.fromfile(folder / "full.cfl", "<c8").reshape(8, 180, 230).swapaxes(1, 2)
    with h5py.File(folder / "fieldMap_30_2.h5") as file:
        records = file["dataset/data"][:]
    first = records[records["head"]["idx"]["contrast"] == 0]
    first = first[np.argsort(first["head"]["idx"]["kspace_encode_step_1"])]
    lines = np.stack([data.view("c8").reshape(20, 128) for data in first["data"]], 2)
    yield "fieldMap_30_2.h5", to_kspace(to_image(lines, (1,))[:, middle(128, 64)], (1,))
    yield "brain_alias_8ch.mat", np.moveaxis(loadmat(folder / "brain_alias_8ch.mat")["DATA"], 2, 0)
    yield "rawkneedata.mat", loadmat(folder / "rawkneedata.mat")["dat"][None]


def error(images: np.ndarray, kspace: np.ndarray) -> float:
    """Of the root sum of squares of one image for each set of maps."""
    reference = np.linalg.norm(to_image(kspace), axis=0)
    missed = np.linalg.norm(images.reshape(-1, *reference.shape), axis=0) - reference
    inside = head_of(reference)
    return float(np.linalg.norm(missed[inside]) / np.linalg.norm(reference[inside]))


def sharpest(scan: CalibratedMri) -> np.ndarray:
    prior = buqo.Prior(UndecimatedWavelet("haar", levels=1, decay=0.5, coarse=0.01), L1())
    return scan.posterior(prior=prior, likelihood="gaussian", regularization="fit").map().image.numpy()


def bart(kspace: np.ndarray, sets: int, weights: tuple[float, ...]) -> Iterator[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        coils, rows, columns = kspace.shape
        Path(folder, "k.hdr").write_text(f"# Dimensions\n{rows} {columns} 1 {coils}\n")
        kspace.swapaxes(1, 2).astype("<c8").tofile(Path(folder, "k.cfl"))
        subprocess.run(
            ["bart", "ecalib", f"-m{sets}", "k", "maps"], cwd=folder, check=True, capture_output=True
        )
        for weight in weights:
            command = ["bart", "pics", "-S", "-l1", f"-r{weight}", "-i60", "k", "maps", "image"]
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
            yield np.fromfile(Path(folder, "image.cfl"), "<c8").reshape(sets, columns, rows).swapaxes(1, 2)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--weights", type=float, nargs="*", default=[0.005], help="of pics")
    options = parser.parse_args(arguments)
    weights = tuple(options.weights) if shutil.which("bart") else ()
    print("| Scan | Dropped | Default | Sharpest |", *(f"BART {weight} |" for weight in weights))
    for name, full in scans(options.folder):
        for dropped, kspace in (("columns", full), ("rows", full.swapaxes(1, 2))):
            scan = buqo.calibrate_mri(kept := thinned(kspace, 4))
            images = [scan.posterior().map().image.numpy(), sharpest(scan)]
            images += bart(kept, 2 if scan.physics.coil_maps.ndim == 4 else 1, weights) if weights else []
            print(f"| {name} | {dropped} |", *(f"{error(each, kspace):.2%} |" for each in images), flush=True)


if __name__ == "__main__":
    main()
