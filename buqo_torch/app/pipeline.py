"""A run from end to end: read, get the MAP, test, write. All ranks take these steps; rank 0 writes."""

import math
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import torch

from buqo_torch.app import problem
from buqo_torch.app.analysis import Analysis
from buqo_torch.app.display import Display
from buqo_torch.app.operands import operands
from buqo_torch.app.settings import Settings, identity_of, map_part
from buqo_torch.app.targets import Target, found_targets, given_targets, structure_maker
from buqo_torch.app.version import installed_version
from buqo_torch.core.checks import check_alpha
from buqo_torch.core.errors import InputError
from buqo_torch.distributed.checkpoints import Checkpoints, State, reader_version
from buqo_torch.distributed.ranks import Ranks
from buqo_torch.distributed.shards import ShardedObservation
from buqo_torch.distributed.tasks import Tasks
from buqo_torch.io import prepared
from buqo_torch.io.measurements import Measurements, Shard
from buqo_torch.io.run_folder import claim, new_folder
from buqo_torch.physics.observation import Observation
from buqo_torch.report import words, writing


def run(settings: Settings, ranks: Ranks) -> None:
    device = ranks.device(settings["fabric"]["accelerator"], collectives=settings["fabric"]["shard"])
    problem.import_plugins(settings)
    if ranks.rank:
        Pipeline(settings, ranks, device, None).test()
        return
    named = settings["output_dir"] is not None
    folder = Path(settings["output_dir"]) if named else new_folder(Path("outputs"))
    settings["output_dir"] = str(folder)
    with claim(folder, remove_if_empty=not named):
        pipeline = Pipeline(settings, ranks, device, _checkpoints(settings, folder))
        try:
            pipeline.write(pipeline.test())
        except BaseException as error:
            pipeline.tasks.abort(error)
            pipeline.display.clear()
            raise


def _checkpoints(settings: Settings, folder: Path) -> Checkpoints:
    earlier, data = settings["map"]["from"] and Path(settings["map"]["from"]), settings["data"]
    if data["kind"] == "file":  # Saved work belongs to the data as they were read then.
        data["reader_version"] = data["reader_version"] or reader_version(folder, earlier)
    identity = identity_of(settings)
    return Checkpoints(folder, identity, map_part(identity), earlier)


class Pipeline:
    def __init__(
        self, settings: Settings, ranks: Ranks, device: torch.device, checkpoints: Checkpoints | None
    ) -> None:
        self.settings, self.ranks, self.device, self.first = settings, ranks, device, ranks.rank == 0
        self.display, self.targets = Display(silent=not self.first), list[Target]()
        self.shard = Shard(ranks.rank, ranks.size) if settings["fabric"]["shard"] else Shard()
        self.solver = problem.solver_of(settings)
        problem.prior_of(settings), structure_maker(settings["structure"])  # Mistakes show before any work.
        self.tasks = Tasks(ranks, checkpoints, settings["checkpoint_seconds"], self._announce)
        if version := ranks.share("reader", lambda: settings["data"].get("reader_version")):
            settings["data"]["reader_version"] = version
        if checkpoints and checkpoints.resuming:
            self.display.say(f"Resuming the unfinished run in {checkpoints.folder}")

    def test(self) -> Analysis | None:
        settings, measurements = self.settings, self._measurements()
        check_alpha(settings["alpha"], math.prod(measurements.shape))
        given = given_targets(settings["structure"], measurements) if self.first else []
        reconstruction = problem.reconstruction_of(settings, measurements, self.device)
        data = operands(measurements, self.device)
        observation = ShardedObservation(*data, self.ranks) if self.shard.count > 1 else Observation(*data)
        if isinstance(observation, ShardedObservation) and not self.first:
            return observation.serve()
        with observation if isinstance(observation, ShardedObservation) else nullcontext():
            analysis = Analysis(settings, measurements, observation, reconstruction)
            observation.kernel_gram()  # On the other ranks, while rank 0 computes the MAP.
            state = self.ranks.share("estimate", partial(self._estimate, analysis, measurements))
            if not self.first:
                analysis.add(estimate=analysis.posterior.restore(state))
            self.targets = self.ranks.share("targets", partial(self._targets, analysis, given))
            waiting = [i for i in range(len(self.targets)) if f"done_{i}" not in self.tasks.finished]
            if finished := len(self.targets) - len(waiting):
                self.display.say(f"{finished} of {len(self.targets)} tests are already finished.")
            for index in self.tasks.take("tests", waiting):
                show = partial(self.display.progress, self.targets[index]["name"])
                with self.tasks.solving(f"solver_{index}", show) as solving:
                    self.tasks.save(f"done_{index}", analysis.test(index, self.targets[index], *solving))
        return analysis

    def write(self, analysis: Analysis | None) -> None:
        assert analysis is not None
        saved = self.tasks.checkpoints
        single = len(self.targets) == 1 and self.settings["structure"]["kind"] != "detect"
        if single and "reason" in (test := self.tasks.result("done_0")["test"]):
            saved.forget()
            raise InputError(
                f"{test['name']}: {test['reason']}\nThe MAP is kept in {saved.folder}. To test another "
                "region without computing it again, give that folder as output_dir, or as map.from."
            )
        outcomes = (self.tasks.result(f"done_{index}") for index in range(len(self.targets)))
        result = writing.write_run(
            saved.folder, self._config(), saved.identity, analysis.field, outcomes, installed_version()
        )
        self.display.say(*words.closing_lines(saved.folder, result))

    def _measurements(self) -> Measurements:
        """Estimated coil maps differ between processors, so rank 0's serve all ranks, and any rerun."""
        kept = self.tasks.checkpoints.measurements() if self.first else None
        found = prepared.restored(kept) if kept else problem.measurements_of(self.settings, self.shard)
        if self._are_kept(found):
            found = prepared.restored(self.ranks.share("measurements", partial(prepared.stored, found)))
        if self.settings["structure"].get("variant", "") is None:
            self.settings["structure"]["variant"] = found.modality
        self.display.say(*found.notes, *(f"Warning: {warning}" for warning in found.warnings))
        return found

    def _are_kept(self, measurements: Measurements) -> bool:
        return measurements.modality == "mri" and self.shard.count == 1

    def _estimate(self, analysis: Analysis, measurements: Measurements) -> State:
        saved, (height, width) = self.tasks.checkpoints, measurements.shape
        others = f" and {self.ranks.size - 1} more" if self.ranks.size > 1 else ""
        self.display.say(
            f"{analysis.field.count} measurements, {height}×{width} pixels, on {self.device}{others}."
        )
        if saved.estimate:
            analysis.add(estimate=analysis.posterior.restore(saved.estimate))
            self.display.say("Reusing the saved MAP.")
        writing.write_config(saved.folder, self._config())
        saved.save_measurements(prepared.stored(measurements) if self._are_kept(measurements) else None)
        with self.tasks.solving("map", partial(self.display.progress, "MAP")) as solving:
            try:
                if not saved.estimate:
                    analysis.find_map(*solving)
            except InputError:
                saved.forget()
                raise
            saved.save_estimate(state := analysis.field.estimate.state_dict())
        self.display.say(words.describe_map(analysis.field))
        writing.write_map(saved.folder, analysis.field)
        return state

    def _targets(self, analysis: Analysis, given: list[Target]) -> list[Target]:
        """Finished tests are known by their place in this list, so a rerun does not draw it up again."""
        if "targets" not in self.tasks.finished:
            found = given or found_targets(self.settings["structure"], analysis.image)
            self.tasks.save("targets", {"targets": found})
        return self.tasks.result("targets")["targets"]

    def _announce(self, name: str, outcome: State) -> None:
        if name.startswith("done_") and len(self.targets) > 1:
            test, count = (
                outcome["test"],
                sum(each.startswith("done_") for each in self.tasks.checkpoints.names),
            )
            self.display.say(f"[{count}/{len(self.targets)}] {test['name']}: {words.answer(test)}")

    def _config(self) -> Settings:
        """The settings, with the solver's own defaults filled in."""
        solver = {
            key: getattr(self.solver, key, None) for key, v in self.settings["solver"].items() if v is None
        }
        defaults = {key: value for key, value in solver.items() if type(value) in (int, float)}
        return self.settings | {"solver": self.settings["solver"] | defaults}
