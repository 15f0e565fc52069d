"""Measurements spread over the ranks, which the solvers on rank 0 see as one observation."""

import hashlib
from datetime import timedelta
from typing import Any, cast

import torch
import torch.distributed as distributed
from torch import Tensor

from buqo_torch.app.team import Team
from buqo_torch.core.errors import InputError
from buqo_torch.physics.observation import Evaluation, Observation

_STOP, _EVALUATE, _NOISE = range(3)
# The other ranks wait here for as long as rank 0 iterates. Their pulse, not this, notices a dead rank.
_PATIENCE = timedelta(days=30)


class ShardedObservation(Observation):
    """Every rank builds one from its own share of the measurements.

    One reduction sums the Gram kernels on rank 0, whose iterations then need nobody. Only rank 0 runs
    solvers, so ranks cannot drift apart; the others ``serve`` its few direct evaluations.
    """

    def __init__(self, physics: Any, y: Tensor, sigma: Tensor, team: Team) -> None:
        super().__init__(physics, y, sigma)
        self._team = team
        self._group = cast(distributed.ProcessGroup, distributed.new_group(timeout=_PATIENCE))
        gram = self.kernel_gram()
        assert gram is not None  # The command's physics all have a kernel.
        # A shard of a trajectory may happen to lie on the Cartesian grid, and get another kind of kernel.
        form = hashlib.sha256(repr((self.shape, gram.kernel.shape, gram.kernel.dtype)).encode()).digest()
        own = [self.measurements, self.degrees_of_freedom, *form, *bytes.fromhex(super().fingerprint())]
        table = torch.zeros(team.size, len(own), dtype=torch.int64, device=self.device)
        table[team.rank] = torch.tensor(own, device=self.device)
        distributed.all_reduce(table, group=self._group)
        if (table[:, 2:34] != table[0, 2:34]).any():
            raise InputError(
                "The shards of these data differ in their sampling's kind. Use fabric.shard=false."
            )
        self.measurements, self.degrees_of_freedom = table[:, :2].sum(0).tolist()
        self._fingerprint = hashlib.sha256(bytes(table[:, 34:].flatten().tolist())).hexdigest()
        gram.kernel = self._summed(gram.kernel)
        if team.rank:
            self._kernel_gram = None

    def fingerprint(self) -> str:
        return self._fingerprint

    def evaluate(self, image: Tensor | None, data_weight: float = 1.0, adjoint: bool = True) -> Evaluation:
        self._request(_EVALUATE, image is not None, data_weight, adjoint)
        shared = None if image is None else image.detach().double().contiguous()
        return self._evaluate(shared, data_weight, adjoint)

    def noise_backprojection(self, seed: int) -> Tensor:
        self._request(_NOISE, seed)
        return self._noise(seed)

    def release(self) -> None:
        """On rank 0: let ``serve`` return on the other ranks."""
        self._request(_STOP)

    def serve(self) -> None:
        """On the other ranks: take part in rank 0's evaluations until it releases them."""
        while (request := self._request(_STOP))[0] != _STOP:
            if request[0] == _NOISE:
                self._noise(int(request[1]))
            else:
                image = (
                    torch.empty(self.shape, dtype=torch.float64, device=self.device) if request[1] else None
                )
                self._evaluate(image, request[2], bool(request[3]))

    def _request(self, *numbers: float) -> list[float]:
        """Rank 0's numbers, on every rank."""
        padded = [*map(float, numbers), 0.0, 0.0, 0.0][:4]
        request = torch.tensor(padded, dtype=torch.float64, device=self.device)
        distributed.broadcast(request, 0, self._group)
        return request.tolist()

    def _evaluate(self, image: Tensor | None, data_weight: float, adjoint: bool) -> Evaluation:
        if image is not None:
            distributed.broadcast(image, 0, self._group)
        own = super().evaluate(image, data_weight, adjoint)
        norm_squared, data_product = self._summed(torch.stack([own.norm_squared, own.data_product]))
        backprojection = None if own.backprojection is None else self._summed(own.backprojection)
        return Evaluation(norm_squared, data_product, backprojection)

    def _noise(self, seed: int) -> Tensor:
        # With one seed for all, every shard would draw the same noise.
        return self._summed(super().noise_backprojection(seed * self._team.size + self._team.rank))

    def _summed(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks, valid on rank 0 only."""
        tensor = tensor.contiguous()
        distributed.reduce(
            torch.view_as_real(tensor) if tensor.is_complex() else tensor, 0, group=self._group
        )
        return tensor
