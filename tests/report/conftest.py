import numpy as np
import pytest

from buqo_torch.io.measurements import Geometry
from buqo_torch.io.run_folder import Run
from buqo_torch.io.run_images import cut, surroundings, write_images

VERDICTS = ("rejected", "not_rejected", "undecided")


@pytest.fixture
def make_run(tmp_path):
    """A run folder with made-up numbers, and a test for each name. Only the first keeps whole images."""

    def make(names, modality="radio", shape=(40, 60)):
        random = np.random.default_rng(0)
        image = 1e-3 * random.random(shape)
        image[2:6, 3:8] = 1
        tests = []
        for index, name in enumerate(names):
            mask = np.zeros(shape, bool)
            mask[2:6, 3:8] = True
            mask = np.roll(mask, (7 * index % (shape[0] - 8), 11 * index % (shape[1] - 10)), (0, 1))
            window = surroundings(mask) if index else (0, shape[0], 0, shape[1])
            test = dict.fromkeys(("ra_deg", "dec_deg", "flux_interval"))
            test |= dict.fromkeys(("pixels", "peak", "flux", "iterations", "operator_calls", "seconds"), 20)
            test |= {"name": name, "id": f"test_{index + 1:03d}", "verdict": VERDICTS[index % 3]}
            test |= {
                "certified": index != 1,
                "rho": 0.5,
                "rho_lower": 0.4,
                "rho_upper": 0.5,
                "window": window,
            }
            test |= {"row": 4.0, "column": 5.0, "summary": "a verdict", "stop_reason": "done"}
            test["history"] = [] if index == 2 else [[1, -3.0, None], [9, 0.1, 2.0], [20, 0.4, 0.5]]
            arrays = {"mask": mask, "closest_credible": image, "closest_without": image * ~mask}
            tests.append((test, {key: cut(array, window) for key, array in arrays.items()}))
        write_images(tmp_path, {"map": image}, tests, Geometry(), modality)
        settings = {group: {"name": "default"} for group in ("prior", "likelihood", "solver")}
        settings |= {"data": {"kind": "file", "path": "<b>.npz"}, "reconstruction": None, "flux": True}
        result = dict.fromkeys(("unit", "on_sky", "regularization"))
        result |= {"alpha": 0.01, "threshold": 0.03, "modality": modality, "shape": shape, "version": "1"}
        result |= {"measurements": 9, "epsilon": 5.0, "noise_scale": 1.0, "settings": settings, "notes": []}
        result |= {"map": {"objective": 1.0, "residual": 5.0, "converged": True, "iterations": 3}}
        result |= {"warnings": ["the <b>noise</b> was scaled"], "tests": [test for test, _ in tests]}
        return Run(tmp_path, {**result, "untested": [{"name": "<i>far", "reason": "off the image"}]})

    return make
