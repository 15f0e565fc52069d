"""Estimates and snapshots of format 1. It used the class names of its day, which are spelled out here."""

import dataclasses
import hashlib
from collections import Counter
from collections.abc import Mapping
from typing import Any

from buqo_torch import priors
from buqo_torch.inference.paper.model import Model
from buqo_torch.solvers.registry import registered_name

_PARTS = {
    priors.Identity: "Identity()",
    priors.Gradient: "Gradient()",
    priors.PeriodizedWavelet: "PeriodizedWavelet('{0.name}', levels={0.levels})",
    priors.PtwtWavelet: "PtwtWavelet('{0.name}', levels={0.levels})",
    priors.L1: "L1()",
    priors.L2: "L2()",
    priors.L12: "L12()",
    priors.LInfinity: "LInfinity()",
}
_BUDGET = "tolerance={0.tolerance!r}, max_iterations={0.max_iterations!r}"
_SOLVERS = {
    "primal_dual": f"PrimalDual({_BUDGET})",
    "certified": f"Certified({_BUDGET})",
    "pocs": f"AlternatingProjections({_BUDGET})",
    "fb": f"ForwardBackward({_BUDGET}, step={{0.step!r}})",
}
_TAGS = {
    "Ending": "stage",
    "NoiseBalance": "noise_balance",
    "Point": "point",
    "CheckedFit": "checked_fit",
    "MapSolution": "map",
    "Separation": "separation",
}
# Its flux bounds are left out: they held over a region that is too narrow for faint data.
_STAGES = {"point": "fit", "checked_fit": "noise", "map": "map", "separation": "test"}


def model_digest(model: Model) -> str:
    prior = model.prior
    if prior.support is not None:
        return "format 1 had no support"
    text = f"Prior({_spelled(prior.transform)}, {_spelled(prior.norm)}, bounds={prior.bounds})"
    if type(prior).__repr__ is not priors.Prior.__repr__:
        text = repr(prior)
    settings = (model.likelihood, model.epsilon, model.regularization, model.check_noise)
    return hashlib.sha256(f"{model.fingerprint}({text}, {repr(settings)[1:]}".encode()).hexdigest()


def knows_its_parameters(prior: priors.Prior) -> bool:
    """Whether the digest covers the whole prior. Of a user's own part it may have had only the name."""
    return type(prior.transform) in _PARTS and type(prior.norm) in _PARTS


def snapshot_digest(model: Model, solver: Any, test: dict[str, Any] | None) -> str:
    method = repr(solver) if dataclasses.is_dataclass(solver) else type(solver).__qualname__
    if registered_name(solver) in _SOLVERS:
        method = _SOLVERS[registered_name(solver)].format(solver)
    if test is None:
        return model_digest(model) + method
    settings = (test["alpha"], test["threshold"], method, test["flux"], f"{test['intensity']:.6g}")
    structure = (test["structure"].capitalize(), test["variant"], test["level"])
    text = repr((model_digest(model), test["map_objective"], settings + structure))
    return hashlib.sha256(text.encode() + test["mask"].numpy(force=True).tobytes()).hexdigest()


def finished_stages(snapshot: Mapping[str, Any]) -> dict[str, Any]:
    """As format 2 has them. Format 1 did not name its stages, but their answers tell them apart."""
    finished, turns = {}, Counter[str]()
    for ending in map(_tagged, snapshot["finished"]):
        if isinstance(ending["answer"], dict) and (stage := _STAGES.get(ending["answer"].get("tag", ""))):
            turns[stage] += 1
            finished[f"{stage} {turns[stage]}"] = ending
    return finished


def _spelled(part: Any) -> str:
    if isinstance(part, priors.Dictionary) and type(part).__repr__ is priors.Dictionary.__repr__:
        return f"Dictionary([{', '.join(map(_spelled, part.transforms))}])"
    return _PARTS[type(part)].format(part) if type(part) in _PARTS else repr(part)


def _tagged(value: Any) -> Any:
    if isinstance(value, dict) and value.get("record") in _TAGS:
        fields = {key: _tagged(each) for key, each in value["fields"].items()}
        return {"tag": _TAGS[value["record"]], **fields}
    return value
