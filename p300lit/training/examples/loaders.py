"""Prepared examples as a torch `DataLoader`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, Dataset, DistributedSampler, Sampler, SequentialSampler

from p300lit.files import seed_from


@dataclass
class Examples(Dataset):
    """Example i is the row `index[i]` of `x`, so that balancing and splitting copy no epoch."""

    x: Tensor
    index: Tensor
    y: Tensor
    weight: Tensor | None
    as_pairs: bool = False  # (x, y) with whole numbers for y, in place of (x, y, weight, number)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, number: int) -> tuple[Any, ...]:
        return tuple(None if part is None else part[0] for part in self.__getitems__([number]))

    def __getitems__(self, numbers: Sequence[int]) -> tuple[Any, ...]:
        """A whole batch at once, which needs no collating."""
        number = torch.as_tensor(numbers)
        x, y = self.x.index_select(0, self.index[number]), self.y[number]
        if self.as_pairs:
            return x, y.long()
        return x, y, None if self.weight is None else self.weight[number], number


class EpochOrder(Sampler[int]):
    """A new order for each epoch, which follows from the seed and the epoch's number alone.

    With `chances`, examples are drawn by them, with replacement.
    """

    def __init__(self, count: int, seed: int, chances: Tensor | None = None) -> None:
        self.count, self.seed, self.chances, self.epoch = count, seed, chances, 0

    def __len__(self) -> int:
        return self.count

    def set_epoch(self, epoch: int) -> None:
        """Lightning calls this, so that a resumed fit goes on with the right order."""
        self.epoch = epoch

    def of_epoch(self, epoch: int) -> Tensor:
        generator = torch.Generator().manual_seed(seed_from(self.seed, "order", epoch))
        if self.chances is None:
            return torch.randperm(self.count, generator=generator)
        return torch.multinomial(self.chances, self.count, replacement=True, generator=generator)

    def __iter__(self) -> Iterator[int]:
        order = self.of_epoch(self.epoch)
        self.epoch += 1
        yield from order.tolist()


def batch_starts(count: int, size: int) -> list[int]:
    """Where each batch but the first starts. A last batch of one would break batch norm, so it joins the one before."""
    return list(range(size, count - 1, size))


class Batches(BatchSampler):
    def __len__(self) -> int:
        return len(batch_starts(len(self.sampler), self.batch_size)) + 1  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[list[int]]:
        order = list(self.sampler)
        starts = batch_starts(len(order), self.batch_size)
        for start, stop in zip([0, *starts], [*starts, len(order)], strict=True):
            yield order[start:stop]


def _as_it_is(batch: Any) -> Any:
    return batch


def _loader(examples: Examples, sampler: Sampler, size: int) -> DataLoader:
    # A generator of its own keeps the loader from drawing on the one that gives the dropout masks.
    batches = Batches(sampler, size, drop_last=False)
    return DataLoader(examples, batch_sampler=batches, collate_fn=_as_it_is, generator=torch.Generator())


def training_loader(examples: Examples, size: int, seed: int, *, rank: int = 0, n_ranks: int = 1) -> DataLoader:
    chances = examples.weight if examples.as_pairs else None  # pairs carry no weights, so the sampler balances
    order: Sampler = EpochOrder(len(examples), seed, chances)
    if n_ranks == 1:
        return _loader(examples, order, size)
    if chances is None:  # Lightning's own would give an example to two ranks, where they do not divide evenly
        order = DistributedSampler(examples, n_ranks, rank, seed=seed, drop_last=True)
    # Lightning finds a sampler only here, and not within a batch sampler. So a last batch of one is left out.
    has_one_over = len(examples) // n_ranks % size == 1
    return DataLoader(examples, size, sampler=order, collate_fn=_as_it_is, drop_last=has_one_over)


def held_out_loader(examples: Examples, size: int) -> DataLoader:
    return _loader(examples, SequentialSampler(examples), size)
