"""A named set of pixels."""

import numpy as np

OFF_IMAGE = "it lies off the image"
NO_PIXEL = "it covers the centre of no pixel"


class Region:
    """Either ``mask`` or ``problem`` is None. Only the mask's ``patch``, from its ``corner``, is stored."""

    def __init__(self, name: str, mask: np.ndarray | None = None, problem: str | None = None) -> None:
        self.name, self.problem = name, problem
        self.patch: np.ndarray | None = None
        self.corner, self._shape = (0, 0), (0, 0)
        if mask is not None and problem is None:
            self._keep(mask, (0, 0), (mask.shape[0], mask.shape[1]))

    @classmethod
    def from_patch(
        cls, name: str, patch: np.ndarray, corner: tuple[int, int], shape: tuple[int, int]
    ) -> "Region":
        """``patch`` lies within an image of ``shape``, with its first pixel at ``corner``."""
        region = cls(name)
        region._keep(patch, corner, shape)
        return region

    @property
    def mask(self) -> np.ndarray | None:
        """A new boolean array of the image's shape."""
        if self.patch is None:
            return None
        (top, left), (height, width) = self.corner, self.patch.shape
        mask = np.zeros(self._shape, bool)
        mask[top : top + height, left : left + width] = self.patch
        return mask

    def __repr__(self) -> str:
        content = repr(self.problem) if self.patch is None else f"{self.patch.sum()} pixels"
        return f"Region({self.name!r}, {content})"

    def _keep(self, patch: np.ndarray, corner: tuple[int, int], shape: tuple[int, int]) -> None:
        rows, columns = np.flatnonzero(patch.any(1)), np.flatnonzero(patch.any(0))
        if not rows.size:
            self.problem = NO_PIXEL
            return
        self.patch = patch[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(bool)
        self.corner, self._shape = (corner[0] + int(rows[0]), corner[1] + int(columns[0])), shape
