"""Which images a run shows, and how: the same in the figure and in the page."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from buqo_torch.io.catalogue import state, units_of
from buqo_torch.io.ds9_writer import boundaries
from buqo_torch.io.run_folder import Run
from buqo_torch.io.run_images import Window, cut, plane, surroundings, window_of
from buqo_torch.report import charts, scales
from buqo_torch.report.charts import Chart
from buqo_torch.report.scales import Scale
from buqo_torch.report.words import Entry

Layer = tuple[str, np.ndarray, Scale]
"""A titled image, with its colours."""

TITLES = {
    "reconstruction": "Reconstruction",
    "map": "MAP estimate",
    "restored": "Restored image",
    "linear_estimate": "Linear estimate",
    "overview": "The field",
    "chart": "Positions only; data.subtract would give an image",
}
"""The images that may stand for a field, best first."""
_MAPS = {"significance": "Significance", "disagreement": "Disagreement"}


class Mark(NamedTuple):
    """A region on a picture."""

    segments: np.ndarray
    state: str
    number: int = 0

    def corner(self, picture: "Picture") -> np.ndarray:
        """The (column, row) of its number: at its upper right, and within the picture."""
        low, high, room = self.segments.min((0, 1)), self.segments.max((0, 1)), max(picture.pixels.shape) / 60
        place = (low + high) / 2 + (0.4 * (high - low) + room / 2) * (1, 1 if picture.upward else -1)
        return place.clip(room, np.array(picture.pixels.shape[::-1]) - room)


@dataclass(frozen=True)
class Picture:
    title: str
    pixels: np.ndarray
    window: Window
    scale: Scale
    upward: bool
    """Whether row 0 is at the bottom, as in FITS."""
    marks: tuple[Mark, ...] = ()

    def raster(self, side: int) -> tuple[Image.Image, int]:
        """In colour, with row 0 first and at most ``side`` pixels a side, and the factor of the reduction."""
        small, factor = reduced(self.pixels, side)
        if factor > 1 and self.scale.ramp == "signed":
            lowest = -reduced(-self.pixels, side)[0]
            small = np.where(small > -lowest, small, lowest)
        image = Image.fromarray(np.rint((scales.LEVELS - 1) * self.scale.shares(small)).astype(np.uint8))
        image.putpalette(self.scale.colours().tobytes())
        return image, factor


Panel = Picture | Chart


class Gallery:
    """The pictures of a run, whose field has these ``images``. Without any, a chart marks the regions."""

    chart_side = 256

    def __init__(self, run: Run, images: dict[str, np.ndarray]) -> None:
        self._run, self._images, self._radio = run, images, run.result["modality"] == "radio"

    def overviews(self, every: bool = False) -> list[Picture]:
        """The field and its maps. With ``every``, its other images too, and each scale of the maps."""
        result, shown = self._run.result, []
        images = self._images or {"chart": np.zeros((self.chart_side, self.chart_side))}
        for key in [key for key in TITLES if key in images][: None if every else 1]:
            image = plane(images[key])
            shown.append((TITLES[key], image, scales.intensity(self._radio, _unit(result, key), image)))
        if every and "residual" in images:
            image = images["residual"]
            scale = scales.signed(image, 5 * float(np.median(abs(image))), _unit(result, "restored"))
            shown.append(("Residual", image, scale))
        for key in (key for key in _MAPS if key in images):
            shown += _maps_of(key, images[key], result, result["tests"])[: None if every else 1]
        return self._pictures(shown, window_of(0, shown[0][1].shape), self._marks)

    def panels(self, test: Entry, brief: bool = False) -> dict[str, list[Panel]]:
        """A region's close-ups and charts, by test. ``brief`` leaves out the closest images."""
        run, facts = self._run, test["cutout"] or self._run.result
        mask = run.array(f"{test['id']}_mask")
        zoom, (top, _, left, _) = surroundings(mask), test["window"]
        window = (top + zoom[0], top + zoom[1], left + zoom[2], left + zoom[3])
        mask = cut(mask, zoom)
        marks = (Mark(outline(mask, window), state(test)),)
        closest = {"closest_credible": "Closest fit to the data", "closest_without": "Closest without it"}
        images = {key: cut(image, window) for key, image in self._images.items() if not test["cutout"]}
        for key in (*TITLES, *_MAPS, *(() if brief else closest)):
            if f"{test['id']}_{key}" in run:
                images[key] = cut(run.array(f"{test['id']}_{key}"), zoom)
        first = next(key for key in TITLES if key in images)
        titles = {first: TITLES[first]} | closest
        compared = {title: plane(images[key]) for key, title in titles.items() if key in images}
        # A radio source may be far fainter than its neighbours.
        # Where there is none, the noise must not look like one.
        room = 2.5 if test["local"] and test["local"]["outcome"] == "not_detected" else 1
        parts = [room * image[mask] if self._radio else image for image in compared.values()]
        scale = scales.intensity(self._radio, _unit(facts, first), *parts, knee=0.3)
        shown = self._pictures([(title, image, scale) for title, image in compared.items()], window, marks)
        groups: dict[str, list[Panel]] = {}
        if test["local"]:
            key = "disagreement" if "disagreement" in images else "significance"
            maps = _maps_of(key, images[key], facts, [test], mask)[:1] if key in images else []
            chart = charts.intervals(test["local"], run.result["alpha"], units_of(facts))
            groups["The local test"] = [shown.pop(0), *self._pictures(maps, window, marks), chart]
        if test["verdict"]:
            groups["The paper's test"] = [*shown, charts.convergence(test, run.result["threshold"])]
        return groups or {"The fit of components": [*shown]}

    def _pictures(self, layers: list[Layer], window: Window, marks: tuple[Mark, ...]) -> list[Picture]:
        return [Picture(title, image, window, scale, self._radio, marks) for title, image, scale in layers]

    @cached_property
    def _marks(self) -> tuple[Mark, ...]:
        tests = self._run.result["tests"]
        smallest = max(self._run.result["shape"] or [self.chart_side]) / 150
        marks = []
        for number, (test, centre) in enumerate(zip(tests, self._centres(tests), strict=True), 1):
            edges = None if test["cutout"] else outline(self._run.array(f"{test['id']}_mask"), test["window"])
            if edges is None or np.ptp(edges, (0, 1)).max() < smallest:  # A box, which can be seen.
                edges = _closed(centre + 0.5 + smallest * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]))
            if np.isfinite(edges).all():
                marks.append(Mark(edges, state(test), number))
        return tuple(marks)

    def _centres(self, tests: list[Entry]) -> np.ndarray:
        """Each test's (column, row) on the overview."""
        if self._images or not tests:
            places = [(test["cutout"] or {}).get("overview", (test["row"], test["column"])) for test in tests]
            return np.array(places, float).reshape(-1, 2)[:, ::-1]
        ra, dec = np.array([(test["ra_deg"], test["dec_deg"]) for test in tests]).T
        offsets = np.stack([(180 - (ra - ra[0] + 180) % 360) * math.cos(math.radians(dec.mean())), dec], 1)
        offsets -= (offsets.min(0) + offsets.max(0)) / 2
        return self.chart_side * (0.5 + 0.42 * offsets / (abs(offsets).max() or 1))


def _unit(facts: Entry, key: str) -> str:
    return units_of(facts)["peak_unit" if key == "restored" else "pixel_unit"] or ""


def _maps_of(
    key: str, stack: np.ndarray, facts: Entry, tests: list[Entry], mask: Any = ..., saturation: float = 100
) -> list[Layer]:
    """A map at each scale, first the one nearest to the tests' own. Its colours span ``mask``.

    On a whole map they saturate, so that faint sources show beside bright ones.
    """
    sizes, threshold = facts["significance_map"]["scales"], facts["significance_map"]["threshold"]
    used = [test["local"]["resolution"] for test in tests if test["local"] and test["local"]["resolution"]]
    most = saturation if mask is ... else math.inf
    layers = []
    for index in np.argsort(abs(np.log(np.divide(sizes, np.median(used or sizes[0])))), kind="stable"):
        title = f"{_MAPS[key]}{f' at {sizes[index]:.2g} pixels' * (mask is ...)} (estimate)"
        scale = scales.signed(stack[index][mask].clip(-most, most), threshold, "σ")
        layers.append((title, stack[index], scale))
    return layers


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
    corner, end = np.argwhere(mask).min(0), np.argwhere(mask).max(0) + 1
    small, factor = reduced(cut(mask, window_of(corner, end)), 512)
    corners = [(loop + 0.5) * factor + (corner + window[::2])[::-1] for loop in boundaries(small)]
    return np.concatenate([_closed(loop) for loop in corners])


def _closed(corners: np.ndarray) -> np.ndarray:
    return np.stack([corners, np.roll(corners, 1, 0)], 1)
