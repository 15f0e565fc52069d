"""Another method's image of MRI data, on the model's pixels and scale."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from buqo_torch.calibration.mri.espirit import central_model
from buqo_torch.calibration.mri.kspace import Samples, centred, size_text, to_image
from buqo_torch.core.errors import InputError
from buqo_torch.io.alignment import onto_grid
from buqo_torch.io.formats import unpacked
from buqo_torch.io.images import read_image
from buqo_torch.io.measurements import Measurements
from buqo_torch.io.mri.storage import bart_pair, open_store
from buqo_torch.io.rasters import Raster, load_raster

_UNCOVERED = "the reconstruction is cropped, and does not cover this region. Give it uncropped"


def read_mri_reconstruction(
    path: str | Path, measurements: Measurements, same_scale: float = 1.1, most_unlike: float = 0.1
) -> tuple[np.ndarray, Measurements]:
    """The image, and the measurements with what must be said of it and where it holds.

    The image stays complex only if the coil maps are the user's own: its phase belongs to those. It is
    rescaled if off by more than ``same_scale``, and doubted if it misses ``most_unlike`` of the energy.
    """
    path, shape, maps = Path(path).expanduser(), measurements.shape, np.asarray(measurements.coil_maps)
    raster, notes, warnings = _load(path), list(measurements.notes), list(measurements.warnings)
    values, covered = np.where(np.isfinite(raster.values), raster.values, 0), np.ones(shape, bool)
    if not values.any():
        raise InputError(f"{path} is blank: every pixel is zero, NaN or infinite.")
    plane, (index, slices) = values.squeeze(), measurements.slice_of
    if raster.kind == "npy" and plane.ndim > len(shape) and slices in (plane.shape[0], plane.shape[-1]):
        notes.append(f"Took slice {index} of the {slices} in {path.name}.")
        if measurements.stored_slice is not None:
            warnings.append(
                f"The scan's slice counters are not in anatomical order. Took {path.name} to be sorted by "
                f"position; if it follows the counters, give its plane {measurements.stored_slice} alone."
            )
        values = plane = plane.take(index, 0 if len(plane) == slices else -1)
    if raster.kind == "npy" and plane.ndim == len(shape) + 1 and 2 in (plane.shape[0], plane.shape[-1]):
        first, second = np.moveaxis(plane, 0 if len(plane) == 2 else -1, 0)
        # Two complex images are those of two sets of coil maps.
        values = plane = np.hypot(abs(first), abs(second)) if np.iscomplexobj(plane) else first + 1j * second
    sides = list(zip(shape, *measurements.crop_shapes, strict=True))
    if plane.ndim == len(shape) and plane.shape != shape and all(map(tuple.__contains__, sides, plane.shape)):
        notes.append(f"Placed the {size_text(plane.shape)} pixels of {path.name} about the image's centre.")
        values, covered = centred(plane, shape), centred(np.ones(plane.shape, bool), shape)
    else:
        values = onto_grid(path, values, raster, shape, measurements.geometry)
    if np.iscomplexobj(values) and (measurements.phase_folded or not values.imag.any()):
        notes.append(f"Took the magnitude of {path.name}: its phase belongs to other coil maps.")
        values = np.abs(values)
    image = values.astype(np.result_type(values, np.float64))
    image = image if maps.ndim == len(shape) + 1 else np.stack([image, *np.zeros((len(maps) - 1, *shape))])
    scale, unlike = _against_the_data(image, covered, measurements)
    if unlike > most_unlike:
        warnings.append(
            f"Even at low resolution, {path.name} differs from the data by {unlike:.0%} of their energy. "
            "Check that it shows this slice, and is neither flipped nor transposed."
        )
    elif not 1 / same_scale < scale < same_scale:
        warnings.append(f"{path.name} is on another scale than the data: multiplied it by {scale:.4g}.")
        image = image * scale
    if not covered.all():
        holds, *reasons = measurements.validity or (covered,)
        measurements = replace(measurements, validity=(covered & holds, "; or ".join([*reasons, _UNCOVERED])))
    return np.ascontiguousarray(image), replace(measurements, notes=tuple(notes), warnings=tuple(warnings))


def _load(path: Path) -> Raster:
    if not bart_pair(path):
        with unpacked(path) as (content, kind):
            if kind == "png":
                return Raster(read_image(content).pixels, kind)
            if kind not in ("mat", "hdf5"):
                return load_raster(content, kind)
    with open_store(path) as store:
        return Raster(store.read(store.find("reconstruction")), "npy")


def _against_the_data(image: np.ndarray, covered: np.ndarray, data: Measurements) -> tuple[float, float]:
    """The factor that brings ``image`` to the data at low resolution, and the share that it then misses."""
    if len(data.shape) == 3:  # The brightest slice stands for a volume.
        depth, at = data.shape[0], int(np.abs(image).reshape(-1, *data.shape).sum((0, 2, 3)).argmax())
        y = to_image(data.y.reshape(len(data.y), depth, -1), (1,))[:, at] / np.sqrt(depth)
        maps = np.asarray(data.coil_maps)[..., at, :, :]
        plane = replace(data, y=y, k=data.k[1:, : y.shape[1]], shape=data.shape[1:], coil_maps=maps)
        return _against_the_data(image[..., at, :, :], covered[at], plane)
    cycles = data.k * np.array(data.shape)[:, None] / (2 * np.pi)
    seen = (np.asarray(data.coil_maps) * image[..., None, :, :]).reshape(-1, len(data.y), *data.shape).sum(0)
    peak = np.abs(data.y).max()
    samples = Samples(data.y / peak, cycles, np.ones(cycles.shape[1]))
    if (model := central_model(samples, (data.shape[0], data.shape[1]))) is None:
        return 1.0, 0.0
    blurred = model.gram(torch.from_numpy(seen * (np.sqrt(covered.size) / peak)).to(torch.complex64))
    ours = model.adjoint(model.data)[:, 0].numpy()[:, covered].astype(complex)
    theirs = blurred.numpy()[:, covered].astype(complex)
    # A median, so that a structure that the image invents or lacks does not move it.
    energy, product = (np.abs(theirs) ** 2).sum(0), (ours * theirs.conj()).real.sum(0)
    bright = energy > 0.05 * energy.max()
    if not bright.any():
        return 1.0, 1.0
    scale = float(np.median(product[bright] / energy[bright]))
    missed = float(np.linalg.norm(ours - scale * theirs) / np.linalg.norm(ours)) ** 2
    return scale, missed if scale > 0 else 1.0
