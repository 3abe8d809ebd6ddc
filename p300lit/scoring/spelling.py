"""From flash scores to characters, and what a speller is worth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from p300lit.data.speller import Speller
from p300lit.scoring.rates import transfer_rate

NOTHING = "·"  # stands in a text for a selection without a symbol; no usual matrix has it


@dataclass(frozen=True)
class Character:
    """One selection: all its flashes in time order. A rejected flash has the score NaN."""

    speller: Speller
    recording: int
    stimulus: np.ndarray
    repetition: np.ndarray
    score: np.ndarray
    truth: int | None  # the index of the attended symbol
    interval: float  # seconds from one flash to the next
    pause: float  # seconds between two characters
    probabilities: bool = False  # whether `decide` sums probabilities, and not the log-odds that scores are
    idle: bool = False  # whether the labels say that nothing was attended
    follows: bool = False  # whether it comes straight after the character that is listed before it

    def flashes(self, repetitions: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The scores of the first repetitions, and which symbols each of these flashes lit."""
        used = self.repetition <= (repetitions or np.inf)
        return self.score[used], self.speller.lit[self.stimulus[used] - 1]

    def decide(self, repetitions: int | None = None) -> int:
        """The best symbol after the first repetitions.

        Each code counts by its mean score, which ranks like the sum when all flashes are present and favours
        no code when some are missing. A code without any flash counts as average.
        """
        used = np.isfinite(self.score) & (self.repetition <= (repetitions or np.inf))
        code, n_codes = self.stimulus[used] - 1, len(self.speller.lit)
        score = special.expit(self.score[used]) if self.probabilities else self.score[used]
        score = score - (score.mean() if used.any() else 0)
        mean = np.bincount(code, score, n_codes) / np.maximum(np.bincount(code, minlength=n_codes), 1)
        return int(np.argmax(mean @ self.speller.lit))

    def seconds(self, flashes: int) -> float:
        return flashes * self.interval + self.pause


def characters(
    events: pd.DataFrame,
    spellers: Mapping[int, Speller],
    rows: np.ndarray,
    scores: np.ndarray,
    *,
    probabilities: bool = False,
) -> list[Character]:
    """The characters all of whose usable flashes are among `rows`. With `probabilities`, they sum those."""
    if not spellers:
        return []
    score = np.full(len(events), np.nan)
    score[rows] = scores
    wanted = set(events["recording"].to_numpy()[rows]) & set(spellers)
    table = events.assign(score=score)
    table = table[table["recording"].isin(wanted) & (table["dropped"] != "duplicate")]
    found = []
    for recording, run in table.groupby("recording", sort=False):
        speller, (interval, pause) = spellers[recording], _timing(run)
        columns = {name: run[name].to_numpy() for name in ("stimulus", "repetition", "score", "label")}
        usable = (run["dropped"] == "").to_numpy()
        last = None  # the subject of the character before, if that was found
        for (subject, _), positions in run.groupby(["subject", "character"], sort=False).indices.items():
            stimulus, repetition, scored, label = (column[positions] for column in columns.values())
            if not usable[positions].any():
                continue
            is_whole = np.isfinite(scored[usable[positions]]).all()
            if is_whole:
                truth = speller.attended(stimulus, label) if (label >= 0).all() else None
                facts = probabilities, truth is None and not label.any(), last == subject
                found.append(
                    Character(speller, recording, stimulus, repetition, scored, truth, interval, pause, *facts)
                )
            last = subject if is_whole else None
    return found


def _timing(run: pd.DataFrame) -> tuple[float, float]:
    """The run's mean time between flashes, and its usual pause between characters (0 with one character)."""
    gap = np.diff(run["onset"].to_numpy())
    same_subject = run["subject"].to_numpy()[1:] == run["subject"].to_numpy()[:-1]
    within = np.diff(run["character"].to_numpy()) == 0
    if not (within & same_subject).any() or run["repetition"].max() == 1:  # averages have no real timing
        return np.nan, 0.0
    interval, between = float(gap[within & same_subject].mean()), gap[~within & same_subject]
    return interval, max(float(np.median(between)) - interval, 0.0) if len(between) else 0.0


def each_alone(found: Sequence[Character], repetitions: int | None) -> Sequence[int | None]:
    return [c.decide(repetitions) for c in found]


def as_text(found: Sequence[Character], chosen: Sequence[int | None]) -> str:
    """The symbols with these indices, with a space between recordings."""
    words: dict[int, str] = {}
    for c, symbol in zip(found, chosen, strict=True):
        words[c.recording] = words.get(c.recording, "") + (NOTHING if symbol is None else c.speller.symbols[symbol])
    return " ".join(words.values())


def spell(found: Sequence[Character], repetitions: int | None = None) -> str:
    return as_text(found, each_alone(found, repetitions))


def speller_metrics(
    found: Sequence[Character],
    step: int = 1,
    select: Callable[[Sequence[Character], int | None], Sequence[int | None]] = each_alone,
) -> dict[str, Any]:
    """The text, and for labelled characters accuracy and transfer rate at every number of repetitions.

    Scores that average `step` repetitions say nothing about fewer, so those entries are None. `select` gives
    the characters' symbols after a number of repetitions.
    """
    known = [c for c in found if c.truth is not None]
    result: dict[str, Any] = {"text": as_text(found, select(found, None))} if found else {}
    if not known:
        return result
    most = max(int(c.repetition.max()) for c in known)
    accuracies: list[float | None] = [None] * most
    seconds: list[float | None] = [None] * most
    for k in {*range(step, most + 1, step), most}:
        chosen = zip(found, select(found, k), strict=True)
        accuracies[k - 1] = float(np.mean([symbol == c.truth for c, symbol in chosen if c.truth is not None]))
        seconds[k - 1] = float(np.mean([c.seconds(int((c.repetition <= k).sum())) for c in known]))
    result |= {
        "n_characters": len(known),
        "char_accuracy": accuracies[-1],
        "mean_char_accuracy": float(np.mean([a for a in accuracies if a is not None])),
        "flashes": float(np.mean([len(c.score) for c in known])),
        "char_accuracy_by_repetition": accuracies,
    }
    if not np.isfinite([c.interval for c in known]).all():
        return result
    symbols = len(known[0].speller.symbols)
    rates = [
        None if a is None or s is None else transfer_rate(a, symbols, s)
        for a, s in zip(accuracies, seconds, strict=True)
    ]
    return result | {"itr": rates[-1], "itr_by_repetition": rates, "timing": {"symbols": symbols, "seconds": seconds}}
