"""Any of the networks as a LightningModule of its own, for a stock `Trainer`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Self, cast

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from p300lit.data.epoching.epochs import Epochs, Geometry, require_epochs
from p300lit.data.settings import Steps
from p300lit.errors import UserError
from p300lit.models.network import Network, log_odds
from p300lit.models.spec import ModelSpec, is_network
from p300lit.scoring.metrics import auc
from p300lit.settings import as_list
from p300lit.training.augment import augment
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.footprint import require_room_to_fit
from p300lit.training.train import inherit_weights


class NetworkModule(pl.LightningModule):
    """A network by its name, built for given epochs, that trains under a stock Lightning ``Trainer``.

    It logs ``train_loss``, ``val_loss``, ``val_auc``, ``test_loss`` and ``test_auc``. Its checkpoints hold all its
    parameters and its frozen blocks, so ``load_from_checkpoint`` and ``fit(ckpt_path=...)`` need no arguments. The
    number of epochs, early stopping and the precision are the ``Trainer``'s; the batch size and the balancing are the
    DataModule's. Loading a checkpoint of a class of your own imports that class.

    Parameters
    ----------
    kind : str
        A network from ``p300lit list``, or ``package.module:Class``.
    epochs : Epochs
        From `read`. Only their channels, rate and times are kept.
    params : mapping, optional
        The network's parameters and those of its optimiser, as in a study's ``params``.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
    >>> network = p300lit.NetworkModule("eegnet", epochs, {"filters": 4})
    >>> import pytorch_lightning as pl
    >>> trainer = pl.Trainer(max_epochs=2, barebones=True)
    >>> trainer.fit(network, p300lit.EpochsDataModule.split(epochs))
    >>> trainer.current_epoch
    2
    """

    def __init__(self, kind: str, epochs: Epochs | Mapping[str, Any], params: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        if not is_network(kind):
            raise UserError(f"'{kind}' is not a network. p300lit.Classifier takes any model.")
        shape = dict(epochs) if isinstance(epochs, Mapping) else asdict(require_epochs(epochs).geometry)
        self.geometry = Geometry(tuple(shape["channels"]), shape["n_times"], shape["sfreq"], shape["tmin"])
        self.spec = ModelSpec.resolve(kind, params or {}, Steps())
        require_room_to_fit(self.spec, self.geometry, self.spec.recipe.batch_size)
        self.network = cast(Network, self.spec.build(self.geometry))
        self.save_hyperparameters({"kind": kind, "epochs": shape, "params": self.spec.all_params})
        self.frozen: list[str] = []
        self.seen: list[list[str]] = []  # the recordings that it has learnt from, as a decoder names them
        self._scored: list[tuple[Tensor, Tensor]] = []
        self._random_state: Tensor | None = None

    @property
    def blocks(self) -> dict[str, nn.Module]:
        """The parts that can be frozen, by name.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> network = p300lit.NetworkModule("eegnet", epochs, {"filters": 4})
        >>> list(network.blocks)
        ['spatial', 'temporal', 'separable', 'output']
        """
        return self.network.blocks()

    def freeze_blocks(self, names: str | Sequence[str]) -> Self:
        """Hold blocks' weights and batch-norm statistics fixed, bit for bit.

        Parameters
        ----------
        names : str or list of str
            Keys of `blocks`.

        Returns
        -------
        NetworkModule
            This module.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> network = p300lit.NetworkModule("eegnet", epochs, {"filters": 4})
        >>> network.freeze_blocks("spatial").blocks["spatial"].weight.requires_grad
        False
        """
        self.network.freeze_blocks(as_list(names))
        self.frozen = sorted({*self.frozen, *as_list(names)})
        return self

    def for_finetuning(self, params: Mapping[str, Any] | None = None) -> Self:
        """A copy with these weights, nothing frozen, and the network's settings for training after pretraining.

        Parameters
        ----------
        params : mapping, optional
            Changes that keep the layers' shapes, such as ``lr`` and ``dropout``.

        Returns
        -------
        NetworkModule
            The copy.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> network = p300lit.NetworkModule("eegnet", epochs, {"filters": 4})
        >>> network.for_finetuning({"dropout": 0.5}).hparams["params"]["dropout"]
        0.5
        """
        copy = type(self)(self.spec.kind, asdict(self.geometry), self.spec.for_finetuning(params or {}).all_params)
        inherit_weights(copy.network, self.network)
        copy.seen = list(self.seen)
        return copy

    def forward(self, x: Tensor) -> Tensor:
        """The targets' log-odds.

        Parameters
        ----------
        x : Tensor, shape (n_epochs, n_channels, n_times)
            Epochs as the DataModule serves them.

        Returns
        -------
        Tensor, shape (n_epochs,)

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> network = p300lit.NetworkModule("eegnet", epochs, {"filters": 4})
        >>> x, *_ = next(iter(p300lit.EpochsDataModule.split(epochs).train_dataloader()))
        >>> tuple(network(x).shape)
        (32,)
        """
        return log_odds(self.network(x))

    def configure_optimizers(self) -> Any:
        recipe, optimizer = self.network.recipe, self.network.make_optimizer()
        if (self.trainer.max_epochs or 0) > 0:
            recipe = recipe.model_copy(update={"max_epochs": self.trainer.max_epochs})
        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, lambda epoch: recipe.lr_factor(epoch))]

    def on_train_start(self) -> None:
        self.train()
        if isinstance(data := getattr(self.trainer, "datamodule", None), EpochsDataModule):
            learnt = data.epochs.identify(np.r_[data.train_rows, data.val_rows])
            self.seen += [pair for pair in learnt if pair not in self.seen]

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self._random_state is not None:  # a resumed fit draws the dropout masks that an undisturbed one does
            torch.set_rng_state(self._random_state.cpu())
            self._random_state = None

    def training_step(self, batch: Sequence[Any], batch_idx: int) -> Tensor:
        x, y, (weight, number) = batch[0], batch[1].float(), (*batch[2:], None, None)[:2]
        if self.network.recipe.augments:
            x, y, weight = augment(x, y, weight, self.network.recipe, self.geometry.sfreq)
        loss = self.network.loss(self.network.lay_out(x), y, weight, number)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(y))
        return loss

    def on_train_batch_end(self, *_: Any) -> None:
        self.network.constrain()

    def validation_step(self, batch: Sequence[Any], batch_idx: int) -> None:
        self._score("val", self(batch[0]), batch)

    def test_step(self, batch: Sequence[Any], batch_idx: int) -> None:
        self._score("test", self.network.score(batch[0]), batch)

    def predict_step(self, batch: Sequence[Any], batch_idx: int) -> Tensor:
        return self.network.score(batch[0])

    def _score(self, part: str, scores: Tensor, batch: Sequence[Any]) -> None:
        y, weight = batch[1], (*batch[2:], None)[0]
        self.log(f"{part}_loss", F.binary_cross_entropy_with_logits(scores, y.float(), weight), batch_size=len(y))
        self._scored.append((y.cpu(), scores.float().cpu()))

    def on_validation_epoch_end(self) -> None:
        self._log_auc("val")

    def on_test_epoch_end(self) -> None:
        self._log_auc("test")

    def _log_auc(self, part: str) -> None:
        scored, self._scored = self._scored, []
        if scored and len((y := torch.cat([own for own, _ in scored])).unique()) == 2:
            self.log(f"{part}_auc", auc(y.long().numpy(), torch.cat([own for _, own in scored]).numpy()))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["p300lit"] = {"frozen": self.frozen, "seen": self.seen, "random_state": torch.get_rng_state()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = checkpoint["p300lit"]
        self.freeze_blocks(own["frozen"])
        self.seen = own["seen"]
        self._random_state = own["random_state"] if self._trainer else None
