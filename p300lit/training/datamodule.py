"""The one DataModule."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from p300lit.data.description.survey import match_names
from p300lit.data.epoching.epochs import Epochs, require_epochs
from p300lit.data.settings import Steps
from p300lit.errors import UserError, blaming_the_workspace
from p300lit.files import seed_from
from p300lit.protocols.splits import pretraining_split
from p300lit.training.examples.arguments import epochs_at, fitted_scaler, protocol_split
from p300lit.training.examples.loaders import Examples, held_out_loader, training_loader
from p300lit.training.examples.sampling import balanced, chunks, class_weights
from p300lit.training.examples.scaler import Scaler
from p300lit.training.lightning.both_packages import LightningDataModule

_MOST_IN_MEMORY = 32 * 2**20  # bytes; larger prepared data goes to a mapped file


class EpochsDataModule(LightningDataModule):
    """Serves rows of epochs as batches, for any Lightning `Trainer`.

    A batch is (x, y, weight, number). `x` has the shape (batch, n_channels, n_times), and the others (batch,). `y` is
    1.0 for a target and 0.0 otherwise, `weight` is None unless the loss is to be weighted, and `number` is each
    example's position among the training or the validation examples.

    Parameters
    ----------
    epochs : Epochs, or path
        From `p300lit.read`. A path, or a list of them, is read with the options in `data`.
    train, val : array-like of int, optional
        The rows of `epochs` to train and to validate on. Without them, `protocol` gives the rows, as in `split`.
    batch_size : int, default 32
        The examples in a training batch. A last batch of one is joined to the batch before it.
    balance : {'none', 'subsample', 'replicate', 'weights'}, optional
        How the classes of `train` are evened out. Unless it is 'none', validation batches carry class weights. By
        default it is 'none' for given rows, and as in `split` otherwise.
    seed : int, default 0
        Decides the balancing and the order of the examples.
    scaler : Scaler, optional
        A fitted scaler, such as another DataModule's or a loaded network's. By default given rows are not scaled.
    lay_out : callable, optional
        Turns a tensor of scaled epochs into a network's input, such as scalp images, and so changes the shape of `x`.
    scratch : pathlib.Path, optional
        The folder for prepared data of over 32 MiB. By default it is the system's temporary folder.
    test : array of int, optional
        The rows that `test_dataloader` serves.
    pairs : bool, default False
        Serve (x, y) with whole numbers for `y`, as Lightning's tutorials do. Weights then become a sampler's chances.
    protocol, subject, index, preprocess : optional
        As for `split`. With a path, `preprocess` also takes the keys of `p300lit.read`, such as `band`.
    data : mapping, optional
        Keys of a study's `data`, for a path.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=90)
    >>> module = p300lit.EpochsDataModule(epochs, range(60), range(60, 90), batch_size=16, balance="weights")
    >>> x, y, weight, number = next(iter(module.train_dataloader()))
    >>> tuple(x.shape), tuple(weight.shape)
    ((16, 10, 64), (16,))
    """

    def __init__(
        self,
        epochs: Any,
        train: Any = None,
        val: Any = None,
        *,
        batch_size: int = 32,
        balance: str | None = None,
        seed: int = 0,
        scaler: Any = None,
        lay_out: Callable[[Tensor], Tensor] | None = None,
        scratch: Path | None = None,
        test: Any = None,
        pairs: bool = False,
        protocol: Mapping[str, Any] | None = None,
        subject: str | None = None,
        index: int = 0,
        preprocess: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.epochs, steps = epochs_at(epochs, preprocess, data)
        if train is None:
            if val is not None or test is not None:
                raise UserError("Give `train` with `val` and `test`, or leave all three to `protocol`.")
            split, usual_balance = protocol_split(self.epochs, protocol, subject, index, seed)
            train, val, test, balance = split.train, split.val, split.test, balance or usual_balance
            scaler = scaler or fitted_scaler(self.epochs, train, steps)
        elif protocol is not None or subject is not None or index:
            raise UserError("Give either the rows, or `protocol`, `subject` and `index` to choose them.")
        elif steps is not None:
            scaler = scaler or fitted_scaler(self.epochs, np.asarray(train), steps)
        self.train_rows, self.val_rows, self.test_rows = (
            np.asarray([] if rows is None else rows, int) for rows in (train, val, test)
        )
        self.batch_size, self.balance, self.seed, self.pairs = batch_size, balance or "none", seed, pairs
        self.scaler: Scaler = scaler or Scaler(Steps(), len(self.epochs.geometry.channels))
        self.lay_out, self.scratch = lay_out, scratch

    @classmethod
    def split(
        cls,
        epochs: Epochs,
        protocol: Mapping[str, Any] | None = None,
        *,
        subject: str | None = None,
        index: int = 0,
        preprocess: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """One split of a protocol; by default a random quarter is tested, and a quarter of the rest validates.

        Parameters
        ----------
        epochs : Epochs
            From `read`.
        protocol : mapping, optional
            As a study's ``protocol``. For a calibration: ``{"kind": "holdout", "calibration": [180]}``.
        subject : str, optional
            Splits this subject's flashes alone.
        index : int
            Which of the protocol's repeats, folds and calibration sizes.
        preprocess : mapping, optional
            ``scale``, ``whiten`` and ``ica``, learnt from the training rows. By default robust scaling and whitening.
        **options
            ``batch_size``, ``balance`` (by default ``weights``), ``seed`` and ``pairs``.

        Returns
        -------
        EpochsDataModule

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> module = p300lit.EpochsDataModule.split(epochs)
        >>> len(module.train_rows), len(module.val_rows), len(module.test_rows)
        (270, 90, 120)
        """
        return cls(
            require_epochs(epochs), protocol=protocol, subject=subject, index=index, preprocess=preprocess, **options
        )

    @classmethod
    def pretraining(
        cls,
        epochs: Epochs,
        target: str | None = None,
        *,
        sources: Sequence[str] | None = None,
        preprocess: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> Self:
        """All flashes of the other subjects, of which the last 15% of each validate. There is no test part.

        Parameters
        ----------
        epochs : Epochs
            From `read`.
        target : str, optional
            The subject who is left out.
        sources : list of str, optional
            The subjects to learn from, if not all others.
        preprocess : mapping, optional
            As for `split`. Whitening gives each subject their own statistics.
        **options
            As for `split`.

        Returns
        -------
        EpochsDataModule

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> module = p300lit.EpochsDataModule.pretraining(epochs, target="sim1")
        >>> set(epochs.events["subject"][module.train_rows])
        {'sim2'}
        """
        require_epochs(epochs)
        if target is not None:
            target = match_names([str(target)], list(epochs.events["subject"].unique()), "subject")[0]
        train, val = cls.pretraining_rows(epochs.events, target, sources, options.get("seed", 0))
        options.setdefault("balance", "weights")
        return cls(epochs, train, val, scaler=fitted_scaler(epochs, train, preprocess), **options)

    @staticmethod
    def pretraining_rows(
        events: pd.DataFrame, target: str | None, sources: Sequence[str] | None, seed: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Choose rows of other subjects to pretrain on.

        Parameters
        ----------
        events : pandas.DataFrame
            The `events` of the epochs. Dropped and unlabelled flashes are left out.
        target : str or None
            The subject whose rows are never taken.
        sources : sequence of str, or None
            The subjects to take, or None for all.
        seed : int
            Decides the validation rows if they must be drawn at random, because the subjects end with one class only.

        Returns
        -------
        train, val : ndarray of int
            Rows of `events`. The last 15% of each subject are for validation.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1, flashes=60)
        >>> train, val = p300lit.EpochsDataModule.pretraining_rows(epochs.events, "sim1", None, seed=0)
        >>> set(epochs.events["subject"][train]), len(train), len(val)
        ({'sim2'}, 51, 9)
        """
        return pretraining_split(events, [target] if target else [], sources, seed)

    @cached_property
    def train_part(self) -> Examples:
        """Not public. The training examples, balanced and prepared."""
        label = self.epochs.y[self.train_rows]
        chosen, weight = balanced(label, self.balance, seed_from(self.seed, "balance"))
        return self._part(self.train_rows[chosen], weight)

    @cached_property
    def val_part(self) -> Examples:
        """Not public. The validation examples. Where training is balanced, so is the validation loss."""
        if self.balance == "none":
            weight = None
        else:
            weight = class_weights(self.epochs.y[self.val_rows])
        return self._part(self.val_rows, weight)

    @property
    def held_out_batch_size(self) -> int:
        """Not public."""
        return max(self.batch_size, 64)

    def _served(self, examples: Examples) -> Examples:
        """A `NetworkModule` asks for pairs if it holds a LightningModule of the user's."""
        module = self.trainer.lightning_module if self.trainer else None
        return replace(examples, as_pairs=self.pairs or getattr(module, "takes_pairs", False))

    def _part(self, rows: np.ndarray, weight: np.ndarray | None) -> Examples:
        y = torch.tensor(self.epochs.y[rows], dtype=torch.float32)
        weights = None if weight is None else torch.tensor(weight, dtype=torch.float32)
        x = torch.from_numpy(self.epochs.X)
        sample = x[:1]
        if self.scaler.is_identity and (self.lay_out is None or self.lay_out(sample) is sample):
            return Examples(x, torch.tensor(rows), y, weights)
        distinct, index = np.unique(rows, return_inverse=True)
        return Examples(self._prepared(distinct), torch.tensor(index), y, weights)

    def _prepared(self, rows: np.ndarray) -> Tensor:
        def prepare(some: np.ndarray) -> Tensor:
            x = self.scaler.apply_to(self.epochs, some)
            return (self.lay_out(x) if self.lay_out else x).contiguous()

        first, pieces = prepare(rows[:1]), map(prepare, chunks(rows, self.epochs))
        if first.nbytes * len(rows) <= _MOST_IN_MEMORY:
            return torch.cat(list(pieces))
        with blaming_the_workspace(), tempfile.TemporaryFile(dir=self.scratch) as file:
            for piece in pieces:
                file.write(piece.numpy().data)
            file.flush()
            return torch.from_numpy(np.memmap(file, np.float32, "r+", shape=(len(rows), *first.shape[1:])))

    def train_dataloader(self) -> DataLoader:
        """The training batches.

        Returns
        -------
        DataLoader
            Each pass over it has a new order, which the seed decides.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=90)
        >>> module = p300lit.EpochsDataModule(epochs, train=range(60), val=range(60, 90))
        >>> [len(y) for x, y, weight, number in module.train_dataloader()]
        [32, 28]
        """
        if self.trainer:
            ranks = {"rank": self.trainer.global_rank, "n_ranks": self.trainer.world_size}
        else:
            ranks = {}
        return training_loader(self._served(self.train_part), self.batch_size, self.seed, **ranks)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        """The validation batches.

        Returns
        -------
        DataLoader
            The rows of `val` in order, in batches of `batch_size` or 64, whichever is more. It is empty if `val` is.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=1, runs=1, flashes=90)
        >>> module = p300lit.EpochsDataModule(epochs, train=range(60), val=range(60, 90))
        >>> [tuple(x.shape) for x, y, weight, number in module.val_dataloader()]
        [(30, 10, 64)]
        """
        if not len(self.val_rows):
            return []
        return held_out_loader(self._served(self.val_part), self.held_out_batch_size)

    def test_dataloader(self) -> DataLoader:
        """The labelled test flashes, in order.

        Returns
        -------
        DataLoader

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> [len(y) for x, y, *_ in p300lit.EpochsDataModule.split(epochs).test_dataloader()]
        [64, 56]
        """
        rows = self.test_rows[self.epochs.y[self.test_rows] >= 0]
        if not len(rows):
            raise UserError("This DataModule has no test flashes. EpochsDataModule.split makes one that has.")
        return held_out_loader(self._served(self._part(rows, None)), self.held_out_batch_size)

    def predict_dataloader(self) -> DataLoader:
        """The test flashes in order, with or without labels. Without any, it serves all flashes.

        Returns
        -------
        DataLoader

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> len(p300lit.EpochsDataModule.split(epochs).predict_dataloader().dataset)
        120
        """
        rows = self.test_rows if len(self.test_rows) else np.arange(len(self.epochs))
        return held_out_loader(self._served(self._part(rows, None)), self.held_out_batch_size)
