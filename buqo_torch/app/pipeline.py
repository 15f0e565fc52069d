"""A run from end to end: check the input, get the MAP, test, write. Rank 0 leads and the others follow."""

import math
from pathlib import Path
from typing import Any

import torch.distributed as distributed
from torch import Tensor

from buqo_torch.app import outputs, problem
from buqo_torch.app.alarm import Alarm, Interrupted
from buqo_torch.app.display import Display
from buqo_torch.app.ledger import Ledger
from buqo_torch.app.placement import Placement
from buqo_torch.app.settings import Settings, identity_of
from buqo_torch.app.sharding import ShardedObservation
from buqo_torch.app.targets import found_targets, given_targets, structure_maker
from buqo_torch.app.team import Desk, RemoteLedger, Team, join
from buqo_torch.app.tester import Context, run_tests
from buqo_torch.core.checks import check_alpha
from buqo_torch.core.errors import InputError
from buqo_torch.io import prepared
from buqo_torch.io.measurements import Measurements, Shard
from buqo_torch.io.run_folder import claim, new_folder
from buqo_torch.io.run_images import write_viewer_image
from buqo_torch.physics.observation import Observation


def run(settings: Settings, place: Placement, alarm: Alarm) -> None:
    team = join(settings["fabric"]["accelerator"], place)
    context = Context(settings, alarm, Display(silent=team.rank > 0))
    if team.rank == 0:
        _lead(context, team)
    else:
        remote = RemoteLedger(team, alarm)
        try:
            _follow(context, team, remote)
            remote.leave()
        except (Exception, Interrupted) as error:
            alarm.deferred = True
            remote.abandon(alarm.ring(error))
    if team.size > 1:
        distributed.destroy_process_group()


def _lead(context: Context, team: Team) -> None:
    settings, ledger = context.settings, Ledger(context.display)
    desk = Desk(team, ledger, context.alarm)
    named = settings["output_dir"] is not None
    folder = Path(settings["output_dir"]) if named else new_folder(Path("outputs"))
    settings["output_dir"] = str(folder)
    with claim(folder, remove_if_empty=not named):
        try:
            _compute(context, team, ledger, desk, folder)
        except BaseException as error:
            context.alarm.deferred = True
            context.display.clear()
            desk.dismiss(error)
            raise
        finally:
            ledger.close()


def _compute(context: Context, team: Team, ledger: Ledger, desk: Desk, folder: Path) -> None:
    settings, say = context.settings, context.display.say
    problem.import_plugins(settings)
    solver, prior = problem.solver_of(settings), problem.prior_of(settings)
    structure_maker(settings["structure"])
    identity = identity_of(settings)
    origin = folder if ledger.open(folder, identity) else None
    if origin:
        say(f"Resuming the unfinished run in {folder}")
    state = ledger.saved_estimate()
    if state is None and settings["map"]["from"] is not None:
        origin = Path(settings["map"]["from"])
        state = ledger.earlier_estimate(origin)

    measurements = _measurements(settings, team, ledger.saved_measurements(origin) if origin else None)
    for line in (*measurements.notes, *(f"Warning: {warning}" for warning in measurements.warnings)):
        say(line)
    check_alpha(settings["alpha"], math.prod(measurements.shape))
    targets = given_targets(settings["structure"], measurements)
    audited = problem.reconstruction_of(settings, measurements, team.device)
    observation = _observation(settings, team, measurements)
    posterior = problem.posterior_of(settings, observation, prior)
    processes = f" and {team.size - 1} more" if team.size > 1 else ""
    height, width = measurements.shape
    say(f"{observation.measurements} measurements, {height}×{width} pixels, on {team.device}{processes}.")

    estimate = None if state is None else posterior.restore(state)
    config = outputs.write_config(folder, settings, solver)
    ledger.begin(prepared.stored(measurements) if _are_kept(measurements, settings, team) else None)
    if estimate is None:
        estimate = _map(context, ledger, posterior)
    else:
        say("Reusing the saved MAP.")
    state = estimate.state_dict()
    ledger.save_estimate(state)
    context.settle()
    say(outputs.describe_map(measurements, estimate))
    write_viewer_image(
        folder / "map", estimate.image.numpy(force=True), measurements.geometry, measurements.modality
    )

    image: Tensor = estimate.image if audited is None else audited
    targets = ledger.saved_targets() or targets or found_targets(settings["structure"], image)
    ledger.hand_out(targets, state)
    run_tests(context, ledger, estimate, audited)
    if isinstance(observation, ShardedObservation):
        observation.release()
    desk.wait()
    if len(targets) == 1 and settings["structure"]["kind"] != "detect":
        _require_tested(ledger, folder)
    result = outputs.result_of(config, identity, measurements, estimate, audited, ledger)
    outputs.write_run(folder, result, measurements, estimate, audited, ledger)
    for line in outputs.closing_lines(folder, result):
        say(line)


def _map(context: Context, ledger: Ledger, posterior: Any) -> Any:
    options, snapshot = context.settings["map"], ledger.map_snapshot()
    try:
        return posterior.map(
            tolerance=options["tolerance"],
            max_iterations=options["max_iterations"],
            solver=options["solver"],
            monitor=context.monitor("MAP", ledger.save_map_snapshot),
            resume=snapshot,
        )
    except InputError:
        ledger.forget()
        raise


def _require_tested(ledger: Ledger, folder: Path) -> None:
    test = next(ledger.outcomes())["test"]
    if "reason" in test:
        ledger.forget()
        raise InputError(
            f"{test['name']}: {test['reason']}\nThe MAP is kept in {folder}. To test another region without "
            "computing it again, give that folder as output_dir, or as map.from."
        )


def _follow(context: Context, team: Team, remote: RemoteLedger) -> None:
    settings = context.settings
    problem.import_plugins(settings)
    measurements = _measurements(settings, team)
    if _are_kept(measurements, settings, team):
        measurements = prepared.restored(remote.prepared_state())
    observation = _observation(settings, team, measurements)
    if isinstance(observation, ShardedObservation):
        remote.serve(observation.serve)
        return
    observation.kernel_gram()  # While rank 0 computes the MAP.
    audited = problem.reconstruction_of(settings, measurements, team.device)
    posterior = problem.posterior_of(settings, observation, problem.prior_of(settings))
    run_tests(context, remote, posterior.restore(remote.estimate_state()), audited)


def _measurements(settings: Settings, team: Team, kept: dict[str, Any] | None = None) -> Measurements:
    """Read them unless they were kept, and settle the one setting that waits for them."""
    measurements = (
        prepared.restored(kept) if kept else problem.measurements_of(settings, _shard(settings, team))
    )
    if settings["structure"].get("variant", "") is None:
        settings["structure"]["variant"] = measurements.modality
    return measurements


def _are_kept(measurements: Measurements, settings: Settings, team: Team) -> bool:
    """Whether rank 0's copy goes into the run folder, and to the other ranks."""
    return measurements.modality == "mri" and _shard(settings, team).count == 1


def _shard(settings: Settings, team: Team) -> Shard:
    return Shard(team.rank, team.size) if settings["fabric"]["shard"] else Shard()


def _observation(settings: Settings, team: Team, measurements: Measurements) -> Observation:
    operands = problem.operands(measurements, team.device)
    return ShardedObservation(*operands, team) if _shard(settings, team).count > 1 else Observation(*operands)
