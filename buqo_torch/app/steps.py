"""The steps that every run has. All ranks take them, and rank 0 prints and writes."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import takewhile

import torch

from buqo_torch.app import problem
from buqo_torch.app.display import Display
from buqo_torch.app.settings import Settings
from buqo_torch.app.targets import Target, none_usable, structure_maker
from buqo_torch.core.errors import InputError, import_extra
from buqo_torch.distributed.ranks import Ranks
from buqo_torch.distributed.tasks import Tasks
from buqo_torch.io.checkpoint import Checkpoints, State
from buqo_torch.io.field import Field
from buqo_torch.io.outcomes import Outcome
from buqo_torch.io.run_folder import write_config
from buqo_torch.report import words, writing
from buqo_torch.solvers.loop import Monitor


class Steps:
    def __init__(
        self, settings: Settings, ranks: Ranks, device: torch.device, checkpoints: Checkpoints | None
    ) -> None:
        self.settings, self.ranks, self.device, self.first = settings, ranks, device, ranks.rank == 0
        self.display, self.targets = Display(silent=not self.first), list[Target]()
        self.solver = None if settings["solver"]["name"] == "none" else problem.solver_of(settings)
        problem.prior_of(settings), structure_maker(settings["structure"])  # Mistakes show before any work.
        self.tasks = Tasks(ranks, checkpoints, settings["checkpoint_seconds"], self.announce)
        self._done = sum(name.startswith("done_") for name in self.tasks.finished)
        if version := ranks.share("reader", lambda: settings["data"].get("reader_version")):
            settings["data"]["reader_version"] = version
        if checkpoints and checkpoints.resuming:
            self.display.say(f"Resuming the unfinished run in {checkpoints.folder}")

    def run(self) -> None:
        raise NotImplementedError

    def begin(self, field: Field, size: str) -> None:
        """Once the input has proved usable."""
        if self.settings["dicom"]:
            if field.modality != "mri":
                raise InputError("dicom=true is for MRI data. Drop it.")
            import_extra("pydicom", "dicom", "dicom=true")
        others = f" and {self.ranks.size - 1} more" if self.ranks.size > 1 else ""
        self.display.say(*field.notes, *(f"Warning: {warning}" for warning in field.warnings))
        size = f"{field.count} measurements, {size}" if field.count else size
        self.display.say(f"{size}, on {self.device}{others}.")
        if self.first:
            write_config(self.tasks.checkpoints.folder, self._config())

    def agree_on_targets(self, find: Callable[[], list[Target]]) -> None:
        """Finished tests are known by their place in this list, so a rerun does not draw it up again."""

        def saved() -> list[Target]:
            if "targets" not in self.tasks.finished:
                self.tasks.save("targets", {"targets": find()})
            return self.tasks.result("targets")["targets"]

        self.targets = self.ranks.share("targets", saved)
        if self._done:
            self.display.say(f"{self._done} of {len(self.targets)} tests are already finished.")

    def unfinished(self, indices: Iterable[int]) -> Iterator[int]:
        """This rank's share of these tests."""
        return self.tasks.take("tests", [i for i in indices if f"done_{i}" not in self.tasks.finished])

    @contextmanager
    def solving(self, label: str, name: str | None = None) -> Iterator[tuple[Monitor, State | None]]:
        try:
            with self.tasks.solving(name, partial(self.display.progress, label)) as solving:
                yield solving
        except InputError:
            if self.first and not self._done:
                self.tasks.checkpoints.forget()
            raise

    def require_a_test(self, kept: str = "") -> None:
        """A run that could test none of its regions fails, and leaves its folder free for other settings."""
        tests = (self.tasks.result(f"done_{index}")["test"] for index in range(len(self.targets)))
        failed = list(takewhile(lambda test: "reason" in test, tests))
        if failed and len(failed) == len(self.targets):
            self.tasks.checkpoints.forget()
            raise InputError(none_usable([(test["name"], test["reason"]) for test in failed]) + kept)

    def write(self, field: Field, outcomes: Iterable[Outcome]) -> None:
        """``outcomes`` may wait for the other ranks, whose work so overlaps with the writing."""
        saved = self.tasks.checkpoints
        result = writing.write_run(saved.folder, self._config(), saved.identity, field, outcomes)
        self.display.say(*words.closing_lines(saved.folder, result))

    def announce(self, name: str, state: State) -> None:
        self._done += name.startswith("done_")
        if name.startswith("done_") and len(self.targets) > 1 and (self.solver or self.settings["local"]):
            saved, test, local = self.tasks.checkpoints, state["test"], name.replace("done", "local")
            test = test | {"local": saved.load(local)["entry"]} if local in saved.names else test
            self.display.say(f"[{self._done}/{len(self.targets)}] {test['name']}: {words.answer(test)}")

    def _config(self) -> Settings:
        """The settings, with the solver's own defaults filled in."""
        given = self.settings["solver"]
        unset = {key: getattr(self.solver, key, None) for key, value in given.items() if value is None}
        defaults = {key: value for key, value in unset.items() if type(value) in (int, float)}
        return self.settings | {"solver": given | defaults}
