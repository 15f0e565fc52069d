"""What each setting may be, checked before torch is imported. The defaults are in ``configs/``."""

import difflib
import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from buqo_torch.core.checks import is_whole
from buqo_torch.core.errors import InputError
from buqo_torch.distributed.launch import placement
from buqo_torch.io.catalogue import flatten
from buqo_torch.io.formats import content_digest, files_of
from buqo_torch.io.mri import options as mri_options
from buqo_torch.io.mri.options import MriOptions
from buqo_torch.io.radio import options as radio_options
from buqo_torch.io.radio.options import RadioOptions

Settings = dict[str, Any]
"""The resolved config, as plain nested dicts."""


class Rule(NamedTuple):
    wanted: str
    holds: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and not math.isnan(value)


def _whole(least: int) -> Rule:
    return Rule(f"a whole number, at least {least}", lambda value: is_whole(value, least))


def _one_of(*names: str) -> Rule:
    return Rule(f"one of {', '.join(names)}", lambda value: value in names)


def _optional(rule: Rule) -> Rule:
    return Rule(rule.wanted, lambda value: value is None or rule.holds(value))


def _list_of(item: Rule, wanted: str, *lengths: int) -> Rule:
    return Rule(
        wanted, lambda v: isinstance(v, list) and len(v) in (lengths or [len(v)]) and all(map(item.holds, v))
    )


def _either(*rules: Rule) -> Rule:
    return Rule(" or ".join(rule.wanted for rule in rules), lambda v: any(rule.holds(v) for rule in rules))


_TEXT = Rule("text", lambda value: isinstance(value, str) and value != "")
_ANY = Rule("anything", lambda value: True)
_PATH = _optional(Rule("a path", _TEXT.holds))
_FLAG = Rule("true or false", lambda value: isinstance(value, bool))
_POSITIVE = Rule("a positive number", lambda value: _is_number(value) and 0 < value < math.inf)
_NOT_NEGATIVE = Rule("a number, at least 0", lambda value: _is_number(value) and 0 <= value < math.inf)
_SHARE = Rule("a number between 0 and 1, both excluded", lambda value: _is_number(value) and 0 < value < 1)
_BOX = _list_of(_whole(0), "[first row,end row,first column,end column]", 4, 6)
_CIRCLE = _list_of(_NOT_NEGATIVE, "[row,column,radius]", 3, 4)
_CALLABLE = _optional(Rule("a mapping with a _target_", lambda v: isinstance(v, dict) and "_target_" in v))

_READER_FILES = [f"data.{name}" for name in (*radio_options.FILE_OPTIONS, *mri_options.FILE_OPTIONS)]
_READER_TEXTS = [f"data.{name}" for name in (*radio_options.TEXT_OPTIONS, *mri_options.TEXT_OPTIONS)]

RULES: dict[str, Rule] = {
    "alpha": _SHARE,
    "threshold": Rule("a number from 0 to below 1", lambda value: _is_number(value) and 0 <= value < 1),
    "flux": _FLAG,
    "local": _FLAG,
    "dicom": _FLAG,
    "volume": _optional(_FLAG),
    "local_test.resolution": _optional(Rule("at least 0.5", lambda v: _POSITIVE.holds(v) and v >= 0.5)),
    "local_test.fixed": _FLAG,
    "components.fit": _optional(_FLAG),
    "components.max_components": _whole(1),
    "components.flux_scale_error": _NOT_NEGATIVE,
    "epsilon": _optional(_POSITIVE),
    "check_noise": _FLAG,
    "precision": _one_of("auto", "float32", "float64"),
    "seed": _whole(0),
    "reconstruction": _PATH,
    "output_dir": _PATH,
    "plugins": _list_of(_TEXT, "a list of modules, such as [my_solver]"),
    "checkpoint_seconds": _NOT_NEGATIVE,
    "map.solver": _TEXT,
    "map.tolerance": _POSITIVE,
    "map.max_iterations": _whole(1),
    "map.from": _PATH,
    "fabric.accelerator": _one_of("auto", "cpu", "cuda", "gpu"),
    "fabric.devices": _either(_whole(1), Rule("auto", lambda value: value == "auto")),
    "fabric.shard": _FLAG,
    "fabric.timeout": _POSITIVE,
    "data.kind": _one_of("sky", "phantom", "file"),
    "data.image": _PATH,
    "data.sampling": _one_of("gaussian", "cartesian", "radial", "spiral", "array"),
    "data.ratio": _POSITIVE,
    "data.noise_variance": _POSITIVE,
    "data.coils": _whole(0),
    "data.coil_scale": _POSITIVE,
    "data.path": _either(Rule("a path", _TEXT.holds), _list_of(_TEXT, "a list of radio files")),
    # The readers' options check their own values.
    **{f"data.{field.name}": _ANY for kind in (RadioOptions, MriOptions) for field in fields(kind)},
    **dict.fromkeys(_READER_FILES, _PATH),
    "prior.name": _one_of("wavelet", "tv", "sara", "undecimated", "ridge"),
    "prior.wavelet": _TEXT,
    "prior.levels": _whole(1),
    "prior.norm": _one_of("l1", "l12", "l2", "linf"),
    "prior.bounds": _optional(_list_of(_optional(Rule("", _is_number)), "[lower,upper], null for none", 2)),
    "prior.support": _PATH,
    "prior.weights": _PATH,
    "likelihood.name": _one_of("bounded", "gaussian"),
    "likelihood.regularization": _optional(_either(_POSITIVE, Rule("fit", lambda value: value == "fit"))),
    "solver.name": _TEXT,
    "solver.tolerance": _optional(_NOT_NEGATIVE),
    "solver.max_iterations": _optional(_whole(1)),
    "solver.step": _optional(_POSITIVE),
    "structure.kind": _one_of("none", "region", "threshold", "background", "detect", "candidates"),
    "structure.name": _optional(_TEXT),
    "structure.path": _PATH,
    "structure.region": _optional(_either(_TEXT, _list_of(_TEXT, "a list of quoted texts"))),
    "structure.box": _optional(_either(_BOX, _list_of(_BOX, "a list of them"))),
    "structure.circle": _optional(_either(_CIRCLE, _list_of(_CIRCLE, "a list of them"))),
    "structure.above": _NOT_NEGATIVE,
    "structure.level": _NOT_NEGATIVE,
    "structure.dilation": _NOT_NEGATIVE,
    "structure.max_sources": _whole(1),
    "structure.variant": _optional(_one_of("radio", "mri")),
    "structure.inpainting": _CALLABLE,
    "structure.constraints": _CALLABLE,
}
FILE_KEYS = ("data.path", *(key for key, rule in RULES.items() if rule is _PATH and key != "output_dir"))
TEXT_KEYS = (*_READER_TEXTS, "structure.region", "structure.name")

SECTIONS = ("data", "prior", "likelihood", "solver", "structure", "local_test", "components", "map", "fabric")
_IN_MAP = ("map.", "data.", "prior.", "likelihood.", "seed", "epsilon", "check_noise", "shards")
SIMULATION = ("sampling", "ratio", "noise_variance", "coils", "coil_scale")
_NOT_IN_ANSWER = ("output_dir", "dicom", "checkpoint_seconds", "plugins", "fabric.", "map.from")
# Older config files lack these. An identity omits them at these values, as it omits every null, so saved work
# stays valid when settings are added.
_ADDED = {
    "local": True,
    "volume": None,
    "dicom": False,
    "local_test": {"resolution": None, "fixed": False},
    "components": {"fit": None, "max_components": 60, "flux_scale_error": 0.05},
    "fabric": {"timeout": 300},
}
_FILES_OR_NAMES = ("data.trajectory", "data.subtract", "data.reference")


def check_settings(settings: Settings) -> None:
    """Raise ``InputError`` at the first setting that cannot work. Expands ``~`` in paths, in place."""
    for key, default in _ADDED.items():
        given = settings.setdefault(key, default)
        if isinstance(default, dict) and isinstance(given, dict):
            settings[key] = default | given
    for section in SECTIONS:
        if not isinstance(settings.get(section), dict):
            example = next(key for key in reversed(RULES) if key.startswith(f"{section}."))
            raise InputError(f"{section} is a group of settings, such as {example}=.... See buqo --help.")
    places = [(name, settings, name) for name in settings if name not in SECTIONS]
    places += [
        (f"{section}.{name}", settings[section], name) for section in SECTIONS for name in settings[section]
    ]
    for key, holder, name in places:
        if key not in RULES:
            if key.startswith("solver."):
                continue  # A user's solver has options of its own, which the registry checks.
            raise InputError(no_such_setting(key))
        if not RULES[key].holds(holder[name]):
            raise InputError(f"{key} must be {RULES[key].wanted}, not {holder[name]!r}.")
        if key in (*FILE_KEYS, "output_dir") and holder[name] is not None:
            holder[name] = _expanded(key, holder[name])
    _check_combinations(settings)
    reader_options(settings["data"])


def no_such_setting(key: str) -> str:
    close = difflib.get_close_matches(key, [*RULES, "data", "structure", "solver", "prior"], n=1)
    return f"There is no setting {key}. " + (f"Did you mean {close[0]}?" if close else "See buqo --help.")


def _expanded(key: str, given: Any) -> Any:
    if isinstance(given, list):
        return [_expanded(key, each) for each in given]
    path = Path(given).expanduser()
    if (key, given) == ("prior.support", "fitted"):
        return str(path.absolute()) if path.is_file() else given
    if key != "output_dir" and not path.exists() and not files_of(path):
        raise InputError(f"{key}: {path} does not exist. Check the path.")
    return str(path)


def reader_options(data: Settings) -> tuple[RadioOptions, MriOptions]:
    def given(kind: Any) -> dict[str, Any]:
        values = {field.name: data[field.name] for field in fields(kind) if data.get(field.name) is not None}
        return {key: tuple(value) if isinstance(value, list) else value for key, value in values.items()}

    return RadioOptions(**given(RadioOptions)), MriOptions(**given(MriOptions))


def identity_of(settings: Settings) -> dict[str, Any]:
    """Every setting that the answer depends on, with each file known by its content."""
    flat = {key: value for key, value in flatten(settings).items() if not key.startswith(_NOT_IN_ANSWER)}
    for key in (*FILE_KEYS, *_FILES_OR_NAMES):
        if isinstance(flat.get(key), list):
            flat[key] = [content_digest(Path(each)) for each in flat[key]]
        elif flat.get(key) is not None and files_of(path := Path(flat[key]).expanduser()):
            flat[key] = content_digest(path)
    if settings["data"]["kind"] == "file":
        # An experiment's settings may linger beside data=file, and then mean nothing.
        for key in ("seed", *(f"data.{name}" for name in SIMULATION)):
            flat.pop(key, None)
    flat["shards"] = placement().size if settings["fabric"]["shard"] else 1
    return {key: value for key, value in flat.items() if value not in (None, flatten(_ADDED).get(key))}


def map_part(identity: dict[str, Any]) -> dict[str, Any]:
    """The part of an identity that fixes the MAP."""
    return {key: value for key, value in identity.items() if key.startswith(_IN_MAP)}


def _check_combinations(settings: Settings) -> None:
    structure, data = settings["structure"], settings["data"]
    if structure["kind"] == "region" and not any(map(structure.get, ("path", "region", "box", "circle"))):
        raise InputError(
            "structure=region needs structure.path=FILE, or structure.circle=[row,column,radius]."
        )
    if structure.get("inpainting") and structure.get("constraints"):
        raise InputError("Give structure.inpainting or structure.constraints, not both.")
    if structure["kind"] == "threshold":
        box = structure["box"]
        if not (_BOX.holds(box) and len(box) == 4 and box[0] < box[1] and box[2] < box[3]):
            raise InputError(f"structure.box={box} is empty, or not one box. Write {_BOX.wanted}.")
    alone, kind = settings["solver"]["name"] == "none", structure["kind"]
    can_fit = kind in ("detect", "region") and settings["components"]["fit"] is not False
    if alone and not settings["local"] and not can_fit:
        raise InputError("solver=none runs the local test alone, and local=false leaves nothing. Drop one.")
    if alone and kind == "background" and structure["path"] is None:
        raise InputError("structure=background is the paper's test, and needs a MAP. Drop solver=none.")
    if settings["local_test"]["fixed"] and kind in ("detect", "threshold"):
        raise InputError(f"structure={kind} draws its regions from the data. Drop local_test.fixed=true.")
    is_one_problem = settings["map"]["from"] or settings["fabric"]["shard"]
    if kind == "candidates" and (data["kind"] != "file" or is_one_problem):
        raise InputError(
            "structure=candidates makes its own cut-outs of a radio file. Give data=file, and neither "
            "map.from nor fabric.shard."
        )
    if data.get("slice") == "all" and kind not in ("none", "region", "detect"):
        raise InputError(f"structure={kind} is for one slice. With data.slice=all, choose region or detect.")
    is_joined = isinstance(data.get("path"), list) or isinstance(data.get("field"), list)
    if is_joined and (kind == "candidates" or data.get("slice") is not None):
        raise InputError(
            "Only radio data are joined, and not for structure=candidates. Give one file and field."
        )
    if data["kind"] != "file" and data.get("path") is not None:
        raise InputError("data.path needs data=file. Add it.")
    if settings["prior"].get("norm") == "l12" and settings["prior"]["name"] != "tv":
        raise InputError("prior.norm=l12 groups the two components of a gradient. Use it with prior=tv.")
