"""One field's posterior, and the library's calls on it that the settings ask for."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from buqo_torch.app import problem
from buqo_torch.app.operands import annotate
from buqo_torch.app.settings import Settings
from buqo_torch.app.targets import Target, structure_maker
from buqo_torch.core.errors import InputError
from buqo_torch.io.field import Field
from buqo_torch.io.measurements import Measurements
from buqo_torch.io.outcomes import Outcome, outcome_of, untested
from buqo_torch.physics.observation import Observation


class Analysis:
    """``field`` gathers what is known of the image, for the run folder."""

    def __init__(
        self,
        settings: Settings,
        measurements: Measurements,
        observation: Observation,
        reconstruction: Tensor | None = None,
    ) -> None:
        annotate(observation, measurements)
        self.settings = settings
        self.posterior = problem.posterior_of(settings, observation, problem.prior_of(settings))
        self.field = Field.of(measurements, observation.measurements, reconstruction=reconstruction)

    def add(self, **findings: Any) -> None:
        self.field = replace(self.field, **findings)

    def find_map(self, monitor: Any, resume: Any = None) -> None:
        options = {key: self.settings["map"][key] for key in ("tolerance", "max_iterations", "solver")}
        self.add(estimate=self.posterior.map(**options, monitor=monitor, resume=resume))

    @property
    def image(self) -> Tensor:
        """The one that the structures are taken from."""
        return self.field.estimate.image if self.field.reconstruction is None else self.field.reconstruction

    def test(self, index: int, target: Target, monitor: Any, resume: Any = None) -> Outcome:
        settings = self.settings
        if target["problem"]:
            return untested(target["name"], target["problem"])
        try:
            result = self.field.estimate.test(
                structure_maker(settings["structure"])(target, self.image),
                **{key: settings[key] for key in ("alpha", "threshold", "flux")},
                solver=problem.solver_of(settings),
                image=self.field.reconstruction,
                monitor=monitor,
                resume=resume,
            )
        except InputError as error:
            return untested(target["name"], str(error))
        return outcome_of(index, target["name"], self.field, result.mask, result)
