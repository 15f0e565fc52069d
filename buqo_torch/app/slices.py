"""A run on every slice of an MRI file. Each slice is one task, with an equal share of α."""

from collections.abc import Iterator
from itertools import count

from buqo_torch.app import problem
from buqo_torch.app.analysis import Analysis
from buqo_torch.app.steps import Steps
from buqo_torch.app.targets import Target, given_targets, in_slice, none_usable
from buqo_torch.core.errors import InputError, ModelMismatchError
from buqo_torch.distributed.checkpoints import State
from buqo_torch.io.field import Field, Stack
from buqo_torch.io.measurements import Shard
from buqo_torch.io.outcomes import Outcome, in_volume, untested
from buqo_torch.io.run_images import whole_tests
from buqo_torch.report import words
from buqo_torch.solvers.loop import Monitor


class Slices(Steps):
    def run(self) -> None:
        structure = self.settings["structure"]
        self.extent = extent = problem.extent_of(self.settings)
        if structure.get("variant", "") is None:
            structure["variant"] = "mri"
        given = given_targets(structure, extent.shape, extent.geometry, "mri") if self.first else []
        self.begin(
            Field(extent.geometry, "mri", extent.shape, 0), "{} slices of {}×{} pixels".format(*extent.shape)
        )
        self.agree_on_targets(lambda: given)
        names = [f"slice_{plane}" for plane in range(extent.shape[0])]
        waiting = [plane for plane, name in enumerate(names) if name not in self.tasks.finished]
        if len(waiting) < len(names):
            self.display.say(f"{len(names) - len(waiting)} of {len(names)} slices are already finished.")
        for plane in self.tasks.take("slices", waiting):
            with self.solving(f"Slice {plane}") as (monitor, _):
                self.tasks.save(names[plane], self._slice(plane, monitor))
        if self.first:
            fields = [self.tasks.result(name)["field"] for name in names]
            if all("problem" in field for field in fields):
                self.tasks.checkpoints.forget()
                raise InputError(
                    none_usable([(f"Slice {n}", each["problem"]) for n, each in enumerate(fields)], "slices")
                )
            self.write(Stack.of_slices(extent, fields), self._outcomes(names))

    def _slice(self, plane: int, monitor: Monitor) -> State:
        """A slice that cannot be modelled, such as one beyond the object, does not stop the others."""
        data = self.settings["data"] | {"slice": self.extent.slices[plane]}
        settings = self.settings | {"data": data, "alpha": self.settings["alpha"] / self.extent.shape[0]}
        given: list[Target] = [part for target in self.targets if (part := in_slice(target, plane))]
        try:
            analysis = Analysis(settings, problem.measurements_of(settings, Shard()), self.device)
            # Whole closest images of every region in every slice would fill the disk.
            outcomes = analysis.run(given, monitor, first=whole_tests(self.extent.shape[1:]))
            return {"field": analysis.field.stored(), "outcomes": outcomes}
        except (InputError, ModelMismatchError) as error:
            outcomes = [untested(target["name"], str(error)) for target in given]
            return {"field": {"problem": str(error)}, "outcomes": outcomes}

    def _outcomes(self, names: list[str]) -> Iterator[Outcome]:
        indices = count()
        for plane, name in enumerate(names):
            yield from (in_volume(each, plane, next(indices)) for each in self.tasks.result(name)["outcomes"])
        yield from (untested(each["name"], each["problem"]) for each in self.targets if each["problem"])

    def announce(self, name: str, state: State) -> None:
        if name.startswith("slice_"):
            done = sum(each.startswith("slice_") for each in self.tasks.checkpoints.names)
            tests = [outcome["test"] for outcome in state["outcomes"] if "arrays" in outcome]
            said = state["field"].get("problem") or words.counted(tests) or "no region"
            self.display.say(f"[{done}/{self.extent.shape[0]}] {name.replace('_', ' ')}: {said}")
