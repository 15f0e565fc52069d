"""``figure.png``: the paper's panels for one test, and an overview where there are none or several."""

import textwrap
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import style as matplotlib_style
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator, NullFormatter

from buqo_torch.io.atomic import atomic_path
from buqo_torch.io.run_folder import Run
from buqo_torch.io.run_images import Window
from buqo_torch.report import picture
from buqo_torch.report.picture import COLOURS, WORDS, Panels, Style

_DETAILED_TESTS = 4
_LISTED_TESTS = 25
_CLOSEST = ("Closest image that fits the data (C)", "Closest image without it (S)")


def write_figure(run: Run, path: Path) -> None:
    # The user's matplotlibrc could ask for LaTeX, and region names must not be parsed as mathematics.
    with matplotlib_style.context(["default", {"font.size": 9}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        with atomic_path(path) as partial:
            figure = draw_figure(run)
            if run.result["warnings"]:  # A figure travels without its folder.
                text = picture.plain("Warning: " + " ".join(run.result["warnings"]), 300)
                lines = textwrap.fill(text, int(14 * figure.get_figwidth()))
                figure.supxlabel(lines, fontsize=8, color="#a04000", parse_math=False)
            figure.savefig(partial, dpi=110)


def draw_figure(run: Run) -> Figure:
    tests, style = run.result["tests"], picture.style_of(run)
    title, image = picture.tested_image(run)
    if not tests:
        height = float(np.clip(6.3 * image.shape[0] / image.shape[1], 2.5, 9))
        figure = Figure(figsize=(7.8, height + 0.6), layout="compressed")
        _overview(figure.subplots(), run, image, title)
        return figure
    if len(tests) == 1:
        height = float(np.clip(3.1 * image.shape[0] / image.shape[1], 1.5, 4.5))
        figure = Figure(figsize=(14, height + 4.4), layout="constrained")
        figure.suptitle(_headline(tests[0]), fontsize=13, parse_math=False)
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(3.2, 1))[0]
        axes = left.subplots(2, 3, height_ratios=(height, 3.1))
        panels = picture.panels_of(run, tests[0], image)
        _row(axes[0], panels, style, style.scale(*panels.images), run)
        zoomed = panels.zoomed()
        _row(axes[1], zoomed, style, zoomed.local_scale(style), run)
        for each, name in zip(axes[0], (title, *_CLOSEST), strict=True):
            each.set_title(name)
        axes[0, 0].set_ylabel("whole image")
        axes[1, 0].set_ylabel("close up, on its own scale")
        _convergence(right.subplots(), tests[0], run.result["threshold"])
        return figure
    shown = tests[:_DETAILED_TESTS]
    figure = Figure(figsize=(14, 6.2 + 3.2 * len(shown)), layout="constrained")
    parts = figure.subfigures(1 + len(shown), 1, squeeze=False, height_ratios=[6.2] + [3.2] * len(shown))[
        :, 0
    ]
    image_axes, list_axes = parts[0].subplots(1, 2, width_ratios=(1.3, 1))
    _overview(image_axes, run, image, title)
    _brackets(list_axes, tests, run.result["threshold"])
    for part, test in zip(parts[1:], shown, strict=True):
        _detail(part, run, test, image, title)
    return figure


def _detail(part: SubFigure, run: Run, test: dict[str, Any], image: np.ndarray, title: str) -> None:
    style, zoomed = picture.style_of(run), picture.panels_of(run, test, image).zoomed()
    part.suptitle(_headline(test), fontsize=11, parse_math=False)
    axes = part.subplots(1, 4)
    _row(axes[:3], zoomed, style, zoomed.local_scale(style), run)
    for each, name in zip(axes, (title, *_CLOSEST), strict=False):
        each.set_title(name)
    _convergence(axes[3], test, run.result["threshold"])


def _headline(test: dict[str, Any]) -> str:
    return f"{picture.plain(test['name'], 40)}: {picture.plain(test['summary'], 110)}"


def _show(axes: Axes, image: np.ndarray, window: Window, style: Style, scale: Normalize) -> AxesImage:
    top, bottom, left, right = (edge - 0.5 for edge in window)
    # Radio images keep FITS's order of columns, in which east is to the left.
    shown = axes.imshow(
        style.floored(picture.reduced(image, 640)[0], scale),
        norm=scale,
        cmap=style.colormap,
        interpolation="nearest" if max(image.shape) < 320 else "antialiased",
        origin="lower" if style.radio else "upper",
        extent=(left, right, top, bottom) if style.radio else (left, right, bottom, top),
    )
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return shown


def _outline(axes: Axes, mask: np.ndarray, window: Window, colour: str) -> None:
    segments = list(picture.outline(mask, window) - 0.5)
    axes.add_collection(
        LineCollection(segments, colors=colour, linewidths=1.1, capstyle="projecting"), autolim=False
    )


def _colour_bar(shown: AxesImage, axes: Axes, run: Run) -> None:
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.03, 0, 0.04, 1)))
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    bar.ax.set_ylabel(run.result["unit"] or "", parse_math=False)


def _row(axes: np.ndarray, panels: Panels, style: Style, scale: Normalize, run: Run) -> None:
    for each, image in zip(axes, panels.images, strict=True):
        shown = _show(each, image, panels.window, style, scale)
        _outline(each, panels.mask, panels.window, "#00e5ff" if style.radio else "#ff3030")
    _colour_bar(shown, axes[-1], run)


def _overview(axes: Axes, run: Run, image: np.ndarray, title: str) -> None:
    style, tests = picture.style_of(run), run.result["tests"]
    _colour_bar(
        _show(axes, image, (0, image.shape[0], 0, image.shape[1]), style, style.scale(image)), axes, run
    )
    on_sky = bool(run.result["on_sky"])
    axes.set(
        title=title, xlabel="column" + " (east to the left)" * on_sky, ylabel="row" + " (north up)" * on_sky
    )
    for number, test in enumerate(tests, 1):
        _outline(axes, run.array(f"{test['id']}_mask"), test["window"], COLOURS[test["verdict"]])
        if number <= _LISTED_TESTS:
            place = (test["column"], test["row"])
            label = axes.annotate(str(number), place, (7, 7), textcoords="offset points", color="white")
            label.set_path_effects([withStroke(linewidth=2.5, foreground="black")])


def _brackets(axes: Axes, tests: list[dict[str, Any]], threshold: float) -> None:
    listed = tests[:_LISTED_TESTS]
    for place, test in enumerate(listed):
        ends = [test["rho_lower"], test["rho_upper"]] if test["certified"] else [test["rho"]] * 2
        percent = 100 * np.array(ends, dtype=float)
        axes.plot(percent, [place] * 2, "o-", color=COLOURS[test["verdict"]], linewidth=3, markersize=5)
    labels = [f"{number}  {picture.plain(test['name'], 24)}" for number, test in enumerate(listed, 1)]
    axes.set_yticks(range(len(listed)), labels, parse_math=False)
    axes.axvline(100 * threshold, color="0.4", linestyle=":")
    axes.set_xlim(-3, max(103, axes.get_xlim()[1]))
    axes.set(ylim=(len(listed) - 0.4, -0.6), xlabel="ρ, % of the structure's intensity (dotted: threshold)")
    if len(tests) > _DETAILED_TESTS:
        axes.set_title(f"{len(listed)} of {len(tests)} tests; report.html shows each one")
    counts = {verdict: sum(test["verdict"] == verdict for test in tests) for verdict in WORDS}
    keys = [Line2D([], [], color=COLOURS[v], lw=3, label=f"{n} {WORDS[v]}") for v, n in counts.items() if n]
    axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, -0.08), ncols=3, frameon=False)


def _convergence(axes: Axes, test: dict[str, Any], threshold: float) -> None:
    calls, lower, upper = picture.bounds_history(test).T
    if test["certified"]:
        axes.fill_between(calls, lower, upper, step="post", color="#0072b2", alpha=0.12, linewidth=0)
        axes.step(calls, lower, ".-", where="post", color="#0072b2", markersize=3, label="lower bound")
    label = "upper bound" if test["certified"] else "distance (no proof)"
    axes.step(calls, upper, ".-", where="post", color="#d55e00", markersize=3, label=label)
    axes.axhline(100 * threshold, color="0.4", linestyle=":", label="threshold")
    # An early upper bound can be far above 100 %.
    top = max(100 * (test["rho"] or 0) * 1.1, min(axes.get_ylim()[1], 110), 200 * threshold, 1)
    axes.set(xlabel="operator calls", ylabel="ρ, % of the structure's intensity", ylim=(-0.02 * top, top))
    axes.set_xlim(0, max(1.0, 1.05 * calls.max(initial=0)))
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.legend(frameon=False)
    if test["rho"] == 0 and not np.any(upper > 0):
        note = "ρ = 0 at the first check:\none image is in both sets"
        axes.text(0.5, 0.2, note, ha="center", transform=axes.transAxes)
