"""Any network by its name, for a stock `Trainer`."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Self, cast

import numpy as np
import pytorch_lightning as pl
from torch import Tensor, nn

from p300lit.data.epoching.epochs import Geometry
from p300lit.data.settings import Steps
from p300lit.errors import UserError, listing
from p300lit.models import maker_of
from p300lit.models.custom.lightning import overridden_hooks
from p300lit.models.custom.wrappers import ForeignNetwork
from p300lit.models.kinds import arguments_of, is_network, schema_of, trains_itself
from p300lit.models.network import Network
from p300lit.models.spec import ModelSpec
from p300lit.settings import as_list
from p300lit.training.datamodule import EpochsDataModule
from p300lit.training.examples.arguments import epochs_at
from p300lit.training.examples.scaler import Scaler
from p300lit.training.footprint import require_room_to_fit
from p300lit.training.generators import random_state, set_random_state
from p300lit.training.lightning.both_packages import LightningModule
from p300lit.training.lightning.ckpt_files import Input
from p300lit.training.lightning.restoring import checkpoint_of, has_hooks_entries, lightning_module, make_layers
from p300lit.training.train import inherit_weights

log = logging.getLogger(__name__)


class NetworkModule(Network, LightningModule):
    """A network by its name, built for given epochs, that trains under a stock ``pytorch_lightning.Trainer``.

    It logs ``train_loss``, ``val_loss``, ``val_auc``, ``test_loss`` and ``test_auc``. Its checkpoints hold its
    parameters, its frozen blocks and the preprocessing that it learnt with, so ``load_from_checkpoint``,
    ``fit(ckpt_path=...)`` and a study's ``transfer.pretrained`` need no more. The number of epochs, early stopping and
    the precision are the ``Trainer``'s; the batch size and the balancing are the DataModule's.

    A LightningModule of your own trains by its own steps and hooks. Loading a checkpoint of a class of your own
    imports that class. A ``Trainer`` from ``import lightning`` cannot train this module, and an error says so.

    Parameters
    ----------
    kind : str
        A network from ``p300lit list``, or ``package.module:Class``.
    epochs : Epochs, or path
        From `read`, or recordings to read with its defaults. Only their channels, rate and times are kept.
    params : mapping, optional
        The network's parameters and those of its optimiser, as in a study's ``params``.

    Attributes
    ----------
    scaler : Scaler or None
        The scaling of the `EpochsDataModule` that it last learnt from. Another one takes it as its `scaler`.
    filtering : dict or None
        How those epochs were filtered and cut, as `p300lit.read` takes it.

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

    not_hyperparameters = ("epochs",)

    def __init__(self, kind: str, epochs: Any, params: Mapping[str, Any] | None = None) -> None:
        super().__init__()
        if not is_network(kind):
            raise UserError(f"'{kind}' is not a network. p300lit.Classifier takes any model.")
        stated = dict(params or {})
        if isinstance(epochs, Mapping):  # from a checkpoint, which may hold settings that the model had no use for
            shape = dict(epochs)
            stated = {key: value for key, value in stated.items() if key in schema_of(kind).model_fields}
        else:
            shape = asdict(epochs_at(epochs)[0].geometry)
        self.geometry = Geometry(tuple(shape["channels"]), shape["n_times"], shape["sfreq"], shape["tmin"])
        self.spec = ModelSpec.resolve(kind, stated, Steps())
        require_room_to_fit(self.spec, self.geometry, self.spec.recipe.batch_size)
        self.network = cast(Network, self.spec.build(self.geometry))
        self.recipe, self.input_sfreq = self.network.recipe, self.geometry.sfreq
        self.hparams.update(kind=kind, epochs=shape, params=used_params(self.spec))
        if not isinstance(epochs, Mapping) and (idle := [key for key in stated if key not in self.hparams["params"]]):
            log.warning(f"NetworkModule does not use {listing(idle)}. Give that to the Trainer or the DataModule.")
        self.seen: list[list[str]] = []  # the recordings that it has learnt from, as a decoder names them
        self.input: Input | None = None
        self.takes_pairs = trains_itself(kind)
        self._random_state: dict[str, Tensor] | None = None
        self._take_over_hooks()

    @property
    def _users_module(self) -> Any:
        if isinstance(self.network, ForeignNetwork):
            return self.network.module
        return self.network

    def _take_over_hooks(self) -> None:
        """A `Trainer` calls the hooks of the outermost module, and lets only that one log."""
        module = self._users_module
        hooks = overridden_hooks(type(module))
        if not hooks:
            return
        module.log, module.log_dict = self.log, self.log_dict
        self.automatic_optimization = module.automatic_optimization
        for name in hooks:
            if name not in vars(NetworkModule):  # those below call the user's themselves
                setattr(self, name, getattr(module, name))

    @property
    def scaler(self) -> Scaler | None:
        """Not public. The class describes it, as an attribute."""
        return self.input.scaler if self.input else None

    @property
    def filtering(self) -> dict[str, Any] | None:
        """Not public. The class describes it, as an attribute."""
        return self.input.epoching.plain() if self.input else None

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
        return self.named_blocks()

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
        return super().freeze_blocks(as_list(names))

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
        inherit_weights(copy.network, checkpoint_of(lightning_module(self.network)))
        copy.seen, copy.input = list(self.seen), self.input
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
        return self.network.log_odds(x)

    # The steps of `Network` reach the architecture through these.

    def log_odds(self, x: Tensor) -> Tensor:
        return self(x)

    def lay_out(self, x: Tensor) -> Tensor:
        return self.network.lay_out(x)

    def loss(self, x: Tensor, y: Tensor, weight: Tensor | None = None, row: Tensor | None = None) -> Tensor:
        return self.network.loss(x, y, weight, row)

    def score(self, x: Tensor) -> Tensor:
        return self.network.score(x)

    def constrain(self) -> None:
        self.network.constrain()

    def named_blocks(self) -> dict[str, nn.Module]:
        return self.network.named_blocks()

    def _call_users(self, hook: str, *arguments: Any) -> Any:
        module = self._users_module
        if hook in overridden_hooks(type(module)):
            return getattr(module, hook)(*arguments)
        return None

    def configure_callbacks(self) -> Any:
        if not isinstance(self.trainer, pl.Trainer):  # it gets this far only to be told so
            raise UserError(
                "p300lit's networks are modules of pytorch_lightning, and this Trainer is of lightning.pytorch. Use "
                "`from pytorch_lightning import Trainer`, which is the same code."
            )
        self._users_module.trainer = self.trainer
        return self._call_users("configure_callbacks") or []

    def on_train_start(self) -> None:
        self.train()
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, EpochsDataModule):
            learnt = data.epochs.identify(np.r_[data.train_rows, data.val_rows])
            self.seen += [pair for pair in learnt if pair not in self.seen]
            self.input = Input.of(data.epochs, data.scaler)
        self._call_users("on_train_start")

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> Any:
        if self._random_state is not None:  # a resumed fit draws the dropout masks that an undisturbed one does
            set_random_state(self._random_state, self.device)
            self._random_state = None
        return self._call_users("on_train_batch_start", batch, batch_idx)

    def checkpoint_facts(self) -> dict[str, Any]:
        """Not public. What a checkpoint holds beside Lightning's own entries."""
        facts = {"frozen": self.frozen, "seen": self.seen} | random_state(self.device)
        return facts | ({"input": self.input.plain()} if self.input else {})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["p300lit"] = self.checkpoint_facts()
        self._call_users("on_save_checkpoint", checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint["p300lit"]
        if self._is_under_a_trainer():
            self._random_state = ours
        else:
            make_layers(self.network, [name.removeprefix("network.module.") for name in checkpoint["state_dict"]])
        self.freeze_blocks(ours["frozen"])
        self.seen = ours["seen"]
        self.input = Input.from_plain(ours["input"]) if "input" in ours else None
        if has_hooks_entries(checkpoint):
            self._call_users("on_load_checkpoint", checkpoint)

    def _is_under_a_trainer(self) -> bool:
        try:
            return self.trainer is not None
        except RuntimeError:
            return False

    @property
    def lr(self) -> float:
        """Not public. Lightning's `Tuner` sets it."""
        if not self.takes_pairs:
            return self.recipe.lr
        module = self._users_module
        return module.lr if hasattr(module, "lr") else module.hparams.lr

    @lr.setter
    def lr(self, rate: float) -> None:
        self.recipe = self.recipe.model_copy(update={"lr": rate})
        self.network.lr = self._users_module.lr = rate
        if "lr" in getattr(self._users_module, "hparams", {}):
            self._users_module.hparams["lr"] = rate
        self.spec = replace(self.spec, params=self.spec.params | {"lr": rate})
        self.hparams["params"] = used_params(self.spec)


_NOT_THE_MODULES = (
    *("max_epochs", "patience", "monitor", "average_weights", "precision", "threads", "device"),  # the Trainer's
    *("batch_size", "balance"),  # the DataModule's
)


def used_params(spec: ModelSpec) -> dict[str, Any]:
    """The parameters that the module itself acts on."""
    arguments = arguments_of(maker_of(spec.kind))
    return {key: value for key, value in spec.all_params.items() if key in arguments or key not in _NOT_THE_MODULES}
