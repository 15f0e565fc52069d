"""A run on one image: its MAP, its significance map, and both tests of each region."""

import math
from collections.abc import Iterator
from functools import partial

from buqo_torch.app import problem
from buqo_torch.app.analysis import Analysis
from buqo_torch.app.steps import Steps
from buqo_torch.app.targets import Target, given_targets
from buqo_torch.core.checks import check_alpha
from buqo_torch.core.errors import InputError
from buqo_torch.distributed.shards import ShardedObservation
from buqo_torch.io.checkpoint import State, restored, stored
from buqo_torch.io.measurements import Measurements, Shard
from buqo_torch.io.outcomes import Outcome, with_local
from buqo_torch.io.viewers import write_image
from buqo_torch.physics.observation import Observation
from buqo_torch.report import words

SIGNIFICANCE = "survey"
"""The name under which every release saves the significance map."""


class WholeField(Steps):
    """A chunk of local tests is one batch, one rank's task, and the most that a stop can lose.

    It has at most ``chunk_regions`` regions and ``chunk_pixels`` pixels, and a rank gets ``chunks_a_rank``.
    """

    chunk_regions, chunk_pixels, chunks_a_rank = 16, 2**22, 4

    def run(self) -> None:
        settings, ranks, structure = self.settings, self.ranks, self.settings["structure"]
        shard = Shard(ranks.rank, ranks.size) if settings["fabric"]["shard"] else Shard()
        measurements, kept = self._measurements(shard)
        check_alpha(settings["alpha"], math.prod(measurements.shape))
        where = measurements.shape, measurements.geometry, measurements.modality
        given = given_targets(structure, *where) if self.first else []
        observe = partial(ShardedObservation, ranks=ranks) if shard.count > 1 else Observation
        if shard.index:
            ShardedObservation(
                measurements.physics(self.device), measurements.y, measurements.sigma, ranks
            ).serve()
            return
        self.analysis = analysis = Analysis(settings, measurements, self.device, observe)
        self.begin(analysis.field, "×".join(map(str, measurements.shape)) + " pixels")
        if self.first:
            self.tasks.checkpoints.save_measurements(kept)
        if known := structure["kind"] in ("region", "background", "none"):
            self.agree_on_targets(lambda: given)

        # While rank 0 computes the MAP, the others start on all that needs none.
        if self.first and self.solver:
            ranks.publish("estimate", self._estimate())
        mapped = settings["local"] and (structure["kind"] != "none" or not self.solver)
        if mapped and SIGNIFICANCE not in self.tasks.finished:
            mapper = ranks.size - 1 if self.solver and shard.count == 1 else 0
            self._significance_map(keep=ranks.rank == mapper, idle=not (known or self.first))
        if not known:
            self.agree_on_targets(self._found_targets)
        masked = [index for index, target in enumerate(self.targets) if target["patch"] is not None]
        measured = masked if settings["local"] else []
        self._local_tests(measured, math.prod(measurements.shape))
        self._other_tests(skipped=set() if self.solver else set(measured))
        if self.first:
            analysis.complete(self.tasks.result(SIGNIFICANCE) if mapped else None)
            if isinstance(analysis.observation, ShardedObservation):
                analysis.observation.release()
            if structure["kind"] != "detect":
                kept_map = (
                    f"\nThe MAP is kept in {self.tasks.checkpoints.folder}. To test another region without "
                    "computing it again, give that folder as output_dir, or as map.from."
                )
                self.require_a_test(kept_map if analysis.field.estimate else "")
            analysis.warn(*(target["warning"] for target in self.targets if "warning" in target))
            outcomes = self._outcomes(in_two_parts=set(measured) if self.solver else set())
            if analysis.fitted:
                outcomes = analysis.fitted.added_to(outcomes, self.targets)
            self.write(analysis.field, outcomes)

    def _measurements(self, shard: Shard) -> tuple[Measurements, State | None]:
        """Estimated coil maps differ between processors, so rank 0's are kept for all ranks and any rerun."""
        kept = self.tasks.checkpoints.measurements() if self.first else None
        found = restored(kept) if kept else problem.measurements_of(self.settings, shard)
        if found.modality == "mri" and shard.count == 1:
            kept = self.ranks.share("measurements", partial(stored, found))
            found = restored(kept)
        if self.settings["structure"].get("variant", "") is None:
            self.settings["structure"]["variant"] = found.modality
        return found, kept

    def _estimate(self) -> State | None:
        saved, analysis = self.tasks.checkpoints, self.analysis
        try:
            if saved.estimate:
                analysis.add(estimate=analysis.posterior.restore(saved.estimate))
                self.display.say("Reusing the saved MAP.")
        except InputError:
            if self.tasks.finished:
                raise
            analysis.warn("The data now read differently than for the saved MAP, so it was computed anew.")
        with self.solving("MAP", "map") as solving:
            if analysis.field.estimate is None:
                analysis.find_map(*solving)
            if (field := analysis.field).estimate is None:
                return None
            saved.save_estimate(state := field.estimate.state_dict())
        self.display.say(words.describe_map(field.facts()))
        write_image(saved.folder / "map", field.plane(field.estimate.image), field.geometry, field.facts())
        return state

    def _significance_map(self, keep: bool, idle: bool) -> None:
        """Local tests rest on the same solve, so a rank that must wait for its regions does it meanwhile."""
        if keep or idle:
            with self.solving("Significance map") as (monitor, _):
                significance = self.analysis.significance_map(monitor)
                if keep:
                    self.tasks.save(SIGNIFICANCE, significance)

    def _found_targets(self) -> list[Target]:
        significance = self.tasks.result(SIGNIFICANCE) if self.settings["local"] else None
        return self.analysis.found_targets(significance)

    def _local_tests(self, indices: list[int], pixels: int) -> None:
        """Without the paper's test, each gives its region's whole outcome."""
        analysis, kind = self.analysis, "local" if self.solver else "done"
        share = len(indices) // (self.chunks_a_rank * self.ranks.size if self.ranks.size > 1 else 1)
        size = max(1, min(self.chunk_regions, self.chunk_pixels // pixels, share))
        chunks = [indices[first : first + size] for first in range(0, len(indices), size)]
        waiting = [chunk for chunk in chunks if any(f"{kind}_{i}" not in self.tasks.finished for i in chunk)]
        for chunk in self.tasks.take("local", waiting):
            targets = [self.targets[index] for index in chunk]
            label = targets[0]["name"] + f" and {len(chunk) - 1} more" * (len(chunk) > 1)
            with self.solving(label) as (monitor, _):
                found = analysis.local_tests(targets, len(indices), monitor)
                for index, target, local in zip(chunk, targets, found, strict=True):
                    result = local if self.solver else analysis.test(index, target, local=local)
                    self.tasks.save(f"{kind}_{index}", result)

    def _other_tests(self, skipped: set[int]) -> None:
        """The paper's test; and an outcome for each region that neither test can take."""
        analysis = self.analysis
        if not self.first and self.solver and (state := self.ranks.receive("estimate")):
            analysis.add(estimate=analysis.posterior.restore(state))
        for index in self.unfinished(i for i in range(len(self.targets)) if i not in skipped):
            with self.solving(self.targets[index]["name"], f"solver_{index}") as solving:
                self.tasks.save(f"done_{index}", analysis.test(index, self.targets[index], *solving))

    def _outcomes(self, in_two_parts: set[int]) -> Iterator[Outcome]:
        for index in range(len(self.targets)):
            outcome = self.tasks.result(f"done_{index}")
            if index in in_two_parts:
                outcome = with_local(outcome, self.tasks.result(f"local_{index}"))
            yield outcome
