"""The pictures of a volume: three orthogonal views through each lesion, and a sheet of all its slices."""

import math
from typing import Any

import numpy as np

from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import Run
from buqo_torch.io.run_images import plane, window_of
from buqo_torch.report import scales
from buqo_torch.report.picture import TITLES, Gallery, Mark, Picture, outline

_RADIOLOGICAL = ("Axial: R on the left", "Coronal: R on the left", "Sagittal: A on the left")
_AS_STORED = ("Slice {}", "Row {}", "Column {}")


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
        self._scale = scales.intensity(
            False, "", np.array([0, np.quantile(self._image, 0.999) or self._image.max()])
        )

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
        title = f"{TITLES[self._key]}, every slice" + f". {self._titles[axis]}" * (
            self._titles is _RADIOLOGICAL
        )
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
