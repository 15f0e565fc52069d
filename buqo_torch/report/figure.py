"""``figure.png``: the answer, the field with its regions, and a close look at the first of them."""

from pathlib import Path
from typing import Any

from buqo_torch.io.catalogue import COLOURS
from buqo_torch.io.run_folder import Run, atomic_path
from buqo_torch.report import words
from buqo_torch.report.canvas import INK, SOFT, Canvas
from buqo_torch.report.lesions import VolumeGallery
from buqo_torch.report.picture import Gallery, Picture


def write_figure(run: Run, gallery: Gallery, path: Path, width: int = 1640, most_detailed: int = 4) -> None:
    """More than ``most_detailed`` tests get a small card each, in place of their panels."""
    result, tests = run.result, run.result["tests"]
    canvas = Canvas(width, 1300 + 500 * min(len(tests), most_detailed))
    headline, beside = words.headline(result)
    y = canvas.paragraph(canvas.margin, 30, canvas.inner, headline, 34, INK, bold=True)
    y = canvas.paragraph(canvas.margin, y + 2, canvas.inner, beside, 21) + 24
    if isinstance(gallery, VolumeGallery):
        y = _lesions(canvas, y, gallery, result, most_detailed)
    elif len(tests) == 1:
        y = _single(canvas, y, gallery, tests[0])
    else:
        y = _fields(canvas, y, gallery.overviews(), result)
        y = (_cards if len(tests) > most_detailed else _details)(canvas, y, gallery, result)
    if result["warnings"]:  # A figure travels without its folder.
        warning = f"Warning: {' '.join(result['warnings'])}"
        y = canvas.paragraph(canvas.margin, y + 12, canvas.inner, warning, 16, "#9a4a00")
    with atomic_path(path) as partial:
        canvas.image.crop((0, 0, width, y + 24)).save(partial, compress_level=2)


def _single(canvas: Canvas, top: int, gallery: Gallery, test: dict[str, Any]) -> int:
    """The field on the left, and beside it a row of panels for each test."""
    groups = gallery.panels(test)
    count = max(map(len, groups.values()))
    large = 632 if len(groups) > 1 else (canvas.inner - canvas.gap) // (count + 1) - canvas.gap
    left = canvas.margin + large + 2 * canvas.gap
    pitch = min((canvas.image.width - canvas.margin + canvas.gap - left) // count, large + canvas.gap)
    y = top
    for heading, panels in groups.items():
        y = _heading(canvas, left, y, canvas.image.width - canvas.margin - left, heading)
        y = 12 + canvas.row(left, y, pitch, pitch - canvas.gap, panels)
    top = _heading(canvas, canvas.margin, top, large, "The whole image")
    return max(y - 12, canvas.panel(canvas.margin, top, large, gallery.overviews()[0], axes=True))


def _lesions(canvas: Canvas, y: int, gallery: VolumeGallery, result: dict[str, Any], most: int) -> int:
    """A line and three views for each of the most significant lesions; without any, all the slices."""
    left, pitch = canvas.margin, (canvas.inner + canvas.gap) // 3
    y = canvas.paragraph(left, y - 16, canvas.inner, words.RESEARCH_ONLY, 17, "#9a4a00") + 16
    if not result["lesions"]:
        return canvas.panel(left, y, 900, gallery.overviews()[0])
    if len(result["lesions"]) > most:
        y = _heading(canvas, left, y, canvas.inner, f"The {most} most significant; the report has all")
    for lesion in sorted(result["lesions"], key=lambda each: -(each["significance"] or 0))[:most]:
        line = f"{lesion['number']}. {words.lesion_line(lesion, result['oriented'])}"
        y = canvas.paragraph(left, y, canvas.inner, line, 21, INK, bold=True, most=2) + 6
        views = gallery.views(lesion)
        zoom = 400 / max(max(view.pixels.shape) for view in views)  # One scale in millimetres for all three.
        sides = [max(200, round(zoom * max(view.pixels.shape))) for view in views]
        y = 12 + max(canvas.panel(left + n * pitch, y, sides[n], view) for n, view in enumerate(views))
    return y


def _heading(canvas: Canvas, x: int, y: int, width: int, text: str) -> int:
    y = canvas.paragraph(x, y, width, text.upper(), 15, SOFT, bold=True)
    canvas.draw.line((x, y + 2, x + width, y + 2), "#d5d9de")
    return y + 10


def _fields(canvas: Canvas, top: int, pictures: list[Picture], result: dict[str, Any]) -> int:
    pitch = (canvas.inner + 60) // max(2, len(pictures))
    left = (canvas.image.width - pitch * len(pictures) + 60) // 2
    y = canvas.row(left, top, pitch, pitch - 60, pictures, axes=True)
    x = float(canvas.margin)
    for state, count in words.tally(result["tests"]).items():
        canvas.draw.rectangle((x, y + 10, x + 14, y + 24), None, COLOURS[state], 3)
        x = canvas.text(x + 22, y + 7, f"{count} {words.WORDS[state]}", 17, INK) + 28
    orientation = "North is up, and east to the left. " * bool(result["on_sky"] or not result["shape"])
    canvas.text(x, y + 7, orientation + "The axes count columns and rows." * bool(result["shape"]), 17)
    return y + 52


def _details(canvas: Canvas, top: int, gallery: Gallery, result: dict[str, Any]) -> int:
    """A row of panels for each test, or half a row if that will do."""
    rows = [[panel for group in gallery.panels(test).values() for panel in group] for test in result["tests"]]
    across, pitch, bottom = 6 // max([3, *map(len, rows)]), (canvas.inner + canvas.gap) // 6, top
    width = 6 // across * pitch - canvas.gap
    for index, (test, panels) in enumerate(zip(result["tests"], rows, strict=True)):
        x, top = canvas.margin + index % across * 3 * pitch, top if index % across else bottom
        canvas.draw.line((x, top, x + width, top), "#d5d9de")
        answer, beside = words.caption(test, result["flux_unit"])
        y = canvas.paragraph(x, top + 14, width, f"{index + 1}. {answer}", 21, INK, bold=True, most=2)
        y = canvas.paragraph(x, y, width, beside, 17, most=2) + 10
        bottom = max(bottom, 12 + canvas.row(x, y, pitch, pitch - canvas.gap, panels))
    return bottom


def _cards(canvas: Canvas, top: int, gallery: Gallery, result: dict[str, Any], most: int = 12) -> int:
    tests, pitch = result["tests"][:most], (canvas.inner + canvas.gap) // 3
    heading = f"{len(tests)} of {len(result['tests'])} regions; the report has all"
    top = _heading(canvas, canvas.margin, top, canvas.inner, heading)
    for index, test in enumerate(tests):
        x, y = canvas.margin + index % 3 * pitch, top + 6 + index // 3 * 124
        picture = next(iter(gallery.panels(test, brief=True).values()))[0]
        assert isinstance(picture, Picture)
        canvas.picture(x, y, 108, picture)
        x, width = x + 122, pitch - 122 - canvas.gap
        y = canvas.paragraph(x, y, width, f"{index + 1}. {test['name']}", 18, INK, bold=True, most=1)
        y = canvas.paragraph(x, y + 2, width, words.sentences(test, result["flux_unit"])[0], 16, INK, most=2)
        if test["local"]:
            also = {"reconstruction": test["local"]["agreement"], "paper's stricter test": test["verdict"]}
            said = "; ".join(f"{name}: {words.WORDS[state]}" for name, state in also.items() if state)
            canvas.paragraph(x, y, width, said, 14, most=2)
    return top + -(-len(tests) // 3) * 124
