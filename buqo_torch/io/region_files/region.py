"""A named set of pixels."""

import numpy as np

OFF_IMAGE = "it lies off the image"
NO_PIXEL = "it covers the centre of no pixel"


class Region:
    """Either ``mask`` or ``problem`` is None. Only the mask's ``patch``, from its ``corner``, is stored.

    The given ``mask`` may itself be only a part of an image of ``shape``, with its first pixel at ``corner``.
    """

    def __init__(
        self,
        name: str,
        mask: np.ndarray | None = None,
        problem: str | None = None,
        corner: tuple[int, ...] = (0, 0),
        shape: tuple[int, ...] = (),
    ) -> None:
        self.name, self.problem, self.corner = name, problem, corner
        self.patch: np.ndarray | None = None
        if mask is None or not mask.any():
            self.problem = problem or NO_PIXEL
        elif problem is None:
            rows, columns = np.flatnonzero(mask.any(1)), np.flatnonzero(mask.any(0))
            self.patch = mask[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].astype(bool)
            self.corner = corner[0] + int(rows[0]), corner[1] + int(columns[0])
            self._shape = shape or mask.shape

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
