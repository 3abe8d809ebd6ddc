"""The base of every architecture."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import takewhile
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from p300lit.errors import UserError, suggest
from p300lit.models.recipe import ModelDefaults, Recipe

if TYPE_CHECKING:
    from p300lit.models.blocks.fused.chain import Chain

Stage = tuple[nn.Module, Callable[[Tensor], Tensor]]


def log_odds(outputs: Tensor) -> Tensor:
    """The target's log-odds from one sigmoid output or two softmax outputs."""
    return outputs[:, 0] if outputs.shape[1] == 1 else outputs[:, 1] - outputs[:, 0]


def _is_constant(module: nn.Module) -> bool:
    draws = any(isinstance(layer, nn.Dropout) and layer.p for layer in module.modules())
    return not (draws or any(weight.requires_grad for weight in module.parameters()))


class Network(pl.LightningModule):
    """Maps epochs (batch, n_chans, n_times) to logits (batch, 1 or 2), and trains under any `Trainer`.

    A subclass has `defaults` and defines `logits` or `stages`. Whatever it does to its input without weights belongs in
    `lay_out`, which a fit runs once and not for every batch. Its child modules are the blocks that can be frozen.
    """

    defaults: ClassVar[ModelDefaults]
    reads_rows: ClassVar[bool] = False  # whether `logits` also takes `layers.Rows`

    def __init__(self) -> None:
        super().__init__()
        self.recipe = Recipe(**self.defaults.training)
        self._frozen: list[nn.Module] = []
        self._skipped = 0

    def lay_out(self, x: Tensor) -> Tensor:
        return x

    def stages(self) -> Sequence[Stage]:
        """For a network that is a chain: its steps after `lay_out`, each with the module that it runs."""
        return ()

    def logits(self, x: Tensor) -> Tensor:
        for _, step in self.stages()[self._skipped :]:
            x = step(x)
        return x

    @contextmanager
    def laying_out_frozen(self) -> Iterator[Callable[[Tensor], Tensor]]:
        """A `lay_out` that also runs the frozen stages at the front, which `logits` skips within the block."""
        constant = [step for _, step in takewhile(lambda stage: _is_constant(stage[0]), self.stages())]

        def lay_out(x: Tensor) -> Tensor:
            return reduce(lambda own, step: step(own), constant, self.lay_out(x))

        self._skipped = len(constant)
        try:
            yield lay_out
        finally:
            self._skipped = 0

    def forward(self, x: Tensor) -> Tensor:
        return self.logits(self.lay_out(x))

    def score(self, x: Tensor) -> Tensor:
        """The trained network's log-odds for epochs."""
        return log_odds(self(x))

    def loss(self, x: Tensor, y: Tensor, weight: Tensor | None = None, row: Tensor | None = None) -> Tensor:
        """The loss on laid-out input. `row` numbers the training examples."""
        return F.binary_cross_entropy_with_logits(log_odds(self.logits(x)), y, weight)

    def chain(self) -> "Chain | None":
        """A faster stand-in for `logits` and `loss` in a fit of float32 on a CPU, if the network has one."""
        return None

    def constrain(self) -> None:
        """Called after each step of the optimiser, to keep weights within bounds."""

    def training_step(self, batch: Sequence[Any], batch_idx: int) -> Tensor:
        x, y, *rest = batch
        return self.loss(self.lay_out(x), y.float(), *rest)

    def on_train_batch_end(self, *_: Any) -> None:
        self.constrain()

    def validation_step(self, batch: Sequence[Any], batch_idx: int) -> None:
        x, y, *_ = batch
        loss = F.binary_cross_entropy_with_logits(log_odds(self(x)), y.float())
        self.log("val_loss", loss, batch_size=len(y))

    def predict_step(self, batch: Sequence[Any], batch_idx: int) -> Tensor:
        return self.score(batch[0])

    def make_optimizer(self) -> torch.optim.Optimizer:
        r, free = self.recipe, [p for p in self.parameters() if p.requires_grad]
        groups = [{"params": free, "weight_decay": r.weight_decay}]
        if r.l2:  # as in Keras: l2 times the sum of squares, on kernels and not on biases
            kernels = {"params": [p for p in free if p.ndim > 1], "weight_decay": r.weight_decay + 2 * r.l2}
            groups = [kernels, {**groups[0], "params": [p for p in free if p.ndim <= 1]}]
        if r.optimizer == "sgd":
            return torch.optim.SGD(groups, r.lr, momentum=r.momentum, fused=True)
        if r.optimizer == "adadelta":
            return torch.optim.Adadelta(groups, r.lr, rho=0.95)
        return (torch.optim.AdamW if r.optimizer == "adamw" else torch.optim.Adam)(groups, r.lr, fused=True)

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer()
        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, self.recipe.lr_factor)]

    def blocks(self) -> dict[str, nn.Module]:
        return {name: block for name, block in self.named_children() if block.state_dict()}

    def freeze_blocks(self, names: Sequence[str]) -> None:
        """Hold these blocks' weights and batch-norm statistics fixed."""
        blocks = self.blocks()
        for name in names:
            if name not in blocks:
                raise UserError(f"there is no block '{name}' to freeze. {suggest(name, blocks)}")
            self._frozen.append(blocks[name].requires_grad_(False))
        if not any(p.requires_grad for p in self.parameters()):
            raise UserError("every block is frozen, which leaves nothing to train.")
        self.train(self.training)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        for block in self._frozen:
            for layer in block.modules():
                if getattr(layer, "track_running_stats", False):
                    layer.eval()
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
