"""Trains the convex ridge prior, on generated images or on yours. train_ridge.yaml has the settings.

    python scripts/train_ridge.py output=buqo_torch/io/ridge.npz    # the weights in the package
    python scripts/train_ridge.py images=my_images output=mine.npz  # then: prior=ridge prior.weights=mine.npz

The loss is the error of the MAP under bounded noise, with random Fourier sampling. Its gradient comes from
the MAP's optimality condition, so no iteration is unrolled. Images are in units of one pixel's noise.
"""

import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import hydra
import numpy as np
import pytorch_lightning as pl
import torch
from omegaconf import DictConfig
from scipy import ndimage
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

from buqo_torch.core.errors import InputError
from buqo_torch.core.krylov import ConjugateResiduals, inners
from buqo_torch.io.images import read_image
from buqo_torch.io.ridge import write_ridge
from buqo_torch.physics.density import filtered
from buqo_torch.priors.ridge import RidgePrior, frequency_responses, ridge_curvature, ridge_tangent


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def random_field(rng: np.random.Generator, side: int, slope: float) -> np.ndarray:
    """Periodic, of unit variance, with amplitudes that fall as this power of the frequency."""
    cycles = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) + 2 / side
    field = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(side, side))) * cycles**-slope, (side, side))
    return (field - field.mean()) / field.std()


def random_sky(rng: np.random.Generator, side: int) -> np.ndarray:
    """Clouds, shock fronts and compact sources, through a beam. Some skies have an imager's noise."""
    envelope = np.maximum(random_field(rng, side, 3) - rng.uniform(-0.7, 1), 0) ** 1.5
    sky = envelope * np.exp(rng.uniform(0.3, 1) * random_field(rng, side, rng.uniform(1, 1.8)))
    fronts = np.exp(-np.abs(random_field(rng, side, 2.5)) / rng.uniform(0.05, 0.3))
    sky *= 1 + rng.uniform(0, 3) * fronts
    sky /= sky.max() + 1e-9
    for _ in range(rng.integers(12)):
        sky[tuple(rng.integers(side, size=2))] += log_uniform(rng, 0.05, 20)
    floor = log_uniform(rng, 1e-4, 1e-2) * rng.normal(size=sky.shape) * (rng.random() < 0.5)
    beam = log_uniform(rng, 0.6, 2.5) * rng.uniform(0.85, 1.15, 2)
    return ndimage.gaussian_filter(sky + floor, beam, mode="wrap").clip(0)


def random_tissue(rng: np.random.Generator, side: int) -> np.ndarray:
    """Nested regions with sharp borders, shading and a little texture."""
    image = np.zeros((side, side))
    for level in rng.uniform(-0.5, 1.2, 6):
        inside = 0.5 + 0.5 * np.tanh(40 * (random_field(rng, side, rng.uniform(2.2, 3.2)) - level))
        image += (rng.uniform(0.1, 1) - image) * inside
    image *= np.exp(rng.uniform(0, 0.15) * random_field(rng, side, 1.3))
    return ndimage.gaussian_filter(image, rng.uniform(0.5, 1.2), mode="wrap")


def random_crop(rng: np.random.Generator, side: int, images: list[np.ndarray]) -> np.ndarray:
    """A square about a pixel that is not blank, turned at random. Smaller images are mirrored."""
    image = images[rng.integers(len(images))]
    lit = np.argwhere(image > 0.02 * image.max())
    image = np.pad(image, [(0, max(side - length, 0)) for length in image.shape], "symmetric")
    top, left = np.clip(lit[rng.integers(len(lit))] - side // 2, 0, np.subtract(image.shape, side))
    return np.rot90(image[top : top + side, left : left + side], int(rng.integers(4)))


def read_images(folder: Path) -> list[np.ndarray]:
    files = sorted(file for file in folder.glob("[!.]*") if file.is_file()) if folder.is_dir() else [folder]
    images = []
    for file in files:
        try:
            images.append(np.nan_to_num(read_image(file).pixels).clip(0).astype(float))
        except (InputError, OSError) as error:
            print(f"Skipped {file}: {error}")
    if not (images := [image for image in images if image.any()]):
        raise SystemExit(f"Error: {folder} holds no image with a positive pixel. Give a folder of images.")
    return images


@dataclass
class Problems:
    """Each is ‖Φx − y‖² − ‖Φ·truth − y‖² = ⟨e, He − 2·noise⟩ with e = x − truth, for a circulant H."""

    truth: Tensor
    density: Tensor
    noise: Tensor
    solution: Tensor
    weight: Tensor
    """The prior's weight against the data, at which the solution lies on the edge of the data's ball."""

    @classmethod
    def drawn(cls, settings: DictConfig) -> "Problems":
        rng, side = np.random.default_rng(settings.seed), settings.side
        images = read_images(Path(settings.images).expanduser()) if settings.images else None
        radii = 2 * np.pi * np.hypot(*np.meshgrid(np.fft.fftfreq(side), np.fft.fftfreq(side)))
        parts = []
        for number in range(settings.problems):
            peak = log_uniform(rng, *settings.peak)
            if images:
                truth = random_crop(rng, side, images)
            elif number % 6 == 5:
                truth, peak = random_tissue(rng, side), peak / 20
            else:
                truth = random_sky(rng, side)
            expected = np.exp(-0.5 * (radii / rng.uniform(0.7, 1.1)) ** 2)
            counts = rng.poisson(log_uniform(rng, 0.4, 1.5) * expected / expected.mean())
            counts = counts + np.roll(counts[::-1, ::-1], 1, (0, 1))  # A real image has both k and −k.
            density = (counts / counts.mean())[:, : side // 2 + 1]
            noise = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(side, side))) * density**0.5, (side, side))
            parts.append((truth * peak / truth.max(), density, noise))
        truths, densities, noises = (
            torch.tensor(np.array(each)).float() for each in zip(*parts, strict=True)
        )
        start = filtered(filtered(truths, densities) + noises, 1 / (densities + 0.05)).clamp_min(0)
        return cls(truths, densities, noises, start, torch.ones(len(truths), 1, 1))


class RidgeTraining(pl.LightningModule):
    def __init__(self, settings: DictConfig) -> None:
        super().__init__()
        self.settings, self.problems = settings, Problems.drawn(settings)
        count, size = settings.filters - 1, settings.filter_size
        taps = torch.arange(size) - size // 2
        self.envelope: Tensor
        self.register_buffer("envelope", 1 / (1 + (taps[:, None] ** 2 + taps**2) / 3) ** 1.5)
        # Most of a filter is a Laplacian of something, since bright, smooth emission must pass through it.
        self.inner = nn.Parameter(0.1 * torch.randn(count, size, size) * self.envelope)
        self.outer = nn.Parameter(0.1 * torch.randn(count, size, size) * self.envelope)
        self.log_sizes = nn.Parameter(torch.zeros(count + 1))
        self.log_gains = nn.Parameter(torch.full((count + 1,), -0.5))

    def weights(self) -> tuple[Tensor, Tensor]:
        """The filters and their gains. All but the first, which sees one pixel, have no mean."""
        laplacian = self.envelope.new_tensor([[[[0, -1, 0], [-1, 4, -1], [0, -1, 0]]]])
        filters = conv2d((self.inner * self.envelope)[:, None], laplacian, padding=1)[:, 0]
        filters = filters + 0.3 * self.outer * self.envelope
        filters = filters - filters.sum((1, 2), keepdim=True) * self.envelope / self.envelope.sum()
        pixel = pad(filters.new_full((1, 1, 1), 0.3), [self.settings.filter_size // 2] * 4)
        sizes = (3 * self.log_sizes).exp()
        return torch.cat([pixel, filters]) * sizes[:, None, None], (3 * self.log_gains).exp() / sizes

    def training_step(self, batch: Tensor, index: int) -> Tensor:
        rows, (filters, gains) = batch.cpu(), self.weights()
        part = Problems(*(each[rows].to(self.device) for each in vars(self.problems).values()))
        responses = frequency_responses(filters, part.truth.shape[1:])
        with torch.no_grad():
            self._solve(part, responses, gains)
            self.problems.solution[rows], self.problems.weight[rows] = part.solution.cpu(), part.weight.cpu()
            error = part.solution - part.truth
            squares = inners(error, error)[:, None, None] + 1e-3 * error[0].numel()
            adjoint = self._adjoint(part, responses, gains, 2 * error / squares)
        values, gradient = ridge_tangent(part.solution, responses, gains)
        # The weight falls as the prior grows, so a prior that is merely smaller is no less stiff.
        weight = part.weight.flatten() * (values.detach() + 1) / (values + 1)
        stiffness = weight * ridge_curvature(responses, gains) / part.density.flatten(1).amax(1)
        self.log(
            "snr", 10 * (inners(part.truth, part.truth) / squares.flatten()).log10().mean(), **self._shown
        )
        self.log("stiffness", stiffness.log().mean().exp().detach(), **self._shown)
        cost = self.settings.stiffness_cost * stiffness.log1p()
        return (cost - inners(part.weight * gradient, adjoint)).mean()

    @property
    def _shown(self) -> dict[str, Any]:
        return {"on_step": False, "on_epoch": True, "batch_size": self.settings.batch_size}

    def on_train_epoch_end(self) -> None:
        means = ", ".join(f"{name} {value:.2f}" for name, value in self.trainer.callback_metrics.items())
        print(f"Step {self.global_step} of {self.settings.steps}: {means}", flush=True)

    def _solve(self, part: Problems, responses: Tensor, gains: Tensor, margin: float = 0.016) -> None:
        """FISTA, steering the weight. ``margin`` is what ε² adds to the noise's χ², per pixel, at 256×256."""
        x = previous = part.solution
        curvature, largest = ridge_curvature(responses, gains), part.density.amax((1, 2), keepdim=True)
        for step in range(1, self.settings.iterations + 1):
            ahead = previous.lerp(x, 1 + (step + 4) / (step + 7))
            pull = filtered(ahead - part.truth, part.density) - part.noise
            gradient = pull + part.weight * ridge_tangent(ahead, responses, gains)[1]
            previous, x = x, (ahead - gradient / (largest + part.weight * curvature)).clamp_min(0)
            if step % 8 == 0 and step <= 0.6 * self.settings.iterations:
                excess = ((ahead - part.truth) * (pull - part.noise)).mean((1, 2), keepdim=True) - margin
                part.weight = (part.weight * (-4 * excess).clamp(-0.4, 0.4).exp()).clamp(1e-3, 30)
        part.solution = x

    def _adjoint(self, part: Problems, responses: Tensor, gains: Tensor, slope: Tensor) -> Tensor:
        """The Lagrangian's inverse Hessian on ``slope``, among moves that keep the misfit and the zeros."""
        x, free = part.solution, part.solution > 0
        normal = (filtered(x - part.truth, part.density) - part.noise) * free
        normal = normal / (normal.norm(dim=(1, 2), keepdim=True) + 1e-12)
        bends = (filtered(x[:, None].expand(-1, len(gains), -1, -1), responses).abs() < 1) * gains[
            :, None, None
        ]

        def allowed(move: Tensor) -> Tensor:
            return move * free - normal * inners(move, normal)[:, None, None]

        def hessian(move: Tensor) -> Tensor:
            coefficients = torch.fft.irfft2(torch.fft.rfft2(move)[:, None] * responses, s=x.shape[1:])
            spectrum = (torch.fft.rfft2(coefficients * bends) * responses.conj()).sum(1)
            bent = part.weight * torch.fft.irfft2(spectrum, s=x.shape[1:])
            return allowed(filtered(move, part.density) + bent) + 1e-3 * move

        solver = ConjugateResiduals(hessian, allowed(slope))
        next(solver.run([self.settings.adjoint_iterations]))
        return solver.solution

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.settings.learning_rate, betas=(0.9, 0.99))
        steps = self.settings.steps
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer,
            lambda step: min(20 * (step + 1) / steps, 1) * (1 + math.cos(math.pi * step / steps)) / 2,
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def prior(self) -> RidgePrior:
        """With the gains at which the data's typical weight is 1."""
        filters, gains = (each.detach().cpu() for each in self.weights())
        return RidgePrior(filters, gains * self.problems.weight.median())


@hydra.main(config_path=".", config_name="train_ridge", version_base="1.3")
def main(settings: DictConfig) -> None:
    output = Path(settings.output).expanduser()
    output.parent.mkdir(parents=True, exist_ok=True)
    if settings.filter_size % 2 == 0:
        raise SystemExit(f"Error: filter_size must be odd, not {settings.filter_size}.")
    torch.manual_seed(settings.seed)
    training = RidgeTraining(settings)
    trainer = pl.Trainer(
        accelerator=settings.accelerator,
        devices=1,
        max_steps=settings.steps,
        gradient_clip_val=1.0,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    rows: Any = range(settings.problems)
    trainer.fit(training, torch.utils.data.DataLoader(rows, settings.batch_size, shuffle=True))
    write_ridge(output, training.prior())
    print(f"Wrote {output}. Use it with: prior=ridge prior.weights={output}")


if __name__ == "__main__":
    main()
