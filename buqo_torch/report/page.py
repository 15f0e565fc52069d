"""``report.html``: one page for a collaborator, which fetches nothing from elsewhere."""

import base64
import hashlib
from decimal import ROUND_FLOOR
from importlib.resources import files
from pathlib import Path

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from buqo_torch.core.text import percent, sigmas, span, with_error
from buqo_torch.io.atomic import atomic_path
from buqo_torch.io.catalogue import COLOURS, catalogue_rows, flatten
from buqo_torch.io.run_folder import Run
from buqo_torch.report import drawings, words
from buqo_torch.report.picture import Gallery


def write_page(run: Run, gallery: Gallery, path: Path, pixels: int = 2**23) -> None:
    """All panels share ``pixels``, so that the page stays a few megabytes for any number of tests."""
    result, tests = run.result, run.result["tests"]
    style, script = (
        files(__package__).joinpath(f"page.{each}").read_text(encoding="utf-8") for each in ("css", "js")
    )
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
        overview=drawings.scene(overviews, sides, [test["name"] for test in words.leading_tests(result)]),
        gallery=gallery,
        side=int(np.clip((pixels / (4 * max(1, len(result.get("lesions", tests))))) ** 0.5, 32, 512)),
        common=[each for each in dict.fromkeys(assumptions[:50]) if assumptions.count(each) > len(tests) / 2],
        settings={key: value for key, value in flatten(result["settings"]).items() if value is not None},
        words=words,
        drawings=drawings,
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
