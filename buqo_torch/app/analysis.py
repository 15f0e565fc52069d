"""One field's posterior, and the library's calls on it that the settings ask for."""

from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import torch

from buqo_torch.app import components, problem
from buqo_torch.app.settings import Settings
from buqo_torch.app.targets import Target, found_targets, mask_of, structure_maker, targets_of
from buqo_torch.calibration.restoration import restore
from buqo_torch.core.checks import check_width
from buqo_torch.core.errors import InputError, ModelMismatchError
from buqo_torch.core.tensors import as_tensor
from buqo_torch.inference.audit import units_warnings
from buqo_torch.io.checkpoint import State
from buqo_torch.io.field import Field
from buqo_torch.io.measurements import Measurements
from buqo_torch.io.outcomes import Outcome, outcome_of, stored_local, untested
from buqo_torch.io.sky import has_sky
from buqo_torch.physics.observation import Observation
from buqo_torch.solvers.loop import Monitor

NO_MAP = "the model does not explain the data, so there is no MAP"


class Analysis:
    """``field`` gathers what is known of the image, for the run folder."""

    def __init__(
        self,
        settings: Settings,
        measurements: Measurements,
        device: torch.device,
        observe: Callable = Observation,
    ) -> None:
        check_width(settings["local_test"]["resolution"], measurements.shape, "local_test.resolution")
        image, self._compared, measurements = problem.reconstruction_of(settings, measurements)
        model, self.fitted = problem.model_of(settings, measurements), None
        self.posterior = measurements.posterior_through(observe, device, **model)
        if components.is_wanted(settings, measurements):
            self.fitted = components.Fitted(settings, self.posterior, measurements.geometry)
            if settings["prior"].get("support") == "fitted":
                model["prior"] = problem.prior_of(settings, self.fitted.support())
                warnings = (*measurements.warnings, components.RESTS_ON_FIT)
                measurements = replace(measurements, warnings=warnings)
                self.posterior = measurements.posterior_through(observe, device, **model)
        self.settings, self.observation = settings, self.posterior._observation
        if settings["local_test"]["fixed"]:  # Nothing was searched, for the map either.
            self.posterior._searches = 1.0
        self._primary_beam = measurements.primary_beam
        read, count = measurements, self.observation.measurements
        self.field = Field(read.geometry, read.modality, read.shape, count, read.noise_scale, read.notes)
        self.warn(*read.warnings)
        self.add(reconstruction=None if image is None else as_tensor(image, "reconstruction", device))

    def add(self, **findings: Any) -> None:
        self.field = replace(self.field, **findings)

    def warn(self, *warnings: str) -> None:
        self.add(warnings=(*self.field.warnings, *warnings))

    def run(self, targets: list[Target], monitor: Monitor, first: int) -> list[Outcome]:
        """Every step at once, for a cut-out or a slice. Its tests are numbered from ``first``."""
        is_local = self.settings["local"]
        if self.settings["solver"]["name"] != "none":
            self.find_map(monitor)
        significance = self.significance_map(monitor) if is_local else None
        targets = targets + self.found_targets(significance)
        local = iter(self.local_tests(targets, len(targets), monitor) if is_local and targets else ())
        self.complete(significance)
        return [
            self.test(i, target, monitor, local=next(local, None)) for i, target in enumerate(targets, first)
        ]

    def find_map(self, monitor: Monitor, resume: State | None = None) -> None:
        settings = self.settings
        options = {key: settings["map"][key] for key in ("tolerance", "max_iterations", "solver")}
        try:
            self.add(estimate=self.posterior.map(**options, monitor=monitor, resume=resume))
        except ModelMismatchError as error:
            # The local test measures the noise itself, and says so if the model fails it too.
            if not settings["local"] or settings["epsilon"] or settings["structure"]["kind"] == "none":
                raise
            self.warn(f"{error} So only the local test ran, with the noise widened to what the data show.")

    def significance_map(self, monitor: Monitor) -> State:
        """The significance map and what ``structure=detect`` takes from it, as plain data."""
        structure = self.settings["structure"]
        found = self.posterior.significance_map(self.settings["alpha"], image=self._compared, monitor=monitor)
        state = {
            "scales": [float(scale) for scale in found.scales],
            "threshold": float(found.threshold),
            "image": found.image,
            "significance": found.significance,
            "disagreement": found.disagreement,
            "warnings": units_warnings(found),
        }
        if structure["kind"] == "detect":
            most, dark = structure["max_sources"], structure["variant"] == "mri"
            # A sparse array's linear estimate is mostly sidelobes, which the fit takes out.
            is_sparse = self.fitted and not found._is_measured and self.fitted.found
            state["candidates"] = targets_of([] if is_sparse else found.candidates(most, dark))
            state["disagreements"] = targets_of(found.disagreements(most))
        return state

    def found_targets(self, significance: State | None) -> list[Target]:
        image = None if self.field.tested is None else torch.tensor(self.field.tested)
        found = found_targets(self.settings["structure"], image, significance, self.observation.grid)
        is_search = self.settings["structure"]["kind"] == "detect"
        return self.fitted.with_sources(found) if self.fitted and is_search else found

    def complete(self, significance: State | None) -> None:
        """Add the significance map, and a radio sky's components and restored image."""
        self.add(significance=significance and SimpleNamespace(**significance))
        self.warn(*(significance["warnings"] if significance else ()))
        field = self.field
        if self.fitted:
            self.add(fitted=self.fitted.facts())
            self.warn(*self.fitted.found.warnings)
        if self.fitted and not (field.estimate or significance):
            self.add(restored=self.fitted.restored(self._primary_beam))
        elif field.modality == "radio" and has_sky(field.geometry):
            model = field.estimate and field.estimate.image
            self.add(restored=restore(self.observation, model, self._primary_beam))

    def local_tests(self, targets: list[Target], regions: int, monitor: Monitor) -> list[State]:
        structure = self.settings["structure"]
        # A given region's variant is radio by default, which must not hide a dark lesion from this test.
        follows_data = self.field.modality == "mri" and structure["kind"] != "detect"
        results = self.posterior.local_tests(
            [mask_of(target, self.observation.shape) for target in targets],
            self.settings["alpha"],
            variant="mri" if follows_data else structure.get("variant", "radio"),
            image=self._compared,
            regions=regions,
            monitor=monitor,
            **self.settings["local_test"],
        )
        return [stored_local(result, self.field) for result in results]

    def test(
        self,
        index: int,
        target: Target,
        monitor: Monitor | None = None,
        resume: State | None = None,
        local: State | None = None,
    ) -> Outcome:
        """A region's outcome, with the paper's test if there is a MAP."""
        settings, estimate, image = self.settings, self.field.estimate, self.field.reconstruction
        if target["problem"]:
            return untested(target["name"], target["problem"])
        result, reason = None, None if estimate or settings["solver"]["name"] == "none" else NO_MAP
        image = image.abs() if image is not None and image.is_complex() else image
        try:
            result = estimate and estimate.test(
                structure_maker(settings["structure"])(target, estimate.image if image is None else image),
                **{key: settings[key] for key in ("alpha", "threshold", "flux")},
                solver=problem.solver_of(settings),
                image=image,
                monitor=monitor,
                resume=resume,
            )
        except InputError as error:
            reason = str(error)
        if reason and not (settings["local"] and target["patch"] is not None):
            return untested(target["name"], reason)
        cutout = settings["structure"]["kind"] == "candidates"
        mask = result.mask if result else mask_of(target, self.observation.shape)
        return outcome_of(index, target["name"], self.field, mask, result, local, cutout, reason)
