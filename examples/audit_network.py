"""Did my network invent this? Trains a small MRI network, then audits three lesions.

One is in the scanned image and in the network's output. Then the output is tampered with, as a network might
fail: a second lesion is invented, and a third, which was scanned, is erased.

    python examples/audit_network.py [figure.png]
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import buqo_torch as buqo
from buqo_torch.integrations.lightning import AuditCallback
from buqo_torch.simulate import brain_phantom, coil_maps, radial_sampling

SHAPE = (64, 64)
SIGMA = 2.0
EPOCHS = 6
LESIONS = {"True": (23, 23), "Invented": (41, 23), "Erased": (23, 41)}
COLOURS = {"supported": "#56b4e9", "contradicted": "#e69f00", "unmeasured": "white"}


def distance(row: float, column: float) -> Tensor:
    return torch.hypot(torch.arange(SHAPE[0])[:, None] - float(row), torch.arange(SHAPE[1]) - float(column))


def lesion(row: float, column: float, contrast: float) -> Tensor:
    return contrast * torch.exp(-((distance(row, column) / 1.6) ** 4))


def training_images(count: int, rng: np.random.Generator) -> Tensor:
    """The phantom, mirrored and shifted, with two more lesions at random places."""
    brain, images = torch.from_numpy(brain_phantom(SHAPE)).float(), []
    for _ in range(count):
        image = brain.flip([axis for axis in (0, 1) if rng.random() < 0.5])
        image = image.roll(rng.integers(-3, 4, 2).tolist(), (0, 1))
        for row, column in rng.uniform(18, 46, (2, 2)):
            image = image + lesion(row, column, rng.uniform(0.2, 0.5))
        images.append(image)
    return torch.stack(images)[:, None]


def scan(physics: buqo.MultiCoilMRI, images: Tensor) -> tuple[Tensor, Tensor]:
    """Noisy k-space, and the network's input: a few conjugate-gradient steps towards the best fit."""
    clean = physics.A(images)
    y = clean + SIGMA * torch.complex(torch.randn(clean.shape), torch.randn(clean.shape))

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2, 3), keepdim=True)

    rough = torch.zeros_like(images)
    residual = direction = physics.A_adjoint(y)
    for _ in range(10):
        product, size = physics.A_adjoint_A(direction), dot(residual, residual)
        step = size / dot(direction, product)
        rough, residual = rough + step * direction, residual - step * product
        direction = residual + dot(residual, residual) / size * direction
    return y, rough


class Network(pl.LightningModule):
    """Four convolutions that learn what to add to the rough image."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=2, dilation=2),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, 1, 3, padding=1),
        )

    def forward(self, rough: Tensor) -> Tensor:
        return rough + self.layers(rough)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        truth, _, rough = batch
        return nn.functional.l1_loss(self(rough), truth)

    def validation_step(self, batch: list[Tensor]) -> dict[str, Tensor]:
        _, y, rough = batch
        return {"y": y, "reconstruction": self(rough)}

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters())
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-2, total_steps=steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train(physics: buqo.MultiCoilMRI) -> Network:
    def loader(count: int, seed: int) -> DataLoader:
        images = training_images(count, np.random.default_rng(seed))
        return DataLoader(TensorDataset(images, *scan(physics, images)), batch_size=2)

    network = Network()
    trainer = pl.Trainer(
        accelerator="cpu",
        max_epochs=EPOCHS,
        check_val_every_n_epoch=3,
        callbacks=[AuditCallback(physics=physics, sigma=SIGMA, variant="mri", solver="none")],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=sys.stdout.isatty(),
    )
    trainer.fit(network, loader(128, seed=0), loader(2, seed=1))
    share, count = (
        float(trainer.callback_metrics[f"audit/{key}"]) for key in ("supported_share", "structures")
    )
    print(f"Validation: the data support {share:.0%} of {count:.0f} structures")
    return network


def draw(truth: Tensor, reconstruction: Tensor, audit: buqo.Audit, path: Path) -> None:
    figure = Figure(figsize=(10.4, 3.6), layout="constrained")
    scanned, shown, difference = figure.subplots(1, 3)
    for axes, image, title in ((scanned, truth, "Scanned"), (shown, reconstruction, "Reconstruction")):
        axes.imshow(image.squeeze(), cmap="gray", vmin=0, vmax=1)
        axes.set(title=title, xticks=[], yticks=[])
    for name, mask, agreement in zip(LESIONS, audit.masks, audit.agreements, strict=True):
        (row, column), colour = LESIONS[name], COLOURS[agreement or "unmeasured"]
        shown.contour(mask, [0.5], colors=colour)
        style = {"color": colour, "ha": "center", "va": "top", "backgroundcolor": "black", "size": 8}
        shown.text(column, row + 5.5, f"{name}:\n{agreement}", **style)
    assert audit.disagreement is not None
    picture = difference.imshow(audit.disagreement[0], cmap="RdBu_r", vmin=-30, vmax=30)
    difference.set(title="Disagreement, with no mask given", xticks=[], yticks=[])
    for name, places in (("added", audit.added), ("erased", audit.erased)):
        for row, column in (place.centre for place in places):
            difference.annotate(
                name, (column, row), (column, row + 9), ha="center", arrowprops={"arrowstyle": "-"}
            )
    figure.colorbar(picture, label="standard deviations", shrink=0.85)
    figure.savefig(path, dpi=110)


def main(path: Path) -> None:
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", message=".*(many workers|LeafSpec).*")
    physics = buqo.MultiCoilMRI(coil_maps(SHAPE, 4), k=radial_sampling(SHAPE, spokes=24))
    network = train(physics)

    truth = torch.from_numpy(brain_phantom(SHAPE)).float()[None, None] + lesion(
        *LESIONS["Erased"], contrast=0.4
    )
    y, rough = scan(physics, truth)
    with torch.no_grad():
        output = network(rough)
    before, after = (float((image - truth).norm() / truth.norm()) for image in (rough, output))
    print(f"Relative error: {before:.3f} before the network, {after:.3f} after")

    reconstruction = output + lesion(*LESIONS["Invented"], 0.4) - lesion(*LESIONS["Erased"], 0.4)
    masks = [distance(*centre) <= 2.9 for centre in LESIONS.values()]
    (audit,) = buqo.audit(physics, y, SIGMA, reconstruction, [masks], variant="mri", solver="none")
    for name, agreement, local in zip(LESIONS, audit.agreements, audit.local, strict=True):
        print(f"{name} lesion [{agreement}]: {local and local.summary()}")
    for name, places in (("Added", audit.added), ("Erased", audit.erased)):
        print(f"{name} at {[place.centre for place in places]}")
    draw(truth, reconstruction, audit, path)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "audit_network.png"))
