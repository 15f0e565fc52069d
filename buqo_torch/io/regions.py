"""Named regions, from a file or from the command line."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import reading, unpacked
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.rasters import KINDS, load_raster
from buqo_torch.io.region_files import catalogues, crtf, ds9, shapes
from buqo_torch.io.region_files.region import OFF_IMAGE, Region
from buqo_torch.io.region_files.text import decode
from buqo_torch.io.run_images import cut
from buqo_torch.io.sky import has_sky

if TYPE_CHECKING:  # Reading regions needs no torch.
    from buqo_torch.image.scales import Grid

_LARGEST_TEXT = 2**28
_TYPED = re.compile(r"\s*(\w+[;\s]+)?(circle|ellipse|r?o?t?box|centerbox|annulus|poly(gon)?)\s*[(\[\s]", re.I)
_EXAMPLE = "'circle 12:30:49.42 +12:23:28.0 2arcsec', or in DS9's pixels 'image circle 129 129 5'"


def read_regions(
    source: str | Path,
    shape: tuple[int, ...],
    geometry: Geometry | None = None,
    modality: str = "radio",
    *,
    widest: float = math.inf,
) -> list[Region]:
    """The regions of a mask, a label image, a DS9 or CRTF file or a catalogue, in order and named apart.

    Each has a ``name`` and a ``mask``; or, if it cannot be tested, a ``problem``.

    Args:
        source: a file. A string that names none is taken as one shape, in DS9's syntax or CRTF.
        shape: the image's (H, W), or a volume's (D, H, W).
        geometry: that of the measurements, needed for positions on the sky or in a scanner.
        modality: ``"radio"`` or ``"mri"``, for the wording of errors.
        widest: the most pixels that a drawn shape may span. A wider one gets a ``problem``.

    Examples:
        >>> (region,) = read_regions("image circle 9 9 1.5", (16, 16))
        >>> int(region.mask.sum())
        9
    """
    geometry = geometry or Geometry()
    if isinstance(source, str) and _TYPED.match(source) and not (len(source) < 255 and Path(source).exists()):
        return [parse_region(source, shape, geometry)]
    path = Path(source).expanduser()
    stem = re.sub(r"(?<=.)(\.mask)?(\.\w{1,5})?(\.gz)?$", "", path.name, count=1, flags=re.I)
    with unpacked(path) as (content, kind):
        if kind in (*KINDS, "table") and not (kind == "fits" and catalogues.is_fits_table(content)):
            from buqo_torch.io.region_files.masks import mask_regions

            found = mask_regions(content, stem, load_raster(content, kind), shape, geometry)
        else:
            found = _drawn(content, kind, stem, _plane(shape, path), geometry, modality, widest)
    return _named_apart(found)


def box_region(edges: Sequence[int], shape: Sequence[int]) -> Region:
    """``image[edges[0]:edges[1], edges[2]:edges[3]]``: counted from 0, ends excluded."""
    if min(np.subtract(edges[1::2], edges[::2])) <= 0:
        raise InputError(f"The box {list(edges)} is empty. Give each axis's first index, and its end.")
    mask = np.zeros(shape, bool)
    cut(mask, edges)[:] = True
    return Region("_".join(map(str, ("box", *edges))), mask, None if mask.any() else OFF_IMAGE)


def circle_region(centre: Sequence[float], radius: float, grid: "Grid") -> Region:
    """The pixels whose centres lie at most ``radius`` from ``centre``, counted from 0."""
    axes = list(zip(np.indices(grid.shape, sparse=True), centre, grid.spacing, strict=True))
    squares = sum(((axis - at) * step) ** 2 for axis, at, step in axes)
    is_off = any(at - radius / step > axis.size - 0.5 for axis, at, step in axes)
    name = "_".join(["circle", *(f"{each:g}" for each in (*centre, radius))])
    return Region(name, np.asarray(squares) <= radius * radius, OFF_IMAGE if is_off else None)


def parse_region(text: str, shape: tuple[int, ...], geometry: Geometry) -> Region:
    """One shape in DS9's syntax or CRTF. Sky coordinates are in the image's frame unless it names another."""
    shape = _plane(shape, repr(text))
    entries = crtf.parse_crtf(text) if crtf.is_crtf(text) else ds9.parse_ds9(text)
    if len(entries) != 1 or entries[0].problem or entries[0].excluded:
        cause = (entries[0].problem if len(entries) == 1 else None) or "it must be one shape"
        raise InputError(
            f"Cannot read the region {text!r}: {cause.removeprefix('line 1: ')}. Write {_EXAMPLE}."
        )
    entry = entries[0]
    if has_sky(geometry) and not crtf.is_crtf(text) and ds9.parse_ds9(text, "wcs") != entries:
        # Nothing in the text tells pixels from degrees. Only one reading is likely to touch the image.
        on_sky = ds9.parse_ds9(text, "wcs")[0]
        readings = [
            each for each in (entry, on_sky) if not shapes.draw([each], shape, geometry, False)[0].problem
        ]
        if len(readings) == 2:
            raise InputError(
                f"The region {text!r} may be in pixels or in degrees. Start it with image or fk5."
            )
        entry = readings[0] if readings else entry
    kind = _TYPED.match(text)
    entry.name = entry.name or (kind[2].lower() if kind else "region")
    return shapes.draw([entry], shape, geometry, in_order=False)[0]


def _plane(shape: tuple[int, ...], source: object) -> tuple[int, int]:
    if len(shape) > 2:
        raise InputError(f"{source} is no mask of a volume. Give one in NIfTI or .npy, or choose one slice.")
    return shape[0], shape[1]


def _drawn(
    path: Path, kind: str, stem: str, shape: tuple[int, int], geometry: Geometry, modality: str, widest: float
) -> list[Region]:
    content = ""
    if kind == "unknown" and path.stat().st_size <= _LARGEST_TEXT:
        with reading(path, "region file"):
            content = decode(path.read_bytes())
    casa = crtf.is_crtf(content)
    drawn = casa or ds9.is_ds9(content)
    listed = catalogues.parse_table(path, None) if kind == "fits" else None
    if kind != "fits" and not (casa or "region file format" in content[:200].lower()):
        listed = catalogues.parse_table(path, content)
    # A comment in a region file may look like a table's titles.
    if drawn and listed is not None and all(entry.problem for entry in listed):
        listed = None
    if not drawn and listed is None:
        usual = "NIfTI, PNG, .npy or FITS" if modality == "mri" else "FITS, PNG, .npy or NIfTI"
        raise InputError(
            f"{path} is not a mask ({usual}), nor a DS9 or CRTF region file of at most "
            f"{_LARGEST_TEXT >> 20} MB, nor a table with the columns RA and DEC. Save it as one of these."
        )
    if "\0" in content:
        raise InputError(f"{path} holds zero bytes among its text, so it is corrupt. Save it again.")
    entries = listed if listed is not None else crtf.parse_crtf(content) if casa else ds9.parse_ds9(content)
    if not entries:
        raise InputError(f"{path} holds no regions. Draw some, and save it again.")
    for number, entry in enumerate(entries, 1):
        entry.name = " ".join(entry.name.split()) or (stem if len(entries) == 1 else f"{stem}_{number}")
    return shapes.draw(entries, shape, geometry, in_order=casa, widest=widest)


def _named_apart(regions: list[Region]) -> list[Region]:
    given, copies = {region.name for region in regions}, dict[str, int]()
    for region in regions:
        name = region.name
        copies[name] = copies.get(name, 0) + 1
        if copies[name] > 1:
            while f"{name}_{copies[name]}" in given:
                copies[name] += 1
            region.name = f"{name}_{copies[name]}"
            given.add(region.name)
    return regions
