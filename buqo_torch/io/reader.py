"""One entry for every measurement file."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import fields, replace
from itertools import product
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from buqo_torch.core.errors import InputError
from buqo_torch.io.formats import reading, unpacked
from buqo_torch.io.matlab import variable_shapes
from buqo_torch.io.measurements import Measurements, Shard
from buqo_torch.io.npz import REQUIRED, array_names, read_npz
from buqo_torch.io.radio.options import RadioOptions

if TYPE_CHECKING:
    from buqo_torch.io.mri.options import MriOptions
    from buqo_torch.io.radio.source import Source

_FORMATS = (
    "Measurements come as UVFITS, a Measurement Set, ISMRMRD or fastMRI HDF5, BART .cfl, .mat, .npy or .npz."
)


def read_measurements(
    path: str | Path | Sequence[str | Path],
    *,
    radio: RadioOptions | None = None,
    mri: "MriOptions | None" = None,
    shard: Shard | None = None,
) -> Measurements:
    """Read radio or MRI measurements in the format that the file's content shows.

    Args:
        path: UVFITS, a Measurement Set, ISMRMRD or fastMRI HDF5, BART .cfl, .mat, .npy or .npz. A list
            joins radio files of one target.
        radio: what to take from visibilities, and on which grid.
        mri: the same for k-space.
        shard: one process's share. Shards hold every measurement between them, and agree on all else.

    Examples:
        >>> import pathlib, tempfile
        >>> import numpy as np
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "data.npz")
        ...     np.savez(path, y=[1j, 2], k=[[0.0, 1], [1, 0]], sigma=0.1, shape=(8, 8))
        ...     data = read_measurements(path)
        >>> data.modality, data.shape
        ('radio', (8, 8))
    """
    radio, shard = radio or RadioOptions(), shard or Shard()
    paths = [Path(each).expanduser() for each in ([path] if isinstance(path, str | PathLike) else path)]
    if not 0 <= shard.index < shard.count:
        raise InputError(f"There is no shard {shard.index} among {shard.count}. They count from 0.")
    if len(paths) != 1 or isinstance(radio.field, tuple | list):
        return _read_joined(paths, radio, shard)
    path = paths[0]
    if not path.exists() and any(Path(f"{path}{suffix}").is_file() for suffix in (".cfl", ".CFL")):
        return _read(path, "cfl", radio, mri, shard)  # BART names a pair of files by their stem.
    with unpacked(path) as (content, kind):
        measurements = _read(content, kind, radio, mri, shard)
    if not measurements.y.size:
        raise InputError(f"{path} has fewer measurements than the {shard.count} processes. Use fewer.")
    return measurements


def _read_joined(paths: list[Path], radio: RadioOptions, shard: Shard) -> Measurements:
    from buqo_torch.io.radio.assemble import assemble
    from buqo_torch.io.radio.source import joined

    sources, chosen = [], radio.field if isinstance(radio.field, tuple | list) else [radio.field]
    with ExitStack() as stack:
        for path, field in product(paths, chosen):
            if found := open_radio(*stack.enter_context(unpacked(path)), replace(radio, field=field)):
                sources.append(stack.enter_context(found[0]))
            else:
                raise InputError(f"Only visibilities with baselines can be joined, and {path} has none.")
        if not sources or len(set(paths)) < len(paths):
            raise InputError("Name at least one file and field to join, and each only once.")
        return assemble(paths[0], joined(sources), radio, shard)


def _read(path: Path, kind: str, radio: RadioOptions, mri: "MriOptions | None", shard: Shard) -> Measurements:
    for_mri = _given(mri)
    if found := open_radio(path, kind, radio):
        from buqo_torch.io.radio.assemble import assemble

        opened, unused = found
        with opened as source:
            return _noting_unused(assemble(path, source, radio, shard), for_mri + unused)
    if kind == "zip":
        names = array_names(path)
        if not names:
            raise InputError(f"{path} is a zip archive without arrays. Unpack it. {_FORMATS}")
        if "y" in names or len(names.intersection(REQUIRED)) > 2:
            _refuse_sky_options(path, radio)
            return _noting_unused(read_npz(path, shard, radio.shape), for_mri + _given(radio))
    if kind == "folder" and (path / "visdata").is_file():
        raise InputError(f"{path} is a MIRIAD data set. Export it as UVFITS, with fits op=uvout.")
    if kind == "hdf5" and _is_uvh5(path):
        raise InputError(f"{path} is a UVH5 file. Convert it with pyuvdata's write_uvfits or write_ms.")
    if kind == "folder":
        raise InputError(f"{path} is a folder, and not a Measurement Set: it has no table.dat. {_FORMATS}")
    if kind in ("png", "nifti"):
        raise InputError(f"{path} is an image, not measurements. To simulate from it, use data.image.")
    from buqo_torch.io.mri.reader import read_mri

    # Coil maps and noise estimates need all of a slice, so the share is cut afterwards.
    return _noting_unused(read_mri(path, mri).part(shard), _given(radio))


def open_radio(
    path: Path, kind: str, radio: RadioOptions
) -> "tuple[AbstractContextManager[Source], list[str]] | None":
    """A file of visibilities with baselines, and the options given that do not apply to it; else None."""
    if kind == "table":
        from buqo_torch.io.radio.measurement_set import open_measurement_set

        return open_measurement_set(path, radio), []
    if kind != "fits" and not (kind in ("mat", "hdf5") and _holds_baselines(path, kind)):
        return None
    if radio.model_column:
        raise InputError(
            f"data.subtract={radio.subtract} names no file, and only a Measurement Set has columns. Give a "
            "CLEAN model image."
        )
    columns = ("column", "weight_column")
    if kind == "fits":
        from buqo_torch.io.radio.uvfits import open_uvfits

        return open_uvfits(path, radio), _given(radio, *columns)
    from buqo_torch.io.radio.mat import open_mat

    selections = ("field", "spectral_window", "channels", "hands", "spectral_index")
    return open_mat(path), _given(radio, *columns, *selections)


def _refuse_sky_options(path: Path, radio: RadioOptions) -> None:
    """To ignore these would answer another question than the one asked."""
    if given := _given(radio, "centre", "subtract", "primary_beam"):
        raise InputError(
            f"data.{given[0]} needs baselines and a phase centre, and {path} has none. Read the UVFITS file "
            "or the Measurement Set itself."
        )


def _is_uvh5(path: Path) -> bool:
    import h5py

    with suppress(InputError), reading(path, "HDF5 file"), h5py.File(path, "r") as file:
        return "Data/visdata" in file
    return False


def _holds_baselines(path: Path, kind: str) -> bool:
    try:
        return {"u", "v"} <= variable_shapes(path).keys()
    except InputError:
        if kind == "mat":
            raise
        return False  # Most HDF5 files hold MRI data, whose reader says what is wrong with them.


def _given(options: Any, *keys: str) -> list[str]:
    """Those of ``keys`` that are not at their default; without keys, any but the shape, which all take."""
    return [
        field.name
        for field in (fields(options) if options else ())
        if (field.name in keys if keys else field.name != "shape")
        and field.name not in ("reader_version", "spread_points")
        and getattr(options, field.name) != field.default
    ]


def _noting_unused(measurements: Measurements, unused: list[str]) -> Measurements:
    warnings = [f"data.{key} does not apply to this kind of file, and was ignored." for key in unused]
    return replace(measurements, warnings=(*measurements.warnings, *warnings))
