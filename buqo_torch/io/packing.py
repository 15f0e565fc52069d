"""A long catalogue's closest images, in a twentieth of the space.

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
import math
import zlib
from collections.abc import Mapping

import numpy as np

from buqo_torch.core.formats import VERSIONS, readable_version

CLOSEST_IMAGES = ("closest_credible", "closest_without", "counter_example")

_BITS = 22
"""The grid resolves the peak nearly as float32 would."""


class Packer:
    def __init__(self) -> None:
        self._last: tuple[str, float, np.ndarray] | None = None

    def pack(self, test: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The entries that stand for the closest images among ``arrays``, by their keys' endings."""
        images = {name: arrays[name] for name in CLOSEST_IMAGES if name in arrays}
        credible = images["closest_credible"]
        peak = float(abs(credible).max())
        if credible.dtype.kind != "f" or not 1e-30 < peak < 1e30:
            return images
        # A power of two, so that zero and a bound such as 1 lie on the grid.
        step = 2.0 ** (math.ceil(math.log2(peak)) - _BITS)
        after, before = None, np.zeros((), np.int32)
        # A peak near a power of two must not break the chain.
        if self._last and self._last[2].shape == credible.shape and 0.5 <= self._last[1] / step <= 2:
            after, step, before = self._last
        steps = np.rint(credible / step).astype(np.int32)
        self._last = test, step, steps
        change = steps - before
        planes = ((change << 1) ^ (change >> 31)).astype("<i4").reshape(-1, 1).view(np.uint8).T
        deflate = zlib.compressobj(1, strategy=zlib.Z_RLE)
        exact = np.any([image != credible for image in images.values()], 0) | arrays["mask"]
        head = {"version": VERSIONS["packed image"], "step": step, "shape": credible.shape, "after": after}
        return {
            "packed": np.array(json.dumps(head).encode()),
            "packed_steps": np.frombuffer(deflate.compress(planes.tobytes()) + deflate.flush(), np.uint8),
            "packed_exact": exact,
            **{f"packed_{name}": image[exact] for name, image in images.items()},
        }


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
