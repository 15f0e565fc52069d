"""A run on a wide radio field: each candidate is imaged and tested in a small cut-out of its own."""

import math
from dataclasses import replace

from buqo_torch.app.analysis import Analysis
from buqo_torch.app.settings import reader_options
from buqo_torch.app.steps import Steps
from buqo_torch.app.targets import require_usable, target_of
from buqo_torch.core.errors import InputError
from buqo_torch.io.field import Field
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.outcomes import Outcome, untested
from buqo_torch.io.radio.field import read_candidates, read_field
from buqo_torch.solvers.loop import Monitor


class Cutouts(Steps):
    def run(self) -> None:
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
