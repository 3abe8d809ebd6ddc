"""The one DataModule."""

import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from torch import Tensor

from p300lit.data.description.survey import match_names
from p300lit.data.epoching.epochs import Epochs, require_epochs
from p300lit.data.settings import Steps
from p300lit.errors import UserError
from p300lit.files import seed_from
from p300lit.models.blocks.layers import Rows
from p300lit.protocols.settings import Protocol
from p300lit.protocols.splits import make_splits, pretraining_split
from p300lit.settings import under, validate
from p300lit.training.sampling import balanced, chunks, class_weights
from p300lit.training.scaler import Scaler

Batch = tuple[Any, Tensor, Tensor | None, Tensor]  # x, y, weight, and the example's number
_MOST_IN_MEMORY = 32 * 2**20  # bytes; larger prepared data goes to a mapped file


@dataclass
class Part:
    """Examples, each of which is a row of `x`."""

    x: Tensor
    index: Tensor
    y: Tensor
    weight: Tensor | None

    def batches(self, order: Tensor, size: int, reuse: bool, in_place: bool) -> Iterator[Batch]:
        cuts = list(range(size, len(order) - 1, size))  # a last batch of one would break batch norm
        index, y, number = (t.tensor_split(cuts) for t in (self.index[order], self.y[order], order))
        weight = [None] * len(y) if self.weight is None else self.weight[order].tensor_split(cuts)
        x = (Rows(self.x, some) for some in index) if in_place else self._gather(index, reuse)
        return zip(x, y, weight, number, strict=True)

    def _gather(self, batches: Sequence[Tensor], reuse: bool) -> Iterator[Tensor]:
        rows = self.x.flatten(1)  # torch gathers the rows of a matrix twice as fast as the slices of a cube
        buffer = rows.new_empty(max(map(len, batches)), rows.shape[1]) if reuse else None
        for index in batches:
            x = torch.index_select(rows, 0, index, out=None if buffer is None else buffer[: len(index)])
            yield x.view(-1, *self.x.shape[1:])


class Loader:
    """Batches gathered by index from one tensor. With a seed, each epoch has its own order."""

    def __init__(self, part: Part, size: int, seed: int | None = None) -> None:
        self.part, self.size, self.seed, self.epoch = part, size, seed, 0

    def __len__(self) -> int:
        return len(range(self.size, len(self.part.y) - 1, self.size)) + 1

    def __iter__(self) -> Iterator[Batch]:
        yield from self.batches(reuse=False)

    @property
    def batch_sampler(self) -> SimpleNamespace:
        """Lightning tells the sampler here the epoch, so that a resumed fit goes on with the right order."""
        return SimpleNamespace(sampler=self)

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def batches(self, *, reuse: bool, in_place: bool = False) -> Iterator[Batch]:
        """With `reuse`, each batch overwrites the one before, which spares the system fresh pages for large ones.

        With `in_place`, nothing is gathered, and x is `Rows`.
        """
        order = torch.arange(len(self.part.y))
        if self.seed is not None:
            generator = torch.Generator().manual_seed(seed_from(self.seed, "order", self.epoch))
            order = torch.randperm(len(order), generator=generator)
            self.epoch += 1
        return self.part.batches(order, self.size, reuse, in_place)


class EpochsDataModule(pl.LightningDataModule):
    """Serves rows of epochs as batches, for any Lightning `Trainer`.

    A batch is (x, y, weight, number). `x` has the shape (batch, n_channels, n_times), and the others (batch,). `y` is
    1.0 for a target and 0.0 otherwise, `weight` is None unless the loss is to be weighted, and `number` is each
    example's position among the training or the validation examples.

    Data that needs no preparing is read in place from `epochs`; anything else is prepared once.

    Parameters
    ----------
    epochs : Epochs
        From `p300lit.read`.
    train, val : array-like of int
        The rows of `epochs` to train and to validate on. `val` may be empty.
    batch_size : int, default 32
        The examples in a training batch. A last batch of one is joined to the batch before it.
    balance : {'none', 'subsample', 'replicate', 'weights'}, default 'none'
        How the classes of `train` are evened out. Unless it is 'none', validation batches carry class weights.
    seed : int, default 0
        Decides the balancing and the order of the examples.
    scaler : Scaler, optional
        A scaler that has been fitted on `train`. By default nothing is scaled.
    lay_out : callable, optional
        Turns a tensor of scaled epochs into a network's input, such as scalp images, and so changes the shape of `x`.
    scratch : pathlib.Path, optional
        The folder for prepared data of over 32 MiB. By default it is the system's temporary folder.
    test : array of int, optional
        The rows that `test_dataloader` serves.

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
        epochs: Epochs,
        train: np.ndarray,
        val: np.ndarray,
        *,
        batch_size: int = 32,
        balance: str = "none",
        seed: int = 0,
        scaler: Scaler | None = None,
        lay_out: Callable[[Tensor], Tensor] | None = None,
        scratch: Path | None = None,
        test: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.epochs, self.train_rows, self.val_rows = require_epochs(epochs), np.asarray(train), np.asarray(val, int)
        self.test_rows = np.asarray([] if test is None else test, int)
        self.batch_size, self.balance, self.seed = batch_size, balance, seed
        self.scaler = scaler or Scaler(Steps(), len(epochs.geometry.channels))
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
            ``batch_size``, ``balance`` (by default ``weights``) and ``seed``.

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
        events, given = require_epochs(epochs).events, dict(protocol or {})
        if subject is not None:
            own = events["subject"].isin(match_names([str(subject)], list(events["subject"].unique()), "subject"))
            events, given = events.assign(dropped=events["dropped"].where(own, "other")), {"per_subject": True} | given
        with under("protocol"):
            settings = validate(Protocol, given)
        splits = make_splits(events, settings, options.get("seed", 0), epochs.geometry.n_times / epochs.geometry.sfreq)
        if not 0 <= index < len(splits):
            raise UserError(f"The protocol has {len(splits)} splits, so the index cannot be {index}.")
        chosen, options = splits[index], {"balance": settings.balance or "weights"} | options
        return cls._scaled(epochs, chosen.train, chosen.val, preprocess, test=chosen.test, **options)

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
        return cls._scaled(epochs, train, val, preprocess, **{"balance": "weights"} | options)

    @classmethod
    def _scaled(
        cls, epochs: Epochs, train: np.ndarray, val: np.ndarray, preprocess: Mapping[str, Any] | None, **options: Any
    ) -> Self:
        with under("preprocess"):
            steps = validate(Steps, {"scale": "robust", "whiten": True} if preprocess is None else preprocess)
        if steps.average > 1 or not len(train):
            raise UserError("A DataModule serves single flashes, and needs some to train on.")
        return cls(epochs, train, val, scaler=Scaler.fit(steps, epochs, train), **options)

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
        return pretraining_split(events, target, sources, seed)

    @cached_property
    def train_part(self) -> Part:
        """Not public. The training examples, balanced and prepared."""
        label = self.epochs.y[self.train_rows]
        chosen, weight = balanced(label, self.balance, seed_from(self.seed, "balance"))
        return self._part(self.train_rows[chosen], weight)

    @cached_property
    def val_part(self) -> Part:
        """Not public. The validation examples. Where training is balanced, so is the validation loss."""
        weight = None if self.balance == "none" else class_weights(self.epochs.y[self.val_rows])
        return self._part(self.val_rows, weight)

    def _part(self, rows: np.ndarray, weight: np.ndarray | None) -> Part:
        y = torch.tensor(self.epochs.y[rows], dtype=torch.float32)
        weights = None if weight is None else torch.tensor(weight, dtype=torch.float32)
        x = torch.from_numpy(self.epochs.X)
        sample = x[:1]
        if self.scaler.is_identity and (self.lay_out is None or self.lay_out(sample) is sample):
            return Part(x, torch.tensor(rows), y, weights)
        distinct, index = np.unique(rows, return_inverse=True)
        return Part(self._prepared(distinct), torch.tensor(index), y, weights)

    def _prepared(self, rows: np.ndarray) -> Tensor:
        def prepare(some: np.ndarray) -> Tensor:
            x = self.scaler.apply_to(self.epochs, some)
            return (self.lay_out(x) if self.lay_out else x).contiguous()

        first, pieces = prepare(rows[:1]), map(prepare, chunks(rows, self.epochs))
        if first.nbytes * len(rows) <= _MOST_IN_MEMORY:
            return torch.cat(list(pieces))
        with tempfile.TemporaryFile(dir=self.scratch) as file:
            for piece in pieces:
                file.write(piece.numpy().data)
            file.flush()
            return torch.from_numpy(np.memmap(file, np.float32, "r+", shape=(len(rows), *first.shape[1:])))

    def train_dataloader(self) -> Loader:
        """The training batches.

        Returns
        -------
        iterable of (x, y, weight, number)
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
        return Loader(self.train_part, self.batch_size, self.seed)

    def val_dataloader(self) -> Loader | list[Loader]:
        """The validation batches.

        Returns
        -------
        iterable of (x, y, weight, number)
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
        return Loader(self.val_part, max(self.batch_size, 64)) if len(self.val_rows) else []

    def test_dataloader(self) -> Loader:
        """The labelled test flashes, in order.

        Returns
        -------
        iterable of (x, y, weight, number)

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> epochs = p300lit.read([], source="simulated", subjects=2, runs=1)
        >>> [len(y) for x, y, *_ in p300lit.EpochsDataModule.split(epochs).test_dataloader()]
        [64, 56]
        """
        if not len(rows := self.test_rows[self.epochs.y[self.test_rows] >= 0]):
            raise UserError("This DataModule has no test flashes. EpochsDataModule.split makes one that has.")
        return Loader(self._part(rows, None), max(self.batch_size, 64))
