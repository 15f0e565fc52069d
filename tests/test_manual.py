"""The README and the manual do what they say."""

import doctest
import importlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from buqo_torch.solvers import registry

ROOT = Path(__file__).parents[1]
PAGES = [
    "README.md",
    "CONTRIBUTING.md",
    *(str(page.relative_to(ROOT)) for page in sorted((ROOT / "docs").rglob("*.md"))),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


NEEDS_A_FILE = re.compile(r"""["']\S+\.(uvfits|fits|h5|npz)["']""")
SLOW = ("README.md", "deepinv.md", "networks.md")


def examples(page):
    return "\n".join(block for block in blocks(page, "python") if not NEEDS_A_FILE.search(block))


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * page.endswith(SLOW)) for page in PAGES if examples(page)],
)
def test_the_examples_run(page, monkeypatch, tmp_path, capsys):
    """Each in turn. A line that ends `print(...)  # text` must print that text."""
    code = examples(page)
    if "import deepinv" in code:
        pytest.importorskip("deepinv")
    monkeypatch.setattr(registry, "_SOLVERS", {kind: dict(each) for kind, each in registry._SOLVERS.items()})
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(compile(code, page, "exec"), {"__name__": __name__})
    printed = capsys.readouterr().out
    for quoted in re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE):
        assert quoted in printed


@pytest.mark.slow
@pytest.mark.parametrize(("index", "verdict"), [(0, "not_rejected"), (1, None)], ids=["radio", "mri"])
def test_the_readmes_commands_give_its_answers(index, verdict, tmp_path):
    command = [block for block in blocks("README.md", "sh") if block.startswith("buqo ")][index]
    program = [sys.executable, ROOT / "scripts" / "run.py"]
    subprocess.run([*program, *shlex.split(command)[1:]], cwd=tmp_path, check=True)
    (result,) = tmp_path.glob("outputs/**/result.json")
    (test,) = json.loads(result.read_text("utf-8"))["tests"]
    assert (test["local"]["outcome"], test["verdict"]) == ("detected", verdict)
    assert all((result.parent / name).exists() for name in ("figure.png", "report.html", "catalogue.csv"))


def extremes(page, heading, pattern):
    """The least and the most of the numbers that ``pattern`` takes from a section's table."""
    section = (ROOT / "docs" / page).read_text("utf-8").split(f"## {heading}\n")[1].split("\n## ")[0]
    numbers = [int(each) for row in re.finditer(pattern, section, re.MULTILINE) for each in row.groups()]
    return min(numbers), max(numbers)


SOURCES_FOUND = "explanation/local-test.md", "Sensitivity"
BENCHMARKS = "tutorials/audit-table.md", "Other benchmarks"
FITS = "how-to/radio-sources.md", "Measured"


@pytest.mark.parametrize(
    ("headline", "table", "pattern"),
    [
        ("{} to {} of 20 sources at 8σ", SOURCES_FOUND, r"(\d+) \| \d+ \| \d+ \|$"),
        ("{} to {} at 12σ", SOURCES_FOUND, r"(\d+) \|$"),
        ("{} to {} of 50 spots", BENCHMARKS, r"\| (\d+), (\d+) \|"),
        ("{} % to {} % of the true", BENCHMARKS, r"(\d+) % \|"),
        ("{} to {} of 50 images", BENCHMARKS, r"(\d+) \|$"),
        ("{} to {} times in 100", FITS, r"\d+, (\d+) and \d+ (?:times on VLBA|in a VLA)"),
    ],
)
def test_the_readmes_ranges_cover_every_row_of_their_tables(headline, table, pattern):
    assert headline.format(*extremes(*table, pattern)) in (ROOT / "README.md").read_text("utf-8")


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
