"""Dealing rows into parts, with whole groups kept together."""

import numpy as np
import pandas as pd

from p300lit.errors import UserError

_KEYS = {
    "character": ["subject", "recording", "character"],
    "run": ["subject", "session", "run", "recording"],
    "session": ["session"],
    "subject": ["subject"],
}


class Groups:
    """Deals `rows` of the event table by `unit`: 'epoch', or a key of `_KEYS`."""

    def __init__(self, events: pd.DataFrame, unit: str) -> None:
        self.unit = unit
        self.label = events["label"].to_numpy()
        if unit == "epoch":
            self.group = np.arange(len(events))
        else:
            self.group = events.groupby(_KEYS[unit], sort=False).ngroup().to_numpy()

    def count(self, rows: np.ndarray) -> int:
        return len(np.unique(self.group[rows]))

    def _need(self, rows: np.ndarray, least: int) -> None:
        if self.count(rows) < least:
            if self.unit in ("epoch", "session", "subject"):
                mend = ""
            else:
                mend = ", or set protocol.group: epoch"
            raise UserError(
                f"too small for the split: it needs {least} {self.unit}s and has {self.count(rows)}. "
                f"Add data, choose another protocol{mend}"
            )

    def _piles(self, rows: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
        """The groups in random order. Single epochs make a pile per class, which stratifies the parts."""
        if self.unit == "epoch":
            return [rng.permutation(rows[self.label[rows] == value]) for value in (0, 1)]
        return [rng.permutation(np.unique(self.group[rows]))]

    def draw(self, rows: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
        """A random share of the groups."""
        if share == 0:
            return rows[:0]
        self._need(rows, 2)
        chosen = [pile[: _portion(len(pile), share)] for pile in self._piles(rows, rng)]
        return rows[np.isin(self.group[rows], np.concatenate(chosen))]

    def last(self, rows: np.ndarray, share: float) -> np.ndarray:
        """The latest share of the groups."""
        if share == 0:
            return rows[:0]
        self._need(rows, 2)
        groups = pd.unique(self.group[rows])
        return rows[np.isin(self.group[rows], groups[len(groups) - _portion(len(groups), share) :])]

    def block(self, rows: np.ndarray, share: float, place: float = 1.0) -> np.ndarray:
        """A share of the groups that follow each other in time. `place` runs from 0, the start, to 1, the end.

        A block that lacks a class is widened until it has both, as far as one group is left outside.
        """
        self._need(rows, 2)
        groups = pd.unique(self.group[rows])
        for size in range(_portion(len(groups), share), len(groups)):
            first = round(place * (len(groups) - size))
            block = rows[np.isin(self.group[rows], groups[first : first + size])]
            if len(np.unique(self.label[block])) == 2:
                return block
        return self.last(rows, share)

    def folds(self, rows: np.ndarray, count: int | None, rng: np.random.Generator) -> list[np.ndarray]:
        """`count` random parts, or one part for each group."""
        self._need(rows, count or 2)
        if count:
            order = np.concatenate(self._piles(rows, rng))
        else:
            order = pd.unique(self.group[rows])
        step = count or len(order)
        return [rows[np.isin(self.group[rows], order[k::step])] for k in range(step)]


def _portion(count: int, share: float) -> int:
    return min(max(round(count * share), 1), count - 1)


def time_blocks(label: np.ndarray, count: int) -> list[np.ndarray]:
    """Positions in `label` as consecutive blocks, cut class by class so that every block has both."""
    count = min(count, int(np.bincount(label, minlength=2).min()))
    if count < 2:
        raise UserError("too few flashes: both classes need at least 2")
    pieces = [np.array_split(np.flatnonzero(label == value), count) for value in (0, 1)]
    return [np.sort(np.r_[others, targets]) for others, targets in zip(*pieces, strict=True)]
