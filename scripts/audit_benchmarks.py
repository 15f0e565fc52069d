"""The audit's level and power on the benchmarks that papers use, on real slices. It needs deepinv.

    python scripts/audit_benchmarks.py slices.npz

Colour images are three copies of a slice, each with its own gain.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import deepinv
import torch
from torch import Tensor

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo
from buqo_torch.image.scales import Grid
from buqo_torch.inference.audit.agreement import judged_peaks
from buqo_torch.inference.audit.batches import scans_of
from buqo_torch.inference.audit.peaks import contrasts
from buqo_torch.inference.audit.residual import misfits
from buqo_torch.physics.noise import simulated
from buqo_torch.simulate import coil_maps
from examples.audit_table import SIGMA, Unrolled, psnr, read_slices, scan, single_coil_mri, trained

NAMES = ("mri", "inpainting", "demosaicing", "sr4", "ct", "blur", "sr2", "coils")


def physics_of(name: str, side: int) -> Any:
    library, shape = deepinv.physics, (1, side, side)
    line = torch.exp(-(torch.arange(-4.0, 5) ** 2) / 4.5)
    return {
        "mri": lambda: single_coil_mri(side),
        "inpainting": lambda: library.Inpainting(shape, mask=0.5),
        "demosaicing": lambda: library.Demosaicing((3, side, side)),
        "sr4": lambda: library.Downsampling(shape, "bicubic", 4),
        "sr2": lambda: library.Downsampling(shape, "bicubic", 2),
        "ct": lambda: library.Tomography(20, side, normalize=True),
        "blur": lambda: library.BlurFFT(shape, torch.outer(line, line)[None, None] / line.sum() ** 2),
        "coils": lambda: buqo.MultiCoilMRI(coil_maps((side, side), 4) / side, k=single_coil_mri(side).k),
    }[name]()


def distances(centres: Tensor, side: int) -> Tensor:
    rows, columns = (torch.arange(side) - each[:, None] + 0.0 for each in centres.T)
    return torch.hypot(rows[:, None, :, None], columns[:, None, None])


def residual_cells(physics: Any, truths: Tensor) -> list[str]:
    """Spots of 7σ that are caught, and true images that are contradicted under each noise, at α = 0.01."""
    side, generator = truths.shape[-1], torch.Generator().manual_seed(0)
    spots = torch.exp(-(distances(side * (0.3 + 0.4 * torch.rand(len(truths), 2)), side) ** 2) / 4.5)
    spots = spots.expand_as(truths)
    spots = spots * (7 * SIGMA / physics.A(spots).flatten(1).norm(dim=1)).view(-1, 1, 1, 1)
    clean, line = physics.A(truths), torch.tensor([0.36, 1, 0.36])
    correlated = buqo.Noise(SIGMA, kernel=line if clean.is_complex() else torch.outer(line, line))
    poisson, coloured = (
        buqo.Noise(gain=float(clean.abs().max()) / 30),
        simulated(physics, clean, correlated, generator),
    )
    cases = [
        (scan(physics, truths), SIGMA, truths + spots),
        (scan(physics, truths + spots), SIGMA, truths),
        (scan(physics, truths), SIGMA, truths),
        None if clean.is_complex() else (simulated(physics, clean, poisson, generator), poisson, truths),
        (coloured, correlated, truths),
        (coloured, SIGMA, truths),
    ]
    return [
        f"{buqo.residual_test(physics, *each, rounds=0).contradicted.sum()}" if each else "–"
        for each in cases
    ]


def conformal_cells(
    physics: Any, training: Tensor, examples: Tensor, truths: Tensor, steps: int
) -> list[str]:
    """For a small network: true peaks 1.6 pixels wide that are supported, and images with a false claim."""
    vector, grid = torch.rand_like(truths[:1]), Grid.of(tuple(truths.shape[2:]))
    for _ in range(10):
        vector = physics.A_adjoint(physics.A(vector / vector.norm()))
    network = trained(Unrolled(4, truths.shape[1], 1 / float(vector.norm())), physics, training, steps)
    conformal, y = buqo.Conformal.fit(network, physics, SIGMA, examples), scan(physics, truths)
    images, scans, supported, false = network(y, physics), scans_of(physics, y, SIGMA), [], 0
    for index, misfit in misfits(scans, images, 0.01, rounds=0):
        peaks = judged_peaks(scans[index], misfit, conformal)
        is_true = contrasts(truths[index].double(), grid)[*peaks.indices.T] / peaks.heights >= 0.25
        supported.append(peaks.supported[is_true & (peaks.indices[:, 0] == 1)])
        false += bool((peaks.supported & ~is_true).any())
    (item,) = buqo.audit(
        physics, y[:1], SIGMA, images[:1], solver="none", conformal=conformal, max_structures=8
    )
    bases = " / ".join(str(item.bases.count(each)) for each in ("data", "examples", None))
    return [f"{psnr(images, truths):.1f}", f"{torch.cat(supported).float().mean():.0%}", str(false), bases]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("slices", type=Path)
    parser.add_argument("--physics", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--side", type=int, default=96, help="of the images, in pixels")
    parser.add_argument("--steps", type=int, default=300, help="of training")
    parser.add_argument("--images", type=int, default=50, help="of a new patient")
    parser.add_argument("--examples", type=int, default=60, help="for calibration")
    options = parser.parse_args(arguments)
    print("| Physics | Planted | Erased | White | Poisson | Correlated | Unstated ", end="")
    print(f"| PSNR | Supported | False claims | Data / examples / open |\n{'|---' * 11}|")
    for name in options.physics:
        torch.manual_seed(0)
        gains = torch.tensor([1, 0.8, 0.6] if name == "demosaicing" else [1])[:, None, None]
        training, examples, truths = (each * gains for each in read_slices(options.slices, options.side))
        physics, truths = physics_of(name, options.side), truths[: options.images]
        cells = residual_cells(physics, truths)
        cells += conformal_cells(physics, training, examples[: options.examples], truths, options.steps)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
