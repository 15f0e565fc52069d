"""The registry, progress and resumption."""

import io
from dataclasses import dataclass

import pytest
import torch
from oracle import SOURCE, Case, structure

import buqo_torch as buqo
from buqo_torch.solvers import Assessment, MapSolution, Separation, registry, separation_of
from buqo_torch.solvers.certified import Certified


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_SOLVERS", {kind: dict(each) for kind, each in registry._SOLVERS.items()})


def stored(snapshot):
    file = io.BytesIO()
    torch.save(snapshot, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def snapshots_of(compute):
    snapshots = []
    return compute(
        monitor=lambda progress: snapshots.append((progress.stage, progress.snapshot()))
    ), snapshots


def some(snapshots):
    """The first, a middle and the last snapshot of each stage."""
    for stage in {stage for stage, _ in snapshots}:
        own = [stored(each) for name, each in snapshots if name == stage]
        yield from (own[0], own[len(own) // 2], own[-1])


@pytest.mark.parametrize("likelihood", ["bounded", "gaussian"])
def test_a_map_resumes_to_the_same_image(likelihood):
    posterior = Case(likelihood=likelihood).posterior(check_noise=True)
    whole, snapshots = snapshots_of(posterior.map)
    assert {stage for stage, _ in snapshots} == {"noise", "map"}
    for snapshot in some(snapshots):
        resumed = posterior.map(resume=snapshot)
        assert torch.equal(resumed.image, whole.image)
        assert (resumed.iterations, resumed.operator_calls) == (whole.iterations, whole.operator_calls)


@pytest.mark.parametrize(("solver", "flux"), [("certified", True), ("pocs", False)])
def test_a_test_resumes_to_the_same_result(solver, flux):
    def compute(**options):
        return Case(likelihood="gaussian").estimate.test(
            structure("radio"), solver=solver, flux=flux, **options
        )

    whole, snapshots = snapshots_of(compute)
    for snapshot in some(snapshots):
        resumed = compute(resume=snapshot)
        assert torch.equal(resumed.closest_credible, whole.closest_credible)
        assert (resumed.history, resumed.flux_interval) == (whole.history, whole.flux_interval)


@pytest.mark.parametrize("change", ["record", "fields"])
def test_a_running_stage_whose_layout_changed_starts_again(change):
    posterior = Case().posterior(check_noise=True)
    whole, snapshots = snapshots_of(posterior.map)
    snapshot, stages = snapshots[-1][1], []
    state = snapshot["running"]["state"]
    state[change] = "Renamed" if change == "record" else {**state["fields"], "dropped": 0}
    resumed = posterior.map(resume=snapshot, monitor=lambda at: stages.append((at.stage, at.iteration)))
    assert stages[0] == ("map", 10)
    assert torch.equal(resumed.image, whole.image)


def test_a_snapshot_of_something_else_is_refused():
    estimate = Case().estimate
    snapshot = snapshots_of(lambda **options: estimate.test(structure("radio"), **options))[1][0][1]
    for other in (
        lambda: estimate.test(structure("mri"), resume=snapshot),
        lambda: estimate.test(structure("radio"), alpha=0.05, resume=snapshot),
        lambda: estimate.test(structure("radio"), solver="pocs", resume=snapshot),
        lambda: estimate.test(structure("radio"), solver=Certified(tolerance=0.2), resume=snapshot),
        lambda: Case(seed=1).estimate.test(structure("radio"), resume=snapshot),
        lambda: Case().posterior().map(resume=snapshot),
    ):
        with pytest.raises(buqo.InputError, match="other data or settings"):
            other()
    with pytest.raises(buqo.InputError, match="this release"):
        estimate.test(structure("radio"), resume={**snapshot, "format_version": 99})


def test_a_users_solver_runs_by_name():
    @buqo.register_solver("first_guess")
    class FirstGuess:
        def solve(self, region, structure, threshold, loop):
            return Separation(region.interior.point.image, structure.without, rho_lower=0.0)

    result = Case().estimate.test(structure("radio"), solver="first_guess")
    assert result.verdict == "undecided"
    assert result.rho_upper > Case().rho()


def test_a_users_method_gets_progress_and_resumes():
    class Shrinking:
        def __init__(self, region, structure):
            self.region, self.structure, self.state = region, structure, {"share": 1.0}

        def step(self):
            self.state["share"] *= 0.9

        def assess(self, iteration):
            return Assessment(self.state, "enough" if iteration == 30 else None)

        def conclude(self):
            image = self.structure.without.lerp(self.region.interior.point.image, self.state["share"])
            return Separation(self.region.verified(image), self.structure.without, rho_lower=0.0)

    class Solver:
        def solve(self, region, structure, threshold, loop):
            return separation_of(loop.run("test", Shrinking(region, structure), 100))

    def compute(**options):
        return Case().estimate.test(structure("radio"), solver=Solver(), **options)

    whole, snapshots = snapshots_of(compute)
    assert (whole.iterations, whole.stop_reason, len(snapshots)) == (30, "enough", 3)
    assert torch.equal(compute(resume=stored(snapshots[0][1])).closest_credible, whole.closest_credible)


def test_a_users_map_solver_cannot_shrink_the_credible_region():
    @buqo.register_solver("too_dark", kind="map")
    @dataclass
    class TooDark:
        tolerance: float
        max_iterations: int

        def solve(self, problem, loop):
            return MapSolution(problem.fit.image / 2)

    estimate = Case().posterior().map(solver="too_dark")
    assert estimate.residual <= estimate.epsilon
    assert estimate.objective >= Case().map_objective()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: buqo.make_solver("magic"), "certified, fb, pocs"),
        (lambda: buqo.make_solver("pocs", speed=3), "tolerance, max_iterations"),
        (lambda: buqo.make_solver("certified", tolerance=-1), "tolerance"),
        (lambda: buqo.make_solver("certified", max_iterations=0), "max_iterations"),
        (lambda: buqo.make_solver("fb", step=1), "between 0 and 1"),
        (lambda: buqo.register_solver("pocs")(dict), "taken"),
    ],
)
def test_bad_solver_settings(call, message):
    with pytest.raises(buqo.InputError, match=message):
        call()


def test_nan_ends_the_loop_with_an_error():
    class Broken(buqo.ConvexSet):
        calls = 0

        def project(self, values):
            self.calls += 1
            return values.clamp(max=0.1) * (1 if self.calls < 75 else float("nan"))

    with pytest.raises(buqo.BuqoError, match="NaN"):
        Case().estimate.test(buqo.Intersection(SOURCE, [buqo.Constraint(SOURCE, Broken())]))
