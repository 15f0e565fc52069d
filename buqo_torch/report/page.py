"""``report.html``: one page for a collaborator, with no script and nothing fetched from elsewhere."""

from collections.abc import Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from buqo_torch.io.atomic import atomic_path
from buqo_torch.io.catalogue import flatten
from buqo_torch.io.run_folder import Run
from buqo_torch.report import drawings, picture, rounding
from buqo_torch.report.picture import COLOURS, WORDS

_PANEL_PIXELS = 2**23
"""Shared among all panels, so that the page stays a few megabytes for any number of tests."""
_NUMBERED_TESTS = 99


def write_page(run: Run, path: Path) -> None:
    result, style = run.result, picture.style_of(run)
    title, image = picture.tested_image(run)
    whole, scale = (0, image.shape[0], 0, image.shape[1]), style.scale(image)
    layers = [drawings.raster(image, whole, style, scale, 1024)]
    for number, test in enumerate(result["tests"], 1):
        contour = drawings.contour(run.array(f"{test['id']}_mask"), test["window"], COLOURS[test["verdict"]])
        if number <= _NUMBERED_TESTS:
            contour += drawings.label(number, test, whole, style)
        link = Markup('<a href="#test-{}"><title>{}</title>{}</a>')
        layers.append(link.format(number, test["name"], Markup(contour)))
    # Escaping is on for everything but the drawings: names and messages come from the user's files.
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"percent": _percent, "number": _number, "flux_range": rounding.flux_range}
    environment.filters |= {"at_least": rounding.percent_at_least, "at_most": rounding.percent_at_most}
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    pieces = template.generate(
        result=result,
        title=title,
        overview=Markup(drawings.scene(layers, whole, style)),
        scale=scale,
        logarithmic=style.radio,
        gradient=drawings.gradient(style),
        details=_details(run, image),
        counts={verdict: sum(test["verdict"] == verdict for test in result["tests"]) for verdict in WORDS},
        settings={key: value for key, value in flatten(result["settings"]).items() if value is not None},
        words=WORDS,
        colours=COLOURS,
    )
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(pieces)


def _details(run: Run, image: np.ndarray) -> Iterator[dict[str, Any]]:
    style, tests = picture.style_of(run), run.result["tests"]
    side = int(np.clip((_PANEL_PIXELS / (3 * max(1, len(tests)))) ** 0.5, 32, 512))
    for test in tests:
        panels = picture.panels_of(run, test, image).zoomed()
        scale = panels.local_scale(style)
        contour = drawings.contour(panels.mask, panels.window, COLOURS[test["verdict"]])
        rasters = [drawings.raster(each, panels.window, style, scale, side) for each in panels.images]
        yield {
            "test": test,
            "window": panels.window,
            "scale": scale,
            "scenes": [Markup(drawings.scene([each, contour], panels.window, style)) for each in rasters],
            "convergence": Markup(drawings.convergence(test, run.result["threshold"])),
        }


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{100 * share:.2f} %"


def _number(value: float | None) -> str:
    return "–" if value is None else f"{value:.4g}"
