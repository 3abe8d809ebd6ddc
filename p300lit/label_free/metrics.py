"""The speller metrics of a model that decides on symbols itself, where others give scores to be summed."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from statistics import fmean
from typing import Any

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.scoring.spelling import Character, characters, speller_metrics


@dataclass(frozen=True, kw_only=True)
class _Decided(Character):
    symbols: np.ndarray  # after each number of repetitions

    def decide(self, repetitions: int | None = None) -> int:
        symbol = self.symbols[:repetitions][-1]
        is_whole = repetitions is None or repetitions >= self.repetition.max()
        return int(self.symbols[-1] if symbol < 0 and is_whole else symbol)


def decided_metrics(epochs: Epochs, rows: np.ndarray, decisions: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """The usual metrics, as spelled; the accuracy as revised at the end; and which characters were right.

    `decisions` has the symbols `as_spelled` and `revised`, each (rows, repetitions), or -1 for a number not tried.
    """
    # With its flashes' positions as their scores, a character tells which rows are its own.
    found = characters(epochs.events, epochs.spellers, rows, np.arange(len(rows)))

    def decided(name: str) -> list[Character]:
        return [
            _Decided(
                **{f.name: getattr(c, f.name) for f in fields(c)}, symbols=decisions[name][int(np.nanmin(c.score))]
            )
            for c in found
        ]

    spelled = decided("as_spelled")
    result = speller_metrics(spelled)
    if "char_accuracy" not in result:
        return result
    revised, most = speller_metrics(decided("revised")), len(result["char_accuracy_by_repetition"])
    result["revised_accuracy"] = revised["char_accuracy"]
    result["revised_accuracy_by_repetition"] = revised["char_accuracy_by_repetition"]
    tried = [k for k in range(1, most + 1) if k == most or (decisions["as_spelled"][0, k - 1 : k] >= 0).all()]
    for name in [name for name in result if name.endswith("_by_repetition")]:
        result[name] = [value if k in tried else None for k, value in enumerate(result[name], 1)]
    result["mean_char_accuracy"] = fmean(result["char_accuracy_by_repetition"][k - 1] for k in tried)
    result["right_by_character"] = {}
    for count in tried:
        right = [None if c.truth is None else int(c.decide(count) == c.truth) for c in spelled]
        result["right_by_character"][str(count)] = right
    return result
