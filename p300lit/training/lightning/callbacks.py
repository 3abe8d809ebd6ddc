"""What a study adds to a fit under Lightning's `Trainer`."""

import math
import random
import signal
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from p300lit.models.held_out import HeldOut
from p300lit.models.network import Network
from p300lit.models.recipe import Recipe
from p300lit.training.epoch_rules import (
    CheckpointClock,
    State,
    averaged_state,
    best_epoch,
    copy_of_state,
    epoch_seed,
    require_finite,
    seed_torch,
)
from p300lit.training.hooks import Curve, Hooks, Stopped
from p300lit.training.lightning.both_packages import Callback, Checkpoint


class SeedEachEpoch(Callback):
    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        seed = epoch_seed(self.seed, trainer.current_epoch)
        seed_torch(seed)
        np.random.seed(seed)
        random.seed(seed)


class KeepSigterm(Callback):
    """Puts back the program's own answer to SIGTERM. Lightning's would end it with the exit code 0."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is not threading.main_thread() or self.handler is None:
            return
        signal.signal(signal.SIGTERM, self.handler)
        if trainer.received_sigterm and self.handler == signal.SIG_DFL:  # it came a moment ago
            signal.raise_signal(signal.SIGTERM)


class Freeze(Callback):
    """Keeps frozen blocks as they are, whatever a user's module or callback does to its modes and weights."""

    def __init__(self, network: Network) -> None:
        self.network, self.blocks = network, network.frozen_blocks()
        self.states = [copy_of_state(block) for block in self.blocks]

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.network.hold_frozen_statistics()

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for block, state in zip(self.blocks, self.states, strict=True):
            block.load_state_dict(state)


class AverageWeights(Callback):
    """Each epoch ends with the running average of the weights in place, and the next goes on from the trained ones.

    Lightning's `WeightAveraging` takes in an epoch only after its validation.
    """

    def __init__(self, decay: float) -> None:
        self.decay = decay
        self.mean: State = {}
        self.trained: State = {}  # while the average is in their place

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.trained:
            pl_module.load_state_dict(self.trained)
        self.trained = {}

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.sanity_checking:
            self._put_in_place(pl_module, trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.trained:  # there is no validation
            self._put_in_place(pl_module, trainer.current_epoch)

    def _put_in_place(self, pl_module: LightningModule, epoch: int) -> None:
        self.trained = copy_of_state(pl_module)
        self.mean = averaged_state(self.mean, self.trained, epoch, self.decay)
        pl_module.load_state_dict(self.mean)

    def state_dict(self) -> dict[str, Any]:
        return {"mean": self.mean, "trained": self.trained}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.mean, self.trained = state_dict["mean"], state_dict["trained"]


class MeasureThroughForward(Callback):
    """Gives a user's module `train_loss`, `val_loss` and `val_auc`, as far as it does not log them itself."""

    def __init__(self, network: Network, val_weight: Tensor | None) -> None:
        self.network, self.val_weight = network, val_weight
        self.losses: list[Tensor] = []
        self.scored: list[tuple[Tensor, Tensor]] = []
        self.offered: dict[str, Tensor] = {}

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:
        if isinstance(outputs, Mapping) and "loss" in outputs:
            self.losses.append(outputs["loss"].detach() * trainer.accumulate_grad_batches)  # Lightning divides it

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self.scored.append((self.network.log_odds(batch[0]), batch[1]))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        scores, labels = (torch.cat(column) for column in zip(*self.scored, strict=True))
        self.scored = []
        if not trainer.sanity_checking:
            held_out = HeldOut()
            held_out.add(scores, labels, self.val_weight)
            self._offer(trainer, {f"val_{name}": value for name, value in held_out.metrics().items()})

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.losses:
            self._offer(trainer, {"train_loss": float(torch.stack(self.losses).mean())})
        self.losses = []

    def _offer(self, trainer: Trainer, metrics: Mapping[str, float]) -> None:
        logged = trainer.callback_metrics
        for name, value in metrics.items():
            if logged.get(name) is self.offered.get(name):  # absent, or what was offered after the last epoch
                logged[name] = self.offered[name] = torch.tensor(value)


# Lightning runs a `Checkpoint` last in an epoch, after the module's own hooks and after early stopping.


class KeepCurve(Checkpoint):
    """Notes what each epoch has logged."""

    def __init__(self) -> None:
        self.curve: Curve = []

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        point = {name: float(value) for name, value in trainer.callback_metrics.items()}
        require_finite(point, trainer.current_epoch)
        self.curve.append({name: value for name, value in point.items() if math.isfinite(value)})

    def state_dict(self) -> dict[str, Any]:
        return {"curve": self.curve}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curve = state_dict["curve"]


class BestWeights(Checkpoint):
    """Ends an early-stopped fit with the weights of its best epoch. They stay in memory, unlike `ModelCheckpoint`'s."""

    def __init__(self, recipe: Recipe, kept: KeepCurve) -> None:
        self.recipe, self.kept = recipe, kept
        self.best: State = {}

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if best_epoch(self.kept.curve, self.recipe) == trainer.current_epoch:
            self.best = copy_of_state(pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.load_state_dict(self.best)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict["best"]


class Resume(Checkpoint):
    """Writes the checkpoint from which a killed fit goes on."""

    def __init__(self, path: Path) -> None:
        self.path, self.clock = path, CheckpointClock()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if is_last_epoch or trainer.should_stop or trainer.global_step == trainer.max_steps:
            return
        # Lightning steps such a scheduler after the checkpoint and not on resuming, so its fit must start afresh.
        if any(config.reduce_on_plateau for config in trainer.lr_scheduler_configs):
            return
        self.clock.write_if_due(lambda: trainer.save_checkpoint(self.path, weights_only=False))


class ReportAndPrune(Checkpoint):
    """Shows the curve to the fit's observer, which sends it to MLflow and asks the search's pruner."""

    def __init__(self, hooks: Hooks, kept: KeepCurve) -> None:
        self.hooks, self.kept = hooks, kept

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.hooks.stops(self.kept.curve):
            raise Stopped
