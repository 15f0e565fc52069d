"""A finished test as plain data, for a checkpoint and then for the run folder.

An outcome has ``test``, its entry in ``result.json``. If the region was tested it has ``arrays`` too, over
the entry's ``window``. It may have ``weights``, over their own window, and ``cutout``, its own field.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from buqo_torch.inference.paper.result import Result
from buqo_torch.io.field import Field
from buqo_torch.io.run_folder import CLOSEST_IMAGES, strict
from buqo_torch.io.run_images import Window, cut, placed, surroundings, whole_tests, window_of

Outcome = dict[str, Any]

_PAPER_KEYS = (
    *("verdict", "certified", "rho", "rho_lower", "rho_upper", "iterations", "operator_calls", "seconds"),
    *("stop_reason", "summary", "counter_example", "flux_interval", "history"),
)


def untested(name: str, reason: str) -> Outcome:
    return {"test": {"name": name, "reason": reason, "summary": f"not tested: {reason}"}}


def stored_local(local: Any, field: Field) -> dict[str, Any]:
    """A ``LocalResult`` as ``outcome_of`` takes it."""
    entry = strict(local.as_dict() | {"summary": local.summary(field.unit())})
    weights = {key: _copied(getattr(local, key)) for key in ("contrast_weights", "flux_weights")}
    return {"entry": entry, "centre": entry["centre"], "window": entry.pop("window"), "weights": weights}


def outcome_of(
    index: int,
    name: str,
    field: Field,
    mask: Tensor,
    result: Result | None = None,
    local: dict[str, Any] | None = None,
    cutout: bool = False,
    reason: str | None = None,
) -> Outcome:
    """The outcome of the paper's test, the local test or both. ``reason`` says why the first did not run."""
    inside = mask.numpy(force=True)
    is_whole = result and not cutout and index < whole_tests(inside.shape)
    window = _covering(window_of(0, inside.shape) if is_whole else surroundings(inside), local)
    test: dict[str, Any] = {"name": name, "id": _id(index)}
    test |= _paper_entry(result, reason) | _place(inside, field.tested, local) | {"window": window}
    arrays = {"mask": mask} | {key: getattr(result, key, None) for key in CLOSEST_IMAGES}
    outcome: Outcome = {
        "test": strict(test),
        "arrays": {key: _copied(cut(array, window)) for key, array in arrays.items() if array is not None},
    }
    if cutout:
        outcome["test"]["restored"] = restored_entry(field, inside)
        outcome["cutout"] = field.stored() | {"fits_header": strict(field.geometry.fits_header)}
    return with_local(outcome, local) if local else outcome


def with_local(outcome: Outcome, local: dict[str, Any]) -> Outcome:
    """``outcome`` with the local test's result, and with a window that covers its weights.

    Where that window is wider than the one that was kept, the closest images are NaN.
    """
    if "arrays" not in outcome:
        return outcome
    kept = outcome["test"]["window"]
    window = _covering(kept, local)
    arrays = {
        key: torch.from_numpy(placed(array.numpy(), kept, window, 0 if key == "mask" else np.nan))
        for key, array in outcome["arrays"].items()
    }
    test = {**outcome["test"], "local": local["entry"], "window": window}
    weights = {"window": local["window"], "arrays": local["weights"]}
    return {**outcome, "test": test, "arrays": arrays, "weights": weights}


def in_volume(outcome: Outcome, plane: int, index: int) -> Outcome:
    """A slice's outcome as the volume's test number ``index``. Its ``region`` may go on in other slices."""
    test = outcome["test"] | {"name": f"{outcome['test']['name']}_slice_{plane}"}
    if "arrays" not in outcome:
        return {"test": test}

    def lifted(window: Window, arrays: dict[str, Tensor]) -> dict[str, Any]:
        arrays = {key: each.unsqueeze(-3) for key, each in arrays.items()}
        return {"window": [plane, plane + 1, *window], "arrays": arrays}

    own, weights = lifted(test["window"], outcome["arrays"]), outcome.get("weights")
    test |= {"id": _id(index), "region": outcome["test"]["name"], "slice": plane, "window": own["window"]}
    if weights:
        test["local"] = test["local"] | {"centre": [plane, *test["local"]["centre"]]}
    return {"test": test, "arrays": own["arrays"], "weights": weights and lifted(**weights)}


def _id(index: int) -> str:
    return f"test_{index + 1:03d}"


def _covering(window: Window, local: dict[str, Any] | None) -> list[int]:
    other = local["window"] if local else window
    return list(window_of(np.minimum(window, other)[::2], np.maximum(window, other)[1::2]))


def restored_entry(field: Field, mask: np.ndarray) -> dict[str, Any] | None:
    measured = field.restored and field.restored.measure(mask)
    return measured and strict({"peak": float(measured["peak"]), "rms": float(measured["rms"])})


def _paper_entry(result: Result | None, reason: str | None, points: int = 200) -> dict[str, Any]:
    """Its history is thinned to about so many ``points``."""
    entry: dict[str, Any] = {"stop_reason": reason}
    if result:
        entry = result.as_dict() | {"counter_example": result.counter_example is not None}
        entry["history"][:-1] = entry["history"][: -1 : max(1, -(-len(result.history) // points))]
    return {key: entry.get(key) for key in _PAPER_KEYS}


def _place(mask: np.ndarray, image: np.ndarray | None, local: dict[str, Any] | None) -> dict[str, Any]:
    """The region's size, and its centre of intensity, peak and sum in the tested image."""
    pixels = np.argwhere(mask)
    if image is None:
        centre = local["centre"] if local and np.isfinite(local["centre"]).all() else pixels.mean(0)
        found = {"peak": None, "flux": None}
    else:
        values = image[mask].astype(float)
        centre = np.average(pixels, 0, abs(values) if values.any() else None)
        found = {"peak": values.max(), "flux": values.sum()}
    axes = ("slice", "row", "column")[-mask.ndim :]
    return {"pixels": len(pixels), **dict(zip(axes, map(float, centre), strict=True)), **found}


def _copied(array: Tensor) -> Tensor:
    # A view would be saved with all of its storage.
    return array.detach().to("cpu", copy=True).resolve_conj()
