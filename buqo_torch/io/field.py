"""One imaged field, as a run folder records it: the whole image of a run, or one candidate's cut-out."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from buqo_torch.core.text import once_each
from buqo_torch.inference.audit import scale_warnings
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import strict
from buqo_torch.io.run_images import plane

_MAP_KEYS = ("objective", "residual", "converged", "gap", "iterations", "operator_calls", "seconds")


@dataclass(frozen=True)
class Field:
    geometry: Geometry
    modality: str
    shape: tuple[int, ...] | None
    count: int
    """The measurements in use."""
    noise_scale: float = 1.0
    """What the reader had already added to σ."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    estimate: Any = None
    reconstruction: Tensor | None = None
    significance: Any = None
    restored: Any = None
    fitted: dict[str, Any] | None = None
    """What a fit of components adds to the facts."""
    backdrop: np.ndarray | None = None
    """Where candidates each have their own cut-out, an image on which to mark them."""

    @property
    def is_volume(self) -> bool:
        return len(self.shape or ()) == 3

    def plane(self, image: Tensor) -> np.ndarray:
        return plane(image.numpy(force=True), 2 + self.is_volume)

    @cached_property
    def tested(self) -> np.ndarray | None:
        """The image that the structures come from."""
        if self.reconstruction is not None:
            return self.plane(self.reconstruction)
        return self.estimate and self.plane(self.estimate.image)

    def unit(self, per: str = "") -> str | None:
        """That of a sum of pixels, or of such a sum ``per`` beam."""
        stated = re.sub("(?i)^jy", "Jy", str(self.geometry.fits_header.get("BUNIT", "")))
        if not stated:
            return None
        summed, found = re.subn(r"(?i)\s*/\s*pix(el)?s?$", "", stated)
        return (summed if found else f"{stated.replace('BEAM', 'beam')} × pixel") + (per and f"/{per}")

    def arrays(self) -> dict[str, np.ndarray]:
        """Its images, by their names in a run folder."""
        found = {"overview": self.backdrop}
        if self.estimate is not None:
            found["map"] = self.plane(self.estimate.image)
        elif self.significance is not None:
            found["linear_estimate"] = self.plane(self.significance.image)
        if self.reconstruction is not None:
            found["reconstruction"] = self.reconstruction.numpy(force=True)
        if self.significance is not None:
            found["significance"] = self.significance.significance.float().numpy(force=True)
            if self.significance.disagreement is not None:
                found["disagreement"] = self.significance.disagreement.float().numpy(force=True)
        if self.restored is not None:
            found["restored"] = np.asarray(self.restored.image, np.float32)
            found["residual"] = np.asarray(self.restored.residual, np.float32)
        return {key: array for key, array in found.items() if array is not None}

    def facts(self) -> dict[str, Any]:
        """Its fields in ``result.json``. The residual and ε are in units of the stated σ."""
        header, estimate, scale = self.geometry.fits_header, self.estimate, self.noise_scale
        warnings = [*self.warnings, *(estimate.warnings if estimate else ())]
        if estimate and self.reconstruction is not None and estimate.image.any():
            warnings += scale_warnings(self.reconstruction.abs(), estimate.image.abs())
        return {
            "modality": self.modality,
            "shape": self.shape,
            "unit": header.get("BUNIT"),
            "flux_unit": self.unit(),
            "on_sky": _north_up_east_left(header),
            "measurements": self.count,
            "epsilon": estimate and scale * estimate.epsilon,
            "noise_scale": scale * (estimate.noise_scale if estimate else 1),
            "regularization": estimate and estimate.regularization,
            "map": estimate
            and {key: getattr(estimate, key) for key in _MAP_KEYS} | {"residual": scale * estimate.residual},
            "significance_map": self.significance
            and {key: getattr(self.significance, key) for key in ("scales", "threshold")},
            "beam": self.restored and self._beam(),
            **(self.fitted or {"components": []}),
            "notes": list(self.notes),
            "warnings": [*warnings, *(self.restored.warnings if self.restored else ())],
        }

    def stored(self) -> dict[str, Any]:
        """As plain data, where it is only a part of a run."""
        arrays = {key: torch.from_numpy(array.copy()) for key, array in self.arrays().items()}
        return {"facts": strict(self.facts()), "arrays": arrays}

    def _beam(self) -> dict[str, Any]:
        major, minor, angle = map(float, self.restored.beam)
        header = self.geometry.fits_header
        cell = abs(header.get("CDELT2", math.nan))
        if "CD2_2" in header:
            cell = math.hypot(header["CD2_2"], header.get("CD1_2", 0))
        return {
            "major_pixels": major,
            "minor_pixels": minor,
            "major_deg": major * cell,
            "minor_deg": minor * cell,
            "angle_deg": angle,
            "unit": self.unit("beam"),
        }


@dataclass(frozen=True)
class Stack(Field):
    """A volume whose slices were solved one by one. Each is ``stored``, or has only a ``problem``."""

    slices: tuple[dict[str, Any], ...] = ()

    @classmethod
    def of_slices(cls, extent: Any, slices: list[dict[str, Any]]) -> "Stack":
        facts = {f"slice {plane}": each["facts"] for plane, each in enumerate(slices) if "facts" in each}
        failed = [
            (f"slice {n}", f"Nothing was tested. {each['problem']}")
            for n, each in enumerate(slices)
            if "problem" in each
        ]
        notes = [(place, text) for place, each in facts.items() for text in each["notes"]]
        warnings = [(place, text) for place, each in facts.items() for text in each["warnings"]]
        count = sum(each["measurements"] for each in facts.values())
        scale = max(each["noise_scale"] for each in facts.values())
        said = tuple(once_each(notes)), (*extent.warnings, *once_each(failed + warnings))
        return cls(extent.geometry, "mri", extent.shape, count, scale, *said, slices=tuple(slices))

    def arrays(self) -> dict[str, np.ndarray]:
        """A slice that lacks an image is zero in it. A map has the scales that all its slices have."""
        found: dict[str, np.ndarray] = {}
        parts = [each.get("arrays", {}) for each in self.slices]
        for key in set().union(*parts):
            images = {number: part[key] for number, part in enumerate(parts) if key in part}
            is_map = key in ("significance", "disagreement")
            scales = [min(map(len, images.values()))] if is_map else []
            found[key] = np.zeros((*scales, *(self.shape or ())), np.float32)
            for number, image in images.items():
                found[key][..., number, :, :] = image[: scales[0]] if is_map else plane(image.numpy())
        return found

    def facts(self) -> dict[str, Any]:
        """Each slice's own are under ``slices``. The map's scales and threshold are their medians."""
        slices = [each.get("facts", each) for each in self.slices]
        maps = [each["significance_map"] for each in slices if each.get("significance_map")]
        scales = zip(*(each["scales"] for each in maps), strict=False)
        usual = maps and {
            "scales": [float(np.median(sizes)) for sizes in scales],
            "threshold": float(np.median([each["threshold"] for each in maps])),
        }
        return super().facts() | {"significance_map": usual or None, "slices": slices}


def _north_up_east_left(header: dict[str, Any]) -> bool:
    turned = any(header.get(key) for key in ("CROTA2", "PC1_2", "PC2_1", "CD1_2", "CD2_1"))
    steps = [
        header.get(f"CD{i}_{i}", header.get(f"CDELT{i}", 1) * header.get(f"PC{i}_{i}", 1)) for i in (1, 2)
    ]
    return str(header.get("CTYPE1", "")).startswith("RA") and not turned and steps[0] < 0 < steps[1]
