"""Texts, pictures and charts on a bitmap. Pillow draws them in less time than matplotlib takes to import."""

import importlib.util
import math
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from buqo_torch.core.text import printable
from buqo_torch.io.catalogue import COLOURS
from buqo_torch.report.charts import SIDE, Chart
from buqo_torch.report.picture import Panel, Picture
from buqo_torch.report.scales import Scale

INK, SOFT = "#15181d", "#596069"


@cache
def _font(size: int, bold: bool) -> ImageFont.FreeTypeFont:
    """The DejaVu Sans that comes with matplotlib."""
    package = importlib.util.find_spec("matplotlib")
    data = Path((package and package.origin) or "").parent / "mpl-data"
    if not data.is_dir():  # Some distributions move it.
        data = Path(importlib.import_module("matplotlib").get_data_path())
    file = data / "fonts" / "ttf" / f"DejaVuSans{'-Bold' * bold}.ttf"
    return ImageFont.truetype(str(file), size, layout_engine=ImageFont.Layout.BASIC)


class Canvas:
    """Sizes are in pixels. ``title`` and ``bar`` are the heights of a panel's title and colour bar."""

    margin, gap, title, bar = 48, 24, 28, 42
    most_numbered = 50

    def __init__(self, width: int, height: int) -> None:
        self.inner = width - 2 * self.margin
        self.image = Image.new("RGB", (width, height), "white")
        self.draw = ImageDraw.Draw(self.image)

    def text(self, x: float, y: float, text: str, size: int, colour: str = SOFT, anchor: str = "la") -> float:
        """Returns where the text ends, if it starts at ``x``."""
        self.draw.text((round(x), round(y)), text, colour, _font(size, False), anchor)
        return x + _font(size, False).getlength(text)

    def paragraph(
        self,
        x: int,
        y: int,
        width: int,
        text: str,
        size: int,
        colour: str = SOFT,
        bold: bool = False,
        most: int = 3,
    ) -> int:
        """At most ``most`` wrapped lines. Returns the height below them."""
        font = _font(size, bold)
        rest = printable(text[:900]).strip()
        for remaining in range(most - 1, -1, -1):
            if not rest:
                break
            end = len(rest)
            while end > 1 and (length := font.getlength(rest[:end] + "…" * (end < len(rest)))) > width:
                end = min(end - 1, math.ceil(end * width / length) + 2)
                end = rest.rfind(" ", 0, end + 1) if " " in rest[:end] else end
            line, rest = rest[:end], rest[end:].lstrip()
            self.draw.text((x, y), line + "…" * bool(rest and not remaining), colour, font)
            y += round(1.35 * size)
        return y

    def row(self, x: int, y: int, pitch: int, side: int, panels: Sequence[Panel], axes: bool = False) -> int:
        return max(self.panel(x + place * pitch, y, side, each, axes) for place, each in enumerate(panels))

    def panel(self, x: int, y: int, side: int, panel: Panel, axes: bool = False) -> int:
        """A titled picture with its colour bar, or a chart, within a square. Returns the height below it."""
        self.paragraph(x, y, side + 20, panel.title, 17 if side > 265 else 15, INK, most=1)
        y += self.title
        if isinstance(panel, Chart):
            self._chart(x, y, side / SIDE, panel)
            return y + side
        width, height = self.picture(x, y, side, panel)
        if panel.scale.ramp == "blank":
            return y + height + self.gap
        if axes:
            self._axes(x, y, height, width, panel)
            height += 22
        self._bar(x, y + height + 8, max(width, side // 2), panel.scale)
        return y + height + self.bar

    def picture(self, x: int, y: int, side: int, picture: Picture) -> tuple[int, int]:
        """Returns its width and height."""
        (rows, columns), (top, _, left, _) = picture.pixels.shape, picture.window
        zoom = side / max(rows, columns)
        width, height = max(1, round(columns * zoom)), max(1, round(rows * zoom))
        raster, factor = picture.raster(side)
        resampling = Image.Resampling.NEAREST if zoom >= 2 else Image.Resampling.BILINEAR
        covered = (0, 0, columns / factor, rows / factor)
        image = raster.convert("RGB").resize((width, height), resampling, covered)
        if picture.upward:
            image = image.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
        draw = ImageDraw.Draw(image)

        def placed(points: np.ndarray) -> np.ndarray:
            shifted = (points - (left, top)) * zoom
            return shifted * (1, -1) + (0, height) if picture.upward else shifted

        for mark in picture.marks:
            ends = np.rint(placed(mark.segments))
            boxes = np.concatenate([ends.min(1), ends.max(1)], 1)
            for colour, reach in (("#101018", 2), (COLOURS[mark.state], 1)):
                for box in (boxes + np.array([-reach, -reach, reach - 1, reach - 1])).tolist():
                    draw.rectangle(box, colour)
        for mark in picture.marks if len(picture.marks) > 1 else ():
            if mark.number <= self.most_numbered:
                place = tuple(np.rint(placed(mark.corner(picture))))
                draw.text(
                    place, str(mark.number), "white", _font(14, True), "mm", stroke_width=2, stroke_fill=INK
                )
        self.image.paste(image, (x, y))
        return width, height

    def _axes(self, x: int, y: int, height: int, width: int, picture: Picture) -> None:
        rows, columns = picture.pixels.shape
        zoom, least = max(width, height) / max(rows, columns), max(rows, columns, 7) / 7
        decade = 10 ** math.floor(math.log10(least))
        step = next(decade * each for each in (1, 2, 5, 10) if decade * each >= least)
        for column in range(0, columns, step):
            place = x + (column + 0.5) * zoom
            self.draw.line((place, y + height, place, y + height + 4), SOFT)
            self.text(place, y + height + 6, str(column), 13, anchor="ma")
        for row in range(0, rows, step):
            place = y + (height - (row + 0.5) * zoom if picture.upward else (row + 0.5) * zoom)
            self.draw.line((x - 5, place, x - 1, place), SOFT)
            self.text(x - 8, place, str(row), 13, anchor="rm")

    def _bar(self, x: int, y: int, width: int, scale: Scale) -> None:
        if scale.unit:
            width -= min(width // 2, round(_font(14, False).getlength(scale.unit)) + 10)
            self.text(x + width + 10, y + 5, scale.unit[:24], 14, anchor="lm")
        self.image.paste(Image.fromarray(scale.colours()[None]).resize((width, 10)), (x, y))
        for share, text in scale.ticks(max(58 / width, 0.1)):
            place = x + share * (width - 1)
            self.draw.line((place, y + 10, place, y + 13), SOFT)
            anchor = "la" if share < 0.03 else "ra" if share > 0.97 else "ma"
            self.text(place, y + 14, text, 13, anchor=anchor)

    def _chart(self, x: int, y: int, zoom: float, chart: Chart) -> None:
        for points, colour, width in chart.lines:
            path = [(x + zoom * u, y + zoom * v) for u, v in points]
            self.draw.line(path, colour, max(1, round(zoom * width)))
        for u, v, text, anchor, colour in chart.texts:
            side = {"start": "l", "middle": "m", "end": "r"}[anchor]
            self.text(x + zoom * u, y + zoom * v, text, round(11.5 * zoom), colour or INK, f"{side}m")
