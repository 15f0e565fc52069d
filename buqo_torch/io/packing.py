"""Reading the closest images that the second release packed, in runs of more than 8 regions.

Each test's credible image is rounded to a grid and stored as its difference from the test's before.
The pixels that carry the answer are stored exactly: the region's, and all where the test's images differ.

| Entry of ``images.npz`` | Content |
|---|---|
| ``ID_packed`` | JSON: ``version``, ``step``, ``shape`` and ``after``, the id of the test before or null |
| ``ID_packed_steps`` | The difference: zigzag-coded int32, by byte planes from the lowest, deflated |
| ``ID_packed_exact`` | Boolean: the pixels that are stored exactly |
| ``ID_packed_NAME`` | Their values in the image NAME |
"""

import json
import zlib
from collections.abc import Mapping

import numpy as np

from buqo_torch.core.formats import readable_version

CLOSEST_IMAGES = ("closest_credible", "closest_without", "counter_example")


class Unpacker:
    """Reading the tests in their order unpacks each once."""

    def __init__(self, archive: Mapping[str, np.ndarray]) -> None:
        self._archive = archive
        self._last: tuple[str, np.ndarray] | None = None

    def image(self, test: str, name: str) -> np.ndarray:
        values = self._archive[f"{test}_packed_{name}"]
        image = (self._steps(test) * self._head(test)["step"]).astype(values.dtype)
        image[self._archive[f"{test}_packed_exact"]] = values
        return image

    def _head(self, test: str) -> dict:
        head = json.loads(self._archive[f"{test}_packed"].item())
        readable_version("packed image", head["version"], test)
        return head

    def _steps(self, test: str) -> np.ndarray:
        known, known_steps = self._last or (None, 0)
        link, steps = test, np.zeros((), np.int32)
        while link is not None and link != known:
            head = self._head(link)
            planes = np.frombuffer(zlib.decompress(self._archive[f"{link}_packed_steps"].tobytes()), np.uint8)
            coded = planes.reshape(4, -1).T.copy().view("<i4").reshape(head["shape"])
            link, steps = head["after"], steps + ((coded >> 1) ^ -(coded & 1))
        self._last = test, steps if link is None else steps + known_steps
        return self._last[1]
