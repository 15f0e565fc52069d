"""``report.html``: one page for a collaborator, with inline SVG, which fetches nothing from elsewhere."""

import base64
import hashlib
import io
from decimal import ROUND_FLOOR
from functools import lru_cache
from importlib.resources import files
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from buqo_torch.core.text import percent, sigmas, span, with_error
from buqo_torch.io.catalogue import COLOURS, catalogue_rows, flatten
from buqo_torch.io.run_folder import Run, atomic_path
from buqo_torch.report import words
from buqo_torch.report.charts import SIDE, Chart
from buqo_torch.report.picture import Gallery, Mark, Picture
from buqo_torch.report.scales import LEVELS, Scale


def write_page(run: Run, gallery: Gallery, path: Path, pixels: int = 2**23) -> None:
    """All panels share ``pixels``, so that the page stays a few megabytes for any number of tests."""
    result, tests = run.result, run.result["tests"]
    style, script = (files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js"))
    # Escaping is on for everything but the drawings: names and messages come from the user's files.
    environment = Environment(
        loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined
    )
    environment.filters |= {"number": _number, "range": span, "measured": with_error, "sigmas": sigmas}
    environment.filters |= {"at_least": lambda share: percent(share, ROUND_FLOOR), "at_most": percent}
    overviews = gallery.overviews(every=True)
    sides = [2048] + [768] * (len(overviews) - 1)
    assumptions = [each for test in tests if test["local"] for each in test["local"].get("assumptions", ())]
    pieces = environment.get_template("page.html").generate(
        result=result,
        rows=catalogue_rows(result),
        overviews=overviews,
        overview=scene(overviews, sides, [test["name"] for test in words.leading_tests(result)]),
        gallery=gallery,
        side=int(np.clip((pixels / (4 * max(1, len(result.get("lesions", tests))))) ** 0.5, 32, 512)),
        common=[each for each in dict.fromkeys(assumptions[:50]) if assumptions.count(each) > len(tests) / 2],
        settings={key: value for key, value in flatten(result["settings"]).items() if value is not None},
        words=words,
        drawings={"scene": scene, "plot": plot, "bar": bar},
        colours=COLOURS,
        style=Markup(style),
        script=Markup(script),
        # The page's policy lets this one script run, and no other.
        digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(pieces)


def _number(value: float | None, digits: int = 4) -> str:
    return "–" if value is None else f"{value:.{digits}g}"


def scene(pictures: list[Picture], sides: list[int], names: list[str] | None = None) -> Markup:
    """Pictures of one window, stacked with the first on show. With ``names``, each mark leads to its test."""
    first = pictures[0]
    top, bottom, left, right = first.window
    layers = [_raster(each, side, each is not first) for each, side in zip(pictures, sides, strict=True)]
    for mark in first.marks:
        steps = "".join(
            f"M{a:g} {b:g}" + (f"h{c - a:g}" if b == d else f"v{d - b:g}")
            for (a, b), (c, d) in mark.segments.tolist()
        )
        colour = COLOURS[mark.state]
        drawn = f'<g class="outline"><path d="{steps}"/><path stroke="{colour}" d="{steps}"/></g>'
        if names:
            title = f"<title>{escape(names[mark.number - 1])}</title>"
            drawn = f'<a href="#test-{mark.number}">{title}{drawn}{_label(mark, first)}</a>'
        layers.append(drawn)
    flip = f' transform="matrix(1 0 0 -1 0 {top + bottom})"' if first.upward else ""
    box = f"{left} {top} {right - left} {bottom - top}"
    label = f'role="img" aria-label="{escape(first.title)}"'
    return Markup(f'<svg class="scene" viewBox="{box}" {label}><g{flip}>{"".join(layers)}</g></svg>')


def _raster(picture: Picture, side: int, hidden: bool) -> str:
    image, factor = picture.raster(side)
    file = io.BytesIO()
    image.save(file, "png", compress_level=2)
    place = f'x="{picture.window[2]}" y="{picture.window[0]}"' + ' display="none"' * hidden
    size = f'width="{image.width * factor}" height="{image.height * factor}"'
    encoded = base64.b64encode(file.getvalue()).decode()
    return f'<image {place} {size} href="data:image/png;base64,{encoded}"/>'


def _label(mark: Mark, picture: Picture, most_numbered: int = 99) -> str:
    if mark.number > most_numbered:
        return ""
    (x, y), size = mark.corner(picture), max(picture.pixels.shape) / 450
    # Scaled from ten units, since browsers round a small font size up.
    place = f"matrix({size:.4g} 0 0 {-size if picture.upward else size:.4g} {x:.1f} {y:.1f})"
    return f'<g transform="{place}"><text class="label">{mark.number}</text></g>'


def plot(chart: Chart) -> Markup:
    parts = []
    for points, colour, width in chart.lines:
        path = "L".join(f"{x:.1f} {y:.1f}" for x, y in points)
        parts.append(f'<path stroke="{colour}" stroke-width="{width}" d="M{path}"/>')
    for x, y, text, anchor, colour in chart.texts:
        style = f'text-anchor="{anchor}" fill="{colour or "currentColor"}"'
        parts.append(f'<text x="{x:.1f}" y="{y:.1f}" {style}>{escape(text)}</text>')
    return Markup(f'<svg class="plot" viewBox="0 0 {SIDE} {SIDE}" role="img">{"".join(parts)}</svg>')


@lru_cache(8)
def bar(scale: Scale, apart: float) -> Markup:
    """The colour bar, with its ticks."""
    if scale.ramp == "blank":
        return Markup()
    stops = ",".join(f"#{each.tobytes().hex()}" for each in scale.colours()[:: LEVELS // 8])
    ticks = "".join(f'<span style="--at:{share:.1%}">{text}</span>' for share, text in scale.ticks(apart))
    ramp = f'<div style="background:linear-gradient(90deg,{stops})">{ticks}</div>'
    return Markup(f'<div class="bar">{ramp}{escape(scale.unit)}</div>')
