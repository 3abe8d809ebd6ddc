"""The LightningModule that every architecture is, and that says how a network learns."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from p300lit.errors import UserError, suggest
from p300lit.models.augment import augment
from p300lit.models.held_out import HeldOut
from p300lit.models.recipe import ModelDefaults, Recipe

Stage = tuple[nn.Module, Callable[[Tensor], Tensor]]


class Batch(NamedTuple):
    """What the DataModule serves. A loader of the user's may give the first two alone."""

    x: Tensor
    y: Tensor
    weight: Tensor | None = None
    number: Tensor | None = None  # each example's position among the training or the held-out examples


def log_odds(outputs: Tensor) -> Tensor:
    """The target's log-odds from one sigmoid output or two softmax outputs."""
    if outputs.shape[1] == 1:
        return outputs[:, 0]
    return outputs[:, 1] - outputs[:, 0]


class Network(pl.LightningModule):
    """Maps epochs (batch, n_chans, n_times) to logits (batch, 1 or 2), and trains by its `recipe`.

    A subclass defines `logits` or `stages`. Whatever it does to its input without weights belongs in `lay_out`. Its
    child modules are the blocks that can be frozen.
    """

    defaults: ClassVar[ModelDefaults] = ModelDefaults("the user's own network", {"scale": "robust"})
    not_hyperparameters: ClassVar[tuple[str, ...]] = ()  # constructor arguments that no checkpoint should hold

    def __init__(self) -> None:
        super().__init__()
        self.save_hyperparameters(ignore=self.not_hyperparameters)
        self.recipe = Recipe(**self.defaults.training)
        self.input_sfreq = 128.0  # turns the recipe's `shift` into samples
        self.frozen: list[str] = []
        self._losses: list[tuple[Tensor, int]] = []  # of this epoch's batches, with their sizes
        self._held_out: dict[int, HeldOut] = {}  # by loader

    # What it computes

    def lay_out(self, x: Tensor) -> Tensor:
        return x

    def stages(self) -> Sequence[Stage]:
        """For a network that is a chain: its steps after `lay_out`, each with the module that it runs."""
        return ()

    def logits(self, x: Tensor) -> Tensor:
        for _, step in self.stages():
            x = step(x)
        return x

    def forward(self, x: Tensor) -> Tensor:
        return self.logits(self.lay_out(x))

    def log_odds(self, x: Tensor) -> Tensor:
        """For epochs, as training and validation see the network."""
        return log_odds(self(x))

    def score(self, x: Tensor) -> Tensor:
        """The trained network's log-odds for epochs."""
        return self.log_odds(x)

    def loss(self, x: Tensor, y: Tensor, weight: Tensor | None = None, row: Tensor | None = None) -> Tensor:
        """The loss on laid-out input. `row` numbers the training examples."""
        return F.binary_cross_entropy_with_logits(log_odds(self.logits(x)), y, weight)

    def constrain(self) -> None:
        """Called after each step of the optimiser, to keep weights within bounds."""

    # How it learns

    def training_step(self, batch: Sequence[Any], batch_idx: int) -> Tensor:
        x, y, weight, number = Batch(*batch)
        x, y, weight = augment(x, y.to(x.dtype), weight, self.recipe, self.input_sfreq)
        loss = self.loss(self.lay_out(x), y, weight, number)
        # Logging takes Lightning as long as a small network's step, so it is done once for each epoch.
        self._losses.append((loss.detach(), len(y)))
        if batch_idx + 1 == self.trainer.num_training_batches:
            self._log_train_loss()
        return loss

    def on_train_epoch_end(self) -> None:
        if self._losses:  # the epoch was cut short, or its length was not known
            self._log_train_loss()

    def _log_train_loss(self) -> None:
        losses, self._losses = self._losses, []
        count = sum(size for _, size in losses)
        mean = sum(loss * size for loss, size in losses) / count
        self.log("train_loss", mean, on_step=False, on_epoch=True, batch_size=count, sync_dist=True)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.constrain()

    def validation_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> None:
        x, y, weight, number = Batch(*batch)
        self._held_out.setdefault(dataloader_idx, HeldOut()).add(self.log_odds(x), y, weight, number)

    def test_step(self, batch: Sequence[Any], batch_idx: int, dataloader_idx: int = 0) -> None:
        x, y, weight, number = Batch(*batch)
        self._held_out.setdefault(dataloader_idx, HeldOut()).add(self.score(x), y, weight, number)

    def predict_step(self, batch: Sequence[Any] | Tensor, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self.score(batch if isinstance(batch, Tensor) else batch[0])

    def on_validation_epoch_end(self) -> None:
        self._log_held_out("val")

    def on_test_epoch_end(self) -> None:
        self._log_held_out("test")

    def _log_held_out(self, part: str) -> None:
        """With several loaders, the names end as Lightning's own do."""
        by_loader, self._held_out = self._held_out, {}
        for index, held_out in by_loader.items():
            ending = f"/dataloader_idx_{index}" if len(by_loader) > 1 else ""
            metrics = {f"{part}_{name}{ending}": value for name, value in held_out.metrics().items()}
            self.log_dict(metrics, sync_dist=True, add_dataloader_idx=False)

    def configure_optimizers(self) -> Any:
        recipe = self.recipe
        if (self.trainer.max_epochs or 0) > 0:
            recipe = recipe.model_copy(update={"max_epochs": self.trainer.max_epochs})
        # Under mixed precision, Lightning cannot clip the gradients of a fused optimiser.
        optimizer = self.make_optimizer(fused=self.trainer.precision == "32-true")
        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, lambda epoch: recipe.lr_factor(epoch))]

    def make_optimizer(self, *, fused: bool = True) -> torch.optim.Optimizer:
        recipe = self.recipe
        free = [weight for weight in self.parameters() if weight.requires_grad]
        groups = [{"params": free, "weight_decay": recipe.weight_decay}]
        if recipe.l2:  # as in Keras: l2 times the sum of squares, on kernels and not on biases
            groups = [
                {"params": [w for w in free if w.ndim > 1], "weight_decay": recipe.weight_decay + 2 * recipe.l2},
                {"params": [w for w in free if w.ndim <= 1], "weight_decay": recipe.weight_decay},
            ]
        if recipe.optimizer == "sgd":
            return torch.optim.SGD(groups, recipe.lr, momentum=recipe.momentum, fused=fused)
        if recipe.optimizer == "adadelta":
            return torch.optim.Adadelta(groups, recipe.lr, rho=0.95)
        if recipe.optimizer == "adamw":
            return torch.optim.AdamW(groups, recipe.lr, fused=fused)
        return torch.optim.Adam(groups, recipe.lr, fused=fused)

    @property
    def lr(self) -> float:
        """The recipe's learning rate, where Lightning's `Tuner` looks for it."""
        return self.recipe.lr

    @lr.setter
    def lr(self, rate: float) -> None:
        self.recipe = self.recipe.model_copy(update={"lr": rate})

    # Freezing

    def named_blocks(self) -> dict[str, nn.Module]:
        return {name: block for name, block in self.named_children() if block.state_dict()}

    def freeze_blocks(self, names: Sequence[str]) -> Self:
        """Hold these blocks' weights and batch-norm statistics fixed."""
        blocks = self.named_blocks()
        for name in names:
            if name not in blocks:
                raise UserError(f"there is no block '{name}' to freeze. {suggest(name, blocks)}")
            blocks[name].requires_grad_(False)
        if not any(weight.requires_grad for weight in self.parameters()):
            raise UserError("every block is frozen, which leaves nothing to train.")
        self.frozen = sorted({*self.frozen, *names})
        self.hold_frozen_statistics()
        return self

    def frozen_blocks(self) -> list[nn.Module]:
        blocks = self.named_blocks() if self.frozen else {}
        return [blocks[name] for name in self.frozen]

    def hold_frozen_statistics(self) -> None:
        for block in self.frozen_blocks():
            for layer in block.modules():
                if getattr(layer, "track_running_stats", False):
                    layer.eval()

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self.hold_frozen_statistics()
        return self

    def glorot(self) -> None:
        """Keras's initial weights, for the papers that used it."""
        for layer in self.modules():
            if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.ConvTranspose1d):
                nn.init.xavier_uniform_(layer.weight)
                if layer.bias is not None:
                    nn.init.zeros_(layer.bias)
            elif isinstance(layer, nn.LSTM):
                w = {name.removesuffix("_l0"): weight for name, weight in layer.named_parameters()}
                nn.init.xavier_uniform_(w["weight_ih"])
                nn.init.orthogonal_(w["weight_hh"])
                nn.init.zeros_(w["bias_hh"])
                nn.init.zeros_(w["bias_ih"]).data[layer.hidden_size : 2 * layer.hidden_size] = 1  # forget gate
