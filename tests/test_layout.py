import ast
import dataclasses
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import buqo_torch as buqo

PACKAGE = Path(buqo.__file__).parent
LAYERS = [
    "core",
    "errors",
    "image",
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
    path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path not in PACKAGE.glob("__*__.py")
)


# The layers that may import each of these.
CONFINED = {
    "hydra": ("app",),
    "omegaconf": ("app",),
    "lightning_fabric": ("distributed", "app"),
    "torch.distributed": ("distributed", "app"),
}
DISK = {"print", "open", "Path", "pathlib", "shutil", "tempfile", "stdout", "stderr"}
DISK |= {
    "read_text",
    "read_bytes",
    "write_text",
    "write_bytes",
    "load",
    "save",
    "savez",
    "tofile",
    "fromfile",
}


def name_of(module):
    return ".".join(("buqo_torch", *module.with_suffix("").parts)).removesuffix(".__init__")


def tree_of(module):
    return ast.parse((PACKAGE / module).read_text(encoding="utf-8"))


NAMES = {name_of(module) for module in MODULES}


def imports_of(module):
    """All of them, those inside functions and those for annotations too."""
    for node in ast.walk(tree_of(module)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            whole = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in NAMES else node.module for name in whole)


def layer_of(module):
    return LAYERS.index(module.parts[0].removesuffix(".py"))


@pytest.mark.parametrize("module", MODULES, ids=str)
def test_imports_point_down(module):
    layer = layer_of(module)
    for name in imports_of(module):
        top, *rest = name.split(".")
        if top == "buqo_torch":
            assert LAYERS.index(rest[0] if rest else "integrations") <= layer, name
        for library, layers in CONFINED.items():
            assert LAYERS[layer] in layers or not f"{name}.".startswith(f"{library}."), name


def test_imports_make_no_circle():
    graph = {name_of(module): NAMES.intersection(imports_of(module)) for module in MODULES}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == NAMES


def test_nothing_below_io_prints_or_touches_the_disk():
    for module in MODULES:
        # The one exception asks Linux for the process's memory limit, which it only gives as a file.
        if layer_of(module) < LAYERS.index("io") and module != Path("physics/memory.py"):
            nodes = list(ast.walk(tree_of(module)))
            used = {getattr(node, "id", None) or getattr(node, "attr", None) for node in nodes}
            assert not DISK & (used | set(imports_of(module))), module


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
    thing = getattr(buqo, name)
    assert thing.__doc__
    # A dataclass without a docstring gets its signature as one.
    assert not (dataclasses.is_dataclass(thing) and thing.__doc__.startswith(f"{name}("))
    pages = (PACKAGE.parent / "docs/reference").glob("*.md")
    assert any(f"`{name}" in page.read_text(encoding="utf-8") for page in pages)
