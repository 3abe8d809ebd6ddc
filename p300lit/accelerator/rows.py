"""A batch that is named and not copied."""

from typing import NamedTuple

import torch
from torch import Tensor


class Rows(NamedTuple):
    """The batch `source[numbers]`, not yet gathered."""

    source: Tensor
    numbers: Tensor


class Gatherer:
    """Each batch overwrites the one before, which spares the system fresh pages for large ones."""

    def __init__(self) -> None:
        self._buffer = torch.empty(0, 0)

    def __call__(self, rows: Rows) -> Tensor:
        source, count = rows.source.flatten(1), len(rows.numbers)  # a matrix is gathered twice as fast as a cube
        if len(self._buffer) < count:
            self._buffer = source.new_empty(count, source.shape[1])
        batch = torch.index_select(source, 0, rows.numbers, out=self._buffer[:count])
        return batch.view(-1, *rows.source.shape[1:])
