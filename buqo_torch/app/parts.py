"""Runs in independent parts: slices or cut-outs. Each is one task, with an equal share of α."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

from buqo_torch.app import problem
from buqo_torch.app.analysis import Analysis
from buqo_torch.app.settings import reader_options
from buqo_torch.app.steps import Steps
from buqo_torch.app.targets import Target, given_targets, in_slice, none_usable, require_usable, target_of
from buqo_torch.core.errors import InputError, ModelMismatchError
from buqo_torch.io.checkpoint import State
from buqo_torch.io.field import Field, Stack
from buqo_torch.io.measurements import Geometry, Shard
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
        size = "{} slices of {}×{} pixels".format(*extent.shape)
        self.begin(Field(extent.geometry, "mri", extent.shape, 0), size)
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
                problems = [(f"Slice {plane}", field["problem"]) for plane, field in enumerate(fields)]
                raise InputError(none_usable(problems, "slices"))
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


class Cutouts(Steps):
    """Each candidate of a wide radio field is imaged and tested in a small cut-out of its own."""

    def run(self) -> None:
        from buqo_torch.io.radio.field import read_candidates, read_field

        data, structure = self.settings["data"], self.settings["structure"]
        self.wide = wide = read_field(data["path"], reader_options(data)[0])
        listed = read_candidates(structure["path"], wide, structure["max_sources"]) if self.first else []
        require_usable(listed)
        self.pixels = self.ranks.share("pixels", lambda: wide.pixels)
        sky, geometry = wide.overview
        shape, said = None if sky is None else sky.shape, (wide.notes, wide.warnings)
        field = Field(geometry or Geometry(), "radio", shape, wide.measurements, 1.0, *said, backdrop=sky)
        self.begin(field, f"{len(listed)} cut-outs")
        self.agree_on_targets(lambda: listed)
        for index in self.unfinished(range(len(self.targets))):
            name = self.targets[index]["name"]
            with self.solving(name) as (monitor, _):
                try:
                    outcome = self._outcome(index, monitor)
                except InputError as error:
                    outcome = untested(name, str(error))
                self.tasks.save(f"done_{index}", outcome)
        if self.first:
            self.require_a_test()
            self.write(field, (self.tasks.result(f"done_{index}") for index in range(len(self.targets))))

    def _outcome(self, index: int, monitor: Monitor) -> Outcome:
        measurements, mask = self.wide.cutout(self.targets[index])
        target = target_of(self.targets[index]["name"], mask, measurements.shape)
        if target["problem"]:
            raise InputError(target["problem"])
        # Each cut-out takes an equal share of α, and of the field that was searched.
        alpha = self.settings["alpha"] / len(self.targets)
        measurements = replace(measurements, field_pixels=math.ceil(self.pixels / len(self.targets)))
        analysis = Analysis(self.settings | {"alpha": alpha}, measurements, self.device)
        return analysis.run([target], monitor, first=index)[0]
