"""A list of candidates in a wide field, each small enough to keep in a checkpoint and to send to a rank."""

import math
from pathlib import Path

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import unpacked
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.radio.field import Candidate, Field
from buqo_torch.io.rasters import load_raster
from buqo_torch.io.region_files.catalogues import is_fits_table
from buqo_torch.io.regions import Region, read_regions
from buqo_torch.io.sky import Sky, has_sky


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
                    raise InputError(
                        f"{path} has no sky coordinates. Give the FITS image that the imager wrote."
                    )
                regions = _detected(values, max_sources)
    regions = read_regions(path, shape, geometry) if regions is None else regions
    sky, ours = Sky(geometry), Sky(field.frame)
    candidates = [_candidate(region, geometry, sky, ours) for region in regions]
    placed = [(each["ra_deg"], each["dec_deg"]) for each in candidates if not each["problem"]]
    pixels = ours.to_pixels(np.reshape(placed, (-1, 2)), "icrs") if placed else None
    field.count_pixels(np.empty((0, 2)) if pixels is None else ours.to_sky(pixels))
    return candidates


def _detected(image: np.ndarray, max_sources: int) -> list[Region]:
    from buqo_torch.inference.detection import detect

    masks = detect(image, max_sources=max_sources, dark=False)
    return [Region(f"source_{number}", mask.numpy()) for number, mask in enumerate(masks, 1)]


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
