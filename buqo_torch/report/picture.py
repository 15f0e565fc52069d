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

Entry = dict[str, Any]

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


class Gallery:
    """The pictures of a run, whose field has these ``images``. Without any, a chart marks the regions."""

    chart_side = 256

    def __init__(self, run: Run, images: dict[str, np.ndarray]) -> None:
        self._run, self._radio = run, run.result["modality"] == "radio"
        self._images = images

    def overviews(self, every: bool = False) -> list[Picture]:
        """The field and its maps. With ``every``, its other images too, and each scale of the maps."""
        result, images = (
            self._run.result,
            self._images or {"chart": np.zeros((self.chart_side, self.chart_side))},
        )
        shown = []
        for key in [key for key in TITLES if key in images][: None if every else 1]:
            image = plane(images[key])
            shown.append((TITLES[key], image, scales.intensity(self._radio, _unit(result, key), image)))
        if every and "residual" in images:
            image = images["residual"]
            scale = scales.signed(image, 5 * float(np.median(abs(image))), _unit(result, "restored"))
            shown.append(("Residual", image, scale))
        for key in (key for key in _MAPS if key in images):
            shown += _maps_of(key, images[key], result, result["tests"])[: None if every else 1]
        whole = window_of(0, shown[0][1].shape)
        return [
            Picture(title, image, whole, scale, self._radio, self._marks) for title, image, scale in shown
        ]

    def panels(self, test: Entry, brief: bool = False) -> dict[str, list[Picture | Chart]]:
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
        compared = {
            title: plane(images[key])
            for key, title in ({first: TITLES[first]} | closest).items()
            if key in images
        }
        # A radio source may be far fainter than its neighbours.
        # Where there is none, the noise must not look like one.
        room = 2.5 if test["local"] and test["local"]["outcome"] == "not_detected" else 1
        parts = [room * image[mask] if self._radio else image for image in compared.values()]
        scale = scales.intensity(self._radio, _unit(facts, first), *parts, knee=0.3)
        shown: list[Picture | Chart] = [
            Picture(title, image, window, scale, self._radio, marks) for title, image in compared.items()
        ]
        groups = {}
        if test["local"]:
            key = "disagreement" if "disagreement" in images else "significance"
            maps = _maps_of(key, images[key], facts, [test], mask)[:1] if key in images else []
            groups["The local test"] = [
                shown.pop(0),
                *(Picture(title, image, window, scale, self._radio, marks) for title, image, scale in maps),
                charts.intervals(test["local"], run.result["alpha"], units_of(facts)),
            ]
        if test["verdict"]:
            groups["The paper's test"] = [*shown, charts.convergence(test, run.result["threshold"])]
        return groups or {"The fit of components": shown}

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
) -> list[tuple[str, np.ndarray, Scale]]:
    """A map at each scale, first the one nearest to the tests' own. Its colours span ``mask``.

    On a whole map they saturate, so that faint sources show beside bright ones.
    """
    sizes, threshold = facts["significance_map"]["scales"], facts["significance_map"]["threshold"]
    used = [test["local"]["resolution"] for test in tests if test["local"] and test["local"]["resolution"]]
    most = saturation if mask is ... else math.inf
    usual = np.median(used or sizes[0])
    return [
        (
            f"{_MAPS[key]}{f' at {size:.2g} pixels' * (mask is ...)} (estimate)",
            image,
            scales.signed(image[mask].clip(-most, most), threshold, "σ"),
        )
        for size, image in sorted(
            zip(sizes, stack, strict=True), key=lambda pair: abs(math.log(pair[0] / usual))
        )
    ]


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
