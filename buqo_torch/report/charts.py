"""A test's small charts, as lines and texts in a square of ``SIDE``, which the figure and the page draw."""

from typing import Any, NamedTuple

import numpy as np

from buqo_torch.core.text import span

SIDE = 200
BLUE, ORANGE, GREY = "#1380c4", "#d96c00", "#737982"
_RHO = "Share of it needed, ρ"


class Line(NamedTuple):
    points: list[tuple[float, float]]
    colour: str = GREY
    width: float = 0.8


class Text(NamedTuple):
    x: float
    y: float
    text: str
    anchor: str = "middle"
    """``start``, ``middle`` or ``end``."""
    colour: str = GREY


class Chart(NamedTuple):
    title: str
    lines: list[Line]
    texts: list[Text]


def intervals(local: dict[str, Any], alpha: float, units: dict[str, str | None]) -> Chart:
    """The contrast and the flux against zero, each on its own scale."""
    chart = Chart(f"Intervals at {100 * (1 - alpha):.10g} %", [], [])
    rows = {}
    for name, shown in (("contrast", local.get("shown_contrast")), ("flux", None)):
        values = np.array([*(local[name][key] for key in ("lower", "estimate", "upper")), shown], float)
        if np.isfinite(values[[0, 2]]).any():
            rows[name] = values / (np.nanmax(abs(values)) or 1)
    if not rows:
        chart.texts.append(Text(SIDE / 2, SIDE / 2, "not measured"))
        return chart
    ends = np.array(list(rows.values()))
    low = min(np.nanmin(ends), 0) - 0.3 * np.isnan(ends[:, 0]).any()
    high = max(np.nanmax(ends), 0) + 0.3 * np.isnan(ends[:, 2]).any()
    zero, length = 14 - 172 * low / (high - low or 1), 172 / (high - low or 1)
    for y, name, unit in ((52, "contrast", units["pixel_unit"]), (146, "flux", units["flux_unit"])):
        chart.texts.append(Text(6, y - 34, name.capitalize() + (f", {unit}" if unit else ""), "start", ""))
        if name not in rows:
            chart.texts.append(Text(6, y - 20, "not measured", "start"))
            continue
        chart.texts.append(Text(6, y - 20, span(local[name], 3), "start"))
        lower, estimate, upper, shown = zero + length * rows[name]
        lower, upper = np.nan_to_num(lower, nan=6), np.nan_to_num(upper, nan=194)
        chart.lines.extend([Line([(6, y), (194, y)]), Line([(zero, y - 9), (zero, y + 9)])])
        chart.lines.append(Line([(lower, y), (upper, y)], BLUE, 5))
        chart.texts.append(Text(zero, y + 17, "0"))
        if np.isfinite(estimate):
            chart.lines.append(Line([(estimate, y - 7), (estimate, y + 7)], BLUE, 2))
        if np.isfinite(shown):
            chart.lines.append(Line([(shown, y - 9), (shown, y + 9)], ORANGE, 2))
            chart.texts.append(Text(float(np.clip(shown, 45, 155)), y + 30, "reconstruction", colour=ORANGE))
    return chart


def convergence(test: dict[str, Any], threshold: float) -> Chart:
    """The bounds on ρ against operator calls."""
    history = np.array(test["history"], float).reshape(-1, 3)
    last = max(1.0, history[:, 0].max(initial=0))
    highest = min(1.0, np.nan_to_num(history[:, 1:]).max(initial=0))  # An early bound can be far above 1.
    if test["rho"] == 0 and highest == 0:
        lines = "The two are one image, so", "this test proves nothing here.", "That never means absent."
        texts = [Text(0, 40 + 17 * number, line, "start") for number, line in enumerate(lines)]
        return Chart(_RHO, [], [Text(0, 16, "ρ = 0", "start", ""), *texts])
    top = np.ceil(20 * max(highest, test["rho"] or 0, 2 * threshold, 0.01)) / 20

    def height(share: float) -> float:
        return 160 - 150 * min(max(share, 0), top) / top

    chart = Chart(
        _RHO,
        [Line([(40, 10), (40, 160), (196, 160)]), Line([(40, height(threshold)), (196, height(threshold))])],
        [
            Text(36, 12, f"{100 * top:.0f} %", "end"),
            Text(36, 158, "0", "end"),
            Text(196, 171, f"{last:.0f} operator calls", "end"),
            Text(46, height(threshold) - 7, "threshold", "start"),
        ],
    )
    bounds = [(2, "upper bound", ORANGE, 100), (1, "lower bound", BLUE, 196)]
    for column, name, colour, place in (
        bounds if test["certified"] else [(2, "distance, no proof", ORANGE, 196)]
    ):
        rows = history[np.isfinite(history[:, column])]
        xs, ys = [*(40 + 156 * rows[:, 0] / last), 196], [height(each) for each in rows[:, column]]
        points = [(x, y) for step, y in enumerate(ys) for x in xs[step : step + 2]]
        if points:
            chart.lines.extend([Line(points, colour, 1.6), Line([(191, ys[-1]), (196, ys[-1])], colour, 4)])
        chart.texts.append(Text(place, 188, name, "end", colour))
    return chart
