"""A volume's tests as lesions: a line and three views for each, however many slices it was tested in."""

import math
from typing import Any

import numpy as np
from scipy import ndimage

from buqo_torch.core.text import sigmas
from buqo_torch.io.catalogue import state, write_table
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import Run, strict
from buqo_torch.io.run_images import cut, plane, window_of
from buqo_torch.io.viewers import write_image
from buqo_torch.report import scales
from buqo_torch.report.picture import TITLES, Gallery, Mark, Picture, outline
from buqo_torch.report.words import WORDS, Entry

# The tests of a volume hold together, so one slice can speak for a lesion. "Not detected" needs them all.
_PRECEDENCE = (
    *("contradicted", "supported", "detected", "rejected"),
    *("unmeasured", "undetermined", "undecided", "not_detected", "not_rejected"),
)
_RADIOLOGICAL = ("Axial: R on the left", "Coronal: R on the left", "Sagittal: A on the left")
_AS_STORED = ("Slice {}", "Row {}", "Column {}")


def write_lesions(run: Run, arrays: dict[str, np.ndarray], geometry: Geometry) -> "VolumeGallery":
    """List them in the run's result, in a table, and in a label map that overlays the scan."""
    image = plane(arrays[next(key for key in TITLES if key in arrays)], 3)
    lesions, labels = _find_lesions(run, image, geometry)
    run.result.update(oriented=geometry.oriented, lesions=strict(lesions))
    if lesions:
        columns = [key for key in lesions[0] if key != "tests"]
        write_table(run.path / "lesions.csv", columns, run.result["lesions"])
        write_image(run.path / "lesions", labels, geometry, run.result)
    return VolumeGallery(run, arrays, labels, geometry)


def _find_lesions(run: Run, image: np.ndarray, geometry: Geometry) -> tuple[list[Entry], np.ndarray]:
    """The lesions, and a volume with the number of each, from 1. Those of a search run from the surest."""
    groups: list[list[Entry]] = []
    labels, numbers = np.zeros(image.shape, np.int32), dict[str, int]()
    is_search = run.result["settings"]["structure"]["kind"] == "detect"
    for test in run.result["tests"]:
        mask, (first, _, *within), new = run.array(f"{test['id']}_mask"), test["window"], len(groups) + 1
        if is_search and "region" in test and first:  # It may be what the slice before also shows.
            touched = np.unique(cut(labels, [first - 1, first, *within])[mask])
            number = next((n for n in touched if n and _look(groups[n - 1][-1]) == _look(test)), new)
        else:
            number = numbers.setdefault(test.get("region", test["name"]), new)
        groups += [[]] if number == new else []
        groups[number - 1].append(test)
        cut(labels, test["window"])[mask] = number
    order = sorted(range(len(groups)), key=lambda n: min(map(_rank, groups[n])) if is_search else (n, 0))
    lesions = [_lesion(n, groups[old], run, image, geometry, is_search) for n, old in enumerate(order, 1)]
    return lesions, np.array([0, *np.argsort(order) + 1], np.int32)[labels]


def _look(test: Entry) -> tuple[str, bool]:
    return state(test), bool(test["local"] and (test["local"]["contrast"]["estimate"] or 0) < 0)


def _rank(test: Entry) -> tuple[int, float]:
    return _PRECEDENCE.index(state(test)), -((test["local"] or {}).get("significance") or 0)


def _lesion(
    number: int, tests: list[Entry], run: Run, image: np.ndarray, geometry: Geometry, found: bool
) -> Entry:
    lead = min(tests, key=_rank)
    local, mask = lead["local"] or {"contrast": {}}, run.array(f"{lead['id']}_mask")
    voxels = np.concatenate([np.argwhere(run.array(f"{t['id']}_mask")) + t["window"][::2] for t in tests])
    # A search draws generously, and the test then finds the peak.
    centre = np.mean([test["local"]["centre"] for test in tests] if found and lead["local"] else voxels, 0)
    place = (np.array(geometry.affine) @ [*centre[[1, 2, 0]], 1])[:3] if geometry.affine else [None] * 3
    voxel = voxels[((voxels - centre) ** 2).sum(1).argmin()]  # A curved region may miss its own centre.
    verdict = WORDS[state(lead)] + f" at {sigmas(local.get('significance'))}" * (state(lead) == "detected")
    if len(slices := {test["slice"] for test in tests}) > 1:
        agreeing = {test["slice"] for test in tests if state(test) == state(lead)}
        verdict += f", in {len(agreeing)} of {len(slices)} slices"
    return {
        "number": number,
        "name": f"finding_{number}" if found else lead.get("region", lead["name"]),
        "state": state(lead),
        "verdict": verdict,
        **dict(zip(("x_mm", "y_mm", "z_mm", "slice", "row", "column"), (*place, *voxel), strict=True)),
        "volume_mm3": geometry.voxel_size and len(voxels) * np.prod(geometry.voxel_size),
        "voxels": len(voxels),
        "significance": local.get("significance"),
        **{f"contrast_{key}": local["contrast"].get(key) for key in ("estimate", "lower", "upper")},
        "surroundings": np.median(cut(image, lead["window"])[ndimage.binary_dilation(mask, None, 3) & ~mask]),
        "leading_test": lead["id"],
        "tests": [test["id"] for test in tests],
    }


class VolumeGallery(Gallery):
    """Where the file gives the patient's orientation, volumes are turned as radiologists read them.

    Their axes then run from head to foot, from front to back, and from the patient's right to the left.
    """

    def __init__(
        self, run: Run, images: dict[str, np.ndarray], labels: np.ndarray, geometry: Geometry
    ) -> None:
        super().__init__(run, images)
        self._order, self._flipped, self._titles = np.arange(3), np.zeros(3, bool), _AS_STORED
        if geometry.affine and geometry.oriented:
            from nibabel.orientations import io_orientation

            axes, signs = io_orientation(np.array(geometry.affine)[:, [2, 0, 1, 3]]).T
            self._order, self._flipped, self._titles = np.argsort(-axes), signs > 0, _RADIOLOGICAL
        self._sizes = np.array(geometry.voxel_size or (1.0, 1.0, 1.0))[self._order]
        self._key = next(key for key in TITLES if key in images)
        self._image, self._labels = self._turned(plane(images[self._key], 3)), self._turned(labels)
        # A few bright voxels, as in fat or a vessel, must not darken the tissue.
        brightest = np.quantile(self._image, 0.999) or self._image.max()
        self._scale = scales.intensity(False, "", np.array([0, brightest]))

    def overviews(self, every: bool = False) -> list[Picture]:
        axis = int(np.flatnonzero(self._order == 0)[0])
        count, across = self._image.shape[axis], math.ceil(math.sqrt(self._image.shape[axis]))
        height, width = self._view(self._image, axis, 0).shape
        sheet, marks = np.zeros((-(-count // across) * height, across * width), np.float32), []
        for index in range(count):
            top, left = index // across * height, index % across * width
            sheet[top : top + height, left : left + width] = self._view(self._image, axis, index)
            labels = self._view(self._labels, axis, index)
            marks += [self._mark(labels, n, top, left) for n in np.unique(labels[labels > 0])]
        orientation = f". {self._titles[axis]}" if self._titles is _RADIOLOGICAL else ""
        title = f"{TITLES[self._key]}, every slice{orientation}"
        return [Picture(title, sheet, window_of(0, sheet.shape), self._scale, False, tuple(marks))]

    def views(self, lesion: dict[str, Any]) -> list[Picture]:
        voxel = np.array([lesion[axis] for axis in ("slice", "row", "column")])
        voxel = np.where(self._flipped, np.array(self._run.result["shape"]) - 1 - voxel, voxel)[self._order]
        pictures = []
        for axis, index in enumerate(voxel):
            image, labels = (self._view(each, axis, index) for each in (self._image, self._labels))
            marks = (self._mark(labels, lesion["number"]),) if lesion["number"] in labels else ()
            title = self._titles[axis].format(index)
            pictures.append(Picture(title, image, window_of(0, image.shape), self._scale, False, marks))
        return pictures

    def _turned(self, volume: np.ndarray) -> np.ndarray:
        return np.flip(volume, tuple(np.flatnonzero(self._flipped))).transpose(self._order)

    def _view(self, volume: np.ndarray, axis: int, index: int) -> np.ndarray:
        """One plane, with voxels repeated so that its pixels are square."""
        image, stretch = np.moveaxis(volume, axis, 0)[index], np.delete(self._sizes, axis) / self._sizes.min()
        lines = (np.arange(0.5, side * each) // each for side, each in zip(image.shape, stretch, strict=True))
        return image[np.ix_(*(each.astype(int) for each in lines))]

    def _mark(self, labels: np.ndarray, number: int, top: int = 0, left: int = 0) -> Mark:
        state = self._run.result["lesions"][number - 1]["state"]
        return Mark(outline(labels == number, (top, 0, left, 0)), state, int(number))
