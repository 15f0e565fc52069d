"""The paper's tables of ρ, with proved brackets, as Markdown.

    python scripts/tables.py radio --image W28_256.fits
    python scripts/tables.py mri

Any further KEY=VALUE is a setting of the `buqo` command, such as seed=1 or solver.max_iterations=2000.
"""

import argparse
import itertools
import math
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from omegaconf import OmegaConf

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import buqo_torch as buqo
from buqo_torch.app import problem
from buqo_torch.app.main import config_folder
from buqo_torch.app.settings import Settings, check_settings
from buqo_torch.app.targets import found_targets, given_targets, structure_maker
from buqo_torch.io.measurements import Shard


class Table(NamedTuple):
    structures: tuple[str, ...]
    """Names in configs/structure/."""
    ratios: tuple[float, ...]
    overrides: tuple[str, ...]


TABLES = {
    "radio": Table(
        ("struct1", "struct2", "struct3", "background"),
        (0.5, 0.75, 1.0),
        ("data=sky", "solver.tolerance=0.02"),
    ),
    "mri": Table(("clear_lesion", "faint_lesion"), (0.1, 0.2), ("data=phantom", "solver.max_iterations=600")),
}
VARIANCES = (0.01, 0.02, 0.03)
LEGEND = (
    "ρ in per cent, as [proved lower bound, upper bound]. Bold: confirmed. 0: an image without the structure "
    "is credible. ?: undecided. –: the MAP has no such structure."
)


def settings_of(overrides: Sequence[str]) -> Settings:
    with initialize_config_dir(str(config_folder()), version_base="1.3"):
        config = compose("config", list(overrides))
    settings = cast(Settings, OmegaConf.to_container(config, resolve=True))
    check_settings(settings)
    return settings


def results_of(structures: Sequence[str], overrides: Sequence[str]) -> Iterator[buqo.Result | None]:
    """Each structure's test on one data set, from one MAP. None where the MAP has no such structure."""
    each = [settings_of([*overrides, f"structure={name}"]) for name in structures]
    shared = each[0]
    problem.import_plugins(shared)
    solver = problem.solver_of(shared)
    measurements = problem.measurements_of(shared, Shard())
    given = [
        given_targets(settings["structure"], measurements.shape, measurements.geometry, measurements.modality)
        for settings in each
    ]
    posterior = measurements.posterior(**problem.model_of(shared, measurements))
    estimate = posterior.map(shared["map"]["tolerance"], shared["map"]["max_iterations"])
    _log(f"  MAP: {estimate.operator_calls} operator calls, {estimate.seconds:.0f} s", *estimate.warnings)
    for name, settings, targets in zip(structures, each, given, strict=True):
        (target,) = targets + found_targets(settings["structure"], estimate.image)
        try:
            if target["problem"]:
                raise buqo.NoStructureError(target["problem"])
            structure = structure_maker(settings["structure"])(target, estimate.image)
            result = estimate.test(structure, shared["alpha"], threshold=shared["threshold"], solver=solver)
        except buqo.NoStructureError as error:
            _log(f"  {name}: {error}")
            yield None
        else:
            _log(f"  {name}: {cell(result)}, {result.operator_calls} operator calls, {result.seconds:.0f} s")
            yield result


def cell(result: buqo.Result | None) -> str:
    if result is None:
        return "–"
    if result.rho_upper == 0:
        return "0"
    # Rounded outward, so that the printed bracket is still proved.
    lower, upper = math.floor(1000 * result.rho_lower) / 10, math.ceil(1000 * result.rho_upper) / 10
    text = f"[{lower:.1f}, {upper:.1f}]" if result.certified else f"{upper:.1f} (no proof)"
    return {"rejected": f"**{text}**", "undecided": f"{text} ?", "not_rejected": text}[result.verdict]


def numbers(text: str) -> list[float]:
    return [float(each) for each in text.split(",")]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", choices=TABLES)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="settings of the buqo command")
    parser.add_argument("--image", help="the true image, 256×256; by default the built-in one")
    parser.add_argument("--ratios", type=numbers, help="values of M/N, such as 0.5,1; by default the paper's")
    parser.add_argument("--variances", type=numbers, default=VARIANCES, help="values of σ², likewise")
    options = parser.parse_intermixed_args(arguments)
    table = TABLES[options.table]
    ratios, variances = options.ratios or table.ratios, options.variances
    overrides = [*table.overrides, *options.overrides]
    if options.image:
        overrides.append("data.image='{}'".format(options.image.replace("'", r"\'")))

    cells = {}
    try:
        for ratio, variance in itertools.product(ratios, variances):
            _log(f"M/N = {ratio:g}, σ² = {variance:g}")
            setting = [*overrides, f"data.ratio={ratio}", f"data.noise_variance={variance}"]
            for name, result in zip(table.structures, results_of(table.structures, setting), strict=True):
                cells[name, ratio, variance] = cell(result)
    except (buqo.BuqoError, HydraException) as error:
        raise SystemExit(f"Error: {error}") from None

    print("| Structure | M/N |", " | ".join(f"σ² = {variance:g}" for variance in variances), "|")
    print("|---" * (2 + len(variances)) + "|")
    for name, ratio in itertools.product(table.structures, ratios):
        print(f"| {name} | {ratio:g} |", " | ".join(cells[name, ratio, each] for each in variances), "|")
    print(f"\n{LEGEND}")


def _log(*lines: str) -> None:
    print(*lines, sep="\n  ", file=sys.stderr, flush=True)


if __name__ == "__main__":
    main()
