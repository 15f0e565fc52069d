"""Two stand-ins for a GPU: one with values, for whole computations, and one without, for single steps."""

import contextlib
import copy

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

CPU, GPU = torch.device("cpu"), torch.device("cuda:0")


def tagged(tensor):
    return getattr(tensor, "pretends", False)


def tensors(*values):
    return [each for each in tree_leaves(values) if isinstance(each, Tensor)]


class PretendGPU(TorchFunctionMode):
    """Tensors sent to cuda:0 stay on the CPU, with a tag. They report cuda:0 and keep CUDA's rules.

    They mix with no CPU tensor but a scalar or an index, reach NumPy only by force, and take no generator.
    """

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = dict(options or {}), getattr(function, "__name__", "")
        first = arguments[0] if arguments else None
        if name == "__get__" and tagged(first):
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            if (attribute := getattr(function.__self__, "__name__", None)) in answers:
                return answers[attribute]
        if name in ("_parse_to", "_has_compatible_shallow_copy_type", "device"):
            return function(*arguments, **options)
        if name in ("numpy", "__array__") and tagged(first) and not options.get("force"):
            raise TypeError("can't convert a cuda:0 device type tensor to numpy")
        if name == "cpu":
            function, name, arguments = Tensor.to, "to", (first, CPU)

        target = options.get("device")
        if name == "to" and len(arguments) > 1:
            if isinstance(arguments[1], Tensor):
                target = GPU if tagged(arguments[1]) else CPU
            elif isinstance(arguments[1], str | torch.device):
                target, arguments = arguments[1], (first, CPU, *arguments[2:])
        if options.get("device") is not None:
            options["device"] = CPU
        inputs = tensors(arguments, options)
        on_gpu = any(map(tagged, inputs)) if target is None else torch.device(target).type == "cuda"
        if target is None and on_gpu:
            self._check_operands(name, arguments, inputs)
        if on_gpu and options.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")

        def placed(tensor):
            if target is not None and tagged(tensor) != on_gpu and inputs:
                tensor = tensor.clone()
            if on_gpu and (target is not None or not any(tensor is each for each in inputs)):
                tensor.pretends = True
            return tensor

        result = function(*arguments, **options)
        return tree_map_only(Tensor, placed, result) if tensors(result) else result

    @staticmethod
    def _check_operands(name, arguments, inputs):
        first = arguments[0] if arguments else None
        if name == "copy_":
            return
        if name in ("__getitem__", "__setitem__") and tagged(first):
            inputs = tensors(arguments[2:])
        writes_to_cpu = name.endswith("_") and not name.endswith("__") and not tagged(first)
        if writes_to_cpu or any(each.ndim and not tagged(each) for each in inputs):
            raise RuntimeError(f"Expected all tensors to be on the same device in {name}: cuda:0 and cpu")


class _WithoutDeviceGuard(TorchFunctionMode):
    """A few Python bindings ask the driver for the device before they dispatch, even for fake tensors."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        if function in (Tensor.copy_, Tensor.contiguous):
            function = getattr(torch.ops.aten, function.__name__).default
        elif function in (Tensor.__float__, Tensor.__int__):
            function = torch.ops.aten._local_scalar_dense.default
        elif function is Tensor.__getitem__:
            return self._indexed(*arguments)
        elif function is Tensor.__setitem__:
            target, value = self._indexed(*arguments[:2]), arguments[2]
            return torch.ops.aten.copy_(target, value) if isinstance(value, Tensor) else None
        return function(*arguments, **(options or {}))

    @staticmethod
    def _indexed(tensor, index):
        """Only the result's layout matters, and the CPU's is the same. A boolean index still raises."""
        if not tensor.is_cuda and any(each.is_cuda for each in tensors(index)):
            raise RuntimeError("indices should be on the same device as the indexed tensor")
        index = tree_map_only(Tensor, lambda each: _blank(each, CPU), index)
        return _blank(_blank(tensor, CPU)[index], tensor.device)


def _blank(tensor, device):
    return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device=device)


@contextlib.contextmanager
def faked(objects):
    """A deep copy of what ran under ``PretendGPU``, in ``FakeTensorMode``: tagged tensors are on cuda:0."""
    fake_mode = FakeTensorMode()

    class Faking(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            if function is not Tensor.__deepcopy__:
                return function(*arguments, **(options or {}))
            with fake_mode:
                return _blank(arguments[0], GPU if tagged(arguments[0]) else CPU)

    with Faking():
        objects = copy.deepcopy(objects)
    fake_mode.allow_non_fake_inputs = True  # filters that a prior converts from NumPy
    with fake_mode, _WithoutDeviceGuard():
        yield objects


class OperationCounter(TorchDispatchMode):
    """Counts torch operations, each of which would be a launch on a GPU."""

    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.count += 1
        return function(*arguments, **(options or {}))
