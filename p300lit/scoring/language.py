"""A character n-gram model of a user's text, as a prior over a speller's symbols."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

import numpy as np

from p300lit.errors import UserError, listing
from p300lit.files import file_digest
from p300lit.scoring.spelling import Character

ORDER = 5  # a symbol and the four before it
FLOOR = 0.05  # the share of the prior that is spread evenly, so that anything can be spelled
_SPACES = (" ", "_", "sp", "space")  # what spellers call it


class Language:
    """Counts of every order are interpolated by Witten and Bell's rule. `key` is the hash of the text's file."""

    def __init__(self, text: str, origin: str = "the text", key: str = "") -> None:
        self.origin, self.key = origin, key
        self._text = " ".join(unicodedata.normalize("NFC", text).split())
        self._counts: dict[tuple[str, ...], list[tuple[np.ndarray, np.ndarray]]] = {}

    @staticmethod
    def read(path: Path) -> "Language":
        if not path.is_file():
            raise UserError(f"{path}: no such file. A language model needs a file of plain text.")
        return _read(path, file_digest(path))

    def prior(self, symbols: Sequence[str], before: Sequence[int]) -> np.ndarray:
        """The probability of each symbol after those with the indices `before`."""
        key = tuple(symbols)
        if key not in self._counts:
            self._counts[key] = self._count(key)
        n, context = len(symbols), 0
        probability = np.full(n, 1 / n)
        for length, (grams, counts) in enumerate(self._counts[key][: len(before) + 1]):
            context += int(before[-length]) * n**length if length else 0
            seen = slice(*np.searchsorted(grams, [context, context + n]))
            kinds = len(grams[seen])
            if not kinds:
                break
            probability = np.bincount(grams[seen] - context, counts[seen], n) + kinds * probability
            probability /= probability.sum()
        return (1 - FLOOR) * probability + FLOOR / n

    def _count(self, symbols: Sequence[str]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each order, the sorted n-grams as numbers in base `len(symbols)`, and how often each occurs."""
        spelled, n = self._spelled(symbols), len(symbols)
        grams, tables = spelled, []
        for order in range(1, ORDER + 1):
            tables.append(np.unique(grams, return_counts=True))
            grams = grams[:-1] * n + spelled[order:]
        return tables

    def _spelled(self, symbols: Sequence[str]) -> np.ndarray:
        """The text as indices of symbols. Case and accents give way, and whatever else they lack is left out."""
        index = {symbol: i for i, symbol in enumerate(symbols)}
        spaces = [i for name in _SPACES for i, symbol in enumerate(symbols) if symbol.lower() == name]
        index |= {" ": spaces[0]} if spaces else {}
        table: dict[int, int | None] = {}
        for letter in set(self._text):
            bare = unicodedata.normalize("NFD", letter)[0]
            forms = (letter, letter.swapcase(), bare, bare.swapcase())
            table[ord(letter)] = next((index[form] for form in forms if form in index), None)
        spelled = np.frombuffer(self._text.translate(table).encode("utf-32-le"), "<u4").astype(np.int64)
        is_space = spelled == index.get(" ", -1)
        if 2 * (~is_space).sum() <= len(re.sub(r"\W", "", self._text)):
            raise UserError(
                f"{self.origin}: most of its text cannot be written with the speller's symbols ({listing(symbols)}). "
                "Give a text of the kind that will be spelled."
            )
        return spelled[~(is_space & np.r_[False, is_space[:-1]])]


@lru_cache(maxsize=2)
def _read(path: Path, content: str) -> Language:
    try:
        return Language(path.read_text("utf-8-sig"), str(path), content)
    except UnicodeDecodeError:
        raise UserError(f"{path}: not text in UTF-8. Save it as plain text in that encoding.") from None


class Context:
    """What has been decoded so far, right or wrong. It starts afresh where a selection does not follow the last."""

    def __init__(self, language: Language | None) -> None:
        self.language, self.decoded = language, list[int]()

    def prior(self, character: Character) -> np.ndarray | None:
        if not character.follows:
            self.decoded.clear()
        if not self.language:
            return None
        return self.language.prior(character.speller.symbols, self.decoded)
