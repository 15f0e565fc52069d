"""Writes version_N/ with release N, from inputs made here. The result is committed and never redone.

git worktree add ../first 7fefe8c && PYTHONPATH=../first python tests/released/write_fixtures.py 1
git worktree add ../second dc07389 && PYTHONPATH=../second python tests/released/write_fixtures.py 2
"""

import contextlib
import importlib
import inspect
import json
import re
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import torch
from astropy.io import fits
from problems import (
    FIXTURES,
    LATER_RUNS,
    MODELS,
    REGIONS,
    RELEASES,
    RUNS,
    SIDE,
    arguments_of,
    contents_of,
    disk,
    physics_of,
    posterior,
)

import buqo_torch as buqo
from buqo_torch.app import main, settings
from buqo_torch.app.display import Display

VERSION = int(sys.argv[1])
RANDOM = np.random.default_rng(0)
ROWS, COLUMNS = np.mgrid[:SIDE, :SIDE]
SOURCES = sum(
    p * np.exp(-((ROWS - r) ** 2 + (COLUMNS - c) ** 2) / 2) for r, c, p in ((5, 10, 1), (11, 5, 0.6))
)
COILS = np.stack([np.exp(-((ROWS - row) ** 2) / 300 + 0.05j * COLUMNS) for row in (0, SIDE)])
# Beside each package's __all__, what the release's docs name or show.
SHOWN = {
    "integrations.deepinv": ["to_deepinv"],
    "integrations.lightning": ["AuditCallback"],
    "io.mri.options": ["MriOptions"],
    "io.radio.options": ["RadioOptions"],
    "io.reader": ["read_measurements"],
    "io.regions": ["read_regions"],
    "physics.memory": ["estimate_bytes"],
}
INPUTS = ("field.uvfits", "kspace.npy")


def noisy(values):
    noise = RANDOM.normal(0, 0.05, (2, *values.shape))
    return values + (noise[0] + 1j * noise[1] if np.iscomplexobj(values) else noise[0])


def write_inputs():
    count = 160
    data = {"k": RANDOM.normal(0, 1, (2, count)).clip(-3, 3), "weights": RANDOM.uniform(0.5, 2, count)}
    data |= {"coil_maps": COILS, "mask": ROWS % 3 != 0}
    for name in ("radio", "weighted", "cartesian", "spiral", "blur"):
        image = torch.tensor(SOURCES + 0.02)
        data[name] = noisy(physics_of(name, data).A(image[None, None] if name == "blur" else image).numpy())
    np.savez("arrays.npz", **data)
    np.savez("measurements.npz", y=data["radio"], k=data["k"], sigma=0.05, shape=(SIDE, SIDE))

    head = COILS * (SOURCES + 0.3 * disk(8, 8, 7))
    np.save("kspace.npy", noisy(np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(head, (1, 2))), (1, 2))))

    # The header states a w that matters in the corners, so a reader that models it gives other data.
    cell, frequency = np.radians(2 / 60), 1.4e9
    u, v = data["k"][1] / (2 * np.pi * cell), -data["k"][0] / (2 * np.pi * cell)
    cube = np.stack([data["radio"].real, data["radio"].imag, np.full(count, 400.0)], -1)
    given = {"UU": u, "VV": v, "WW": RANDOM.uniform(-1600, 1600, count)}
    given = {name: values / frequency for name, values in given.items()}
    given |= {"BASELINE": np.full(count, 258.0), "DATE": np.arange(count) / 1000}
    cube = cube.reshape(count, 1, 1, 1, 1, 3).astype(np.float32)
    groups = fits.GroupData(cube, parnames=list(given), pardata=list(given.values()), bitpix=-32)
    primary = fits.GroupsHDU(groups)
    axes = {"COMPLEX": 1.0, "STOKES": 1.0, "FREQ": frequency, "RA": 150.0, "DEC": -30.0}
    for number, (name, value) in enumerate(axes.items(), 2):
        cards = {"CTYPE": name, "CRVAL": value, "CDELT": 1.0, "CRPIX": 1.0}
        primary.header.update({f"{key}{number}": item for key, item in cards.items()})
    primary.header.update({"OBJECT": "field", "EPOCH": 2000.0})
    primary.writeto("field.uvfits")


def write_run(name, arguments, stop_at=None):
    """What a finished run wrote. SIGTERM comes at the report whose label and stage are ``stop_at``."""

    def progress(display, label, progress):
        if (label, progress.stage) == stop_at:
            signal.raise_signal(signal.SIGTERM)

    Display.progress = progress
    with contextlib.suppress(SystemExit):
        main.main([*arguments, f"output_dir={name}"])
    assert Path(name, "result.json").exists() == (stop_at is None)
    contents = None if stop_at else sorted(contents_of(Path(name)))
    # Nothing reads these back, and they are most of a folder's size.
    for picture in ("figure.png", "report.html"):
        Path(name, picture).unlink(missing_ok=True)
    shutil.rmtree(Path(name, "closest"), ignore_errors=True)
    return contents


def snapshots_of(compute):
    """The answer, and the last snapshot of each stage."""
    snapshots = {}
    return compute(
        monitor=lambda progress: snapshots.update({progress.stage: progress.snapshot()})
    ), snapshots


def write_states():
    estimates, snapshots = {}, {}
    for model in MODELS:
        estimate, stages = snapshots_of(posterior(model).map)
        estimates[model] = estimate.state_dict()
        if model in ("default", "gaussian"):
            snapshots[model] = stages
    torch.save(estimates, "estimates.pt")
    estimate, source = posterior("default").restore(estimates["default"]), buqo.Localized(disk(5, 10))
    for name, options in {"certified": {"flux": True}, "fb": {}}.items():
        result, snapshots[name] = snapshots_of(
            lambda monitor, name=name, options=options: estimate.test(
                source, solver=name, monitor=monitor, **options
            )
        )
        snapshots[name]["result"] = {
            key: getattr(result, key) for key in ("verdict", "rho_lower", "rho_upper")
        }
    torch.save(snapshots, "snapshots.pt")


def members_of(thing, manual):
    """A class's constructor, and its fields and methods that the manual names."""
    if not inspect.isclass(thing):
        return []
    ours = [base for base in thing.__mro__ if base.__module__.startswith("buqo_torch")]
    keys = {key for base in ours for key in (*vars(base), *vars(base).get("__dataclass_fields__", ()))}
    keys -= {"__init__"} if thing in (buqo.Estimate, buqo.SignificanceMap) else set()  # Only we build these.
    if VERSION > 1:
        manual += "".join(f"`{key} " for key in keys if key[0] != "_")  # Its reference is generated.
    return sorted(key for key in keys if key == "__init__" or re.search(rf"[`.]{key}\b", manual))


def write_interface(**more):
    folder = main.config_folder()
    manual = "".join(page.read_text(encoding="utf-8") for page in folder.parent.rglob("*.md"))
    lines = []
    for path, listed in (dict.fromkeys(("", "priors", "simulate", "solvers")) | SHOWN).items():
        module = importlib.import_module(f"buqo_torch.{path}".rstrip("."))
        for name in listed or module.__all__:
            thing = getattr(module, name)
            lines.append([f"{module.__name__}:{name}", *arguments_of(thing)])
            for key in members_of(thing, manual):
                lines.append([f"{module.__name__}:{name}.{key}", *arguments_of(getattr(thing, key, None))])
    options = sorted(str(file.relative_to(folder).with_suffix("")) for file in folder.rglob("*/*.yaml"))
    content = {"names": list(map(" ".join, lines)), "keys": sorted(settings.RULES), "options": options}
    Path("interface.json").write_text(json.dumps(content | more, indent=0) + "\n")


def write_later_runs():
    np.save("reconstruction.npy", SOURCES + 0.5 * disk(12, 12, 1.5))
    stops = {
        "radio_many": ("circle_11_5_2.5", "test"),
        "mri_many": ("circle_11_5_2.5", "test"),
        "local": ("circle_13_10_1.5 and 1 more", "local"),
        "detect": ("source_2", "test"),
        "cutouts": ("circle_11_5_2.5", "local"),
    }
    contents = {name: write_run(name, arguments) for name, arguments in LATER_RUNS.items()}
    for name, arguments in LATER_RUNS.items():
        write_run(f"{name}_stopped", arguments, stops[name])
    return contents


if __name__ == "__main__":
    RELEASES[VERSION].mkdir()
    with contextlib.chdir(RELEASES[VERSION]):
        if VERSION == 1:
            write_inputs()
        else:
            for file in INPUTS:
                shutil.copy(FIXTURES / file, file)
        write_states()
        for modality, data in RUNS.items():
            write_run(modality, data + REGIONS)
            write_run(f"{modality}_stopped_in_map", data + REGIONS, ("MAP", "map"))
            write_run(f"{modality}_stopped_in_tests", data + REGIONS, ("circle_11_5_2.5", "test"))
        write_interface(**{"runs": write_later_runs()} if VERSION > 1 else {})
