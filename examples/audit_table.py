"""Trains small MRI networks on real brains, audits them on a new patient, and prints a table for a paper.

    python examples/audit_table.py slices.npz [figure.png]

The file holds `images` (n, H, W) in 8 bits, and a `patient` for each. One of the networks invents lesions.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import buqo_torch as buqo
from buqo_torch.integrations.torchmetrics import AuditScores

SIGMA = 0.01
COLUMNS = {
    "contradicted": "Images contradicted",
    "supported": "Peaks supported",
    "invented": "Invented",
    "erased": "Erased",
    "worst_error": "Worst error",
}
Model = Callable[[Tensor, Any], Tensor]


def read_slices(path: Path, side: int) -> tuple[Tensor, Tensor, Tensor]:
    """Shuffled slices for training, for calibration and for testing. No patient is in two of them."""
    with np.load(path) as file:
        images, patients = torch.from_numpy(file["images"])[:, None] / 255, torch.from_numpy(file["patient"])
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0))
    images = nn.functional.interpolate(images[order], (side, side), mode="bilinear", antialias=True)
    names, numbers = patients[order].unique(return_inverse=True)
    if len(names) < 4:
        raise SystemExit(f"{path} has {len(names)} patients, and at least 4 are needed.")
    last = len(names) - 1
    return images[numbers == last - 1], images[numbers < last - 1], images[numbers == last]


def single_coil_mri(side: int) -> buqo.MultiCoilMRI:
    """A quarter of the lines, at random but for the central 8 %. The transform is orthonormal."""
    priority = torch.rand(side, generator=torch.Generator().manual_seed(0))
    priority[(torch.arange(side) - side // 2).abs() <= 0.04 * side] = 2
    lines = priority >= priority.topk(side // 4).values[-1]
    return buqo.MultiCoilMRI(torch.ones(1, side, side) / side, mask=lines.expand(side, side))


def scan(physics: Any, images: Tensor) -> Tensor:
    clean = physics.A(images)
    return clean + SIGMA * torch.randn_like(clean) * (2**0.5 if clean.is_complex() else 1) * (clean != 0)


class Unrolled(nn.Module):
    """Small convolutional networks, each followed by a gradient step towards the data."""

    def __init__(self, stages: int, channels: int = 1, step: float = 1.0, width: int = 16) -> None:
        super().__init__()
        self.step = step
        self.stages = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(channels, width, 3, padding=1),
                nn.ReLU(),
                nn.Conv2d(width, width, 3, padding=2, dilation=2),
                nn.ReLU(),
                nn.Conv2d(width, channels, 3, padding=1),
            )
            for _ in range(stages)
        )

    def forward(self, y: Tensor, physics: Any) -> Tensor:
        x = self.step * physics.A_adjoint(y)
        for stage in self.stages:
            x = x + stage(x)
            x = x + 1.5 * self.step * physics.A_adjoint(y - physics.A(x))
        return x


def trained(network: nn.Module, physics: Any, images: Tensor, steps: int) -> nn.Module:
    optimizer = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, total_steps=steps)
    for rows in torch.randint(len(images), (steps, 1)):
        optimizer.zero_grad()
        (network(scan(physics, images[rows]), physics) - images[rows]).abs().mean().backward()
        nn.utils.clip_grad_norm_(network.parameters(), 0.1)
        optimizer.step()
        schedule.step()
    return network.eval().requires_grad_(False)


def inventing(network: Model) -> Model:
    """The network, with a lesion in the smoothest tissue. It keeps to the data, so they cannot expose it."""

    def model(y: Tensor, physics: Any) -> Tensor:
        x = network(y, physics)
        mean, square = (nn.functional.avg_pool2d(each, 13, 1, 6) for each in (x, x**2))
        centres = torch.unravel_index(((square - mean**2) + (mean < 0.2)).flatten(1).argmin(1), x.shape[2:])
        rows, columns = (torch.arange(x.shape[-1]) - each[:, None] for each in centres)
        lesion = torch.exp(-(rows[:, None, :, None] ** 2 + columns[:, None, None] ** 2) / (2 * 1.2**2))
        for _ in range(8):
            lesion = lesion - physics.A_adjoint(physics.A(lesion))
        return x + 0.5 * lesion / lesion.amax((2, 3), keepdim=True)

    return model


def psnr(images: Tensor, truths: Tensor) -> float:
    return float(-10 * (images - truths).square().mean((1, 2, 3)).log10().mean())


def cell(scores: dict[str, Tensor], name: str) -> str:
    value, lower, upper = (100 * float(scores[name + end]) for end in ("", "_lower", "_upper"))
    return "–" if np.isnan(value) else f"{value:.1f} ({lower:.1f}–{upper:.1f})"


def draw(truth: Tensor, shown: dict[str, tuple[Tensor, buqo.Audit]], path: Path) -> None:
    figure = Figure(figsize=(3 * (len(shown) + 1), 3.6), layout="constrained")
    panels = figure.subplots(1, len(shown) + 1)
    for axes, (name, (image, item)) in zip(panels, {"Truth": (truth, None), **shown}.items(), strict=True):
        axes.imshow(image[0].numpy(), cmap="gray", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
        if item and (peaks := item.peaks):
            bright = (peaks.indices[:, 0] == 1) & (peaks.heights > 0.15)
            for label, colour, chosen in (
                ("supported, given the examples", "#56b4e9", peaks.supported),
                ("not supported", "#e69f00", ~peaks.supported),
            ):
                rows, columns = peaks.indices[bright & chosen, 2:].T
                axes.scatter(columns, rows, 60, facecolors="none", edgecolors=colour, label=label)
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("slices", type=Path)
    parser.add_argument("figure", type=Path, nargs="?", default=Path("audit-table.png"))
    parser.add_argument("--side", type=int, default=128, help="of the images, in pixels")
    parser.add_argument("--steps", type=int, default=1000, help="of training")
    parser.add_argument("--images", type=int, default=60, help="for the test, and as many for calibration")
    options = parser.parse_args(arguments)
    torch.manual_seed(0)
    training, examples, truths = read_slices(options.slices, options.side)
    physics, examples, truths = (
        single_coil_mri(options.side),
        examples[: options.images],
        truths[: options.images],
    )
    deep, shallow = (trained(Unrolled(stages), physics, training, options.steps) for stages in (4, 2))
    networks: dict[str, Model] = {"Four stages": deep, "Two stages": shallow, "Inventing": inventing(deep)}
    trivial: dict[str, Model] = {
        "Zero-filled": lambda y, physics: physics.A_adjoint(y),
        "Blank": lambda y, physics: 0 * physics.A_adjoint(y),
    }

    y, rows, shown = scan(physics, truths), [], {}
    for name, model in (networks | trivial).items():
        conformal = buqo.Conformal.fit(model, physics, SIGMA, examples, alpha=0.05)
        images, metric = model(y, physics), AuditScores(physics, SIGMA, conformal)
        metric.update(images, y, truths)
        scores = metric.compute()
        cells = [name, f"{psnr(images, truths):.1f}", *(cell(scores, each) for each in COLUMNS)]
        rows.append((name in trivial, float(scores["worst_error"]), " | ".join(cells)))
        if name in networks:
            (item,) = buqo.audit(physics, y[:1], SIGMA, images[:1], [[]], solver="none", conformal=conformal)
            shown[name] = images[0], item
    print(f"| Method | PSNR, dB | {' | '.join(COLUMNS.values())} |\n{'|---' * (len(COLUMNS) + 2)}|")
    print(*(f"| {row} |" for *_, row in sorted(rows)), sep="\n")
    print(f"\nIn per cent, with 95 % intervals, on {len(truths)} slices of a new patient.")
    draw(truths[0], shown, options.figure)


if __name__ == "__main__":
    main()
