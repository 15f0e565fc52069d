"""Running tests, on any rank: take a task from the ledger, watch its solver, hand in the outcome."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from buqo_torch.app.alarm import Alarm
from buqo_torch.app.display import Display
from buqo_torch.app.ledger import Ledger
from buqo_torch.app.problem import solver_of
from buqo_torch.app.settings import Settings
from buqo_torch.app.targets import structure_maker
from buqo_torch.app.team import RemoteLedger
from buqo_torch.core.errors import InputError
from buqo_torch.inference.result import Result
from buqo_torch.io.run_folder import strict
from buqo_torch.io.run_images import surroundings, whole_tests
from buqo_torch.solvers.loop import Progress

_HISTORY_POINTS = 200


@dataclass(frozen=True)
class Context:
    settings: Settings
    alarm: Alarm
    display: Display

    def monitor(self, label: str, save: Callable[[dict[str, Any]], None]) -> Callable[[Progress], None]:
        """Shows progress, and saves the solver at intervals and before it stops for the alarm.

        From its first call a signal waits for it, until ``settle``.
        """
        saved = time.monotonic()

        def watch(progress: Progress) -> None:
            nonlocal saved
            self.alarm.deferred = True
            stop = self.alarm.reason
            if stop or time.monotonic() - saved >= self.settings["checkpoint_seconds"]:
                save(progress.snapshot())
                saved = time.monotonic()
            if stop:
                raise stop
            self.display.progress(label, progress)

        return watch

    def settle(self) -> None:
        """Call once a solver's outcome is saved."""
        self.display.clear()
        self.alarm.check()
        self.alarm.deferred = False


def run_tests(context: Context, ledger: Ledger | RemoteLedger, estimate: Any, audited: Tensor | None) -> None:
    settings = context.settings
    make_structure = structure_maker(settings["structure"])
    image = estimate.image if audited is None else audited
    while (task := ledger.next_task()) is not None:
        index, target = task["index"], task["target"]
        try:
            if target["problem"]:
                raise InputError(target["problem"])
            result = estimate.test(
                make_structure(target, image),
                alpha=settings["alpha"],
                threshold=settings["threshold"],
                solver=solver_of(settings),
                image=audited,
                flux=settings["flux"],
                monitor=context.monitor(target["name"], partial(ledger.save_solver, index)),
                resume=task["resume"],
            )
            outcome = _outcome(index, target["name"], result, image)
        except InputError as error:
            context.alarm.check()
            outcome = {
                "test": {"name": target["name"], "reason": str(error), "summary": f"not tested: {error}"}
            }
        context.display.clear()
        ledger.finish(index, outcome)
        context.settle()


def _outcome(index: int, name: str, result: Result, image: Tensor) -> dict[str, Any]:
    """A test's entry in result.json, and its arrays."""
    height, width = image.shape
    mask, image = result.mask.cpu(), image.cpu()
    whole = index < whole_tests((height, width))
    top, bottom, left, right = window = (0, height, 0, width) if whole else surroundings(mask.numpy())
    names = ("mask", "closest_credible", "closest_without", "counter_example")
    arrays = {key: getattr(result, key) for key in names if getattr(result, key) is not None}
    inside = image[mask].double()
    weights = inside.abs() if inside.any() else torch.ones_like(inside)
    row, column = (weights @ mask.nonzero().double() / weights.sum()).tolist()
    history = result.history
    stride = max(1, -(-len(history) // _HISTORY_POINTS))
    test = {
        "name": name,
        "id": f"test_{index + 1:03d}",
        **{key: getattr(result, key) for key in ("verdict", "certified", "rho", "rho_lower", "rho_upper")},
        **{key: getattr(result, key) for key in ("iterations", "operator_calls", "seconds", "stop_reason")},
        "summary": result.summary(),
        "counter_example": result.counter_example is not None,
        "pixels": len(inside),
        "row": row,
        "column": column,
        "peak": float(inside.max()),
        "flux": float(inside.sum()),
        "flux_interval": result.flux_interval and asdict(result.flux_interval),
        "window": window,
        "history": (*history[:-1:stride], *history[-1:]),
    }
    # A view would be saved with all of its storage.
    cut = {key: array[top:bottom, left:right].detach().to("cpu", copy=True) for key, array in arrays.items()}
    return {"test": strict(test), "arrays": cut}
