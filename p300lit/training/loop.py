"""Training one network under a Lightning `Trainer`."""

import logging
import math
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch.nn import functional as F

from p300lit.files import seed_from
from p300lit.models.devices import GPUS, require_device
from p300lit.models.network import Network, log_odds
from p300lit.scoring.metrics import auc
from p300lit.training.augment import augment
from p300lit.training.datamodule import Batch, EpochsDataModule, Loader
from p300lit.training.failures import Diverged
from p300lit.training.hooks import Curve, Hooks, Stopped
from p300lit.training.state import State, TrainingState
from p300lit.training.stepping import fast_step


class EpochLoop(pl.LightningModule):
    """Takes a whole epoch of the network in one Lightning step.

    These networks need about a millisecond for a batch, which is what Lightning spends around each step.
    """

    def __init__(self, network: Network, data: EpochsDataModule, hooks: Hooks) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.network, self.data, self.hooks, self.recipe = network, data, hooks, network.recipe
        self.progress = TrainingState(self.recipe)
        self.batches = data.train_dataloader()

    def configure_optimizers(self) -> None:
        """The optimiser stays out of Lightning's hands, which would wrap its every step."""
        self.optimizer = self.network.make_optimizer()
        if self.hooks.checkpoint:
            self.progress.resume(self.hooks.checkpoint, self.network, self.optimizer)
        self.chain = self.network.chain() if self.device.type == "cpu" and self.recipe.precision == "float32" else None

    def train_dataloader(self) -> Any:
        return range(self.recipe.max_epochs)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        return -1 if self.progress.finished else None

    def training_step(self, batch: Any, batch_idx: int) -> None:
        progress, epoch = self.progress, len(self.progress.curve)
        point = {"train_loss": self._train(epoch)}
        state = self._copy_state()
        if decay := self.recipe.average_weights:
            share = max(1 - decay, 1 / (epoch + 1))
            mean = {name: t.to(self.device) for name, t in (progress.mean or state).items()}
            progress.mean = {n: mean[n].lerp(t, share) if t.is_floating_point() else t for n, t in state.items()}
            self.network.load_state_dict(progress.mean)
        if isinstance(loader := self.data.val_dataloader(), Loader):
            point |= self._validate(loader)
        if not all(map(math.isfinite, point.values())):
            raise Diverged(f"training diverged: the loss is not finite in epoch {epoch + 1}")
        progress.curve.append(point)
        if progress.best_epoch == epoch:
            progress.best = progress.mean or state
        if decay:
            self.network.load_state_dict(state)
        if self.hooks.checkpoint:
            progress.save(self.hooks.checkpoint, self.network, self.optimizer)
        if self.hooks.stops(progress.curve):
            raise Stopped

    def _copy_state(self) -> State:
        return {name: tensor.clone() for name, tensor in self.network.state_dict().items()}

    def _on_device(self, loader: Loader) -> Iterator[Batch]:
        if (device := self.device).type == "cpu":
            in_place = self.network.reads_rows and not self.recipe.augments and self.recipe.precision == "float32"
            return loader.batches(reuse=True, in_place=in_place)
        return (self.transfer_batch_to_device(batch, device, 0) for batch in loader)

    def _train(self, epoch: int) -> float:
        network, optimizer, recipe = self.network.train(), self.optimizer, self.recipe
        for group in optimizer.param_groups:
            group["lr"] = recipe.lr * recipe.lr_factor(epoch)
        seed_torch(seed_from(self.data.seed, "epoch", epoch))
        self.batches.epoch = epoch
        losses: list[torch.Tensor] = []
        step: Callable[[], object] = optimizer.step
        weights, augments = list(network.parameters()), recipe.augments
        halved = torch.autocast(self.device.type, torch.bfloat16) if recipe.precision == "bfloat16" else None
        for x, y, weight, number in self._on_device(self.batches):
            if augments:
                x, y, weight = augment(x, y, weight, recipe, self.data.epochs.geometry.sfreq)
                x = network.lay_out(x)
            if self.chain:
                loss = self.chain.backpropagate(x, y, weight)
            else:
                with halved or nullcontext():
                    loss = network.loss(x, y, weight, number)
                for tensor in weights:
                    tensor.grad = None
                loss.backward()
            step()
            step = step if losses else fast_step(optimizer)  # the first step makes the state
            network.constrain()
            losses.append(loss.detach())
        return float(torch.stack(losses).mean())

    @torch.no_grad()
    def _validate(self, loader: Loader) -> dict[str, float]:
        network, part = self.network.eval(), loader.part
        run = self.chain.log_odds if self.chain else lambda x: log_odds(network.logits(x))
        batches = (network.lay_out(x) if self.recipe.augments else x for x, *_ in self._on_device(loader))
        scores = torch.cat([run(x) for x in batches]).cpu()
        loss = F.binary_cross_entropy_with_logits(scores, part.y, part.weight)
        return {"val_loss": float(loss), "val_auc": auc(part.y.numpy(), scores.numpy())}


def seed_torch(seed: int) -> None:
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_available() or torch.backends.mps.is_available():
        torch.manual_seed(seed)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence Lightning, and undo what it does to Ctrl-C."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, signal.SIG_DFL if on_interrupt is None else on_interrupt)
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def train_network(network: Network, data: EpochsDataModule, hooks: Hooks) -> Curve:
    """Train on the recipe's device, and leave the network on the CPU with its best weights."""
    require_device(device := network.recipe.device if network.recipe.device in GPUS else "cpu")
    loop = EpochLoop(network, data, hooks)
    if len(data.val_rows):
        _ = data.val_part  # prepared now, while the network's `lay_out` is still on the CPU
    with _quietly():
        # The plain environment keeps Lightning from taking over a SLURM job's signals and ranks.
        trainer = pl.Trainer(
            accelerator=device, devices=1, barebones=True, max_epochs=1, plugins=[LightningEnvironment()]
        )
        # Lightning would answer SIGTERM by exiting with the code 0, and has no setting against that.
        vars(trainer._signal_connector)["register_signal_handlers"] = lambda: None
        trainer.fit(loop)
    network.load_state_dict(loop.progress.best)
    network.zero_grad()
    network.trainer = None  # which would keep the training data alive
    network.cpu().eval()
    return loop.progress.curve
