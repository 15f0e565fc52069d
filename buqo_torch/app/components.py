"""The fit of components in a run: when it is made, which regions it adds, and what it says of each."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch

from buqo_torch.app.settings import Settings
from buqo_torch.app.targets import Target, mask_of, targets_of
from buqo_torch.calibration.restoration import Restored, ellipse, fitted_beam
from buqo_torch.core.errors import InputError
from buqo_torch.inference.components.components import Component, Components
from buqo_torch.inference.components.selection import Rules
from buqo_torch.inference.posterior import Posterior
from buqo_torch.io.measurements import Geometry, Measurements
from buqo_torch.io.outcomes import Outcome
from buqo_torch.io.run_folder import strict
from buqo_torch.io.sky import Sky, has_sky

RESTS_ON_FIT = (
    "Every proved answer assumes that the sky is empty outside the fitted sources, which were chosen from "
    "the same data."
)


def is_needed(settings: Settings) -> bool:
    """Whether the run can do nothing without the fit."""
    is_alone = settings["solver"]["name"] == "none" and not settings["local"]
    return bool(is_alone or settings["components"]["fit"] or settings["prior"].get("support") == "fitted")


def is_wanted(settings: Settings, measurements: Measurements) -> bool:
    kind = settings["structure"]["kind"]
    if is_needed(settings) and (measurements.modality != "radio" or kind == "candidates"):
        raise InputError("Components are fitted to radio data only, and not in cut-outs. Run another test.")
    is_usual = kind == "detect" or (kind == "region" and settings["data"]["kind"] == "file")
    is_usual &= measurements.modality == "radio" and not settings["fabric"]["shard"]
    return is_needed(settings) or (is_usual and settings["components"]["fit"] is None)


class Fitted:
    """Beside other tests, a sky of more extended components times bins than ``patience`` is not fitted."""

    patience = 1.5e5

    def __init__(self, settings: Settings, posterior: Posterior, geometry: Geometry) -> None:
        self._settings, self._posterior, self._geometry = settings, posterior, geometry
        self._shape, self._is_search = posterior._observation.shape, settings["structure"]["kind"] == "detect"

    @cached_property
    def found(self) -> Components:
        own, patience = self._settings["components"], np.inf if is_needed(self._settings) else self.patience
        rules = Rules(self._settings["alpha"], own["max_components"], own["flux_scale_error"], patience)
        return self._posterior._components(rules)

    def support(self) -> np.ndarray:
        if not self.found:
            raise InputError("prior.support=fitted needs a fitted source, and there is none. Drop it.")
        return torch.stack(self.found.masks(reach=4)).any(0).numpy(force=True)

    def with_sources(self, targets: list[Target]) -> list[Target]:
        """A search's regions, with one for each fitted source that they miss. Those of no source go first."""
        held = [self.found.within(mask_of(target, self._shape), one_source=True) for target in targets]
        missed = [
            mask
            for index, mask in enumerate(self.found.masks())
            if all(not each or each.source != index for each in held)
        ]
        listed = [*zip(targets, held, strict=True), *((target, True) for target in targets_of(missed))]
        places = sorted(range(len(listed)), key=lambda index: not listed[index][1])
        kept = sorted(places[: self._settings["structure"]["max_sources"]])
        return [listed[index][0] | {"name": f"source_{number}"} for number, index in enumerate(kept, 1)]

    def facts(self) -> dict[str, Any]:
        """Its fields in ``result.json``."""
        found = self.found
        return {
            "components": [self._entry(each) for each in found],
            "sources": [self._entry(each) for each in found.sources],
            "fit": {key: getattr(found, key) for key in ("threshold", "noise", "noise_scale", "gain_errors")},
        }

    def added_to(self, outcomes: Iterable[Outcome], targets: list[Target]) -> Iterator[Outcome]:
        """Each region gets its components' sum; or, without any, the flux of a point at its centre."""
        masks = {i: mask_of(each, self._shape) for i, each in enumerate(targets) if each["patch"] is not None}
        held = {index: self.found.within(mask, self._is_search) for index, mask in masks.items()}
        entries = {index: self._entry(each) for index, each in held.items() if each}
        centres = {i: masks[i].nonzero().double().mean(0).tolist() for i in masks if i not in entries}
        for index, flux in zip(
            centres, self.found.flux_at(np.reshape([*centres.values()], (-1, 2))), strict=True
        ):
            entries |= {index: flux._asdict()} if np.isfinite(flux.flux) else {}
        for index, outcome in enumerate(outcomes):
            yield outcome | {"test": outcome["test"] | {"fitted": strict(entries.get(index))}}

    def restored(self, primary_beam: np.ndarray | None) -> Restored:
        """The components under the beam, with what they and the gains leave of the data."""
        fit, search = self.found._selection.fit, self.found._selection.search
        response = 1 if primary_beam is None else primary_beam
        weights = fit.samples.weights / fit.samples.weights.sum()
        beam = fitted_beam(search.physics.A_adjoint(weights + 0j).numpy(force=True))
        residual = (search.backprojection(fit) / fit.samples.weights.sum()).numpy(force=True) / response
        image = self.found._blurred(torch.from_numpy(beam).to(weights)).numpy(force=True) / response
        return Restored(image + residual, residual, ellipse(beam))

    @cached_property
    def _sky(self) -> Sky | None:
        return Sky(self._geometry) if has_sky(self._geometry) else None

    def _entry(self, component: Component) -> dict[str, Any]:
        entry, sky = component.as_dict(), self._sky
        if sky is None:
            return entry
        ((entry["ra_deg"], entry["dec_deg"]),) = sky.to_sky(
            np.array([[component.column, component.row]]), "icrs"
        )
        lengths = {"ra_error": "column_error", "dec_error": "row_error"}
        lengths |= {key: key for key in ("major", "minor", "major_error", "minor_error", "size_limit")}
        return entry | {
            f"{name}_deg": entry[key] and entry[key] * sky.pixel_degrees for name, key in lengths.items()
        }
