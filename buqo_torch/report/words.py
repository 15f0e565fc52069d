"""A run's answers in words: the same in the terminal, the figure, the page and the catalogue."""

import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from buqo_torch.core.text import at_most, sigmas, span, with_error
from buqo_torch.io.catalogue import state

Entry = dict[str, Any]

WORDS = {
    "detected": "detected",
    "not_detected": "not detected",
    "undetermined": "undetermined",
    "rejected": "confirmed",
    "not_rejected": "not confirmed",
    "undecided": "undecided",
    "contradicted": "contradicted",
    "supported": "supported",
    "unmeasured": "beyond what the data measure",
    "fitted": "fitted",
    "not_fitted": "without a component",
}

# The two tests ask different questions, so each pair of answers says how they fit together.
_BESIDE = {
    ("detected", "rejected"): "the paper's stricter test agrees, {}",
    ("detected", "not_rejected"): "not confirmed by the paper's test, which is far less sensitive",
    ("not_detected", "not_rejected"): "not confirmed by the paper's test either",
    ("not_detected", "rejected"): (
        "the paper's test, which asks another question and uses the prior, has it {}"
    ),
    ("undetermined", "rejected"): "with the prior's help, the paper's test has it {}",
}
RESEARCH_ONLY = "This is a research tool, not a medical device. Do not use it for diagnosis or treatment."
_CONTRADICTED = "the data contradict the reconstruction"
_AGREEMENT = {
    "supported": "the data support the reconstruction here",
    "unmeasured": "what the reconstruction shows here is beyond what the data measure",
}


def sentences(test: Entry, unit: str | None = None) -> list[str]:
    """The answer that leads, and then what stands beside it."""
    local, paper, interval = test.get("local"), test["summary"], test.get("flux_interval")
    said = [local["summary"] if local else paper]
    if local and local["agreement"] in _AGREEMENT:
        said.append(_AGREEMENT[local["agreement"]])
    elif local and local["contradicted"]:  # This leads, lest a detection seem to vouch for what was drawn.
        own = said[0].removesuffix(f"; {_CONTRADICTED}")
        said = [f"{_CONTRADICTED}, whose contrast is {local['shown_contrast']:.4g}", f"in the data, {own}"]
    if test.get("fitted") or not said[0]:
        said.append(fitted(test.get("fitted"), unit))
    if local and paper:
        vouches = local["contradicted"] and test["verdict"] == "rejected"  # It must not seem to.
        pair = "" if vouches else local["outcome"], test["verdict"]
        said.append(_BESIDE.get(pair, "by the paper's test, {}").format(paper))
    elif local and test["stop_reason"]:
        said.append(f"the paper's test did not run: {test['stop_reason']}")
    if interval and interval["upper"] is None and not interval["lower"]:
        said.append("that test does not bound its flux")
    elif interval:
        source = "its pixels hold a flux" if local else "flux"
        loose = " (not converged, so wider than need be)" * (interval.get("converged") is False)
        said.append(f"{source} from {span(interval)} {unit or ''}".rstrip() + loose)
    return [each.rstrip(".") for each in said if each]


def fitted(fit: Entry | None, unit: str | None) -> str:
    """What a fit of components says of a region."""
    if not fit:
        return "undetermined: the fit does not hold there"
    unit = f" {unit}" if unit else ""
    flux = with_error(fit["flux"], fit["flux_error"]) + unit
    if "row" not in fit:
        return f"no component: a point at its centre has {flux}, and below {at_most(fit['flux_upper'])}{unit}"
    said = f"fitted at {sigmas(fit['significance'])}: {flux}, "
    said += "{major:.2g} × {minor:.2g} pixels".format(**fit) if fit["resolved"] else "unresolved"
    if (fit["spectral_index_error"] or 1) < 0.3:
        said += f", spectral index {with_error(fit['spectral_index'], fit['spectral_index_error'])}"
    if fit["changed"] is not None:
        each = " and ".join(map(with_error, fit["fluxes"], fit["flux_errors"]))
        change = "changed" if fit["changed"] else "no change shown"
        said += f", {change} ({each}: {sigmas(fit['variability'])})"
    return said


def answer(test: Entry, unit: str | None = None) -> str:
    return "; ".join(sentences(test, unit))


def caption(test: Entry, unit: str | None) -> tuple[str, str]:
    """The answer with the region's name, and a sentence with what stands beside it."""
    first, *rest = sentences(test, unit)
    if first.startswith("undetermined: "):
        first, *rest = *first.split(": ", 1), *rest
    beside = "; ".join(rest)
    return f"{test['name']}: {first}", beside and f"{beside[0].upper()}{beside[1:]}."


def headline(result: Entry) -> tuple[str, str]:
    """``caption`` for a whole run."""
    tests = leading_tests(result)
    if len(tests) == 1:
        return caption(tests[0], result["flux_unit"])
    if not tests:
        return "No region was tested", ""
    first, _, beside = overall(tests).partition("; ")
    is_unproved = any(test["certified"] is False for test in tests)
    unproved = " The paper's verdicts follow its rule, without proof." * is_unproved
    return first.rstrip("."), beside[:1].upper() + beside[1:] + unproved


def measured(row: Entry, column: str) -> str:
    """A catalogue's ``local_flux`` or ``contrast``. Where nothing is detected, it is a limit."""
    lower, upper = row[f"{column}_lower"], row[f"{column}_upper"]
    if row["outcome"] == "undetermined" or row[column] is None:
        return "–"
    if row["outcome"] == "not_detected" and None not in (lower, upper) and lower <= 0:
        if column == "contrast":
            return f"within ±{at_most(max(-lower, upper))}"
        return f"below {at_most(max(upper, row['local_flux_noise']))}"
    return with_error(row[column], row[f"{column}_error"])


def tally(tests: list[Entry]) -> dict[str, int]:
    """How many tests have each leading answer."""
    counts = Counter(map(state, tests))
    return {key: counts[key] for key in WORDS if counts[key]}


def counted(tests: list[Entry]) -> str:
    return ", ".join(f"{count} {WORDS[key]}" for key, count in tally(tests).items())


def leading_tests(result: Entry) -> list[Entry]:
    """One for each region. In a volume, that is the test that speaks for a lesion, under its name."""
    by_id = {test["id"]: test for test in result["tests"]}
    if "lesions" not in result:
        return result["tests"]
    return [by_id[each["leading_test"]] | {"name": each["name"]} for each in result["lesions"]]


def lesion_cells(lesion: Entry, oriented: bool) -> dict[str, str]:
    """A lesion's place, volume and contrast."""
    place = "slice {slice}, row {row}, column {column}".format(**lesion)
    if oriented:
        ends = zip(("LR", "PA", "IS"), (lesion[f"{axis}_mm"] for axis in "xyz"), strict=True)
        place = ", ".join(f"{letters[at >= 0]} {abs(at):.1f}" for letters, at in ends) + " mm"
    elif lesion["x_mm"] is not None:
        place += " ({x_mm:.1f}, {y_mm:.1f}, {z_mm:.1f} mm)".format(**lesion)
    size, level = lesion["volume_mm3"], lesion["surroundings"]
    estimate, lower, upper = (lesion[f"contrast_{key}"] for key in ("estimate", "lower", "upper"))
    contrast = "not measured"
    if estimate is not None and (lower, upper) != (None, None):
        contrast = f"{estimate:+.3g} ({span({'lower': lower, 'upper': upper}, 3)})"
        if lesion["state"] == "detected" and level > abs(estimate) / 10:  # Not against mere air.
            contrast += f", about {100 * estimate / level:+.0f} %"
        contrast += ", not shown to be its own" * (lesion["state"] == "undetermined")
    volume = f"{size:.{int(size < 10)}f} mm³" if size else f"{lesion['voxels']} voxels"
    return {"place": place, "volume": volume, "contrast": contrast}


def lesion_line(lesion: Entry, oriented: bool) -> str:
    cells = lesion | lesion_cells(lesion, oriented)
    return "{name}: {verdict}; {place}; {volume}; contrast {contrast}".format(**cells)


def overall(tests: list[Entry]) -> str:
    said = counted(tests)
    both = [test for test in tests if test["local"] and test["verdict"]]
    if both:
        confirmed = sum(test["verdict"] == "rejected" for test in both)
        said += f"; the paper's far less sensitive test confirms {confirmed or 'none'}"
    compared = any(test["local"] and test["local"]["agreement"] for test in tests)
    return f"{len(tests)} regions{' of the reconstruction' * compared}: {said}."


def describe_map(facts: Entry) -> str:
    found = facts["map"]
    return (
        f"The MAP {'converged' if found['converged'] else 'did not converge'} in {found['iterations']} "
        f"iterations: objective {found['objective']:.6g}, residual {found['residual']:.6g} "
        f"(ε = {facts['epsilon']:.6g}), noise scale {facts['noise_scale']:.3g}."
    )


def closing_lines(folder: Path, result: Entry, most_untallied: int = 5) -> Iterator[str]:
    """The answers come last, with the warnings that qualify them just above. A long list gets a tally."""
    tests = leading_tests(result)
    yield f"Results are in {folder} (start with report.html)."
    yield from detection_limit(result["settings"], len(tests) + len(result["untested"]))
    yield from (f"Warning: {warning}" for warning in result["warnings"])
    yield from _support_advice(result)
    yield from (f"{region['name']}: not tested: {region['reason']}" for region in result["untested"])
    if "lesions" in result:
        yield RESEARCH_ONLY
        yield from (lesion_line(lesion, result["oriented"]) for lesion in result["lesions"])
    else:
        yield from (f"{test['name']}: {test['answer']}" for test in tests)
    if len(tests) > most_untallied:
        yield overall(tests)
    if result["settings"]["structure"]["kind"] == "none":
        reuse = f"map.from={shlex.quote(str(folder))} and " if result["map"] else ""
        yield (
            f"Nothing was tested. Next, add {reuse}structure=detect or structure=region, with a new "
            "output_dir or none."
        )
    elif not tests and not result["untested"]:
        yield "No source was found to test."


def _support_advice(result: Entry) -> Iterator[str]:
    """Where much of a search is undetermined for want of one, the fitted sources can be the support."""
    reasons = [(test["local"] or {}).get("reason") or "" for test in result["tests"]]
    is_wanted = reasons and 2 * sum("prior.support" in reason for reason in reasons) >= len(reasons)
    if is_wanted and result["components"] and not result["settings"]["prior"].get("support"):
        yield (
            "If you can take the sky as empty outside the fitted sources, run again with a new output_dir "
            "and prior.support=fitted. The proofs then rest on that."
        )


def detection_limit(settings: Entry, regions: int) -> Iterator[str]:
    if regions == settings["structure"].get("max_sources"):
        yield f"Detection stopped at structure.max_sources={regions}; there may be more sources."
