"""A whole observation, parsed and with its model subtracted once, from which small images are cut."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from buqo_torch.calibration.visibilities import directions
from buqo_torch.core.errors import InputError
from buqo_torch.io.alignment import interpolated
from buqo_torch.io.formats import unpacked
from buqo_torch.io.measurements import Geometry, Measurements, Shard
from buqo_torch.io.radio.assemble import Imager
from buqo_torch.io.radio.grid import Grid
from buqo_torch.io.radio.options import RadioOptions, format_angle
from buqo_torch.io.radio.source import Source
from buqo_torch.io.reader import open_radio
from buqo_torch.io.sky import Sky
from buqo_torch.physics.memory import check_memory

_SIDE = 64
# A cut-out's side in units of its region's reach, which leaves surroundings to compare the region with.
_SIDE_A_REACH = 6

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
    field.warnings += tuple(
        f"data.{key} does not apply to this kind of file, and was ignored." for key in found[1]
    )
    return field


class Field:
    """Memory holds the residual visibilities and the model, however many cut-outs are made.

    Attributes:
        shape, geometry: the lattice on which a list's regions are drawn: the model image's if there is one.
        pixels: how many of a cut-out's pixels the field has, among which the candidates were chosen.
        overview: the model image and its geometry, or two Nones.
    """

    def __init__(self, path: Path, source: Source, options: RadioOptions) -> None:
        self._imager = imager = Imager(path, source, options)
        survey, model, self._least = imager.survey, imager.model_image, options.shape or (_SIDE, _SIDE)
        self._residual = imager.residual()
        self.cell, self.measurements = imager.cell, survey.total
        side = min(2**15, 2 * int(0.7 / self.cell))
        self._whole = Grid((side, side), self.cell, survey.cards)
        self.shape, self.geometry, self.pixels = self._whole.shape, self._whole.geometry, 1
        self.overview: tuple[np.ndarray | None, Geometry | None] = (None, None)
        if model:
            self.shape, self.overview = model.pixels.shape, (model.pixels, model.geometry)
            cards = {key: value for key, value in survey.cards.items() if key in ("OBJECT", "TELESCOP")}
            if (survey.cards.get("RADESYS"), model.geometry.fits_header.get("EQUINOX")) == ("ICRS", 2000):
                cards |= {key: survey.cards[key] for key in ("RADESYS", "EQUINOX") if key in survey.cards}
            self.geometry = Geometry(model.geometry.fits_header | cards | {"BUNIT": "JY/PIXEL"})
        rows, columns = self._least
        note = f"Each candidate gets at least {rows}×{columns} pixels of {format_angle(self.cell, 6)}."
        self.notes, self.warnings = (*survey.notes, note), tuple(survey.warnings)
        if imager.components is None:
            self.warnings += (
                "Nothing is subtracted, so the sidelobes of all other sources count as noise in each "
                "cut-out. Give the CLEAN model as data.subtract.",
            )

    @property
    def frame(self) -> Geometry:
        """The data's own, in which cut-outs are placed."""
        return self._whole.geometry

    def count_pixels(self, positions: np.ndarray) -> None:
        """Without a model image, the candidates' positions (n, 2) show how wide a field was searched."""
        self.pixels = max(self._imager.field_pixels(directions(positions)), 1)

    def cutout(self, candidate: Candidate) -> tuple[Measurements, np.ndarray]:
        """The data of a small image around a candidate, and its region there."""
        if candidate["problem"]:
            raise InputError(candidate["problem"])
        imager, theirs = self._imager, Geometry(candidate["cards"])
        patch, sky = np.array([list(row) for row in candidate["rows"]], float), Sky(theirs)
        pixels = np.argwhere(patch)[:, ::-1]
        # On a pixel of the list's lattice, so that the two nearly coincide.
        middle = pixels.mean(0).round()
        centre = sky.for_other(middle[None], Sky(self.frame))[0]
        reach = np.abs(pixels - middle).max() * math.radians(sky.pixel_degrees)
        side = 16 * math.ceil(_SIDE_A_REACH * reach / self.cell / 16)
        shape = (max(self._least[0], side), max(self._least[1], side))
        check_memory(shape, self.measurements)
        grid = imager.moved(Grid(shape, self.cell, self._whole.cards), *centre)
        mask = interpolated(patch, theirs, shape, grid.geometry, order=0) == 1
        return imager.cutout(grid, self._residual, Shard()), mask
