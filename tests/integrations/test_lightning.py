"""The audit callback inside a real Trainer. Run as a script, this file is one rank of the two-rank test."""

import json
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

import buqo_torch as buqo
from buqo_torch.integrations import lightning
from buqo_torch.integrations.lightning import AuditCallback
from buqo_torch.integrations.torchmetrics import AuditScores

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|available but not used).*",
)
ROOT = Path(__file__).parents[2]
SIGMA = 0.01
DISTANCES = [
    torch.hypot(torch.arange(16.0)[:, None] - centre, torch.arange(16.0) - centre) for centre in (4, 11)
]
BLOBS = torch.stack([(1 - distance**2 / 4).clamp_min(0) for distance in DISTANCES])
MASKS = torch.stack(DISTANCES) <= 2.5


class Denoising:
    """Draws from the global generators, as a careless physics might."""

    def A(self, x):
        torch.rand(1), np.random.rand()  # noqa: NPY002
        return x

    A_adjoint = A


def item(real, shown):
    """The first `real` blobs are in the data, and the first `shown` in the reconstruction."""
    noise = SIGMA * torch.randn(1, 16, 16, generator=torch.Generator().manual_seed(0))
    return {"y": 0.3 + BLOBS[:real].sum(0) + noise, "image": 0.3 + BLOBS[:shown].sum(0)[None], "masks": MASKS}


class Model(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Conv2d(1, 1, 1, bias=False)
        torch.nn.init.ones_(self.layer.weight)

    def training_step(self, batch):
        return (self.layer(batch["image"] + torch.randn_like(batch["image"])) - batch["y"]).square().mean()

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return {
            "y": batch["y"],
            "reconstruction": self.layer(batch["image"]),
            "masks": batch["masks"],
            "truth": batch["y"],
        }

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


def callback(**options):
    prior = buqo.WaveletL1("db1", 2)
    return AuditCallback(physics=Denoising(), sigma=SIGMA, prior=prior, check_noise=False, **options)


def test_a_mistyped_option_is_refused_before_training():
    with pytest.raises(buqo.InputError, match="no option max_batch"):
        callback(max_batch=2)


def trainer(*callbacks, **options):
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    return pl.Trainer(accelerator="cpu", callbacks=list(callbacks), **quiet, **options)


def logged(trainer):
    keys = ("confirmed_share", "structures", "undecided")
    return [float(trainer.callback_metrics[f"audit/{key}"]) for key in keys]


@pytest.mark.parametrize(
    ("limits", "precision", "expected"),
    [
        ({"max_batches": 2}, "32-true", [2 / 3, 3, 0]),
        ({}, "bf16-mixed", [1 / 2, 2, 0]),
        ({"max_structures": 1}, "64-true", [1, 1, 0]),
    ],
)
def test_the_share_confirmed_is_logged(limits, precision, expected):
    runner = trainer(callback(**limits), precision=precision)
    runner.validate(Model(), DataLoader([item(1, 2), item(1, 1), item(0, 2)]), verbose=False)
    assert logged(runner) == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"solver": "none"}])
def test_what_was_added_and_erased_is_logged(options):
    runner = trainer(callback(**options))
    runner.validate(Model(), DataLoader([item(1, 2), item(2, 1), item(2, 2), item(2, 0)], 4), verbose=False)
    metrics = {name.removeprefix("audit/"): float(value) for name, value in runner.callback_metrics.items()}
    shares = [metrics[f"{name}_share"] for name in ("supported", "contradicted", "unmeasured")]
    assert shares == [0.5, 0.5, 0]
    assert (metrics["added_per_image"], metrics["erased_per_image"]) == (0.25, 0.75)
    assert ("confirmed_share" in metrics) == (not options)
    assert metrics["contradicted_lower"] < metrics["contradicted"] == 0.75 < metrics["contradicted_upper"]
    assert 0 < metrics["invented"] < metrics["erased"]


def test_a_calibration_is_fitted_anew_for_each_validation():
    def fit(module):
        examples = torch.stack([item(1, 1)["image"]] * 4)
        return buqo.Conformal.fit(lambda y, _: module.layer(y), Denoising(), SIGMA, examples, alpha=0.2)

    runner = trainer(callback(solver="none", conformal=fit))
    runner.validate(Model(), DataLoader([item(1, 1)]), verbose=False)
    assert runner.callback_metrics["audit/supported_per_image"] > 0


def test_loaders_are_pooled():
    runner = trainer(callback())
    runner.validate(Model(), [DataLoader([item(1, 1)]), DataLoader([item(0, 2)])], verbose=False)
    assert logged(runner) == pytest.approx([1 / 3, 3, 0])


def test_training_is_the_same_with_the_audit():
    outcomes = []
    for callbacks in ([], [callback()]):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            before = np.random.get_state()  # noqa: NPY002
            model, runner = Model(), trainer(*callbacks, max_epochs=2)
            runner.fit(model, DataLoader([item(1, 1)] * 2, shuffle=True), DataLoader([item(1, 2)]))
            outcomes.append((model.layer.weight.item(), torch.rand(1).item()))
            np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002
    assert outcomes[0] == outcomes[1]
    assert logged(runner) == [0.5, 2, 0]  # of the last epoch alone


def test_a_diverged_network_does_not_end_the_run(caplog):
    runner = trainer(callback())
    runner.validate(
        Model(), DataLoader([item(1, 1) | {"image": torch.full((1, 16, 16), torch.nan)}]), verbose=False
    )
    assert logged(runner) == pytest.approx([np.nan, 0, 0], nan_ok=True)
    assert "not finite" in caplog.text


@pytest.mark.parametrize("change", [{"image": torch.full((1, 16, 16), torch.inf)}, {"masks": 0 * MASKS}])
def test_neither_divergence_nor_showing_nothing_gets_the_best_score(change):
    runner = trainer(callback(solver="none", max_batches=2))
    items = [item(1, 1) | change] + [item(1, 1)] * ("image" in change)
    runner.validate(Model(), DataLoader(items), verbose=False)
    assert runner.callback_metrics["audit/contradicted_share"].isnan()


class Weighting:
    def __init__(self):
        self.weights = torch.ones(16, 16)

    def A(self, x):
        return x * self.weights

    A_adjoint = A


@pytest.mark.parametrize("kind", ["ours", "plain", "list"])
def test_the_physics_and_sigma_follow_the_batch(kind, monkeypatch):
    physics = buqo.MultiCoilMRI(torch.ones(1, 16, 16), mask=MASKS[0]) if kind == "ours" else Weighting()
    image, seen = torch.ones(1, 1, 16, 16), {}
    y = physics.A(image).to("meta")
    monkeypatch.setattr(lightning, "audit", lambda **arguments: seen.update(arguments) or [])
    hook = AuditCallback(physics=[physics] if kind == "list" else physics, sigma=torch.ones(1))
    state = SimpleNamespace(sanity_checking=False, device=y.device)
    hook.on_validation_batch_end(state, state, {"y": y, "reconstruction": image}, None, 0)
    moved = seen["physics"][0] if kind == "list" else seen["physics"]
    assert (moved.coil_maps if kind == "ours" else moved.weights).is_meta and seen["sigma"].is_meta
    assert not physics.A(image).is_meta


def test_the_callback_is_one_of_each_lightning_package(monkeypatch):
    other = SimpleNamespace(Callback=type("Callback", (), {}))
    monkeypatch.setitem(sys.modules, "lightning.pytorch", other)
    loaded = runpy.run_path(lightning.__file__)["AuditCallback"]()
    assert isinstance(loaded, other.Callback) and isinstance(loaded, pl.Callback)


def test_mistakes_show_before_the_first_epoch():
    with pytest.raises(buqo.InputError, match="max_batches"):
        AuditCallback(max_batches=0)
    runner, loader = trainer(AuditCallback(sigma=SIGMA), max_epochs=1), DataLoader([item(1, 1)])
    with pytest.raises(buqo.InputError, match="lacks physics"):
        runner.fit(Model(), loader, loader)
    assert runner.global_step == 0


def run(*arguments, cwd):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=cwd, env=environment, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_two_ranks_pool_their_counts(tmp_path):
    run(__file__, cwd=tmp_path)
    for rank in (0, 1):  # the mean of the ranks' shares would be 1/2
        assert json.loads((tmp_path / f"{rank}.json").read_text()) == pytest.approx([1 / 3, 3, 0, 0.5, 0.5])


if __name__ == "__main__":
    ranks = trainer(callback(), devices=2, strategy="ddp")
    ranks.validate(Model(), DataLoader([item(1, 1), item(0, 2)]), verbose=False)
    metric, own = AuditScores(Denoising(), SIGMA), [item(1, 1), item(0, 2)][ranks.global_rank]
    metric.update(own["image"][None], own["y"][None])
    shares = ranks.callback_metrics["audit/contradicted"], metric.compute()["contradicted"]
    Path(f"{ranks.global_rank}.json").write_text(json.dumps([*logged(ranks), *map(float, shares)]))
