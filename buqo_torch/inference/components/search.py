"""The matched filter of a residual, at every pixel and a few widths, and the height that noise reaches."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from buqo_torch.image.filters import gaussian_blur, sample_points
from buqo_torch.image.peaks import local_maxima
from buqo_torch.inference.components.fit import Fit
from buqo_torch.inference.components.model import SIZE, Samples
from buqo_torch.physics.radio import RadioInterferometry


class Map(NamedTuple):
    """The residual's response to probes of one ``width``, at every ``step``-th pixel from the ``corner``."""

    heights: Tensor
    """In standard deviations of thermal noise, of which a flux of 1 has ``norm``."""
    norm: float
    width: float
    step: int
    corner: Tensor
    beams: float
    """About how many independent values it holds."""

    def excess(self, errors: float, tail: float = 3.0) -> float:
        """How many times the thermal noise it holds; 1 unless that is shown by so many standard ``errors``.

        Errors of calibration gather near bright sources, so the rms understates them. The depth of the dips,
        where noise would be at ``tail`` σ, does not; and no source makes a dip.
        """
        values = self.heights[::2, ::2].flatten()
        dips = -float(values.kthvalue(math.ceil(len(values) * NormalDist().cdf(-tail))).values) / tail
        rms = 1.4826 * float(values.abs().median())
        return max(rms, dips) if (rms - 1) * math.sqrt(self.beams) > errors else 1.0


class MatchedFilter:
    """Probes are points, and Gaussians of doubling widths from the beam's on.

    Args:
        physics: without weights or a primary beam.
        shortest: the share of the baselines that must see 1/e of a Gaussian's flux.

    Attributes:
        widest: the standard deviation of such a Gaussian. The flux of a wider one would be a guess.
    """

    def __init__(self, physics: RadioInterferometry, samples: Samples, shortest: float = 0.05) -> None:
        self.physics, self.widths, self._samples = physics, [0.0], samples
        width = max(float(2 / samples.curvature().trace().clamp(min=1e-12)) ** 0.5, 1.0)
        short = (-samples.basis[:, SIZE]).kthvalue(math.ceil(shortest * len(samples.y))).values
        self.widest = min(max(float(short.rsqrt()), 2 * width), max(physics.shape) / 2)
        while width <= min(self.widest, min(physics.shape) / 8):
            self.widths.append(width)
            width *= 2

    def threshold(self, alpha: float) -> float:
        """The height that some probe exceeds with a chance of at most α, between the pixels too.

        That chance is the expected Euler characteristic of the set above it (Adler; Worsley), summed over the
        widths. They get half of α, which leaves room for the shapes between them that the fit can take.
        """
        curvatures = torch.stack([self._samples.curvature(width) for width in self.widths])
        sides = curvatures.new_tensor(self.physics.shape)
        area = float(sides.prod() * curvatures.det().relu().sqrt().sum()) / math.tau**1.5
        edge = float((sides * curvatures.diagonal(0, 1, 2).sqrt()).sum()) / math.tau
        height = 3.0
        for _ in range(20):
            expected = area * height + edge + len(self.widths) / (height * math.tau**0.5)
            height = math.sqrt(2 * math.log(max(2 * expected / alpha, 2.0)))
        return height

    def backprojection(self, fit: Fit) -> Tensor:
        return self.physics.A_adjoint(fit.samples.weights * fit.factors.conj() * fit.residual)

    def maps(self, fit: Fit) -> list[Map]:
        image, maps = self.backprojection(fit), []
        beam = float(fit.samples.curvature().det().clamp(min=1e-12)) ** -0.5
        for width in self.widths:
            step, norm = max(1, int(width / 2)), float(fit.samples.tapered(width).sum().sqrt())
            scores = gaussian_blur(image, width, edges="zero", steps=(step, step)) if width else image
            corner = image.new_tensor([sample_points(side, step)[0] - side // 2 for side in image.shape])
            beams = image.numel() / (math.tau * (beam + 2 * width**2))
            maps.append(Map(scores / norm, norm, width, step, corner, beams))
        return maps


def highest_peaks(maps: list[Map], least: float, depth: float, most: int) -> tuple[Tensor, Tensor, Tensor]:
    """The places, widths and whitened Re⟨probe, residual⟩ of peaks over ``least`` and ``depth`` × the top."""
    rows = []
    for heights, norm, width, step, corner, _ in maps:
        pixels = (local_maxima(heights) & (heights > least)).nonzero()
        places, found = pixels * step + corner, heights[tuple(pixels.T)]
        is_whole = (places.abs() + 2 * width <= -corner).all(1)  # The image's edge cuts a wide probe.
        rows.append(torch.column_stack([places, 0 * found + width, found * norm, found])[is_whole])
    peaks = torch.cat(rows)
    peaks = peaks[peaks[:, -1].argsort(descending=True, stable=True)[:most]]
    peaks = peaks[peaks[:, -1] >= depth * peaks[:1, -1].sum()]
    return peaks[:, :2], peaks[:, 2], peaks[:, 3]
