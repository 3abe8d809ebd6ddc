"""The definition of a network's fit: `Trainer.fit(module, datamodule)`, with the study's callbacks and the user's."""

import tempfile
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import pytorch_lightning as pl

from p300lit.errors import blaming_the_workspace
from p300lit.models.custom.wrappers import ForeignNetwork
from p300lit.models.devices import require_device
from p300lit.models.kinds import overrides_hooks, trains_itself
from p300lit.models.network import Network
from p300lit.models.spec import ModelSpec
from p300lit.models.trainer_options import trainer_arguments
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.hooks import Curve, Hooks
from p300lit.training.lightning import callbacks
from p300lit.training.lightning.checkpoints import WorkspaceCheckpoints, read_checkpoint
from p300lit.training.lightning.isolation import leaving_no_trace

_PRECISIONS = {"float32": "32-true", "bfloat16": "bf16-mixed"}


def fit_with_lightning(spec: ModelSpec, network: Network, data: EpochsDataModule, hooks: Hooks) -> Curve:
    """Leaves the network on the CPU, with the weights that the fit ends with."""
    require_device(spec.device)
    lightning, module = spec.lightning, network
    if isinstance(network, ForeignNetwork) and trains_itself(spec.kind):
        module = _with_validation(network.module, lightning)
        data.pairs = True
    checkpoint = hooks.checkpoint and hooks.checkpoint.with_suffix(".lightning.npz")

    kept, stated = callbacks.KeepCurve(), trainer_arguments(spec.trainer, lightning)
    all_callbacks = [
        *_during_each_epoch(spec, network, data),
        *_early_stopping(spec, data, lightning),
        *stated.pop("callbacks"),
        *_after_each_epoch(spec, data, kept, checkpoint),
        callbacks.ReportAndPrune(hooks, kept),
    ]
    environments = import_module(f"{lightning.__name__}.plugins.environments")
    usual = {
        "max_epochs": network.recipe.max_epochs,
        "precision": _PRECISIONS[network.recipe.precision],
        "num_sanity_val_steps": 0,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    with blaming_the_workspace():
        scratch = tempfile.TemporaryDirectory(dir=hooks.scratch)
    with leaving_no_trace(), scratch as folder:
        trainer = lightning.Trainer(
            **usual | stated,
            accelerator=spec.device,
            devices=1,
            callbacks=all_callbacks,
            logger=lightning.loggers.logger.DummyLogger(),  # `KeepCurve` takes what is logged to MLflow
            default_root_dir=folder,
            plugins=[
                WorkspaceCheckpoints(checkpoint, lightning.plugins.TorchCheckpointIO()),
                environments.LightningEnvironment(),  # so a SLURM job keeps its signals and ranks
            ],
        )
        resumed = str(checkpoint) if read_checkpoint(checkpoint) else None
        trainer.fit(module, datamodule=data, ckpt_path=resumed)
    module.trainer = None  # which would keep the training data alive
    network.float().cpu().eval().zero_grad()
    return kept.curve


def _during_each_epoch(spec: ModelSpec, network: Network, data: EpochsDataModule) -> list[pl.Callback]:
    chosen: list[pl.Callback] = [callbacks.KeepSigterm(), callbacks.SeedEachEpoch(data.seed)]
    if overrides_hooks(spec.kind):
        val_weight = data.val_part.weight if len(data.val_rows) else None
        chosen.append(callbacks.MeasureThroughForward(network, val_weight))
    if network.recipe.average_weights:
        chosen.append(callbacks.AverageWeights(network.recipe.average_weights))
    if network.frozen:
        chosen.append(callbacks.Freeze(network))
    return chosen


def _after_each_epoch(
    spec: ModelSpec, data: EpochsDataModule, kept: callbacks.KeepCurve, checkpoint: Path | None
) -> list[pl.Callback]:
    chosen: list[pl.Callback] = [kept]
    if spec.recipe.patience and len(data.val_rows):
        chosen.append(callbacks.BestWeights(spec.recipe, kept))
    if checkpoint:
        chosen.append(callbacks.Resume(checkpoint))
    return chosen


def _early_stopping(spec: ModelSpec, data: EpochsDataModule, lightning: ModuleType) -> list[Any]:
    recipe = spec.recipe
    if recipe.patience is None or not len(data.val_rows):
        return []

    class Patience(lightning.callbacks.EarlyStopping):  # type: ignore[name-defined]
        """Under this name it neither replaces an `EarlyStopping` of the user's, nor is replaced by one."""

    mode = "max" if recipe.monitor == "auc" else "min"
    return [Patience(f"val_{recipe.monitor}", patience=recipe.patience, mode=mode)]


def _with_validation(module: Any, lightning: ModuleType) -> Any:
    """Lightning validates only a module that has a `validation_step`, and `MeasureThroughForward` needs its loop."""
    if type(module).validation_step is lightning.LightningModule.validation_step:
        module.validation_step = _no_step
    return module


def _no_step(batch: Any, batch_idx: int) -> None:
    pass
