"""Our physics inside deepinv's solvers and samplers. The other direction needs no adapter."""

from typing import Any

from torch import Tensor

from buqo_torch.core.errors import InputError, import_extra
from buqo_torch.physics.base import LinearPhysics

__all__ = ["to_deepinv"]

_deepinv: Any = import_extra("deepinv", "deepinv", "The deepinv adapter")


class _Adapter(_deepinv.physics.LinearPhysics):
    """deepinv passes physics parameters as keywords to every call; ours has none."""

    def __init__(self, physics: LinearPhysics) -> None:
        super().__init__()
        # Observation looks for this name, and so keeps the fast Gram operator.
        self.buqo_physics = physics

    def A(self, x: Tensor, **_: Any) -> Tensor:
        return self.buqo_physics.A(x)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        return self.buqo_physics.A_adjoint(y)

    def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:
        return self.buqo_physics.A_adjoint_A(x)


def to_deepinv(physics: LinearPhysics) -> Any:
    """``physics`` as a noiseless ``deepinv.physics.LinearPhysics`` on real images (B, 1, H, W).

    It is not normalised: take step sizes from its ``compute_sqnorm``.

    Args:
        physics: a ``RadioInterferometry`` or a ``MultiCoilMRI`` of this package.
    """
    if not isinstance(physics, LinearPhysics):
        raise InputError(
            f"to_deepinv takes a RadioInterferometry or a MultiCoilMRI of buqo_torch, not {type(physics)}."
        )
    return _Adapter(physics)
