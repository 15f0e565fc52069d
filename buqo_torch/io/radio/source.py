"""What each radio format provides: Stokes I visibilities in blocks, so that no file is held whole."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from buqo_torch.calibration.visibilities import Visibilities, axes_at
from buqo_torch.calibration.weights import measured_scale, noise_sums
from buqo_torch.core.errors import InputError
from buqo_torch.io.radio.options import RadioOptions, format_angle

LIGHT_SPEED = 299_792_458.0
_EARTH_TURN = 7.292e-5  # radians a second

AUTOCORRELATION = "autocorrelations"
FLAGGED = "flagged"
BAD_WEIGHT = "with a weight that is zero, negative or not finite"
NOT_FINITE = "with a value or a baseline that is not finite"
ZERO = "that are exactly zero"
ONE_HAND = "with only one good parallel hand"
REASONS = (AUTOCORRELATION, FLAGGED, BAD_WEIGHT, NOT_FINITE, ZERO, ONE_HAND)

Block = tuple[Visibilities, Counter[Any]]
"""Some of a file's visibilities, and sums that add up over blocks: how many were dropped for each reason;
``noise_sums``; how many weights are ``stated`` as other than 1; and ``smearing``, the squared lengths in
wavelengths that were averaged over."""


@dataclass(frozen=True)
class Source:
    blocks: Sequence[Callable[[], Block]]
    """Each reads one part of the file, and may be called again."""
    cards: dict[str, Any]
    """FITS cards of the phase centre (CRVAL1, CRVAL2, the frame), and any that describe the observation."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    one_pointing: bool = True
    values_at_once: ClassVar[int] = 2**20
    """The size of a block."""


class Hands:
    """Those of the ``correlations`` that give Stokes I. pyuvdata's ``convention`` may make it their sum."""

    def __init__(
        self, correlations: Sequence[str], options: RadioOptions, path: object, convention: object = None
    ) -> None:
        choices = (("I",), ("RR", "LL"), ("XX", "YY"), ("RR",), ("LL",), ("XX",), ("YY",))
        if not (names := next((each for each in choices if set(each) <= set(correlations)), ())):
            raise InputError(
                f"{path} holds only the cross-hands or polarised products {', '.join(correlations)}, which "
                "do not give Stokes I. Export it again with RR and LL, XX and YY, or I."
            )
        self.positions, self.either = [correlations.index(name) for name in names], options.hands == "any"
        self.summed = names != ("I",) and str(convention).strip().lower() == "sum"
        halves = ", each of which the file says is half of it" if self.summed else ""
        self.note = f"Stokes I from {' and '.join(names)}{halves}."
        alone = f"The file has only {names[0]}, which equals Stokes I only for an unpolarised sky."
        self.warnings = () if len(names) == 2 or names == ("I",) else (alone,)


def stokes_block(
    uvw: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    flags: np.ndarray,
    autocorrelations: np.ndarray,
    hands: Hands,
    *,
    spectrum: np.ndarray | float = 1.0,
    bandwidth: np.ndarray | float = 0.0,
    seconds: np.ndarray | float = 0.0,
    model: np.ndarray | None = None,
    windows: int = 1,
    correlation: float = 1.0,
    **labels: np.ndarray,
) -> Block:
    """Combine the hands, and drop what cannot be used. A weight is 1/σ² of the real part.

    ``values`` is (rows, channels, hands), and ``weights`` and ``flags`` broadcast to it. ``uvw`` is
    (3, rows, channels), and ``autocorrelations`` (rows,).
    The sky's ``spectrum``, which is divided out, a channel's fractional ``bandwidth`` and the integration's
    ``seconds`` broadcast to (rows, channels). ``model`` is laid out as ``values``. The channels make so many
    equal ``windows``. The file's stated ``correlation`` between them multiplies the variance of their mean.
    The ``labels`` of ``Visibilities`` broadcast to (..., rows, channels).
    """
    weights, flags = (np.broadcast_to(array, values.shape) for array in (weights, flags))
    weighted = np.isfinite(weights) & (weights > 0)
    # No measurement with noise is exactly zero: that is a correlator's dropout, or a column never filled.
    good = ~flags & weighted & np.isfinite(values) & (values != 0)
    some = good.any(-1)
    kept = np.ones(values.shape[:-1], bool)
    sums: Counter[Any] = Counter()
    for reason, bad in (
        (AUTOCORRELATION, autocorrelations[:, None]),
        (FLAGGED, ~some & flags.any(-1)),
        (BAD_WEIGHT, ~some & ~weighted.all(-1)),
        (ZERO, ~some & (values == 0).any(-1)),
        (NOT_FINITE, ~some | ~np.isfinite(uvw).all(0)),
        (ONE_HAND, ~good.all(-1) & (not hands.either)),
    ):
        sums[reason] = int((kept & bad).sum())
        kept &= ~bad
    good = good[kept]
    values = np.where(good, values[kept], 0).astype(np.complex128)
    weights = np.where(good, weights[kept], 0).astype(np.float64)
    # The plain mean: a weighted one would let in Stokes V or Q, and trust the ratio of two estimated weights.
    shares = good / good.sum(-1, keepdims=True)
    variance = (shares**2 / np.where(good, weights, 1)).sum(-1)
    # A hand that is a copy of the other says nothing of the noise.
    pairs, differences = good.all(-1) & (values[:, 0] != values[:, -1]), np.full(kept.shape, np.nan, complex)
    differences[kept] = np.where(pairs, (values[:, 0] - values[:, -1]) / np.sqrt(4 * variance), np.nan)
    whitened = (shares * values).sum(-1) / np.sqrt(variance)
    sums.update(noise_sums(whitened, differences.reshape(-1, flags.shape[1] // windows), correlation == 1))
    sums["stated"] = int((weights[good] != 1).sum())
    gain = (2 if hands.summed else 1) / np.broadcast_to(spectrum, kept.shape)[kept]
    y, sigma = gain * (shares * values).sum(-1), gain * np.sqrt(variance * correlation)
    if model is not None:
        model = gain * (shares * np.where(good, model[kept], 0)).sum(-1)
    turn = _EARTH_TURN * _possible(np.asarray(seconds, float))
    spread = np.nan_to_num(np.square(bandwidth) + np.square(turn), posinf=0)
    sums["smearing"] = (spread * (uvw[0] ** 2 + uvw[1] ** 2))[kept].sum()
    for key, each in labels.items():
        labels[key] = np.broadcast_to(each, each.shape[:-2] + kept.shape)[..., kept]
    sums["correlated"] = correlation > 1
    return Visibilities(uvw[:, kept], y, sigma, model, labels=labels), sums


def _possible(seconds: np.ndarray, longest: float = 3600, ratio: float = 100) -> np.ndarray:
    """The median replaces integration times that no correlator has, or that are far above all others."""
    possible = (seconds > 0) & (seconds <= longest)
    usual = np.median(seconds[possible]) if possible.any() else 0.0
    return np.where(possible & (seconds <= ratio * usual), seconds, usual)


def row_ranges(rows: int, values_a_row: int) -> list[tuple[int, int]]:
    step = max(1, Source.values_at_once // max(1, values_a_row))
    return [(start, min(start + step, rows)) for start in range(0, rows, step)]


def choose_field(names: dict[int, str], options: RadioOptions, path: object) -> int:
    """The number of the one field to image, among those that have data."""
    wanted = None if options.field is None else str(options.field).strip()
    if wanted is None and len(names) == 1:
        return next(iter(names))
    numbered = [number for number in names if str(number) == wanted]
    exact = [number for number, name in names.items() if name == wanted]
    loose = [number for number, name in names.items() if wanted and name.lower() == wanted.lower()]
    matches = numbered or exact or loose
    if len(matches) == 1:
        return matches[0]
    shown = matches or list(names)
    listed = ", ".join(f"{number} ({names[number]})" for number in shown[:20]) + ", …" * (len(shown) > 20)
    if wanted is None or matches:
        raise InputError(f"{path} holds several fields: {listed}. Choose one, such as data.field={shown[0]}.")
    raise InputError(f"{path} has no data for data.field={wanted}. Its fields are {listed}.")


def choose_windows(present: Sequence[int], options: RadioOptions, path: object) -> list[int]:
    if missing := set(options.windows or ()) - set(present):
        raise InputError(
            f"{path} has no data for data.spectral_window={min(missing)}. Its windows, counted from 0, are "
            f"{', '.join(map(str, present))}."
        )
    return sorted(set(options.windows or present))


def choose_channels(count: int, options: RadioOptions, path: object) -> slice:
    first, last = options.channels or (0, count)
    if first >= count:
        raise InputError(f"data.channels starts at {first}, and a window of {path} has {count} channels.")
    return slice(first, min(last, count))


class Band:
    """The chosen channels, given each window's frequencies in Hz."""

    def __init__(self, frequencies: Sequence[np.ndarray], options: RadioOptions, path: object) -> None:
        joined = np.concatenate([window.ravel() for window in frequencies])
        low, high = joined.min(), joined.max()
        if not (low > 0 and np.isfinite(high)):
            raise InputError(
                f"{path} gives a frequency of {low:g} Hz, which scales no baseline. Export it again."
            )
        self._middle, self._index = (low + high) / 2, options.spectral_index
        span = f"{low / 1e9:.6g}" + (f" to {high / 1e9:.6g}" if high > low else "")
        self.note = f"{joined.size} channel(s) in {len(frequencies)} spectral window(s), at {span} GHz."
        self.warnings: tuple[str, ...] = ()
        if self._index is not None:
            self.note += (
                f" Fluxes are at {self._middle / 1e9:.6g} GHz, for a spectral index of {self._index:g}."
            )
        elif high >= 1.2 * low:
            self.warnings = (
                f"The channels span {span} GHz, and one image must fit them all. A source's spectrum will "
                "look like noise; set data.spectral_index, or narrow the band with data.spectral_window or "
                "data.channels.",
            )

    def spectrum(self, hertz: np.ndarray) -> np.ndarray | float:
        return (hertz / self._middle) ** self._index if self._index else 1.0


def joined(sources: Sequence[Source], same_pointing: float = 5e-5, furthest: float = 0.2) -> Source:
    """Several files or fields of one target, about the first one's phase centre.

    Phase centres within ``same_pointing`` radians share a primary beam; ``furthest`` is another target.
    """
    if len(sources) == 1:
        return sources[0]
    centres = [axes_at(each.cards.get("CRVAL1", 0), each.cards.get("CRVAL2", 0)) for each in sources]
    apart = max(math.dist(axes[2], centres[0][2]) for axes in centres)
    frames = {(each.cards.get("EQUINOX", 2000), each.cards.get("PV2_2")) for each in sources}
    if len(frames) > 1 or not apart < furthest:
        raise InputError("Only data sets of one target, with one equinox and projection, can be joined.")
    blocks, notes, warnings = [], [], []
    for number, (source, axes) in enumerate(zip(sources, centres, strict=True)):
        # Each set's weights are wrong in their own way.
        scale, reasons = measured_scale(sum((read()[1] for read in source.blocks), Counter()))
        blocks += [partial(_block, read, number, scale, axes, centres[0]) for read in source.blocks]
        reasons = [f"{' '.join(reasons)} So σ was multiplied by {scale:.3g}."] * bool(reasons)
        notes += [f"Data set {number + 1}: {note}" for note in source.notes]
        warnings += [f"Data set {number + 1}: {warning}" for warning in (*source.warnings, *reasons)]
    if apart:
        warnings.append(
            f"The phase centres are up to {format_angle(apart)} apart, and all were moved to the first. That "
            "is wrong for data that were self-calibrated to their own centre, and ignores the primary beams."
        )
    return Source(blocks, sources[0].cards, tuple(notes), tuple(warnings), apart < same_pointing)


def _block(read: Callable[[], Block], number: int, scale: float, own: np.ndarray, axes: np.ndarray) -> Block:
    data, sums = read()
    labels = {"sets": np.full(data.y.size, number)} | data.labels
    data = replace(data, sigma=data.sigma * scale, axes=own, labels=labels).centred(axes)
    return data, Counter({key: value for key, value in sums.items() if isinstance(key, str)})
