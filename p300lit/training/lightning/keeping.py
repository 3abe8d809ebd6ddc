"""Which state of a network a fit keeps, and what that state gave in validation."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor

from p300lit.models.custom.lightning import package_of
from p300lit.models.network import Network
from p300lit.models.recipe import Recipe
from p300lit.training.epoch_rules import State, best_epoch, copy_of_state
from p300lit.training.lightning import both_packages
from p300lit.training.lightning.callbacks import KeepCurve
from p300lit.training.lightning.checkpoints import IN_MEMORY
from p300lit.training.lightning.restoring import Checkpoint, epochs_in, model_part

CHECKED_EPOCHS = 16  # so many are scored again to check a fit


class Kept(NamedTuple):
    checkpoint: Checkpoint
    scores: Tensor | None = None  # of the first validation rows, if these very weights were validated


class KeepModel(both_packages.Checkpoint):
    """Keeps the checkpoint that is to be tested. It is the first of these that there is:

    1. The best of a `ModelCheckpoint` that monitors a metric.
    2. The last, if hooks put new weights in place as training ends, as averaging does.
    3. The best by `recipe`, which is given if the fit has patience.
    4. The last.

    With `watches`, it also notes what each validation saw, for the check of the fit.
    """

    def __init__(self, network: Network, curve: KeepCurve, recipe: Recipe | None, *, watches: bool) -> None:
        self.network, self.curve, self.recipe, self.watches = network, curve, recipe, watches
        self.trainer: Trainer
        self.best_by_monitor: Kept | None = None
        self.best_by_patience: Kept | None = None
        self.in_memory: Kept | None = None
        self.trained: State = {}  # as the latest epoch's last step left them
        self.validated: State = {}
        self.validated_scores: Tensor | None = None
        self.after_last_epoch: State = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.trainer = trainer

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if self.watches and (trainer.is_last_batch or trainer.should_stop):
            self.trained = copy_of_state(pl_module)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self.watches and batch_idx == 0 and not trainer.sanity_checking:
            self.validated_scores = self.network.score(epochs_in(batch)[:CHECKED_EPOCHS]).float().cpu()
            self.validated = copy_of_state(pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.recipe is None or averages_at_the_end(trainer):
            return
        if best_epoch(self.curve.curve, self.recipe) == trainer.current_epoch:
            self.best_by_patience = self._present()
        if trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs:
            self.after_last_epoch = copy_of_state(pl_module)

    def see_saved(self, checkpoint: Mapping[str, Any], path: Path) -> None:
        """Called for each checkpoint that is saved. Files are never read back, since fits may share their folder."""
        monitors = [one for one in self.trainer.checkpoint_callbacks if getattr(one, "monitor", None)]
        if path == IN_MEMORY:
            self.in_memory = self._with_scores(checkpoint)
        elif monitors and path == Path(getattr(monitors[0], "best_model_path", "")):
            self.best_by_monitor = self._with_scores(checkpoint)

    def chosen(self) -> Kept:
        """After the fit."""
        if self.best_by_monitor:
            return self.best_by_monitor
        last = self._present()
        now = self.trainer.lightning_module.state_dict()
        before = {name: part for name, part in self.after_last_epoch.items() if name in now}
        is_new = last.scores is None and not _agree(before, now)
        if self.best_by_patience and not is_new:
            return self.best_by_patience
        return last

    def _present(self) -> Kept:
        self.trainer.save_checkpoint(IN_MEMORY, weights_only=False)  # or else callbacks would have no hand in it
        assert self.in_memory
        return self.in_memory

    def _with_scores(self, whole: Mapping[str, Any]) -> Kept:
        checkpoint = model_part(whole)
        weights = checkpoint["state_dict"]
        if not self.validated:
            return Kept(checkpoint)
        if _agree(weights, self.validated):
            return Kept(checkpoint, self.validated_scores)
        if _agree(weights, self.trained):  # other weights, such as an average, stood in for the validation alone
            validated = model_part({"state_dict": self.validated})["state_dict"]
            weights |= {name: validated[name] for name in weights.keys() & validated.keys()}
            return Kept(checkpoint, self.validated_scores)
        return Kept(checkpoint)

    def state_dict(self) -> dict[str, Any]:
        return {"best": self.best_by_patience and list(self.best_by_patience)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_by_patience = state_dict["best"] and Kept(*state_dict["best"])


def averages_at_the_end(trainer: Any) -> bool:
    """Whether the fit has SWA. That puts its average in place only in the last epoch, so patience must not act."""
    lightning: Any = package_of(type(trainer.lightning_module))
    return any(isinstance(one, lightning.callbacks.StochasticWeightAveraging) for one in trainer.callbacks)


def _agree(weights: Mapping[str, Any], others: Mapping[str, Any]) -> bool:
    """Whether each tensor of the first is the same among the others."""
    tensors = {name: part for name, part in weights.items() if isinstance(part, Tensor)}
    return all(name in others and torch.equal(tensor, others[name].to(tensor)) for name, tensor in tensors.items())
