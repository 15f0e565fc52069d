"""The page's pictures, as inline SVG. Only numbers enter them, never text from the user.

A matplotlib figure for each test would take minutes on a catalogue; these take milliseconds.
"""

import base64
import io
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from PIL import Image

from buqo_torch.io.run_images import Window
from buqo_torch.report import picture
from buqo_torch.report.picture import Style


def raster(image: np.ndarray, window: Window, style: Style, scale: Normalize, side: int) -> str:
    """An SVG element that shows ``image`` over ``window``, in at most ``side`` pixels a side."""
    small, factor = picture.reduced(image, side)
    levels = np.clip(np.asarray(scale(style.floored(small, scale))), 0, 1)
    coloured = Image.fromarray(np.round(255 * levels).astype(np.uint8))
    coloured.putpalette(colormaps[style.colormap](np.arange(256), bytes=True)[:, :3].tobytes())
    file = io.BytesIO()
    coloured.save(file, "png")
    size = f'width="{small.shape[1] * factor}" height="{small.shape[0] * factor}"'
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return f'<image x="{window[2]}" y="{window[0]}" {size} href="{source}"/>'


def contour(mask: np.ndarray, window: Window, colour: str) -> str:
    steps = "".join(f"M{a} {b}L{c} {d}" for (a, b), (c, d) in picture.outline(mask, window).tolist())
    return f'<path class="outline" stroke="{colour}" d="{steps}"/>'


def label(number: int, test: dict[str, Any], window: Window, style: Style) -> str:
    """A test's number, upright, beside its centre and within ``window``."""
    top, bottom, left, right = window
    size, up = max(bottom - top, right - left) / 40, 1 if style.radio else -1
    x = np.clip(test["column"] + 0.5 + size, left + size, right - size)
    y = np.clip(test["row"] + 0.5 + up * size, top + size, bottom - size)
    # Scaled from ten units, since browsers round a small font size up.
    place = f"matrix({size / 10:.4g} 0 0 {-up * size / 10:.4g} {x:.1f} {y:.1f})"
    return f'<text class="label" transform="{place}">{number}</text>'


def scene(layers: list[str], window: Window, style: Style) -> str:
    top, bottom, left, right = window
    flip = f' transform="matrix(1 0 0 -1 0 {top + bottom})"' if style.radio else ""
    box = f"{left} {top} {right - left} {bottom - top}"
    return f'<svg class="scene" viewBox="{box}" role="img"><g{flip}>{"".join(layers)}</g></svg>'


def gradient(style: Style) -> str:
    """The colour map as a CSS gradient."""
    colours = colormaps[style.colormap](np.linspace(0, 1, 12), bytes=True)
    return f"linear-gradient(90deg,{','.join('#' + colour[:3].tobytes().hex() for colour in colours)})"


def convergence(test: dict[str, Any], threshold: float) -> str:
    """The bounds on ρ against operator calls."""
    history = picture.bounds_history(test)
    last = max(1.0, history[:, 0].max(initial=0))
    highest = min(100.0, np.nan_to_num(history[:, 1:]).max(initial=0))
    top = 5 * np.ceil(max(highest, 100 * (test["rho"] or 0), 200 * threshold, 1) / 5)

    def height(percent: float) -> str:
        return f"{170 - 160 * min(percent, top) / top:.1f}"

    parts = [
        '<path class="axis" d="M36 10V170H196"/>',
        f'<path class="axis" stroke-dasharray="2 3" d="M36 {height(100 * threshold)}H196"/>',
        f'<text x="32" y="14" text-anchor="end">{top:.0f} %</text>',
        '<text x="32" y="173" text-anchor="end">0</text>',
        f'<text x="196" y="186" text-anchor="end">{last:.0f} operator calls</text>',
    ]
    for column, name in ((1, "lower"), (2, "upper")) if test["certified"] else ((2, "upper"),):
        points = [
            (f"{36 + 160 * row[0] / last:.1f}", height(row[column])) for row in history if row[column] >= 0
        ]
        if points:
            steps = "".join(f"H{x}V{y}" for x, y in points)
            parts.append(f'<path class="{name}" d="M{points[0][0]} {points[0][1]}{steps}"/>')
            parts.append(f'<circle class="{name}" cx="{points[-1][0]}" cy="{points[-1][1]}" r="2"/>')
    return f'<svg class="plot" viewBox="0 0 200 200" role="img">{"".join(parts)}</svg>'
