"""The README and the manual do what they say."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

from buqo_torch.solvers import registry

ROOT = Path(__file__).parents[1]
PAGES = [
    "README.md",
    "CONTRIBUTING.md",
    *(str(page.relative_to(ROOT)) for page in sorted((ROOT / "docs").rglob("*.md"))),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/tutorials/radio-arrays.md", "docs/how-to/extending.md", "docs/how-to/volumes.md"],
)
def test_the_examples_run(page, monkeypatch):
    monkeypatch.setattr(registry, "_SOLVERS", {kind: dict(each) for kind, each in registry._SOLVERS.items()})
    code = "\n".join(blocks(page, "python"))
    assert "assert" in code
    exec(compile(code, page, "exec"), {"__name__": __name__})


def test_ci_runs_the_readmes_test_command():
    (command,) = [block.strip() for block in blocks("README.md", "sh") if "pytest" in block]
    assert command in (ROOT / ".ci" / "run").read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", (ROOT / page).read_text(encoding="utf-8")
    ):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


SOURCES = [path for path in sorted((ROOT / "buqo_torch").rglob("*.py")) if ">>>" in path.read_text("utf-8")]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_the_docstrings_examples_run(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    failed, attempted = doctest.testmod(module, optionflags=doctest.ELLIPSIS)
    assert attempted and not failed


def test_the_list_of_public_names_is_exact():
    listed = {}
    for module, names in re.findall(
        r"^\| `(\S+)` \|.*\| (.*) \|$", (ROOT / "docs/reference/api.md").read_text("utf-8"), re.M
    ):
        listed.setdefault(module, set()).update(re.findall(r"`(\w+)`", names))
    for name, names in listed.items():
        if name.endswith("deepinv") and not importlib.util.find_spec("deepinv"):
            continue
        module = importlib.import_module(name)
        assert all(hasattr(module, each) for each in names)
        assert not hasattr(module, "__path__") or names == set(module.__all__)
    exporting = [
        path for path in (ROOT / "buqo_torch").rglob("__init__.py") if "__all__" in path.read_text("utf-8")
    ]
    assert {".".join(path.parent.relative_to(ROOT).parts) for path in exporting} <= set(listed)
