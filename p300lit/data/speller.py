"""A speller's layout, and how its flashes fall into characters and repetitions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from p300lit.errors import UserError

LETTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZ123456789"


@dataclass(frozen=True)
class Speller:
    """A matrix of symbols. Codes count from 1: `rows-first`, `columns-first`, or one per symbol (`items`)."""

    matrix: tuple[tuple[str, ...], ...]
    codes: str

    @classmethod
    def of(cls, rows: Iterable[Iterable[str]], codes: str) -> Self:
        return cls(tuple(tuple(row) for row in rows), codes)

    @classmethod
    def six_by_six(cls, last: str, codes: str) -> Self:
        """The customary matrix: A-Z, 1-9 and one more symbol."""
        symbols = LETTERS + last
        return cls.of((symbols[i : i + 6] for i in range(0, 36, 6)), codes)

    def plain(self) -> dict[str, Any]:
        return {"rows": [list(row) for row in self.matrix], "codes": self.codes}

    @cached_property
    def symbols(self) -> list[str]:
        return [symbol for row in self.matrix for symbol in row]

    @cached_property
    def lit(self) -> np.ndarray:
        """Shape (codes, symbols): whether the code at index + 1 lights the symbol."""
        if self.codes == "items":
            return np.eye(len(self.symbols), dtype=bool)
        height, width = len(self.matrix), len(self.matrix[0])
        row, column = np.divmod(np.arange(height * width), width)
        lines = [row == np.arange(height)[:, None], column == np.arange(width)[:, None]]
        return np.vstack(lines if self.codes == "rows-first" else lines[::-1])

    def labels(self, text: Sequence[str], character: np.ndarray, stimulus: np.ndarray) -> np.ndarray:
        """Which flashes are targets when `text` is spelled."""
        if len(text) != character.max() + 1:
            raise UserError(
                f"the text '{''.join(text)}' has {len(text)} characters, but the flashes make {character.max() + 1}."
            )
        strangers = [symbol for symbol in text if symbol not in self.symbols]
        if strangers:
            raise UserError(f"'{strangers[0]}' is not in the speller's matrix.")
        wanted = np.array([self.symbols.index(symbol) for symbol in text])
        return self.lit[stimulus - 1, wanted[character]].astype(int)

    def attended(self, stimulus: np.ndarray, label: np.ndarray) -> int | None:
        """The one symbol that a character's labels point to, if there is one."""
        fits = np.flatnonzero((self.lit[stimulus - 1] == label[:, None]).all(axis=0))
        return int(fits[0]) if len(fits) == 1 else None


def split_characters(sample: np.ndarray, n_codes: int, repetitions: int | None = None) -> np.ndarray:
    """Number the characters from 0: by a count of repetitions, or else at the longest kind of pause."""
    if repetitions:
        return np.arange(len(sample)) // (n_codes * repetitions)
    gaps = np.diff(sample)
    if not len(gaps):
        return np.zeros(len(sample), int)
    usual = np.median(gaps)
    # Some spellers also rest after every round; that rest is not the end of a character.
    between_rounds = gaps[n_codes - 1 :: n_codes]
    if len(between_rounds) and between_rounds.max() > 2 * np.median(between_rounds):
        usual = max(usual, np.median(between_rounds) * 2 / 3)
    return np.r_[0, np.cumsum(gaps > 3 * usual)]
