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
        corner: tuple[int, ...] = (),
        shape: tuple[int, ...] = (),
    ) -> None:
        self.name, self.problem, self.corner = name, problem, corner or (0, 0)
        self.patch: np.ndarray | None = None
        if mask is None or not mask.any():
            self.problem = problem or NO_PIXEL
        elif problem is None:
            axes = set(range(mask.ndim))
            used = [np.flatnonzero(mask.any(tuple(axes - {axis}))) for axis in range(mask.ndim)]
            self.patch = mask[tuple(slice(each[0], each[-1] + 1) for each in used)].astype(bool)
            self.corner = tuple(np.add(corner or 0, [each[0] for each in used]).tolist())
            self._shape = shape or mask.shape

    @property
    def mask(self) -> np.ndarray | None:
        """A new boolean array of the image's shape."""
        if self.patch is None:
            return None
        mask = np.zeros(self._shape, bool)
        mask[*map(slice, self.corner, np.add(self.corner, self.patch.shape))] = self.patch
        return mask

    def __repr__(self) -> str:
        content = repr(self.problem) if self.patch is None else f"{self.patch.sum()} pixels"
        return f"Region({self.name!r}, {content})"
