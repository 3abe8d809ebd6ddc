"""The definition of a network's fit: `Trainer.fit(module, datamodule)`, with the study's callbacks and the user's."""

import logging
import math
import tempfile
from functools import cache
from types import ModuleType
from typing import Any

import pytorch_lightning as pl
import torch

from p300lit.errors import blaming_the_workspace
from p300lit.files import seed_from
from p300lit.models.devices import require_device
from p300lit.models.kinds import overrides_hooks
from p300lit.models.network import Network
from p300lit.models.recipe import Recipe
from p300lit.models.spec import ModelSpec
from p300lit.models.trainer_options import trainer_arguments
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.generators import keeping_random_state, seed_all
from p300lit.training.hooks import Curve, Hooks
from p300lit.training.lightning import callbacks
from p300lit.training.lightning.checkpoints import WorkspaceCheckpoints, read_checkpoint
from p300lit.training.lightning.curve_logger import CurveLogger
from p300lit.training.lightning.isolation import leaving_no_trace, single_process
from p300lit.training.lightning.keeping import KeepModel, Kept, averages_at_the_end
from p300lit.training.lightning.restoring import lightning_module, load_checkpoint
from p300lit.training.lightning.resuming import CannotResume, CheckResumedState, WriteCheckpoints

log = logging.getLogger(__name__)
_PRECISIONS = {"float32": "32-true", "bfloat16": "bf16-mixed"}


def fit_with_lightning(
    spec: ModelSpec, network: Network, data: EpochsDataModule, hooks: Hooks, *, is_pretrained: bool = False
) -> tuple[Curve, Kept]:
    """Leaves the network on the CPU, in the state that is kept. `CannotResume` leaves no checkpoint behind."""
    require_device(spec.device)
    lightning, module = spec.lightning, lightning_module(network)
    if module is not network:
        _ensure_validation(module, lightning)
        data.pairs = True
    checkpoint = hooks.checkpoint and hooks.checkpoint.with_suffix(".lightning.npz")
    earlier = read_checkpoint(checkpoint)
    resuming = CheckResumedState(earlier) if earlier else None

    stated, logger = trainer_arguments(spec.trainer, lightning), CurveLogger()
    has_patience = spec.recipe.patience is not None and len(data.val_rows) > 0
    curve, freeze = callbacks.KeepCurve(logger), callbacks.Freeze(network, module)
    keeper = KeepModel(network, curve, spec.recipe if has_patience else None, watches=spec.runs_users_code)
    in_order = [
        resuming,
        *_during_each_epoch(spec, network, data),
        callbacks.KeepLayers(network) if is_pretrained else None,
        freeze if network.frozen else None,
        _early_stopping(spec.recipe, lightning) if has_patience else None,
        *stated.pop("callbacks"),
        curve,
        keeper,
        WriteCheckpoints(checkpoint) if checkpoint else None,
        callbacks.ReportAndPrune(hooks, curve),
    ]
    with blaming_the_workspace():
        scratch = tempfile.TemporaryDirectory(dir=hooks.scratch)
    with leaving_no_trace(), scratch as folder:
        trainer = lightning.Trainer(
            **_usual_arguments(spec.recipe) | stated,
            accelerator=spec.device,
            devices=1,
            callbacks=[callback for callback in in_order if callback],
            logger=logger,
            default_root_dir=folder,
            plugins=[
                WorkspaceCheckpoints(checkpoint, lightning.plugins.TorchCheckpointIO(), keeper.see_saved),
                single_process(lightning),
            ],
        )
        try:
            _fit_seeded(trainer, module, data, str(checkpoint) if resuming else None)
        except Exception as error:
            if checkpoint and resuming and not resuming.has_passed:
                checkpoint.unlink()
                raise CannotResume from error
            raise
        kept = keeper.chosen()
    if trainer.global_step < trainer.max_steps and not trainer.should_stop:
        _warn_of_unreached_steps(trainer.max_steps, spec.recipe.max_epochs)
    if trainer.precision != "32-true":
        network.float()
    freeze.put_back(kept.checkpoint["state_dict"])
    load_checkpoint(network.cpu().eval(), kept.checkpoint)
    network.zero_grad()
    module.trainer = None  # which would keep the training data alive
    is_comparable = trainer.precision == "32-true" and spec.device == "cpu"  # as the test will be scored
    return curve.curve, kept if is_comparable else Kept(kept.checkpoint)


def _fit_seeded(trainer: Any, module: Any, data: EpochsDataModule, checkpoint: str | None) -> None:
    device = trainer.strategy.root_device
    with keeping_random_state(device):
        with torch.random.fork_rng(devices=[]):  # the CPU's generator goes on from drawing the weights
            seed_all(seed_from(data.seed, "start"), device)
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint)


def _usual_arguments(recipe: Recipe) -> dict[str, Any]:
    return {
        "max_epochs": recipe.max_epochs,
        "precision": _PRECISIONS[recipe.precision],
        "num_sanity_val_steps": 0,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }


def _during_each_epoch(spec: ModelSpec, network: Network, data: EpochsDataModule) -> list[pl.Callback]:
    chosen: list[pl.Callback] = [callbacks.KeepSigterm(), callbacks.SeedEachEpoch(data.seed)]
    if spec.trainer.get("max_steps", -1) > 0:
        chosen.append(callbacks.ValidateAtMaxSteps())
    if overrides_hooks(spec.kind):
        chosen.append(callbacks.MeasureThroughForward(network, data.val_part if len(data.val_rows) else None))
    if network.recipe.average_weights:
        chosen.append(callbacks.AverageWeights(network.recipe.average_weights))
    return chosen


def _early_stopping(recipe: Recipe, lightning: ModuleType) -> Any:
    class Patience(lightning.callbacks.EarlyStopping):  # type: ignore[name-defined]
        """Under this name it neither replaces an `EarlyStopping` of the user's, nor is replaced by one."""

        def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
            if averages_at_the_end(trainer):
                self.patience = math.inf

    mode = "max" if recipe.monitor == "auc" else "min"
    return Patience(f"val_{recipe.monitor}", patience=recipe.patience, mode=mode)


@cache  # so that it warns once
def _warn_of_unreached_steps(max_steps: int, max_epochs: int) -> None:
    log.warning(f"A fit ended with its {max_epochs} epochs, before trainer.max_steps: {max_steps}. Raise max_epochs.")


def _ensure_validation(module: Any, lightning: ModuleType) -> None:
    """Lightning validates only a module that has a `validation_step`, and `MeasureThroughForward` needs its loop."""
    if type(module).validation_step is lightning.LightningModule.validation_step:
        module.validation_step = _no_step


def _no_step(batch: Any, batch_idx: int) -> None:
    pass
