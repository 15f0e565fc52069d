"""Declared Gram forms, and physics among the rest of torch: forked workers, DDP and reduced precision."""

import numpy as np
import pytest
import torch
from physics.cases import error, make
from physics.test_complex_batches import check_sums
from physics.test_foreign import COMPLEX, Batched, Y

from buqo_torch.core.errors import InputError
from buqo_torch.physics.mri import MultiCoilMRI
from buqo_torch.physics.observation import Observation
from buqo_torch.physics.radio import RadioInterferometry


class Declaring(Batched):
    gain = 1.0

    def gram_form(self, weights):
        normal = self.matrix.mH @ (weights.reshape(-1, 1) * self.matrix) * self.gain
        return lambda x: (x.flatten(1) @ normal.T).view(x.shape)


def test_a_declared_form_replaces_the_operator(monkeypatch):
    sigma = np.linspace(1, 2, 20)
    seen = Observation(Declaring(COMPLEX), Y, sigma)
    check_sums(seen, COMPLEX / sigma[:, None], Y / sigma, False)
    check_sums(seen.complexified(), COMPLEX / sigma[:, None], Y / sigma, True)
    monkeypatch.setattr(Batched, "A", None)
    assert seen.gram(torch.float64, 2.0)(torch.ones(5, 6, dtype=torch.float64)).any()


def test_a_wrong_form_is_refused_and_can_be_switched_off():
    physics = Declaring(COMPLEX)
    physics.gain = 1 + 1e-6
    with pytest.raises(InputError, match="gram_form"):
        Observation(physics, Y, 1)
    physics.gram_form = None
    check_sums(Observation(physics, Y, 1), COMPLEX, Y, False)


def test_only_a_subclass_that_keeps_the_operator_keeps_the_kernel():
    class Named(RadioInterferometry):
        name = "array"

    class Doubled(MultiCoilMRI):
        def _measure(self, images):
            return 2 * super()._measure(images)

        def _backproject(self, values, complex_images=False):
            return 2 * super()._backproject(values, complex_images)

    class Redeclared(Doubled):
        def gram_form(self, weights):
            return super().gram_form(4 * weights).scaled(weights.dtype)

    case = make("radio")
    assert Observation(Named(case.physics.k, (9, 12)), case.y, 1).kernel_gram() is not None
    case = make("trajectory")
    for kind in (Doubled, Redeclared):
        seen = Observation(kind(case.physics.coil_maps, k=case.physics.k), case.y, 1)
        check_sums(seen, 2 * case.matrix, case.y, False)


def test_a_float32_operator_is_linear_under_reduced_precision():
    filters = torch.randn(1, 1, 3, 3, generator=torch.Generator().manual_seed(0))

    class Convolution:
        def A(self, x):
            assert not torch.backends.cudnn.allow_tf32  # a CPU has no TF32 to show the harm
            return torch.nn.functional.conv2d(x, filters)

        def A_adjoint(self, y):
            return torch.nn.functional.conv_transpose2d(y, filters)

    before = torch.backends.cudnn.allow_tf32
    with torch.autocast("cpu", torch.bfloat16):
        seen = Observation(Convolution(), torch.ones(1, 1, 6, 6), 1)
        result = seen.evaluate(None).backprojection
    assert error(result, -Convolution().A_adjoint(torch.ones(1, 1, 6, 6))) < 1e-6
    assert torch.backends.cudnn.allow_tf32 == before


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_worker_can_use_what_its_parent_has_used():
    case = make("radio")
    x = torch.tensor(case.image).float()

    def both(_=None):
        return case.physics.A_adjoint(case.physics.A(x))

    expected = both()
    options = {"num_workers": 1, "timeout": 60, "multiprocessing_context": "fork", "collate_fn": both}
    assert error(next(iter(torch.utils.data.DataLoader([0], **options))), expected) < 1e-4


@pytest.mark.parametrize(
    ("kind", "names"),
    [("mask", ["coil_maps", "_sampler.k", "_sampler.cells"]), ("weighted", ["weights", "_sampler.k"])],
)
def test_ddp_has_nothing_to_broadcast_and_the_state_keeps_its_names(kind, names):
    physics = make(kind).physics
    model = torch.nn.ModuleDict({"physics": physics, "layer": torch.nn.Linear(1, 1)})
    assert [name for name, _ in physics.named_buffers()] == list(physics.state_dict()) == names
    torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
    try:
        assert not torch.nn.parallel.DistributedDataParallel(model).modules_buffers
    finally:
        torch.distributed.destroy_process_group()
    state = {
        name: 2 * value if name.endswith(names[0]) else value for name, value in model.state_dict().items()
    }
    before = physics.A(np.ones((9, 12)))
    model.load_state_dict(state)
    assert error(physics.A(np.ones((9, 12))), 2 * before) < 1e-14
    assert model.to("meta")["physics"].device.type == "meta"
