"""From settings to the library's objects: measurements, prior, solver and posterior."""

import importlib
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import buqo_torch as buqo
from buqo_torch.app.settings import SIMULATION, Settings, reader_options
from buqo_torch.core.errors import InputError
from buqo_torch.io.images import read_image, read_reconstruction
from buqo_torch.io.measurements import Geometry, Measurements, Shard
from buqo_torch.io.reader import read_measurements
from buqo_torch.io.region_files.region import OFF_IMAGE
from buqo_torch.io.regions import read_regions
from buqo_torch.physics.memory import check_memory
from buqo_torch.priors import UndecimatedWavelet, norms

if TYPE_CHECKING:
    from buqo_torch.io.mri.reader import Extent

_NORMS: dict[str, type] = {"l1": norms.L1, "l12": norms.L12, "l2": norms.L2, "linf": norms.LInfinity}


def import_plugins(settings: Settings) -> None:
    structure = settings["structure"]
    own_code = settings["plugins"] or structure.get("inpainting") or structure.get("constraints")
    # An installed command does not look for modules in the current folder, where users keep theirs.
    if own_code and str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    for module in settings["plugins"]:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise InputError(
                f"The plugin {module} did not import ({error}). Name a module in the current folder or on "
                "PYTHONPATH, without .py."
            ) from error


def solver_of(settings: Settings) -> Any:
    options = {key: value for key, value in settings["solver"].items() if value is not None}
    return buqo.make_solver(options.pop("name"), **options)


def prior_of(settings: Settings, support: np.ndarray | None = None) -> "buqo.Prior":
    prior = settings["prior"]
    if prior["name"] == "ridge":
        return buqo.read_ridge(prior.get("weights"), prior["bounds"], support)
    standard: buqo.Prior
    if prior["name"] == "wavelet":
        standard = buqo.WaveletL1(prior["wavelet"], prior["levels"], prior["bounds"], support=support)
    elif prior["name"] == "sara":
        standard = buqo.SARA(prior["levels"], prior["bounds"], support)
    elif prior["name"] == "undecimated":
        transform = UndecimatedWavelet(prior["wavelet"], prior["levels"], decay=0.5, coarse=0.01)
        standard = buqo.Prior(transform, norms.L1(), prior["bounds"], support)
    else:
        standard = buqo.TotalVariation(prior["bounds"], support)
    norm = _NORMS[prior["norm"]]
    if type(standard.norm) is norm:
        return standard
    return buqo.Prior(standard.transform, norm(), prior["bounds"], support)


def support_of(settings: Settings, measurements: Measurements) -> np.ndarray | None:
    """The union of the regions in the file ``prior.support``."""
    if (path := settings["prior"].get("support")) in (None, "fitted"):
        return None
    support = np.zeros(measurements.shape, bool)
    for region in read_regions(Path(path), measurements.shape, measurements.geometry, measurements.modality):
        if region.problem not in (None, OFF_IMAGE):
            raise InputError(
                f"prior.support: {region.name} is of no use: {region.problem}. Mend or remove it."
            )
        support |= False if region.problem else region.mask
    if not support.any():
        raise InputError(f"prior.support: {path} lies off the image. Draw it around all of the emission.")
    return support


def measurements_of(settings: Settings, shard: Shard) -> Measurements:
    data = settings["data"]
    if data["kind"] != "file":
        return _simulated(data, settings["seed"]).part(shard)
    radio, mri = reader_options(data)
    if settings["solver"]["name"] == "none" and not settings["local"]:
        radio = replace(radio, spread_points=False)
    found = read_measurements(data["path"], radio=radio, mri=mri, shard=shard)
    return found.with_noise(settings["check_noise"], settings["epsilon"])


def extent_of(settings: Settings) -> "Extent":
    from buqo_torch.io.mri import reader

    return reader.extent_of(Path(settings["data"]["path"]), reader_options(settings["data"])[1])


def goes_by_slice(settings: Settings) -> bool:
    """Whether ``data.slice=all`` takes the slices one by one, and not as one volume."""
    if settings["data"].get("slice") != "all" or settings["volume"]:
        return False
    try:
        by_slice = settings["volume"] is False or not extent_of(settings).joint
    except InputError:  # Not a file of k-space. Its own reader will say what applies to it.
        return False
    if by_slice and (settings["map"]["from"] or settings["fabric"]["shard"]):
        raise InputError("Slice by slice, a run takes neither map.from nor fabric.shard. Drop that setting.")
    return by_slice


def model_of(settings: Settings, measurements: Measurements) -> dict[str, Any]:
    """The keywords of ``Posterior``."""
    return {key: settings[key] for key in ("epsilon", "check_noise", "precision")} | {
        "prior": prior_of(settings, support_of(settings, measurements)),
        "likelihood": settings["likelihood"]["name"],
        "regularization": settings["likelihood"].get("regularization"),
    }


def reconstruction_of(settings: Settings, measurements: Measurements) -> tuple[Any, Any, Measurements]:
    """The image with and without its restoring beam, or Nones; and the measurements with its caveats."""
    if (path := settings["reconstruction"]) is None:
        return None, None, measurements
    if measurements.modality == "mri":
        from buqo_torch.io.mri.reconstruction import read_mri_reconstruction

        image, measurements = read_mri_reconstruction(path, measurements)
        return image, image, measurements
    read = partial(read_reconstruction, path, measurements.shape, measurements.geometry)
    return read(), read(sharp=True), measurements


def _simulated(data: Settings, seed: int) -> Measurements:
    from buqo_torch.simulate.acquisition import simulate

    image, geometry, notes = _truth(data)
    check_memory(image.shape, round(data["ratio"] * image.size), max(1, data["coils"]))
    options = {key: data[key] for key in SIMULATION}
    simulation = simulate(image, seed=seed, **options)
    k, y, sigma = (np.asarray(array) for array in (simulation.k, simulation.y, simulation.sigma))
    maps = None if simulation.coil_maps is None else np.asarray(simulation.coil_maps)
    notes += (
        f"Simulated {data['sampling']} sampling at M/N = {k.shape[1] / image.size:.3g} and "
        f"σ² = {data['noise_variance']:g}, with seed {seed}.",
    )
    return Measurements(y, k, sigma, image.shape, maps, geometry, notes)


def _truth(data: Settings) -> tuple[np.ndarray, Geometry, tuple[str, ...]]:
    if data["image"] is None:
        from buqo_torch.simulate.phantom import brain_phantom
        from buqo_torch.simulate.sky import supernova_remnant

        return np.asarray(supernova_remnant() if data["kind"] == "sky" else brain_phantom()), Geometry(), ()
    read = read_image(Path(data["image"]))
    pixels, notes = np.asarray(read.pixels, dtype=np.float64), tuple(read.notes)
    peak, negative = float(pixels.max()), int((pixels < 0).sum())
    if not peak > 0:
        raise InputError(f"data.image {data['image']} has no positive pixel. Give an image of intensities.")
    if negative:
        notes += (f"Set the {negative} negative pixels of {data['image']} to zero.",)
    header = dict(read.geometry.fits_header)
    if abs(peak - 1) > 1e-5:
        notes += (
            f"Divided {data['image']} by its peak, {peak:.6g}: data.noise_variance is for a peak of 1.",
        )
        header.pop("BUNIT", None)
    return pixels.clip(min=0) / peak, Geometry(header, read.geometry.affine), notes
