"""How images are shown, the same in the figure and in the page: scale, size, outlines and words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from buqo_torch.io.run_folder import Run
from buqo_torch.io.run_images import Window, cut, surroundings

# Green, red and blue in shades that colour-blind readers can tell apart.
COLOURS = {"rejected": "#00c48c", "not_rejected": "#ff3b1d", "undecided": "#56b4e9"}
WORDS = {"rejected": "confirmed", "not_rejected": "not confirmed", "undecided": "undecided"}
_DECADES = 4


@dataclass(frozen=True)
class Style:
    """Radio images are logarithmic with row 0 at the bottom, as in FITS; MRI images linear, row 0 on top."""

    radio: bool

    @property
    def colormap(self) -> str:
        return "magma" if self.radio else "gray"

    def scale(self, *images: np.ndarray, decades: float = _DECADES) -> Normalize:
        """One scale for images that are to be compared."""
        peak = max(float(image.max()) for image in images)
        peak = peak if peak > 0 else 1.0
        if self.radio:
            return LogNorm(peak * 10**-decades, peak)
        return Normalize(min(0.0, *(float(image.min()) for image in images)), peak)

    def floored(self, image: np.ndarray, scale: Normalize) -> np.ndarray:
        """Zero has no logarithm: show it as the faintest colour, not as missing."""
        return np.maximum(image, scale.vmin or 0.0)


@dataclass(frozen=True)
class Panels:
    """The tested image and the two closest images over one window."""

    window: Window
    mask: np.ndarray
    images: tuple[np.ndarray, np.ndarray, np.ndarray]

    def zoomed(self) -> "Panels":
        zoom = surroundings(self.mask)
        top, _, left, _ = self.window
        window = (top + zoom[0], top + zoom[1], left + zoom[2], left + zoom[3])
        tested, credible, without = (cut(image, zoom) for image in self.images)
        return Panels(window, cut(self.mask, zoom), (tested, credible, without))

    def local_scale(self, style: Style) -> Normalize:
        """A scale set by the structure itself, which may be far fainter than its neighbours."""
        if not style.radio:
            return style.scale(*self.images)
        return style.scale(*(image[self.mask] for image in self.images), decades=2)


def style_of(run: Run) -> Style:
    return Style(radio=run.result["modality"] == "radio")


def tested_image(run: Run) -> tuple[str, np.ndarray]:
    """The image that the structures come from, and its title."""
    if run.result["settings"]["reconstruction"] is None:
        return "MAP estimate", run.array("map")
    return "Audited image", run.array("reconstruction")


def panels_of(run: Run, test: dict[str, Any], tested: np.ndarray) -> Panels:
    arrays = run.test_arrays(test)
    images = (cut(tested, test["window"]), arrays["closest_credible"], arrays["closest_without"])
    return Panels(tuple(test["window"]), arrays["mask"], images)


def reduced(image: np.ndarray, side: int) -> tuple[np.ndarray, int]:
    """At most ``side`` pixels a side, and the factor. Each block keeps its peak, so point sources stay."""
    factor = -(-max(image.shape) // side)
    if factor > 1:
        for axis in (0, 1):
            image = np.maximum.reduceat(image, np.arange(0, image.shape[axis], factor), axis=axis)
    return image, factor


def outline(mask: np.ndarray, window: Window) -> np.ndarray:
    """The edges of a mask that covers ``window``, as (n, 2, 2) segments of (column, row) points.

    Pixel (i, j) of the whole image spans [j, j + 1] × [i, i + 1].
    """
    rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
    small, factor = reduced(mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1], 512)
    segments = []
    for transposed in (False, True):
        padded = np.pad(small.T if transposed else small, 1)
        edges = (padded[1:] != padded[:-1]).astype(np.int8)
        steps = np.diff(edges, axis=1)
        line, start = np.nonzero(steps == 1)
        _, end = np.nonzero(steps == -1)
        runs = np.stack([np.stack([start, line], 1), np.stack([end, line], 1)], 1)
        segments.append(runs[..., ::-1] if transposed else runs)
    return np.concatenate(segments) * factor + (window[2] + columns[0], window[0] + rows[0])


def bounds_history(test: dict[str, Any]) -> np.ndarray:
    """(n, 3): operator calls, then the lower and upper bounds in per cent; NaN where there was none."""
    history = np.array(test["history"], dtype=float).reshape(-1, 3)
    history[:, 1:] = 100 * np.maximum(history[:, 1:], 0)
    return history


def plain(text: str, length: int = 60) -> str:
    """A name on one line, short enough for a title."""
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= length else text[: length - 1] + "…"
