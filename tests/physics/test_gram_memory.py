"""The memory of one product with H on an accelerator. The meta device takes its branches, for nothing."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from buqo_torch.physics.gram import CoilGram


class Largest(TorchDispatchMode):
    cells = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if isinstance(result, torch.Tensor):
            self.cells = max(self.cells, result.numel())
        return result


@pytest.mark.parametrize("items", [1, 8, 134])
@pytest.mark.parametrize(("grid", "maps"), [(320, (32,)), (640, (15,)), (320, (2, 32))])
def test_coils_and_images_share_one_block(grid, maps, items):
    def blank(*shape):
        return torch.empty(shape, dtype=torch.complex128, device="meta")

    gram = CoilGram(blank(1, grid, grid).real, blank(*maps, 320, 320))
    with Largest() as mode:
        gram(blank(items, *maps[:-1], 320, 320))
    assert mode.cells <= gram.device_block
