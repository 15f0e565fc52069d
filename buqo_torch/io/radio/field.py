"""A whole observation, parsed and with its model subtracted once, from which candidates are cut."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.calibration.visibilities import directions
from buqo_torch.core.errors import InputError
from buqo_torch.inference.detection import detect
from buqo_torch.io.alignment import interpolated
from buqo_torch.io.formats import unpacked
from buqo_torch.io.measurements import Geometry, Measurements, Shard
from buqo_torch.io.radio.assemble import Imager
from buqo_torch.io.radio.grid import Grid
from buqo_torch.io.radio.options import RadioOptions, format_angle
from buqo_torch.io.radio.source import Source
from buqo_torch.io.rasters import load_raster
from buqo_torch.io.reader import open_radio
from buqo_torch.io.region_files.catalogues import is_fits_table
from buqo_torch.io.regions import Region, read_regions
from buqo_torch.io.sky import Sky, has_sky
from buqo_torch.physics.memory import check_memory

Candidate = dict[str, Any]
"""``name``, ``ra_deg`` and ``dec_deg`` (ICRS), and a ``problem`` or None. Its region is ``rows`` of 0 and 1,
on a lattice whose FITS ``cards`` count from the region's first pixel."""


def read_field(path: str | Path, options: RadioOptions) -> "Field":
    path = Path(path).expanduser()
    if options.centre is not None:
        raise InputError("Each candidate is the centre of its own cut-out. Remove data.centre.")
    with unpacked(path) as (content, kind):
        found = open_radio(content, kind, options)
        if found is None:
            raise InputError(
                f"Cut-outs need baselines and a phase centre, and {path} has none. Give a UVFITS file or a "
                "Measurement Set, or choose structure=region."
            )
        with found[0] as source:
            field = Field(content, source, options)
    for key in found[1]:
        field.warnings += (f"data.{key} does not apply to this kind of file, and was ignored.",)
    return field


class Field:
    """Memory holds the residual visibilities and the model, however many cut-outs are made.

    Attributes:
        shape, geometry: the lattice on which a list's regions are drawn: the model image's if there is one.
        frame: the data's own geometry, in which cut-outs are placed.
        pixels: how many of a cut-out's pixels the field has, among which the candidates were chosen.
        overview: the model image and its geometry, or two Nones.
        side, side_a_reach: a cut-out's least side: in pixels, and in units of its region's reach.
        widest: the most pixels that a listed shape may span.
    """

    side, side_a_reach, widest = 64, 6, 2048

    def __init__(self, path: Path, source: Source, options: RadioOptions) -> None:
        self.imager = imager = Imager(path, source, options)
        summary, model, self._least = imager.summary, imager.model_image, options.shape or (self.side,) * 2
        self._residual = imager.residual()
        self.cell, self.measurements = imager.cell, summary.total
        side = min(2**15, 2 * int(0.7 / self.cell))
        self._whole = Grid((side, side), self.cell, summary.cards)
        self.frame = self.geometry = self._whole.geometry
        self.shape, self.pixels = self._whole.shape, 1
        self.overview: tuple[np.ndarray | None, Geometry | None] = (None, None)
        if model:
            self.shape, self.overview = model.pixels.shape, (model.pixels, model.geometry)
            cards = {key: value for key, value in summary.cards.items() if key in ("OBJECT", "TELESCOP")}
            if (summary.cards.get("RADESYS"), model.geometry.fits_header.get("EQUINOX")) == ("ICRS", 2000):
                cards |= {key: summary.cards[key] for key in ("RADESYS", "EQUINOX") if key in summary.cards}
            self.geometry = Geometry(model.geometry.fits_header | cards | {"BUNIT": "JY/PIXEL"})
        rows, columns = self._least
        note = f"Each candidate gets at least {rows}×{columns} pixels of {format_angle(self.cell, 6)}."
        self.notes, self.warnings = (*summary.notes, note), tuple(summary.warnings)
        if imager.components is None:
            self.warnings += (
                "Nothing is subtracted, so the sidelobes of all other sources count as noise in each "
                "cut-out. Give the CLEAN model as data.subtract.",
            )

    def cutout(self, candidate: Candidate) -> tuple[Measurements, np.ndarray]:
        """The data of a small image around a candidate, and its region there."""
        if candidate["problem"]:
            raise InputError(candidate["problem"])
        imager, theirs = self.imager, Geometry(candidate["cards"])
        patch, sky = np.array([list(row) for row in candidate["rows"]], float), Sky(theirs)
        pixels = np.argwhere(patch)[:, ::-1]
        # On a pixel of the list's lattice, so that the two nearly coincide.
        middle = pixels.mean(0).round()
        centre = sky.for_other(middle[None], Sky(self.frame))[0]
        reach = np.abs(pixels - middle).max() * math.radians(sky.pixel_degrees)
        side = 16 * math.ceil(self.side_a_reach * reach / self.cell / 16)
        shape = (max(self._least[0], side), max(self._least[1], side))
        check_memory(shape, self.measurements)
        grid = imager.moved(Grid(shape, self.cell, self._whole.cards), *centre)
        mask = interpolated(patch, theirs, shape, grid.geometry, order=0) == 1
        return imager.cutout(grid, self._residual, Shard()), mask


def read_candidates(path: str | Path, field: Field, max_sources: int = 50) -> list[Candidate]:
    """The regions of a region file, a catalogue or a mask; or what ``detect`` finds in an image."""
    path = Path(path).expanduser()
    shape, geometry, regions = field.shape, field.geometry, None
    with unpacked(path) as (content, kind):
        if kind == "fits" and not is_fits_table(content):
            raster = load_raster(content, kind)
            values = np.nan_to_num(raster.values)
            if has_sky(raster.geometry):
                shape, geometry = values.shape, raster.geometry
            if (values != values.round()).any() and np.ptp(values[values != 0]):
                if values.shape != shape:
                    raise InputError(f"{path} has no sky coordinates. Give the imager's FITS image.")
                masks = detect(values, max_sources=max_sources, dark=False)
                regions = [Region(f"source_{number}", mask.numpy()) for number, mask in enumerate(masks, 1)]
    regions = read_regions(path, shape, geometry, widest=field.widest) if regions is None else regions
    sky, ours = Sky(geometry), Sky(field.frame)
    candidates = [_candidate(region, geometry, sky, ours) for region in regions]
    placed = [(each["ra_deg"], each["dec_deg"]) for each in candidates if not each["problem"]]
    # Without a model image, the candidates' positions show how wide a field was searched.
    positions = ours.to_sky(ours.to_pixels(np.array(placed), "icrs")) if placed else np.empty((0, 2))
    field.pixels = max(field.imager.field_pixels(directions(positions)), 1)
    return candidates


def _candidate(region: Region, geometry: Geometry, sky: Sky, ours: Sky) -> Candidate:
    if region.patch is None:
        return {"name": region.name, "ra_deg": None, "dec_deg": None, "problem": region.problem}
    (top, left), cards = region.corner, geometry.fits_header
    middle = np.argwhere(region.patch).mean(0) + region.corner
    ra, dec = ours.to_sky(ours.to_pixels(sky.for_other(middle[None, ::-1], ours)), "icrs")[0].tolist()
    return {
        "name": region.name,
        "ra_deg": ra,
        "dec_deg": dec,
        "problem": None if math.isfinite(ra) else "it lies on the other side of the sky",
        "rows": ["".join(map(str, row)) for row in region.patch.astype(int)],
        "cards": cards | {"CRPIX1": cards.get("CRPIX1", 0) - left, "CRPIX2": cards.get("CRPIX2", 0) - top},
    }
