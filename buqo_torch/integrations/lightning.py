"""A Lightning callback that audits a network's reconstructions as it trains."""

import importlib
import logging
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities.seed import isolate_rng

from buqo_torch.core.checks import check_count
from buqo_torch.core.errors import InputError
from buqo_torch.core.tensors import as_tensor, device_of, plain_arithmetic
from buqo_torch.inference.audit import audit, check_options
from buqo_torch.inference.audit.scores import SCORES, item_of, moments, summary, terms_of
from buqo_torch.physics.calling import on_device
from buqo_torch.physics.noise import read_noise
from buqo_torch.solvers import make_solver

__all__ = ["AuditCallback"]

_REQUIRED = ("physics", "y", "sigma", "reconstruction")
_VERDICTS = ("confirmed", "not_confirmed", "undecided")
_AGREEMENTS = ("supported", "contradicted", "unmeasured")
_COUNTED = (*_VERDICTS, *_AGREEMENTS, "added", "erased", "images", "diverged")
_log = logging.getLogger(__name__)

# The packages pytorch_lightning and lightning each take only callbacks of their own class.
_CALLBACKS = [pl.Callback]
with suppress(ImportError):
    _CALLBACKS.append(importlib.import_module("lightning.pytorch").Callback)


class AuditCallback(*dict.fromkeys(_CALLBACKS)):  # type: ignore[misc]
    """Runs ``audit`` on validation batches, and logs what the data say of their structures.

    ``validation_step`` returns a dict with ``y`` and ``reconstruction``, with ``physics`` and ``sigma``
    unless they are given here, and optionally with ``masks`` and ``truth``. Each validation run logs these
    under ``audit/``, over all ranks and loaders. A share of nothing is NaN, and so is every score of a run in
    which a reconstruction is not finite: Lightning ranks NaN last.

    - the scores of ``AuditScores``, with their intervals;
    - ``supported_share``, ``contradicted_share`` and ``unmeasured_share`` of the regions;
    - ``added_per_image`` and ``erased_per_image``;
    - ``structures``; and from the paper's test, if it runs, ``confirmed_share`` and ``undecided``.

    It works under inference mode and mixed precision, and leaves the random state as it was. Warnings go to
    this module's logger.

    Args:
        max_batches: how many batches to audit, from the start of each loader on each rank.
        max_structures: the most regions to test in each image, and the most disagreements.
        arguments: any others of ``audit``. The default solver stops as soon as the verdict is proved, and
            ``solver="none"`` skips the paper's test. As training outdates a calibration, ``conformal`` may be
            a function that fits one for the module, at the start of each validation.
    """

    def __init__(self, *, max_batches: int = 1, max_structures: int = 5, **arguments: Any) -> None:
        check_count(max_batches, "max_batches")
        check_count(max_structures, "max_structures")
        check_options(arguments)  # Now, and not after the first epoch.
        solver = make_solver("certified", tolerance=1)
        self._max_batches = max_batches
        self._arguments = {"solver": solver, "max_structures": max_structures, **arguments}
        self._counts: Counter[str] = Counter()
        self._conformal = self._arguments.pop("conformal", None)
        self._fitted, self._sums = None, torch.zeros(len(SCORES), 3, 3, dtype=torch.float64, device="cpu")

    def on_validation_epoch_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._counts.clear()
        self._sums = torch.zeros_like(self._sums)
        with isolate_rng(include_cuda=pl_module.device.type == "cuda"):
            self._fitted = self._conformal(pl_module) if callable(self._conformal) else self._conformal

    def on_validation_batch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx >= self._max_batches:
            return
        # Before the sanity check is skipped, so that a missing key shows before the first epoch.
        arguments = self._completed(outputs)
        if trainer.sanity_checking:
            return
        if not as_tensor(arguments["reconstruction"], "The reconstruction").isfinite().all():
            _log.warning("Validation batch %d is not audited: its reconstruction is not finite.", batch_idx)
            self._counts.update(diverged=1)
            return
        # The audit draws from its own generators, but the user's physics may not.
        with isolate_rng(include_cuda=pl_module.device.type == "cuda"):
            audits = audit(**arguments, conformal=self._fitted)
        for index, item in enumerate(audits):
            self._counts.update(filter(None, item.outcomes + item.agreements))
            self._counts.update(added=len(item.added), erased=len(item.erased), images=1)
            assert item.residual and item.peaks
            truth = item_of(
                outputs.get("truth") if isinstance(outputs, Mapping) else None, index, arguments["y"]
            )
            with plain_arithmetic(item.residual.map.device):
                terms = terms_of(item.residual, item.peaks, self._fitted is not None, truth)
            self._sums = self._sums + moments(terms[None].cpu())
            for warning in item.warnings:
                _log.warning("Validation batch %d, item %d: %s", batch_idx, index, warning)

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.sanity_checking:
            return
        # Counts are summed, since a mean of the ranks' shares would weigh their structures unequally.
        counts = torch.tensor([self._counts[name] for name in _COUNTED], device=pl_module.device)
        total = dict(zip(_COUNTED, trainer.strategy.reduce(counts, reduce_op="sum").tolist(), strict=True))
        regions, structures = (sum(total[name] for name in names) for names in (_AGREEMENTS, _VERDICTS))

        def ratio(name: str, whole: int) -> float:
            return total[name] / whole if whole and not total["diverged"] else math.nan

        metrics = {f"{name}_share": ratio(name, regions) for name in _AGREEMENTS}
        metrics |= {f"{name}_per_image": ratio(name, total["images"]) for name in ("added", "erased")}
        if self._arguments["solver"] in (None, "none"):
            metrics["structures"] = regions
        else:
            share = ratio("confirmed", structures)
            metrics |= {"structures": structures, "confirmed_share": share, "undecided": total["undecided"]}
        # In float32, which every accelerator has.
        sums = trainer.strategy.reduce(self._sums.float().to(pl_module.device), reduce_op="sum")
        metrics |= {name: math.nan if total["diverged"] else each for name, each in summary(sums).items()}
        # The ranks already agree, but Lightning warns of a value that it has not reduced itself.
        pl_module.log_dict({f"audit/{name}": float(value) for name, value in metrics.items()}, sync_dist=True)

    def _completed(self, outputs: Any) -> dict[str, Any]:
        returned = outputs if isinstance(outputs, Mapping) else {}
        arguments = self._arguments | {key: returned[key] for key in (*_REQUIRED, "masks") if key in returned}
        if "y" in arguments and "sigma" not in arguments and hasattr(arguments.get("physics"), "noise_model"):
            read_noise(arguments["physics"], None, as_tensor(arguments["y"], "y"))  # to refuse it now
            arguments["sigma"] = None
        if missing := [key for key in _REQUIRED if key not in arguments]:
            raise InputError(
                f"The audit lacks {', '.join(missing)}. Return them from validation_step in a dict; "
                "a fixed physics or sigma can go to AuditCallback instead."
            )
        # The Trainer moves the module and the batch, but nothing that a callback holds.
        device, sigma = device_of(arguments["y"]), arguments["sigma"]
        sigma = sigma.to(device) if isinstance(sigma, torch.Tensor) else sigma
        return arguments | {"physics": on_device(arguments["physics"], device), "sigma": sigma}
