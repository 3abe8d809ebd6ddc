"""Going on with a killed fit from its checkpoint, but only where that brings back all of its state."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningModule, Trainer

from p300lit.files import digest
from p300lit.training.epoch_rules import CheckpointClock
from p300lit.training.lightning.attributes import attributes_of
from p300lit.training.lightning.both_packages import Callback, Checkpoint

_ENTRY = "p300lit_state"


class CannotResume(Exception):
    """The checkpoint has not brought back the state in which it was written, so the fit must start afresh."""


def _state_of(trainer: Trainer) -> str:
    """A hash of all that the module, its optimisers and the user's callbacks hold."""
    parts = {
        "module": trainer.lightning_module,
        "optimizers": trainer.optimizers,
        "schedulers": [config.scheduler for config in trainer.lr_scheduler_configs],
        "callbacks": _others_callbacks(trainer),
    }
    return digest(attributes_of(parts))


def _others_callbacks(trainer: Any) -> Sequence[Any]:
    return [callback for callback in trainer.callbacks if not type(callback).__module__.startswith("p300lit.")]


def _can_resume(trainer: Trainer) -> bool:
    """Whether Lightning's own loops would go on as they were."""
    if any(config.reduce_on_plateau for config in trainer.lr_scheduler_configs):
        return False  # such a scheduler steps after the checkpoint, and not on resuming
    if trainer.max_steps > 0:
        return False  # the fit would be resumed as if from the middle of an epoch
    return trainer.lightning_module.automatic_optimization  # or else gradients may outlast the epoch


class WriteCheckpoints(Checkpoint):
    """Writes the checkpoint from which a killed fit goes on, with a hash of the fit's whole state."""

    def __init__(self, path: Path) -> None:
        self.path, self.clock, self.state = path, CheckpointClock(), ""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            return
        if not _can_resume(trainer):
            return
        self.clock.write_if_due(lambda: self._write(trainer))

    def _write(self, trainer: Trainer) -> None:
        self.state = ""
        with suppress(Exception):  # a user's objects may refuse in any way to be looked into
            self.state = _state_of(trainer)
        if self.state:
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["callbacks"][_ENTRY] = self.state


class CheckResumedState(Callback):
    """Compares a resumed fit's state with that hash. It is the first callback of the first epoch."""

    def __init__(self, checkpoint: dict[str, Any]) -> None:
        self.expected, self.has_passed = checkpoint["callbacks"].get(_ENTRY), False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self.has_passed and _state_of(trainer) != self.expected:
            raise CannotResume
        self.has_passed = True
