"""Dynamic stopping: flash until one symbol is likely enough."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import special

from p300lit.scoring.abstention import Abstention
from p300lit.scoring.language import Context, Language
from p300lit.scoring.spelling import Character

THRESHOLDS = (0.99, 0.995, 0.999, 0.9999, 0.99999, np.inf)
_TOLERATED_LOSS = 0.01
_REORDERINGS, _MOST_REPLAYS = 15, 60
_CLIP = 4.0  # robust standard deviations
_DRIFT = 0.3  # how much the separation is taken to vary from character to character, as a share of it
_LEAST_TARGETS = 5
_QUANTILES = special.ndtri((np.arange(7) + 0.5) / 7)


@dataclass(frozen=True)
class Stopping:
    """A posterior over symbols, from the flashes of one character so far.

    Target scores lie `separation` ± `doubt` noise deviations above the others. The level and the spread of the
    scores are taken from the character itself, so a refitted model or a noisier session cannot feign certainty.
    Flashes of one code share the part `shared` of their noise, which repeating them does not average away.
    """

    separation: float
    doubt: float
    shared: float = 0.0
    threshold: float = THRESHOLDS[0]

    @classmethod
    def fit(cls, label: np.ndarray, score: np.ndarray, held_out: Sequence[Character]) -> Self | None:
        """From flashes that their model was not trained on, and the whole characters among them.

        None where they are too few to say anything.
        """
        rule = cls.measure(label, score, held_out)
        return rule and replace(rule, threshold=rule._safe_threshold([c for c in held_out if c.truth is not None]))

    @classmethod
    def measure(cls, label: np.ndarray, score: np.ndarray, held_out: Sequence[Character]) -> Self | None:
        """`fit` without the search for a threshold."""
        if min((label == 1).sum(), (label == 0).sum()) < _LEAST_TARGETS:
            return None
        targets, others = (_clipped(score)[label == value] for value in (1, 0))
        separation = _separation(targets, others)
        known = [c for c in held_out if c.truth is not None]
        each = [_separation(*classes) for c in known if min(map(len, classes := _classes(c))) >= 2]
        # Between characters: what was seen beyond sampling noise, and no less than is usual.
        sampling = 1 / len(targets) + 1 / len(others)
        between = max(np.var(each, ddof=1) - sampling * len(each) if len(each) > 1 else 0, (_DRIFT * separation) ** 2)
        doubt = float(np.sqrt(between * (1 + 1 / max(len(each), 1)) + sampling))
        return cls(separation, doubt, _shared_noise(known))

    def strength(self) -> dict[str, float]:
        """How far targets stand out, as the arguments of `Abstention`."""
        return {"separation": self.separation, "doubt": self.doubt, "shared": self.shared}

    def _safe_threshold(self, known: Sequence[Character]) -> float:
        """The lowest that costs these characters at most a point, with their repetitions in many orders.

        It is never below 0.99: that a few characters were right says little about the next hundred.
        """
        rng, lost, replays = np.random.default_rng(0), np.zeros(len(THRESHOLDS)), 0
        for c in known:
            for _ in range(int(np.clip(_MOST_REPLAYS // len(known), 1, _REORDERINGS))):
                order = np.argsort(rng.permutation(c.repetition.max() + 1)[c.repetition], kind="stable")
                posterior, in_the_end = self.posterior(c, order), c.decide()
                right = [_stop(posterior, level, in_the_end)[0] == c.truth for level in THRESHOLDS]
                lost, replays = lost + right[-1] - np.array(right, float), replays + 1
        return THRESHOLDS[int(np.argmax(lost <= _TOLERATED_LOSS * replays))]

    def posterior(self, character: Character, order: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Shape (flashes, symbols): each row rests on the flashes up to it. A rejected flash is no evidence."""
        lit, score = character.speller.lit[character.stimulus[order] - 1], character.score[order]
        n_codes, n_symbols = character.speller.lit.shape
        seen = np.isfinite(score)
        posterior = np.full((seen.sum() + 1, n_symbols), 1 / n_symbols)
        if seen.sum() >= (least := max(n_codes, 2 * _LEAST_TARGETS)):
            posterior[least:] = self._after_each(score[seen], lit[seen], least, n_codes)
        return posterior[np.cumsum(seen)]

    def _after_each(self, score: np.ndarray, lit: np.ndarray, least: int, n_codes: int) -> np.ndarray:
        """A regression of the scores on each symbol's flashes, for every number of flashes from `least` on."""
        n = np.arange(least, len(score) + 1)[:, None]
        past = np.where(np.arange(len(score)) < n, score, np.nan)
        y = _clipped(past)
        y = np.nan_to_num(y - np.nanmean(y, axis=1, keepdims=True))
        y /= np.maximum(np.sqrt((y**2).sum(axis=1, keepdims=True) / (n - 1)), 1e-300)
        times_lit = np.cumsum(lit, axis=0)[least - 1 :]
        xy, xx, free = y @ lit, times_lit * (1 - times_lit / n), n - 1
        d = np.maximum(self.separation + self.doubt * _QUANTILES, 0)[:, None, None]
        half = d * (xy / (2 * free))
        precision = half + np.sqrt(half**2 + 1)  # the likeliest 1 / deviation, for each separation and symbol
        fit = free * (np.log(precision) + precision * half) - d**2 / 2 * xx
        fit /= 1 + self.shared * np.maximum(n / n_codes - 1, 0)
        likelihood = np.exp(fit - fit.max(axis=(0, 2), keepdims=True)).sum(axis=0)
        return likelihood / likelihood.sum(axis=1, keepdims=True)

    def decide(self, character: Character, prior: np.ndarray | None = None) -> tuple[int, int]:
        """The symbol, and the number of flashes that it took. If it is never sure, all flashes decide as usual."""
        posterior = self.posterior(character)
        if prior is not None:
            posterior = posterior * prior / (posterior @ prior)[:, None]
        return _stop(posterior, self.threshold, Abstention(**self.strength()).likeliest(character, prior))

    def metrics(self, found: Sequence[Character], language: Language | None = None) -> dict[str, Any]:
        context, outcomes = Context(language), []
        for c in (c for c in found if language or c.truth is not None):
            symbol, flashes = self.decide(c, context.prior(c))
            context.decoded.append(symbol)
            outcomes += [(c, symbol, flashes)] if c.truth is not None else []
        if not outcomes:
            return {}
        return {
            "stop_accuracy": float(np.mean([symbol == c.truth for c, symbol, _ in outcomes])),
            "stop_flashes": float(np.mean([flashes for _, _, flashes in outcomes])),
            "stop_seconds": float(np.mean([c.seconds(flashes) for c, _, flashes in outcomes])),
            "stop_threshold": min(self.threshold, 1.0),
        }


def _stop(posterior: np.ndarray, threshold: float, in_the_end: int) -> tuple[int, int]:
    sure = np.flatnonzero(posterior[:-1].max(axis=1) >= threshold)
    if len(sure):
        return (int(posterior[sure[0]].argmax()), int(sure[0]) + 1)
    return (in_the_end, len(posterior))


def standardised(score: np.ndarray) -> np.ndarray:
    """Scores on a scale that is the same for every fit."""
    clipped = _clipped(score)
    return (score - clipped.mean()) / (clipped.std() or 1)


def _clipped(score: np.ndarray) -> np.ndarray:
    """The scores, with outliers drawn in, along the last axis."""
    centre = _median(score)
    reach = _CLIP * 1.4826 * _median(np.abs(score - centre))
    return np.where(reach > 0, np.clip(score, centre - reach, centre + reach), score)


def _median(values: np.ndarray) -> np.ndarray:
    """The upper median of the numbers along the last axis. NumPy's `nanmedian` is far slower on small rows."""
    return np.take_along_axis(np.sort(values), np.isfinite(values).sum(axis=-1, keepdims=True) // 2, axis=-1)


def _separation(targets: np.ndarray, others: np.ndarray) -> float:
    """Cohen's d, held to what is finite and not negative."""
    noise = np.sqrt(np.mean(np.r_[targets - targets.mean(), others - others.mean()] ** 2))
    return float(np.clip((targets.mean() - others.mean()) / max(noise, 1e-12), 0, 10))


def _classes(c: Character) -> tuple[np.ndarray, np.ndarray]:
    score, is_target = _clipped(c.score), c.speller.lit[c.stimulus - 1, c.truth]
    return score[np.isfinite(score) & is_target], score[np.isfinite(score) & ~is_target]


def _shared_noise(known: Sequence[Character]) -> float:
    """The intraclass correlation of the non-target codes' scores, plus its standard error.

    Overlapping epochs in a steady order, and neighbours of the attended symbol that catch the eye, both raise it.
    """
    between = within = free_between = free_within = 0.0
    for c in known:
        used = np.isfinite(c.score) & ~c.speller.lit[c.stimulus - 1, c.truth]
        score, code = _clipped(c.score)[used], np.unique(c.stimulus[used], return_inverse=True)[1]
        if len(score) and score.std() > 0:
            score, count = (score - score.mean()) / score.std(), np.bincount(code)
            mean = np.bincount(code, score) / count
            between, within = between + float(count @ mean**2), within + ((score - mean[code]) ** 2).sum()
            free_between, free_within = free_between + len(count) - 1, free_within + len(score) - len(count)
    if not (free_between and within):
        return 0.1
    ratio = between / free_between / (within / free_within) * (1 + np.sqrt(2 / free_between))
    return float(max((ratio - 1) / (ratio + free_within / free_between), 0))
