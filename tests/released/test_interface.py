"""A program written against either release keeps working."""

import importlib
import json

import pytest
from released.problems import RELEASES, arguments_of

import buqo_torch as buqo
from buqo_torch.app.main import config_folder, main

INTERFACES = [json.loads((each / "interface.json").read_text(encoding="utf-8")) for each in RELEASES.values()]
RELEASED = {
    part: sorted({line for each in INTERFACES for line in each[part]})
    for part in ("names", "keys", "options")
}


def accepts(now, then):
    """Whether an argument still takes every released call. It may have gained a default."""
    name, _, default = then.partition("=")
    names = (name, name.removeprefix("*"))
    if then == "*variant=radio" and now == "*variant=...":
        return True  # It now follows the physics: that default missed dark lesions in MRI.
    return now.partition("=")[0] in names and ("=" in now if default == "..." else now.endswith(default))


def test_every_released_name_takes_its_released_arguments():
    for line in RELEASED["names"]:
        path, *then = line.replace("the solver finished", "...").split(" ")
        module, _, name = path.partition(":")
        if "deepinv" in module and importlib.util.find_spec("deepinv") is None:
            continue
        name, _, member = name.partition(".")
        thing = getattr(importlib.import_module(module), name)
        if member and member not in getattr(thing, "__dataclass_fields__", ()):
            thing = getattr(thing, member)
        if not then:
            continue
        now = arguments_of(thing)
        positional = [each for each in then if not each.startswith("*")]
        assert all(map(accepts, now, positional)), line
        assert all(any(accepts(each, old) for each in now) for old in then), line
        added = [each for each in now if not any(accepts(each, old) for old in then)]
        assert all("=" in each or each.startswith("**") for each in added), line


def test_every_released_config_option_exists():
    assert [name for name in RELEASED["options"] if not (config_folder() / f"{name}.yaml").is_file()] == []


def test_every_released_config_key_is_known():
    from buqo_torch.app.settings import RULES

    assert set(RELEASED["keys"]) <= set(RULES)


@pytest.mark.parametrize("flags", [["--version"], ["--cfg", "job"], ["--help"]], ids=" ".join)
def test_released_flags(flags, capsys):
    try:
        main(flags)
    except SystemExit as stop:
        assert not stop.code
    assert "buqo_torch" in (out := capsys.readouterr().out) or "alpha" in out


@pytest.mark.parametrize("path", ["estimate:Estimate", "result:Result", "result:FluxInterval"])
def test_the_papers_classes_import_from_their_released_modules(path):
    module, name = path.split(":")
    assert getattr(importlib.import_module(f"buqo_torch.inference.{module}"), name) is getattr(buqo, name)
