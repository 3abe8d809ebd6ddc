"""All the metrics of one set of scores."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.scoring.abstention import Abstention
from p300lit.scoring.language import Language
from p300lit.scoring.metrics import flash_metrics
from p300lit.scoring.rates import transfer_rate
from p300lit.scoring.selecting import select
from p300lit.scoring.spelling import Character, characters, speller_metrics
from p300lit.scoring.stopping import Stopping, standardised

Scored = tuple[np.ndarray, np.ndarray]  # rows of the event table, and their scores


def evaluate(
    epochs: Epochs,
    scored: Scored,
    stopping: Callable[[], Stopping | None] | None = None,
    *,
    step: int = 1,
    probabilities: bool = False,
    stops: bool = True,
    language: Language | None = None,
) -> dict[str, Any]:
    """Flash and speller metrics. `step` repetitions share a score; see `characters` for `probabilities`.

    `stopping` gives the stopping rule. That takes further fits, so it is asked only if there is anything to stop.
    The rule also weighs the flashes against a `language`; `stops` says whether stopping itself is measured.
    """
    rows, scores = scored
    found = characters(epochs.events, epochs.spellers, rows, scores, probabilities=probabilities)
    result: dict[str, Any] = flash_metrics(epochs.y[rows], scores)
    if language and found and stopping and (rule := stopping()):
        result |= speller_metrics(found, step, partial(select, rule=Abstention(**rule.strength()), language=language))
    else:
        result |= speller_metrics(found, step)
    if "timing" in result and step == 1 and stops and stopping and (rule := stopping()):
        result |= rule.metrics(found, language)
        timing = result["timing"]
        timing["stop_seconds"] = result.pop("stop_seconds")
        result["stop_itr"] = transfer_rate(result["stop_accuracy"], timing["symbols"], timing["stop_seconds"])
    return result


def stopping_rule(epochs: Epochs, folds: Sequence[Scored]) -> Stopping | None:
    """The rule from the scores of several fits, each on labelled rows that it did not learn from."""
    if not any(len(rows) for rows, _ in folds):
        return None
    return Stopping.fit(*_pooled(epochs, folds))


def abstention_rule(epochs: Epochs, folds: Sequence[Scored]) -> dict[str, float] | None:
    """What a decoder stores of that rule."""
    rule = Stopping.measure(*_pooled(epochs, folds))
    return rule.strength() if rule else None


def _pooled(epochs: Epochs, folds: Sequence[Scored]) -> tuple[np.ndarray, np.ndarray, list[Character]]:
    rows = np.concatenate([rows for rows, _ in folds if len(rows)])
    scores = np.concatenate([standardised(scores) for _, scores in folds if len(scores)])
    return epochs.y[rows], scores, characters(epochs.events, epochs.spellers, rows, scores)
