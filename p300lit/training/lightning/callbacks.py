"""What a study adds to a fit under Lightning's `Trainer`."""

import math
import signal
import threading
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from p300lit.errors import UserError
from p300lit.models.held_out import HeldOut
from p300lit.models.network import Network
from p300lit.training.epoch_rules import State, averaged_state, copy_of_state, epoch_seed, require_finite
from p300lit.training.examples.loaders import Examples
from p300lit.training.generators import seed_all
from p300lit.training.hooks import Curve, Hooks, Stopped
from p300lit.training.lightning.both_packages import Callback, Checkpoint
from p300lit.training.lightning.curve_logger import CurveLogger
from p300lit.training.lightning.restoring import epochs_in


class SeedEachEpoch(Callback):
    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        seed_all(epoch_seed(self.seed, trainer.current_epoch), pl_module.device)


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


class ValidateAtMaxSteps(Callback):
    """Lightning leaves a part of an epoch unvalidated when it reaches `max_steps`, but not when it is told to stop."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if trainer.global_step >= trainer.max_steps:
            trainer.should_stop = True


class KeepLayers(Callback):
    """Refuses a module that throws its pretrained layers away as the fit is set up."""

    def __init__(self, network: Network) -> None:
        self.network, self.weights = network, dict(network.named_parameters())

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        now = dict(self.network.named_parameters())
        if any(now.get(name) is not weight for name, weight in self.weights.items()):
            raise UserError(
                "its setup or configure_model makes new layers each time, and so discards the pretrained ones. Let it "
                "return at once if the layers are there."
            )


class Freeze(Callback):
    """Keeps frozen blocks as they are, whatever a user's module or callback does to its modes and weights."""

    def __init__(self, network: Network, module: LightningModule) -> None:
        self.network = network
        blocks = network.frozen_blocks()
        prefixes = tuple(f"{name}." for name, layer in module.named_modules() if layer in blocks)
        self.weights = deepcopy({name: part for name, part in module.state_dict().items() if name.startswith(prefixes)})

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        self.network.hold_frozen_statistics()

    def put_back(self, weights: State) -> None:
        weights |= {name: tensor for name, tensor in self.weights.items() if name in weights}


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

    def __init__(self, network: Network, val_part: Examples | None) -> None:
        self.network, self.val_part = network, val_part
        self.losses: list[Tensor] = []
        self.scored: list[Tensor] = []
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
        self.scored.append(self.network.log_odds(epochs_in(batch)))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        scores, self.scored = torch.cat(self.scored), []
        if self.val_part and not trainer.sanity_checking:
            held_out = HeldOut()
            held_out.add(scores, self.val_part.y, self.val_part.weight)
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

    def __init__(self, logger: CurveLogger) -> None:
        self.curve: Curve = []
        self.logger = logger

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        point = self.logger.take() | {name: float(value) for name, value in trainer.callback_metrics.items()}
        require_finite(point, trainer.current_epoch)
        self.curve.append(_finite(point))

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.curve:
            self.curve[-1] = _finite(self.logger.take()) | self.curve[-1]

    def state_dict(self) -> dict[str, Any]:
        return {"curve": self.curve}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.curve = state_dict["curve"]


def _finite(point: Mapping[str, float]) -> dict[str, float]:
    return {name: value for name, value in point.items() if math.isfinite(value)}


class ReportAndPrune(Checkpoint):
    """Shows the curve to the fit's observer, which sends it to MLflow and asks the search's pruner."""

    def __init__(self, hooks: Hooks, kept: KeepCurve) -> None:
        self.hooks, self.kept = hooks, kept

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.hooks.stops(self.kept.curve):
            raise Stopped
