import cvxpy as cp
import numpy as np
import pytest
import torch
from oracle import BLANK, PIXELS, SHAPE, SOURCE, Case, solve
from torch import nn
from torch.nn.functional import avg_pool2d

import buqo_torch as buqo
from buqo_torch.sets.inpainting import layered_inpainting
from buqo_torch.solvers import StructureSet


class Filler(nn.Module):
    """A mean of the known pixels in 7×7, taken through a square root. It has a float32 weight."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Conv2d(1, 1, 1)
        nn.init.constant_(self.gain.weight, 0.9), nn.init.constant_(self.gain.bias, 0.01)

    def forward(self, x, mask):
        known = 1 - mask
        return (
            self.gain(avg_pool2d((x + 0.1).sqrt() * known, 7, 1, 3) / avg_pool2d(known, 7, 1, 3)) ** 2 - 0.06
        )


def test_the_bracket_holds_the_distance_to_the_networks_tangent_set():
    case, inside = Case(), np.flatnonzero(SOURCE)
    image, hole = case.estimate.image, torch.from_numpy(SOURCE)
    with torch.inference_mode():
        result = case.estimate.test(buqo.Localized(SOURCE, inpainting=Filler()))

    def fill(x):
        with torch.no_grad():
            return Filler().double()((x * ~hole)[None, None], hole[None, None].double())[0, 0][hole].numpy()

    moves = 1e-6 * torch.eye(PIXELS, dtype=torch.float64).view(-1, *SHAPE)
    jacobian = np.stack([(fill(image + move) - fill(image - move)) / 2e-6 for move in moves], 1)
    x, s, centre = cp.Variable(PIXELS), cp.Variable(PIXELS), image.numpy().ravel()
    excess = centre[inside] - fill(image)
    slab = cp.abs(s[inside] - fill(image) - jacobian @ (s - centre)) <= excess.std()
    without = [s >= 0, slab, cp.norm(s[inside]) <= np.linalg.norm(fill(image))]
    rho = solve(cp.norm(x - s), case.credible(x) + without) / np.linalg.norm(excess)
    assert result.verdict == "rejected" and result.rho_lower - 1e-6 <= rho <= result.rho_upper + 1e-6
    assert result.summary().endswith("the inpainting network was linearised at the MAP")


def test_a_network_that_fills_wrongly_confirms_no_flat_region():
    estimate, blind = Case(floor=0.5).estimate, nn.Conv2d(1, 1, 1, bias=False)
    result = estimate.test(buqo.Localized(BLANK, inpainting=blind))
    assert result.verdict == "undecided" and result.rho_upper > 0.5 and "network" in result.stop_reason


def test_each_form_of_an_inpainting_is_told_apart():
    class Maker(nn.Module):
        def forward(self, mask):
            return layered_inpainting(mask)

    def linearised(inpainting, image=Case().estimate.image):  # noqa: B008
        return StructureSet(buqo.Localized(SOURCE, inpainting=inpainting), image, buqo.WaveletL1()).linearised

    assert not any(map(linearised, [None, layered_inpainting, Maker()]))
    assert all(map(linearised, [Filler(), lambda mask: Filler(), lambda x: avg_pool2d(x, 7, 1, 3)]))
    assert linearised(nn.Conv2d(2, 2, 7, padding=3), torch.ones(2, *SHAPE, dtype=torch.float64))


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (nn.Conv2d(3, 3, 1), "fails as a network"),
        (nn.Conv2d(1, 1, 3), "fails as a network"),
        (lambda x: (x + 1).detach(), "autograd"),
        (lambda x: x + torch.nan, "NaN"),
    ],
)
def test_a_wrong_network_is_refused(network, message):
    with pytest.raises(buqo.InputError, match=message):
        Case().estimate.test(buqo.Localized(SOURCE, inpainting=network))
