"""The fit of `lightning_fit`, for our own networks on a CPU, with the accelerator in the place of Lightning's loops."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from p300lit.accelerator.rows import Rows
from p300lit.models.augment import augment
from p300lit.models.held_out import HeldOut
from p300lit.models.network import Network
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.epoch_rules import (
    CheckpointClock,
    State,
    averaged_state,
    best_epoch,
    copy_of_state,
    epoch_seed,
    require_finite,
)
from p300lit.training.examples.loaders import EpochOrder, Examples, batch_starts
from p300lit.training.generators import seed_torch
from p300lit.training.hooks import Curve, Hooks, Stopped
from p300lit.training.lightning.checkpoints import read_checkpoint, write_checkpoint

if TYPE_CHECKING:
    from p300lit.accelerator.stand_ins import StandIn


class Unavailable(Exception):
    """Numba cannot load or compile the loops here."""


def working_stand_in(network: Network, data: EpochsDataModule) -> "StandIn":
    """It has done one step, which leaves the network as it was. Raises `Unavailable`."""
    before, count = copy_of_state(network), min(data.batch_size, len(data.train_rows))
    epochs = data.scaler.apply_to(data.epochs, data.train_rows[:count])
    try:
        from p300lit.accelerator.stand_ins import stand_in_for

        stand_in, numbers = stand_in_for(network), torch.arange(count)
        x = Rows(stand_in.prepare(epochs).contiguous(), numbers)
        stand_in.backpropagate(x, torch.zeros(count), None, numbers)
    except MemoryError:
        raise
    except Exception as error:  # Numba and LLVM report their troubles with errors of every type
        network.loss(network.lay_out(epochs), torch.zeros(count))  # if this fails too, the fault is not theirs
        raise Unavailable(f"{type(error).__name__}: {error}".splitlines()[0]) from error
    finally:
        network.load_state_dict(before)
        network.zero_grad()
    return stand_in


@dataclass
class _Progress:
    """With the network's and the optimiser's state, this is all that a resumed fit needs."""

    curve: Curve = field(default_factory=list)
    best: State = field(default_factory=dict)
    mean: State = field(default_factory=dict)  # the running average of the weights


class AcceleratedFit:
    def __init__(self, stand_in: "StandIn", data: EpochsDataModule, hooks: Hooks) -> None:
        self.stand_in, self.network, self.data, self.hooks = stand_in, stand_in.network, data, hooks
        self.recipe, self.optimizer = self.network.recipe, self.network.make_optimizer()
        if not self.recipe.augments:
            data.lay_out = stand_in.prepare
        self.order = EpochOrder(len(data.train_part), data.seed)
        self.progress = _Progress()
        checkpoint = read_checkpoint(hooks.checkpoint)
        if checkpoint:
            self.network.load_state_dict(checkpoint["network"])
            self.optimizer.load_state_dict(checkpoint["optimizer"])
            self.progress = _Progress(**checkpoint["progress"])
        self.step = stand_in.stepper(self.optimizer)

    def run(self) -> Curve:
        clock, curve = CheckpointClock(), self.progress.curve
        while not self._is_finished():
            self._epoch(len(curve))
            clock.write_if_due(self._write_checkpoint)
            if self.hooks.stops(curve):
                raise Stopped
        self.network.load_state_dict(self.progress.best)
        self.network.eval().zero_grad()
        return curve

    def _is_finished(self) -> bool:
        curve, patience = self.progress.curve, self.recipe.patience
        if len(curve) >= self.recipe.max_epochs:
            return True
        if patience is None or not curve:
            return False
        return len(curve) - 1 - best_epoch(curve, self.recipe) >= patience

    def _epoch(self, epoch: int) -> None:
        progress, decay = self.progress, self.recipe.average_weights
        point = {"train_loss": self._train(epoch)}
        trained = copy_of_state(self.network)
        if decay:
            progress.mean = averaged_state(progress.mean, trained, epoch, decay)
            self.network.load_state_dict(progress.mean)
        if len(self.data.val_rows):
            point |= self._validate()
        require_finite(point, epoch)
        progress.curve.append(point)
        if best_epoch(progress.curve, self.recipe) == epoch:
            progress.best = progress.mean or trained
        if decay:
            self.network.load_state_dict(trained)

    def _train(self, epoch: int) -> float:
        network, recipe, stand_in = self.network.train(), self.recipe, self.stand_in
        for group in self.optimizer.param_groups:
            group["lr"] = recipe.lr * recipe.lr_factor(epoch)
        seed_torch(epoch_seed(self.data.seed, epoch))
        total, order = 0.0, self.order.of_epoch(epoch)
        x: Rows | Tensor
        for x, y, weight, number in _batches(self.data.train_part, order, self.data.batch_size):
            if recipe.augments:
                epochs, y, weight = augment(x.source[x.numbers], y, weight, recipe, network.input_sfreq)
                x = stand_in.prepare(epochs)
            total += float(stand_in.backpropagate(x, y, weight, number)) * len(y)
            self.step()
            network.constrain()
        return total / len(order)

    @torch.no_grad()
    def _validate(self) -> dict[str, float]:
        self.network.eval()
        examples, scores = self.data.val_part, []
        for rows, *_ in _batches(examples, torch.arange(len(examples)), self.data.held_out_batch_size):
            x: Rows | Tensor
            if self.recipe.augments:
                x = self.stand_in.prepare(rows.source[rows.numbers])
            else:
                x = rows
            scores.append(self.stand_in.log_odds(x))
        held_out = HeldOut()
        held_out.add(torch.cat(scores), examples.y, examples.weight)
        return {f"val_{name}": value for name, value in held_out.metrics().items()}

    def _write_checkpoint(self) -> None:
        if self.hooks.checkpoint:
            states = {"network": self.network.state_dict(), "optimizer": self.optimizer.state_dict()}
            write_checkpoint(self.hooks.checkpoint, states | {"progress": vars(self.progress)})


def _batches(examples: Examples, order: Tensor, size: int) -> Iterator[tuple[Rows, Tensor, Any, Tensor]]:
    """The batches of the DataModule's loader, with their epochs not yet gathered."""
    starts = batch_starts(len(order), size)
    index, y, number = (column.tensor_split(starts) for column in (examples.index[order], examples.y[order], order))
    weight: Sequence[Tensor | None]
    if examples.weight is None:
        weight = [None] * len(y)
    else:
        weight = examples.weight[order].tensor_split(starts)
    return zip((Rows(examples.x, some) for some in index), y, weight, number, strict=True)
