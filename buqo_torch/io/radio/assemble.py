"""From a file's visibilities to measurements on a grid: subtract, move the centre, and choose the model."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.calibration.bright_points import PointFit, bright_sky
from buqo_torch.calibration.sky_model import components_of
from buqo_torch.calibration.subtraction_errors import error_floor
from buqo_torch.calibration.visibilities import Visibilities, frequencies, sag
from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import check_size
from buqo_torch.io.measurements import Measurements, Shard
from buqo_torch.io.radio.grid import Grid, inside
from buqo_torch.io.radio.options import RadioOptions, format_angle, parse_angle, parse_centre
from buqo_torch.io.radio.sky_images import ModelImage, PrimaryBeam
from buqo_torch.io.radio.source import Source
from buqo_torch.io.radio.summary import Summary
from buqo_torch.physics.memory import check_memory

Limit = tuple[np.ndarray, str]
"""Where the model holds, and why it fails elsewhere."""


def assemble(path: Path, source: Source, options: RadioOptions, shard: Shard) -> Measurements:
    if options.shape:
        check_memory(options.shape, 0)
    imager = Imager(path, source, options)
    summary, cell = imager.summary, imager.cell
    side = summary.kept.default_side(cell)
    rows, columns = options.shape or (min(side, imager.cutout_side) if imager.components else side,) * 2
    grid = Grid((int(rows), int(columns)), cell, summary.cards)
    part = shard.of(summary.total)
    check_memory(grid.shape, part.stop - part.start)
    if options.centre is not None:
        grid = imager.moved(grid, *parse_centre(options.centre))
    if imager.components:
        found = imager.cutout(grid, imager.residual(), shard)
    else:
        data, sample = (each.centred(grid.axes) for each in (summary.read(part), summary.sample))
        found = imager.measurements(grid, data, sample, summary.total, summary.kept.largest_w)
    given = {"data.shape": options.shape, "data.cell_size": options.cell_size or imager.model_image}
    pixel, fringe = format_angle(cell, 6), format_angle(1 / summary.kept.longest)
    note = f"The image has {rows}×{columns} pixels of {pixel}, and the finest fringe is {fringe}."
    if chosen := " and ".join(key for key in given if not given[key]):
        note += f" The uv coverage set {chosen}."
    notes, warnings = (*summary.notes, note, *found.notes), (*summary.warnings, *found.warnings)
    if (width := max(grid.shape) * cell) * summary.kept.longest < 2:
        warnings += (
            f"The whole image is {format_angle(width)} wide, and the finest fringe {fringe}, so nothing in "
            f"it is resolved. Check the unit of data.cell_size; {summary.kept.default_cell()} suits these "
            "baselines.",
        )
    searched = 0 if options.centre is None else imager.field_pixels(grid.axes[2:].T)
    return replace(found, notes=notes, warnings=warnings, field_pixels=searched)


class Imager:
    """What all images of one file share."""

    tolerated = 0.1
    """The error that a model may make: radians of the w-term's phase, and the share of a peak smeared."""
    cutout_side, worth_averaging = 128, 10**5
    """The default side of a cut-out, and the visibilities above which it averages them."""
    least_cosine = 0.5
    """Of the angle between the phase centre and what its data can show."""

    def __init__(self, path: Path, source: Source, options: RadioOptions) -> None:
        self._path, self._options = path, options
        self._beam = PrimaryBeam(Path(options.primary_beam).expanduser()) if options.primary_beam else None
        frame = Grid((2, 2), 1e-9, source.cards | {"CRVAL1": 0.0, "CRVAL2": 0.0}).geometry
        self.model_image = ModelImage(options.model_image, frame) if options.model_image else None
        cell = self.model_image.cell if self.model_image else None
        cell = parse_angle(options.cell_size) if options.cell_size else cell
        self.summary = summary = Summary(path, source, options, cell)
        self.cell = cell or parse_angle(summary.whole.default_cell())
        self.components = self.model_image.components if self.model_image else None
        if (model := summary.sample.model) is not None:
            if not np.isfinite(model).all():
                raise InputError(
                    f"{options.subtract} of {path} holds values that are not finite. Predict it again."
                )
            if np.ptp(model.real) == 0 and model[0] == 1:
                summary.warnings.append(
                    f"{options.subtract} is 1 Jy throughout, which is how CASA creates it. If so, predict "
                    "your model into it, or give the model image as data.subtract."
                )
            self.components = components_of(replace(summary.sample, y=model), self.cell, summary.noise)
        if self.components and not self.components.flux.size:
            summary.warnings.append(f"data.subtract={options.subtract} is empty, so nothing was subtracted.")
        elif self.components and (summary.axes[2] @ self.components.directions).max() < self.least_cosine:
            raise InputError(f"data.subtract={options.subtract} shows another part of the sky than {path}.")

    def moved(self, grid: Grid, ra: float, dec: float) -> Grid:
        moved, cards = grid.moved(ra, dec), self.summary.cards
        if moved.axes[2] @ self.summary.axes[2] < self.least_cosine:
            raise InputError(
                f"RA {ra:.6g}°, Dec {dec:.6g}° is far from the phase centre, which is at "
                f"{cards['CRVAL1']:.6g}°, {cards['CRVAL2']:.6g}°. Numbers are degrees; 12h30m49s is hours."
            )
        return moved

    def field_pixels(self, places: np.ndarray) -> int:
        """The model image's; or a square's, about the phase centre, that holds the model and ``places``."""
        if self.model_image:
            return round(self.model_image.pixels.size * (self.model_image.cell / self.cell) ** 2)
        places = np.hstack([places, self.components.directions]) if self.components else places
        return round((2 * np.abs(self.summary.axes[:2] @ places).max(initial=0) / self.cell) ** 2)

    def residual(self) -> Visibilities:
        """All the data, less the whole model."""
        check_size(self._path, 100 * self.summary.total)  # bytes
        data = self.summary.read(slice(0, self.summary.total))
        if self.components is None:
            return data
        model = self.components.predict(data) if data.model is None else data.model
        return replace(data, y=data.y - model, model=None)

    def cutout(self, grid: Grid, residual: Visibilities, shard: Shard) -> Measurements:
        """The residual about the grid's centre, with what the model has on the grid put back."""
        data, notes = residual.centred(grid.axes), []
        data = data[inside(data.uvw, grid.cell)]
        if self.components:
            flux, held = self.components.flux, grid.holds(self.components.directions)
            notes.append(
                f"Subtracted the model's {flux[~held].sum():.3g} Jy outside the image. Its "
                f"{flux[held].sum():.3g} Jy inside stay in the data."
            )
            # Only the residual is averaged. The model comes back exactly, on the averaged baselines.
            means = data.averaged(max(grid.shape) * grid.cell)
            floor = error_floor(means, grid.shape, grid.cell)
            if floor is not None or data.y.size > self.worth_averaging:
                data = means if floor is None else replace(means, sigma=np.sqrt(means.sigma**2 + floor))
                rise = math.sqrt((means.sigma**-2).sum() / (data.sigma**-2).sum())
                notes.append(
                    f"Averaged the visibilities into {data.y.size:,}. Errors of the calibration and of the "
                    f"model raise their noise by a factor of {rise:.3g}."
                )
            data = replace(data, y=data.y + self.components[held].predict(data))
        total, largest_w = data.y.size, float(np.abs(data.uvw[2]).max())
        sample = data[np.random.default_rng(0).choice(total, min(PointFit.sample, total), replace=False)]
        found = self.measurements(grid, data[shard.of(total)], sample, total, largest_w)
        return replace(found, notes=(*notes, *found.notes))

    def measurements(
        self, grid: Grid, data: Visibilities, sample: Visibilities, total: int, largest_w: float
    ) -> Measurements:
        """``data`` and ``sample`` are parts of ``total`` visibilities, about the grid's centre."""
        options, cell, notes, scale = self._options, grid.cell, [], self.summary.noise_scale
        if "PV2_2" in grid.cards:  # The slant projection takes up an east-west array's w-term.
            data, sample = (replace(each, uvw=each.uvw * [[1], [1], [0]]) for each in (data, sample))
            largest_w = 0.0

        def w_term(part: Visibilities) -> dict[str, Any]:
            return {"w": -part.uvw[2], "cell_size": cell, "w_max": largest_w}

        phase = 2 * math.pi * largest_w * float(sag(grid.corner**2))
        allowed = options.is_current and options.w_term is not False and largest_w > 0
        modelled = allowed and (phase > Imager.tolerated or options.w_term is True)
        points, needs_w, y = list[Any](), False, data.y
        if options.is_current and options.spread_points is not False:
            points, needs_w = bright_sky(sample, total, grid.shape, cell, w_term(sample) if modelled else {})
        modelled |= allowed and needs_w
        if modelled:
            notes.append(f"The w-term reaches {phase:.2g} radians in the corners, and is modelled.")
        if points:
            y = y + sum(point.change(data.uvw, cell, modelled) for point in points)
            fluxes = ", ".join(f"{point.flux:.3g}" for point in points[:5]) + ", …" * (len(points) > 5)
            notes.append(
                f"Spread {len(points)} bright point(s) ({fluxes} Jy) over the four nearest pixels in "
                "the data, keeping flux and centroid."
            )

        samples = self.summary.facts | data.labels | {"y": data.y}
        samples |= {"w": -data.uvw[2], "cell_size": cell} if allowed else {}
        # Gains multiply the whole sky, of which a subtracted part is missing.
        if self.components or np.unique(samples.get("stations", 0)).size < 3:
            samples = {key: value for key, value in samples.items() if key not in ("stations", "times")}
        limits = [] if modelled or phase <= Imager.tolerated else [_w_limit(grid, sample, largest_w, phase)]
        if options.smearing is not False and self.summary.smearing:
            limits.append(_smearing_limit(grid, self.summary))
        beam = None
        if self._beam:
            beam, known = self._beam.on(grid.shape, grid.geometry)
            limits.append((known, "the primary beam is blank or zero there. Give one that covers the image"))
        limits = [limit for limit in limits if not limit[0].all()]
        validity = np.logical_and.reduce([mask for mask, _ in limits]), "; or ".join(why for _, why in limits)
        said = [f"Verdicts are withheld in {1 - at.mean():.0%} of the image: {why}." for at, why in limits]
        return Measurements(
            y,
            frequencies(data.uvw, cell),
            data.sigma / min(scale, 1.0),
            grid.shape,
            geometry=grid.geometry,
            notes=tuple(notes),
            warnings=tuple(said),
            noise_scale=max(scale, 1.0),
            overstated=max(1 / scale, 1.0),
            validity=validity if limits else None,
            w_term=w_term(data) if modelled else {},
            primary_beam=beam,
            samples=samples,
        )


def _w_limit(grid: Grid, sample: Visibilities, largest_w: float, phase: float) -> Limit:
    """Where the w-term is small, and no source from further out can appear.

    Baselines in a plane w = a·(u, v) show a source at the offset r as one at r + a(n − 1).
    """
    tilt = np.hypot(*np.linalg.lstsq(sample.uvw[:2].T, sample.uvw[2], rcond=None)[0])
    beyond = np.array([math.sqrt(Imager.tolerated / (math.pi * largest_w)), grid.corner])
    radius = float((beyond - tilt * sag(beyond**2)).min())  # Concave in r, so least at an end.
    where = f"more than {format_angle(radius, 2)} from the centre" if radius > 0 else "anywhere"
    return grid.distances(grid.axes[2]) < radius, (
        f"the w-term reaches {phase:.2g} radians and is not modelled, so sources {where} may be distorted or "
        "displaced. Compute the image anew, with data.w_term=true"
    )


def _smearing_limit(grid: Grid, summary: Summary) -> Limit:
    """Averaging over a length s of baseline takes (π s r cos θ)²/6 from a source at the offset r."""
    radius = math.sqrt(12 * Imager.tolerated) / (math.pi * summary.smearing)
    return grid.distances(summary.axes[2]) < radius, (
        f"the channels' width and the integration time smear away over {Imager.tolerated:.0%} of a peak more "
        f"than {format_angle(radius, 2)} from the phase centre. Use data that are averaged less; for "
        "simulated data without smearing, set data.smearing=false"
    )
