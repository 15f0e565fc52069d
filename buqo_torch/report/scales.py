"""From pixel values to colours, the same in the figure and in the page."""

import math
from dataclasses import dataclass

import numpy as np

# Lightness rises steadily in the first two, and away from the middle in the third.
_RAMPS = {
    "sky": "030209 1a1042 47157a 7a2382 b0357b dd5068 f8835f fdbf88 fffbd0",
    "blank": "e9ebee e9ebee",
    "grey": "000000 ffffff",
    "signed": "0b2f63 2166ac 74a9d6 d8e4ee f4f4f4 f3e2cb f0a852 c25a0a 5e2500",
}
LEVELS = 129


@dataclass(frozen=True)
class Scale:
    """Linear below ``knee`` and logarithmic above it, by asinh."""

    ramp: str
    low: float
    high: float
    knee: float = math.inf
    unit: str = ""

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Where each value lies along the ramp, from 0 to 1."""
        knee = min(self.knee, 1e3 * (self.high - self.low))
        low, high = math.asinh(self.low / knee), math.asinh(self.high / knee)
        return ((np.arcsinh(np.nan_to_num(values / knee)) - low) / (high - low)).clip(0, 1)

    def colours(self) -> np.ndarray:
        """(LEVELS, 3) bytes."""
        anchors = np.array([list(bytes.fromhex(each)) for each in _RAMPS[self.ramp].split()])
        places = np.linspace(0, len(anchors) - 1, LEVELS)
        channels = [np.interp(places, np.arange(len(anchors)), channel) for channel in anchors.T]
        return np.stack(channels, 1).round().astype(np.uint8)

    def ticks(self, apart: float) -> list[tuple[float, str]]:
        """Round values that lie at least ``apart`` from each other along the ramp, with their places."""
        top = 10.0 ** math.floor(math.log10(self.high))
        if self.knee > self.high / 30:
            step = top / 5 if self.high < 1.5 * top else top / 2 if self.high < 3 * top else top
            sizes = [step * count for count in range(int(self.high / step), 0, -1)]
        else:
            sizes = [top / 10**power for power in range(8) if top / 10**power > self.knee / 2]
        found: list[tuple[float, str]] = []
        for value in (0.0, *(sign * size for size in sizes for sign in (1, -1))):
            share = float(self.shares(np.array(value)))
            if self.low <= value <= self.high and all(abs(share - other) >= apart for other, _ in found):
                found.append((share, f"{value:.6g}".replace("-", "−").replace("e−0", "e−")))
        return found


def intensity(radio: bool, unit: str, *images: np.ndarray, knee: float = 3e-4) -> Scale:
    """One scale for images that are to be compared.

    A radio image's is logarithmic down to its noise, or to the share ``knee`` of its peak.
    """
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if not values.any():  # No data gave it a scale, so it gets no colour bar.
        return Scale("blank", 0.0, 1.0)
    peak = float(values.max(initial=0)) or 1.0
    if not radio:
        return Scale("grey", float(values.min(initial=0)), peak, unit=unit)
    negative = values[values < 0]
    noise = -1.5 * float(np.median(negative)) if negative.size else 0.0
    return Scale("sky", 0.0, peak, max(peak * knee, 3 * noise), unit)


def signed(image: np.ndarray, knee: float, unit: str) -> Scale:
    """Pale within ``knee`` of zero, orange above and blue below."""
    peak = max(float(np.nan_to_num(abs(image), posinf=0).max()), 3 * knee) or 1.0
    return Scale("signed", -peak, peak, knee or math.inf, unit)
