"""A first pass over a file, which counts its visibilities, summarises their baselines and samples them.

Every shard makes it over the whole file, and so comes to the same choices.
"""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from buqo_torch.calibration.bright_points import PointFit
from buqo_torch.calibration.visibilities import Visibilities, axes_at
from buqo_torch.calibration.weights import measured_scale
from buqo_torch.core.errors import InputError
from buqo_torch.io.radio import grid
from buqo_torch.io.radio.options import RadioOptions, format_angle, parse_centre
from buqo_torch.io.radio.source import BAD_WEIGHT, ONE_HAND, REASONS, ZERO, Source

_VLBI = 648_000 / math.pi  # wavelengths: fringes of an arcsecond


class Summary:
    """Of the visibilities that pixels of ``cell`` radians can hold, as seen from the image's centre.

    Attributes:
        sample: a random part of them, about the file's phase centre and in random order.
        cards: FITS cards of the file's phase centre.
        facts: those of ``Measurements.samples`` that hold for all of them.
        model_sample: the size of the sample where a model column is to be deconvolved.
        noise_scale: the factor on σ that the data show to be needed, and have been given.
    """

    model_sample = 2**17

    def __init__(self, path: Path, source: Source, options: RadioOptions, cell: float | None) -> None:
        self._source, self._cell, self.warnings = source, cell, list(source.warnings)
        self.cards = {"CRVAL1": 0.0, "CRVAL2": 0.0} | source.cards
        if not (math.isfinite(self.cards["CRVAL1"]) and abs(self.cards["CRVAL2"]) <= 90):
            self.cards |= {"CRVAL1": 0.0, "CRVAL2": 0.0}
            self.warnings.append("The phase centre is no place on the sky, so the image lies at RA 0, Dec 0.")
        self.axes = axes_at(self.cards["CRVAL1"], self.cards["CRVAL2"])
        self._seen_along = self.axes if options.centre is None else axes_at(*parse_centre(options.centre))
        self.whole, self.kept, self._counts = grid.Coverage(), grid.Coverage(), list[int]()
        sums, usable, weight = Counter[str](), 0, 0.0
        self.sample, lots, generator = Visibilities.joined([]), np.empty(0), np.random.default_rng(0)
        size = self.model_sample if options.model_column else PointFit.sample
        for read in source.blocks:
            data, counted = read()
            data, uvw, inside = self._seen(data)
            self.whole.add(uvw)
            self.kept.add(uvw[:, inside])
            self._counts.append(inside.size)
            sums.update(counted)
            usable, weight = usable + data.y.size, weight + (data.sigma[inside] ** -2).sum()
            lots = np.r_[lots, generator.random(inside.size)]
            drawn = np.argsort(lots)[:size]
            self.sample, lots = Visibilities.joined([self.sample, data[inside]])[drawn], lots[drawn]
        self.total, dropped = sum(self._counts), +Counter({reason: sums[reason] for reason in REASONS})
        self._check_some(path, usable, dropped)
        self.noise, self.smearing = weight**-0.5, math.sqrt(sums["smearing"] / usable)
        left_out = f" Dropped {_listed(dropped)}." if dropped else ""
        self.notes = [*source.notes, f"Using {self.total:,} visibilities.{left_out}"]
        if cell and self.total < usable:
            self.warnings.append(
                f"{usable - self.total:,} of the {usable:,} visibilities have baselines that fall outside "
                f"the grid of {format_angle(cell, 6)} pixels, and were dropped. "
                f"data.cell_size={self.whole.default_cell()} keeps them all."
            )
        if not sums["stated"]:
            self.warnings.append("Every weight is 1, so the weights probably do not state the noise.")
        scale, reasons = measured_scale(sums)
        self.noise_scale = 1.0 if options.reader_version else scale
        if reasons and options.reader_version:
            self.warnings.append(f"{' '.join(reasons)} The reused work has the stated σ.")
        elif reasons:
            self.warnings.append(f"{' '.join(reasons)} So the tests multiply σ by {scale:.3g}.")
        self.sample = replace(self.sample, sigma=self.sample.sigma * self.noise_scale)
        self.noise *= self.noise_scale
        self.facts = {
            "independent": not (sums["correlated"] or reasons or "sets" in self.sample.labels),
            "one_pointing": source.one_pointing,
            "spectral_index": options.spectral_index or 0.0,
        }
        # Correlators say J2000 and mean the ICRF, which is 20 mas from FK5. The equinox marks that for Sky.
        frame = self.cards.get("RADESYS"), self.cards.get("EQUINOX")
        if self.whole.longest > _VLBI and frame == ("FK5", 2000):
            self.cards["RADESYS"] = "ICRS"

    def read(self, part: slice) -> Visibilities:
        """A second pass, over only the blocks that hold this part of the visibilities."""
        pieces, start = [], 0
        for read, count in zip(self._source.blocks, self._counts, strict=True):
            low, high = max(start, part.start), min(start + count, part.stop)
            if low < high:
                data, _, inside = self._seen(read()[0])
                pieces.append(data[inside[low - start : high - start]])
            start += count
        joined = Visibilities.joined(pieces or [self.sample[:0]])
        return replace(joined, sigma=joined.sigma * self.noise_scale)

    def _seen(self, data: Visibilities) -> tuple[Visibilities, np.ndarray, np.ndarray]:
        """The data with their axes, their baselines from the image's centre, and which of them to keep."""
        data = replace(data, axes=self.axes)
        uvw = data.baselines(self._seen_along)
        return data, uvw, np.flatnonzero(grid.inside(uvw, self._cell or 0.0))

    def _check_some(self, path: Path, usable: int, dropped: Counter[str]) -> None:
        whole, kept = self.whole, self.kept
        if not usable and not dropped:
            raise InputError(f"{path} holds no visibilities.")
        if not usable:
            remedy = "Check its flags and weights, or choose another data.field or data.spectral_window."
            if dropped[BAD_WEIGHT]:
                remedy += " In a Measurement Set, data.weight_column chooses other weights."
            if dropped[ZERO]:
                remedy += " In a Measurement Set, data.column chooses other data."
            if dropped[ONE_HAND]:
                remedy = "data.hands=any takes one hand for Stokes I."
            raise InputError(
                f"{path} is fully flagged or has no usable visibility: {_listed(dropped)}. {remedy}"
            )
        if not whole.longest:
            raise InputError(f"Every baseline of {path} has u = v = 0. Compute its uvw coordinates first.")
        if whole.longest > 10.0 ** whole.decades[1]:
            raise InputError(
                f"A baseline of {path} measures {whole.longest:.3g} wavelengths, which no array reaches. The "
                "file is corrupt, or its unit is wrong: UVFITS has seconds, a Measurement Set metres, a .mat "
                "file wavelengths."
            )
        if not kept.longest:
            raise InputError(
                f"With pixels of {format_angle(self._cell or 0, 6)}, every baseline of {path} falls outside "
                f"the grid. Use smaller pixels, such as data.cell_size={whole.default_cell()}."
            )


def _listed(dropped: Counter[str]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in sorted(dropped.items()))
