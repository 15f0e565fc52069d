"""Measurements spread over the ranks, which the solvers on rank 0 see as one observation."""

import hashlib
from itertools import count
from typing import Any, Self

import torch
import torch.distributed as distributed
from numpy.typing import ArrayLike
from torch import Tensor

from buqo_torch.core.errors import InputError
from buqo_torch.distributed.ranks import Ranks
from buqo_torch.physics.observation import Evaluation, Observation, Request


class ShardedObservation(Observation):
    """Every rank builds one from its own share of the measurements.

    One reduction sums the Gram kernels on rank 0, whose iterations then need nobody. Only rank 0 runs
    solvers, so ranks cannot drift apart; the others ``serve`` its few direct evaluations.
    """

    def __init__(self, physics: Any, y: ArrayLike, sigma: ArrayLike, ranks: Ranks) -> None:
        super().__init__(physics, y, sigma)
        self._ranks, self._requests, self.shard = ranks, count(), (ranks.rank, ranks.size)
        gram = self.kernel_gram()
        assert gram is not None  # The command's physics all have a kernel.
        form = repr((self.shape, gram.kernel.shape, gram.kernel.dtype))
        own = form, self.measurements, self.degrees_of_freedom, super().fingerprint()
        ranks.publish(f"shard/{ranks.rank}", own)
        shards = [ranks.receive(f"shard/{rank}") for rank in range(ranks.size)]
        forms, measurements, freedoms, fingerprints = zip(*shards, strict=True)
        # A shard of a trajectory may happen to lie on the Cartesian grid, and get another kind of kernel.
        if len(set(forms)) > 1:
            raise InputError(
                "The shards of these data differ in their sampling's kind. Use fabric.shard=false."
            )
        self.measurements, self.degrees_of_freedom = sum(measurements), sum(freedoms)
        self._fingerprint = hashlib.sha256(bytes.fromhex("".join(fingerprints))).hexdigest()
        self._sum_kernels()

    def fingerprint(self) -> str:
        return self._fingerprint

    def widened(self, margins: tuple[int, int]) -> Self | None:
        if twin := super().widened(margins):
            if self._ranks.rank == 0:
                self._ranks.publish(f"request/{next(self._requests)}", {"margins": margins})
            twin._sum_kernels()
        return twin

    def sums(self, images: Tensor | None, request: Request) -> Evaluation:
        key, batch = f"request/{next(self._requests)}", None if images is None else len(images)
        self._ranks.publish(key, {"shape": tuple(self.shape), "batch": batch, "request": tuple(request)})
        sums = self._joint_sums(None if images is None else images.contiguous(), request)
        self._ranks.withdraw(key)
        return sums

    def release(self) -> None:
        """On rank 0: let ``serve`` return on the other ranks."""
        self._ranks.publish(f"request/{next(self._requests)}", None)

    def serve(self) -> None:
        """On the other ranks: take part in rank 0's evaluations until it releases them."""
        self._ranks.stop.deferred = True  # After a signal, rank 0 needs them until its solver is saved.
        by_shape = {tuple(self.shape): self}
        while message := self._ranks.receive(f"request/{next(self._requests)}"):
            if "margins" in message:
                twin = self.widened(message["margins"])
                assert twin is not None
                by_shape[twin.shape] = twin
                continue
            shape, batch, request = message["shape"], message["batch"], Request(*message["request"])
            dtype = torch.complex128 if request.complex_images else torch.float64
            images = None if batch is None else torch.empty(batch, *shape, dtype=dtype, device=self.device)
            by_shape[shape]._joint_sums(images, request)

    def _sum_kernels(self) -> None:
        gram = self.kernel_gram()
        assert gram is not None
        gram.kernel = self._summed(gram.kernel)
        if self._ranks.rank:
            self._kernel_gram = None

    def _joint_sums(self, images: Tensor | None, request: Request) -> Evaluation:
        if images is not None:
            self._ranks.call(lambda: distributed.broadcast(_as_real(images), 0))
        own = super().sums(images, request)
        return Evaluation._make(None if each is None else self._summed(each) for each in own)

    def _summed(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks, valid on rank 0 only."""
        tensor = tensor.contiguous()
        self._ranks.call(lambda: distributed.reduce(_as_real(tensor), 0))
        return tensor


def _as_real(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
