"""A NUFFT in plain torch that is accurate to 1e-9 or better, on any device.

The image is divided by the transform of a short window, padded to twice its size and Fourier transformed;
each measurement is then a windowed sum of the grid around its k. The window is the exponential of a
semicircle (Barnett, Magland and af Klinteberg, 2019), evaluated exactly: a look-up table is what limits
torchkbnufft. ``adjoint`` runs the same steps backwards, so the two are adjoint to rounding error.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

WIDTH = 11
"""Of the window, in cells. It fixes the accuracy."""


def fast_length(least: int) -> int:
    """The first even length from ``least`` on with no prime factor above 5."""
    length = least + least % 2
    while pow(30, length.bit_length(), length):
        length += 2
    return length


class Gridding:
    """Φ and Φᴴ between complex images (n, [D,] H, W) and measurements (n, M), in double precision."""

    cached_points = 2**18
    """Up to so many keep their windows' weights, which take 48 MB."""
    on_cpu, elsewhere = (2**11, 2**21, 32), (2**17, 2**25, 1024)
    """The points, grid cells and rows that are taken at once. On a CPU they stay within its cache."""

    def __init__(self, k: Tensor, shape: tuple[int, ...]) -> None:
        self.k, self.shape = k, shape
        self.points, self.cells, self.rows = self.on_cpu if k.device.type == "cpu" else self.elsewhere
        self.lines, layers = WIDTH ** (len(shape) - 1), WIDTH ** (len(shape) - 2)
        self.points = max(self.points // layers, 1)
        self.grid = [fast_length(2 * max(side, WIDTH)) for side in shape]
        # The grid is continued periodically by one window, so that no window wraps round.
        self.padded = [size + WIDTH for size in self.grid]
        self.strides = [math.prod(self.padded[axis:]) for axis in range(1, len(shape) + 1)]
        # Where each line of a window starts, from its first cell.
        steps = [torch.arange(WIDTH, device=k.device) * each for each in self.strides[:-1]]
        self.starts = torch.cartesian_prod(*steps).view(self.lines, -1).sum(1)
        self.corrections = [_correction(*sizes, k.device) for sizes in zip(shape, self.grid, strict=True)]
        # Taking the points strip by strip keeps the part of the grid in use within the cache.
        strips = (k[0] * (self.grid[0] / (16 * math.tau))).round_()
        self.order = strips.mul_(8).add_(k[1]).argsort(stable=True)
        self.kept = list(self._compute_chunks()) if k.shape[1] * layers <= self.cached_points else None

    def forward(self, images: Tensor) -> Tensor:
        values = images.new_empty(len(images), self.k.shape[1])
        for group, out in self._groups(images, values):
            # One axis at a time, which skips the transforms of empty columns.
            grid = group
            for axis in range(len(self.shape)):
                grid = self._to_grid(grid.movedim(axis + 1, -1), axis).movedim(-1, axis + 1)
            grid = torch.view_as_real(grid)
            # Line n of this view is the run of WIDTH cells that starts at cell n.
            lines = grid.as_strided((grid.numel() // 2 - WIDTH + 1, 2 * WIDTH), (2, 1))
            offsets = torch.arange(len(group), device=group.device).view(-1, 1, 1) * math.prod(self.padded)
            offsets = offsets + self.starts
            for part, corners, across, along in self.kept or self._compute_chunks():
                # A weighted sum of a window's lines, without a copy of the window.
                starts, shares = corners[:, None] + offsets, across.expand(len(group), -1, -1)
                sums = embedding_bag(
                    starts.flatten(0, 1), lines, mode="sum", per_sample_weights=shares.flatten(0, 1)
                )
                out[:, part] = torch.view_as_complex(sums.view(len(group), -1, WIDTH, 2)).mul_(along).sum(2)
            del grid, lines
        return values

    def adjoint(self, values: Tensor) -> Tensor:
        images = values.new_empty(len(values), *self.shape)
        offsets = (self.starts[:, None] + torch.arange(WIDTH, device=values.device)).flatten()
        length = min(self.points, values.shape[1])
        for group, out in self._groups(values, images):
            grid = values.new_zeros(len(group), *self.padded)
            # Fresh temporaries for every chunk would cost more in page faults than to fill.
            cells = offsets.new_empty(length, len(offsets))
            windows = self.k.new_empty(len(group) * length, self.lines, 2 * WIDTH)
            for part, corners, across, along in self.kept or self._compute_chunks():
                line = torch.view_as_real(group[:, part, None] * along).view(len(group), -1, 1, 2 * WIDTH)
                terms = windows[: len(group) * len(part)].unflatten(0, (len(group), -1))
                torch.mul(across[..., None], line, out=terms)
                terms = torch.view_as_complex(terms.view(len(group), -1, 2))
                targets = torch.add(corners[:, None], offsets, out=cells[: len(part)])
                grid.flatten(1).scatter_add_(1, targets.view(-1).expand_as(terms), terms)
            for axis in reversed(range(len(self.shape))):
                grid = self._from_grid(grid.movedim(axis + 1, -1), axis).movedim(-1, axis + 1)
            out.copy_(grid)
        return images

    def _groups(self, source: Tensor, target: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Matching runs of items, whose grids, and whose windows in a chunk, stay within a budget."""
        cells = max(math.prod(self.padded), WIDTH * self.lines * min(self.points, self.k.shape[1]))
        items = max(1, self.cells // cells)
        return zip(source.split(items), target.split(items), strict=True)

    def _compute_chunks(self) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """Runs of m points: indices, their windows' first cells, and the weights across and along lines."""
        steps = torch.arange(WIDTH, device=self.k.device, dtype=torch.float64) * (2 / WIDTH)
        sizes, strides = torch.tensor([self.grid, self.strides], device=self.k.device)[..., None]
        for part in self.order.split(self.points):
            cells = self.k[:, part] * (sizes.double() / math.tau)
            first = (cells - WIDTH / 2).ceil_()
            *others, along = _window(((first - cells) * (2 / WIDTH))[..., None] + steps)
            across = others[0] if len(others) == 1 else (others[0][..., None] * others[1][:, None]).flatten(1)
            yield part, (first.long() % sizes * strides).sum(0), across, along

    def _to_grid(self, image: Tensor, axis: int) -> Tensor:
        """Correct, pad, transform and continue each row, which lies along ``axis`` of the image."""
        side, size = self.shape[axis], self.grid[axis]
        result = image.new_empty(*image.shape[:-1], size + WIDTH)
        for lines, out in zip(image.split(self.rows, 1), result.split(self.rows, 1), strict=True):
            lines = lines * self.corrections[axis]
            zeros = lines.new_zeros(*lines.shape[:-1], size - side)
            centred = torch.cat([lines[..., side // 2 :], zeros, lines[..., : side // 2]], -1)
            out[..., :size] = torch.fft.fft(centred)
            out[..., size:] = out[..., :WIDTH]
        return result

    def _from_grid(self, grid: Tensor, axis: int) -> Tensor:
        """The adjoint of ``_to_grid``; overwrites its argument."""
        side, size = self.shape[axis], self.grid[axis]
        result = grid.new_empty(*grid.shape[:-1], side)
        for lines, out in zip(grid.split(self.rows, 1), result.split(self.rows, 1), strict=True):
            lines[..., :WIDTH] += lines[..., size:]
            lines = torch.fft.ifft(lines[..., :size], norm="forward")
            out.copy_(torch.cat([lines[..., size - side // 2 :], lines[..., : side - side // 2]], -1))
        return result.mul_(self.corrections[axis])


def _window(position: Tensor) -> Tensor:
    """exp(β√(1 − z²)) on [−1, 1], with a peak of 1 and the β of least worst error; overwrites z."""
    return position.square_().neg_().add_(1).clamp_(min=0).sqrt_().sub_(1).mul_(2.28 * WIDTH).exp_()


def _correction(side: int, size: int, device: torch.device) -> Tensor:
    """One over the window's Fourier transform at each pixel, by Gauss-Legendre quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * WIDTH)
    window = np.exp(2.28 * WIDTH * (np.sqrt(1 - nodes**2) - 1))
    angles = np.outer(np.arange(side) - side // 2, nodes) * (math.pi * WIDTH / size)
    return torch.from_numpy(2 / WIDTH / (np.cos(angles) @ (weights * window))).to(device)
