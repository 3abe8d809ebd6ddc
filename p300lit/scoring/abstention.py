"""Telling a selection in which a symbol was attended from one in which none was."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from p300lit.errors import UserError
from p300lit.scoring.spelling import Character

_CLIP = 4.0  # robust standard deviations
_LEAST_FLASHES = 10


@dataclass(frozen=True)
class Abstention:
    """The first three fields are those of the stopping rule, from out-of-fold scores. No idle data are needed.

    Target scores lie `separation` ± `doubt` noise deviations above the others, and flashes of one code share the
    part `shared` of their noise. The level and the spread of the scores are taken from the selection itself.
    """

    separation: float
    doubt: float
    shared: float = 0.0
    idle: float = 0.5  # the prior probability that nothing is attended
    false_rate: float = 0.05  # about the most that idle selections give a symbol, however weak the decoder is

    def __post_init__(self) -> None:
        if not (0 < self.idle < 1 and 0 < self.false_rate <= 1):
            raise UserError("`idle` and `false_rate` must lie between 0 and 1.")

    def posterior(self, score: np.ndarray, lit: np.ndarray) -> np.ndarray:
        """The probability of each symbol and, last, of none.

        `lit` (flashes, symbols) says which symbols each flash lit. A rejected flash has the score NaN.
        """
        evidence = self.evidence(score, lit)
        return special.softmax(np.r_[evidence + np.log((1 - self.idle) / len(evidence)), np.log(self.idle)])

    def evidence(self, score: np.ndarray, lit: np.ndarray) -> np.ndarray:
        """Each symbol's log-likelihood, less that of none being attended."""
        lead, size = self._leads(score, lit)
        # The separation is integrated out, under a normal prior that is cut off at zero.
        doubt = max(self.doubt, 1e-3)
        before, precision = self.separation / doubt, size + doubt**-2
        after = (lead * np.sqrt(size) + before / doubt) / np.sqrt(precision)
        evidence = (after**2 - before**2 - np.log(precision * doubt**2)) / 2
        return evidence + special.log_ndtr(after) - special.log_ndtr(before)

    def likeliest(self, character: Character, prior: np.ndarray | None, repetitions: int | None = None) -> int:
        """The best symbol under a prior. Without one, or with too few flashes to weigh it against, the usual one."""
        score, lit = character.flashes(repetitions)
        if prior is None or np.isfinite(score).sum() < _LEAST_FLASHES:
            return character.decide(repetitions)
        return int(np.argmax(self.evidence(score, lit) + np.log(prior)))

    def decide(self, score: np.ndarray, lit: np.ndarray) -> int | None:
        """The symbol, or None. `false_rate` holds for one look at the whole selection, not for one at each flash."""
        posterior, lead = self.posterior(score, lit), self._leads(score, lit)[0]
        best = int(posterior[:-1].argmax())
        by_chance = -np.expm1(len(lead) * special.log_ndtr(lead[best]))
        if posterior[-1] < 0.5 and by_chance <= self.false_rate:
            return best
        return None

    def _leads(self, score: np.ndarray, lit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many standard errors each symbol's flashes lie above the rest, and how many flashes that is worth."""
        score, lit = score[np.isfinite(score)], lit[np.isfinite(score)]
        if len(score) < _LEAST_FLASHES or not np.ptp(score):
            return np.zeros(lit.shape[1]), np.zeros(lit.shape[1])
        centre = np.median(score)
        reach = _CLIP * 1.4826 * np.median(np.abs(score - centre)) or np.inf
        y = np.clip(score - centre, -reach, reach)
        y = (y - y.mean()) / y.std()
        size = len(y) * lit.var(axis=0)
        along = y @ lit / np.sqrt(np.maximum(size, 1e-12)) * (size > 0)
        deviation = np.sqrt(np.maximum(len(y) - along**2, 1e-9) / (len(y) - 2))
        inflation = 1 + self.shared * max(len(y) / len(np.unique(lit, axis=0)) - 1, 0)
        return along / deviation / np.sqrt(inflation), size / inflation
