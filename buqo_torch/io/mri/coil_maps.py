"""Coil maps that the user gives: bring them to (coils, H, W), and check that they belong to the data."""

import numpy as np

from buqo_torch.calibration.mri.espirit import central_model
from buqo_torch.calibration.mri.kspace import Samples, middle, power, size_text
from buqo_torch.io.mri.layout import BART_COIL, BART_MAPS, arranged, bart_frame
from buqo_torch.io.mri.scan import Log, Scan
from buqo_torch.io.mri.storage import open_store, take


def given_maps(scan: Scan, log: Log, least: float = 0.7) -> np.ndarray | None:
    """The maps of ``data.coil_maps`` or the k-space's file. They should explain ``least`` of the data."""
    options = log.options
    stored, coil_axis, second = scan.maps, options.coil_axis, None
    if options.coil_maps is not None:
        with open_store(options.coil_maps) as store:
            array, chosen = store.load(store.find("coil_maps")), {}
            if store.kind == "bart":
                chosen, coil_axis = bart_frame(array.shape, log.muted(store.path)) | {BART_MAPS: 0}, BART_COIL
                if array.shape[BART_MAPS] > 1 and options.map_sets == 2:
                    second = take(store.path, array, chosen | {BART_MAPS: 1})
                elif array.shape[BART_MAPS] > 1:
                    log.note("Took the first set of coil maps; data.map_sets=2 takes the second too.")
            stored = take(store.path, array, chosen)
    if stored is None:
        return None
    layouts = _layouts(stored, coil_axis, scan, log)
    if not all(np.isfinite(maps).all() and maps.any() for maps in layouts):
        raise log.error("the coil maps are all zero, or hold NaN or infinite values. Repair data.coil_maps.")
    scores = _agreement(layouts, scan.samples, scan.shape)
    # The stored order stands unless another is clearly better.
    best = int(np.argmax(scores)) if 1 - max(scores) < (1 - scores[0]) / 2 - 0.01 else 0
    if best:
        log.note("The coil maps fit the data only with their axes in another order, which was taken.")
    if scores[best] < least:
        log.warn(
            f"The coil maps explain only {scores[best]:.0%} of the low-resolution coil images. Check that "
            "they belong to this slice, with the same coils, orientation and no whitening, or leave them "
            "to ESPIRiT."
        )
    if unseen := int((power(layouts[best]) == 0).sum()):
        log.note(f"The coil maps are zero in {unseen:,} pixels: nothing can be confirmed there.")
    if second is None or not np.nan_to_num(second).any():
        return layouts[best][None]
    return np.stack([layouts[best], _layouts(np.nan_to_num(second), coil_axis, scan, log)[best]])


def _layouts(stored: np.ndarray, coil_axis: int | None, scan: Scan, log: Log) -> list[np.ndarray]:
    """Every reading of ``stored`` as (coils, H, W) that its lengths allow, the likeliest first."""
    coils, (index, slices) = scan.coils, log.slice_of
    places = [at for at in (log.stored_place, index) if at is not None]
    axes = [axis for axis, side in enumerate(stored.shape) if side > 1]
    coil_axes = [axis for axis in axes if stored.shape[axis] == coils]
    if coil_axis is not None and coil_axis % stored.ndim in coil_axes:
        coil_axes = [coil_axis % stored.ndim]
    layouts = []
    for coil in coil_axes if coils > 1 else [None]:
        maps = arranged(stored, coil, [axis for axis in axes if axis != coil])
        planes = [maps] if maps.ndim == 3 else []
        if maps.ndim == 4:
            planes = [
                maps.take(at, axis) for axis in (1, 3, 2) if maps.shape[axis] == slices for at in places
            ]
        for plane in [*planes, *(plane.swapaxes(1, 2) for plane in planes)]:
            if plane.shape[1:] in (scan.shape, scan.stored_shape):
                layouts.append(plane[:, *map(middle, plane.shape[1:], scan.shape)].astype(np.complex128))
    if not layouts:
        raise log.error(
            f"the coil maps have shape {np.squeeze(stored).shape}, but the data have {coils} coils and an "
            f"image of {size_text(scan.shape)}. Change data.coil_maps or data.shape."
        )
    return layouts


def _agreement(layouts: list[np.ndarray], samples: Samples, shape: tuple[int, int]) -> list[float]:
    """The share of the energy of low-resolution coil images that lies along each layout's maps."""
    model = central_model(samples, shape)
    if model is None:
        return [1.0] * len(layouts)
    images = model.adjoint(model.data / model.data.abs().max())[:, 0].numpy()
    shares = []
    for maps in layouts:
        norms = power(maps)
        along = np.abs((maps.conj() * images).sum(0)) ** 2 / np.where(norms > 0, norms, 1)
        shares.append(float(along.sum() / power(images).sum()))
    return shares
