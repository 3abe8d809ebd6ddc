"""From scored flashes to symbols, as they come."""

import logging
from collections import deque
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
from scipy import special

from p300lit.data.speller import Speller
from p300lit.scoring.abstention import Abstention
from p300lit.scoring.language import Context, Language
from p300lit.scoring.selecting import select_next
from p300lit.scoring.spelling import NOTHING, Character
from p300lit.scoring.stopping import Stopping
from p300lit.streaming.stream import Marker

log = logging.getLogger(__name__)
Event = dict[str, Any]
_MOST_REPETITIONS = 100
_PAUSE = 3  # times the usual interval between flashes, as in recordings
_GAPS_KEPT, _FEWEST_GAPS = 100, 3


@dataclass(frozen=True)
class SpellingRules:
    """How a selection is decided. Without a `rule`, that is by the mean scores, and it has no probability."""

    rule: Abstention | None
    stopping: Stopping | None
    language: Language | None
    abstain: bool
    repetitions: int | None  # that are used at most
    pause: float | None  # the seconds that end a selection
    sums_probabilities: bool


class Selections:
    """The selection that is under way. Once it is decided, its remaining flashes are passed over."""

    def __init__(self, speller: Speller, rules: SpellingRules) -> None:
        self.speller, self.rules, self._context = speller, rules, Context(rules.language)
        self._flashes: list[tuple[int, int, float]] = []  # stimulus, repetition and score
        self._counts = np.zeros(len(speller.lit) + 1, int)  # by stimulus
        self._is_decided = False
        self._began = -np.inf  # a marker from before this belongs to an earlier selection
        self._last: Marker | None = None
        self._gaps: deque[float] = deque(maxlen=_GAPS_KEPT)

    def add(self, marker: Marker, score: float) -> list[Event]:
        """A flash that could not be scored has the score NaN."""
        if marker.time <= self._began:
            return []
        events = self.pass_time(marker.time)
        if self._last is None or marker.time > self._last.time:
            if self._last:
                self._gaps.append(marker.time - self._last.time)
            self._last = marker
        self._counts[marker.stimulus] += 1
        if not self._is_decided:
            self._flashes.append((marker.stimulus, int(self._counts[marker.stimulus]), score))
            events += self._decide_early()
        if self._counts.max() > _MOST_REPETITIONS:
            log.warning("No pause has ended this selection. Say where selections end with --rounds or --pause.")
            return events + self.end()
        return events + (self.end() if marker.ends_selection else [])

    def pass_time(self, quiet_until: float) -> list[Event]:
        """End the selection if no flash until then means a pause."""
        if self._last is None or self._last.ends_selection is not None:
            return []
        pause = self.rules.pause
        if pause is None:
            pause = _PAUSE * median(self._gaps) if len(self._gaps) >= _FEWEST_GAPS else np.inf
        return self.end() if quiet_until - self._last.time > pause else []

    def end(self) -> list[Event]:
        events = [] if self._is_decided else self._decide()
        self._began = self._last.time if self._last else self._began
        self._flashes, self._is_decided, self._last = [], False, None
        self._counts[:] = 0
        return events

    def leaders(self, count: int) -> list[tuple[str, float | None]]:
        """The likeliest symbols so far, with their probabilities."""
        if self._is_decided or not self._has_scores():
            return []
        probabilities = self._probabilities(self._character())
        if probabilities is None:
            return [(self.speller.symbols[self._character().decide()], None)]
        best = np.argsort(-probabilities[: len(self.speller.symbols)])[:count]
        return [(self.speller.symbols[i], float(probabilities[i])) for i in best]

    def _has_scores(self) -> bool:
        return any(np.isfinite(score) for *_, score in self._flashes)

    def _character(self) -> Character:
        stimulus, repetition, score = map(np.array, zip(*self._flashes, strict=True))
        return Character(
            self.speller, 0, stimulus, repetition, score, None, np.nan, 0.0, self.rules.sums_probabilities, follows=True
        )

    def _probabilities(self, character: Character) -> np.ndarray | None:
        """Of each symbol and, last, of none. That is 0 unless the speller abstains."""
        rule, prior = self.rules.rule, self._context.prior(character)
        if rule is None:
            return None
        flashes = character.flashes(self.rules.repetitions)
        none = rule.posterior(*flashes)[-1] if self.rules.abstain else 0.0
        of_symbols = special.softmax(rule.evidence(*flashes) + (0 if prior is None else np.log(prior)))
        return np.r_[of_symbols * (1 - none), none]

    def _decide_early(self) -> list[Event]:
        stopping, repetitions = self.rules.stopping, self.rules.repetitions
        if stopping:
            character = self._character()
            posterior, prior = stopping.posterior(character)[-1], self._context.prior(character)
            if prior is not None:
                posterior = posterior * prior / (posterior @ prior)
            if posterior.max() >= stopping.threshold:
                self._context.decoded.append(int(posterior.argmax()))
                return [self._decided(int(posterior.argmax()), float(posterior.max()))]
        if repetitions and self._counts[1:].min() >= repetitions:
            return self._decide()
        return []

    def _decide(self) -> list[Event]:
        if not self._has_scores():
            return []
        character, rules = self._character(), self.rules
        probabilities = self._probabilities(character)
        symbol: int | None = character.decide(rules.repetitions)
        if rules.rule:
            symbol = select_next(character, rules.repetitions, rules.rule, self._context, abstain=rules.abstain)
        probability = None if probabilities is None else float(probabilities[-1 if symbol is None else symbol])
        return [self._decided(symbol, probability)]

    def _decided(self, symbol: int | None, probability: float | None) -> Event:
        self._is_decided = True
        shown = NOTHING if symbol is None else self.speller.symbols[symbol]
        return {"type": "selection", "symbol": shown, "probability": probability, "flashes": len(self._flashes)}
