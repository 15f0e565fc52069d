from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import ndimage

from buqo_torch.inference.local.result import Interval, LocalResult
from buqo_torch.inference.paper.result import Result
from buqo_torch.io.field import Field
from buqo_torch.io.measurements import Geometry
from buqo_torch.io.outcomes import outcome_of, stored_local, untested
from buqo_torch.io.run_folder import load_run
from buqo_torch.report.writing import write_run

VERDICTS = ("rejected", "not_rejected", "undecided")
OUTCOMES = ("detected", "not_detected", "undetermined")


class Maker:
    """Runs with made-up numbers, written as the command writes them."""

    def __init__(self, folder):
        self.folder = folder

    @staticmethod
    def geometry(ra=150.0, dec=2.0, centre=(20, 30)):
        cards = {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "CRVAL1": ra, "CRVAL2": dec, "RADESYS": "ICRS"}
        cards |= {"CRPIX1": centre[1] + 1, "CRPIX2": centre[0] + 1, "CDELT1": -1e-3, "CDELT2": 1e-3}
        return Geometry(cards | {"BUNIT": "JY/PIXEL"})

    @staticmethod
    def field(modality="radio", shape=(40, 60), geometry=None, paper=True, reconstruction=None, channels=()):
        random = np.random.default_rng(0)
        image = 1e-3 * random.random((*channels, *shape))
        image[..., 2:6, 3:8] = 1
        estimate = SimpleNamespace(image=torch.tensor(image), warnings=(), epsilon=5.0, noise_scale=1.0)
        vars(estimate).update(
            dict.fromkeys(("objective", "residual", "gap", "seconds", "regularization"), 1.0)
        )
        vars(estimate).update(converged=True, iterations=3, operator_calls=4)
        sigmas = torch.tensor(random.normal(size=(2, *shape)) + 40 * (image == 1).reshape(-1, *shape)[0])
        significance = SimpleNamespace(
            scales=(1.5, 3.0), threshold=5.2, significance=sigmas, image=estimate.image
        )
        significance.disagreement = None if reconstruction is None else -sigmas
        residual = 1e-3 * random.normal(size=shape)
        restored = SimpleNamespace(image=ndimage.gaussian_filter(image, 1) + residual, residual=residual)
        vars(restored).update(beam=(3.0, 2.0, 30.0), warnings=())
        restored.measure = lambda mask: {"peak": restored.image[mask].max(), "rms": 1e-3}
        return Field(
            *(geometry or Geometry(), modality, shape, 9, 1.0, (), ("the <b>noise</b> was scaled",)),
            *(estimate if paper else None, reconstruction, significance),
            restored if modality == "radio" else None,
        )

    @staticmethod
    def mask(index, shape=(40, 60)):
        mask = torch.zeros(shape, dtype=torch.bool)
        mask[2:6, 3:8] = True
        return mask.roll((7 * index % (shape[0] - 8), 11 * index % (shape[1] - 10)), (0, 1))

    @staticmethod
    def result(index, mask, image):
        credible = image * (
            1 + 0.01 * torch.randn(image.shape, generator=torch.Generator().manual_seed(index))
        )
        return Result(
            verdict=VERDICTS[index % 3],
            certified=index != 1,
            **{"rho": 0.5, "rho_lower": 0.4, "rho_upper": 0.5, "alpha": 0.01, "threshold": 0.03},
            mask=mask,
            closest_credible=credible,
            closest_without=credible * ~mask,
            counter_example=credible if index % 3 == 1 else None,
            history=() if index == 2 else ((1, -3.0, np.inf), (9, 0.1, 2.0), (20, 0.4, 0.5)),
            **{"iterations": 20, "operator_calls": 20, "seconds": 1.0, "stop_reason": "done"},
        )

    @staticmethod
    def local(index, field, outcome=None):
        outcome = outcome or OUTCOMES[index % 3]
        measured = {
            "detected": Interval(0.58 + index, 0.015625, 0.00390625, 0.47 + index, 0.69 + index),
            "not_detected": Interval(0.001, 0.002, 0.0, -0.009, 0.0111),
            "undetermined": Interval(),
        }[outcome]
        compared = field.reconstruction is not None
        weights = torch.arange(1.0, 1 + 30 * 45).reshape(30, 45) * (1j if field.modality == "mri" else 1)
        local = LocalResult(
            *(outcome, measured.estimate / measured.noise, 5.2, measured, measured),
            *("compact", (3, 5), 2.0, 2.0, False),
            *(1.0, "contradicted" if compared else None, 0.2 if compared else None, "Too fine. Blur it."),
            *(("It is positive.",), 100, (1, 31, 2, 47), weights, 2 * weights),
        )
        return stored_local(local, field)

    def outcome(self, index, name, field, local=True, cutout=False):
        mask = self.mask(index, field.shape)
        result = field.estimate and self.result(index, mask, field.estimate.image)
        return outcome_of(
            index, name, field, mask, result, self.local(index, field) if local else None, cutout
        )

    def write(self, field, outcomes):
        config = {group: {"name": "default"} for group in ("prior", "likelihood", "solver")}
        config |= {"data": {"kind": "file", "path": "<b>.npz"}, "structure": {"kind": "region"}}
        write_run(self.folder, config | {"alpha": 0.01, "threshold": 0.03}, {}, field, outcomes)
        return load_run(self.folder)

    def __call__(self, names, local=True, **options):
        field = self.field(**options)
        outcomes = [self.outcome(index, name, field, local) for index, name in enumerate(names)]
        return self.write(field, [*outcomes, untested("<i>far", "off the image")])


@pytest.fixture
def make_run(tmp_path):
    return Maker(tmp_path)
