import ast
import subprocess
import sys
from pathlib import Path

import pytest

import buqo_torch as buqo

PACKAGE = Path(buqo.__file__).parent
LAYERS = [
    "core",
    "errors",
    "physics",
    "priors",
    "sets",
    "solvers",
    "inference",
    "simulate",
    "calibration",
    "io",
    "report",
    "integrations",
    "distributed",
    "app",
]
MODULES = sorted(
    path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"
)


def imports_of(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            yield node.module


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_imports_point_down(module):
    layer = LAYERS.index(module.parts[0].removesuffix(".py"))
    tree = ast.parse((PACKAGE / module).read_text(encoding="utf-8"))
    for name in imports_of(tree):
        top, *rest = name.split(".")
        if top == "buqo_torch":
            assert LAYERS.index(rest[0] if rest else "integrations") <= layer, name
        if top in ("hydra", "omegaconf", "lightning_fabric"):
            assert LAYERS[layer] == "app", name
    if layer < LAYERS.index("io"):
        assert not {"print", "open"} & {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def test_the_library_loads_nothing_heavy():
    code = (
        "import sys, buqo_torch; assert 'torch' not in sys.modules; from buqo_torch import *; "
        "heavy = {'hydra', 'pytorch_lightning', 'lightning_fabric', 'matplotlib', 'astropy'}; "
        "print(*heavy & set(sys.modules))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True, text=True, check=True
    )
    assert run.stdout.strip() == ""


@pytest.mark.parametrize("name", buqo.__all__)
def test_every_public_name_is_documented(name):
    assert getattr(buqo, name).__doc__
    assert f"`{name}" in (PACKAGE.parent / "docs/reference/api.md").read_text(encoding="utf-8")
