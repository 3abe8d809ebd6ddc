"""One effect from those of several data sets, which may truly differ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import stats

from p300lit.scoring.statistics import Estimate, Variance, t_estimate

_BORROWED = 8  # the degrees of freedom with which the variance of all sets counts in that of each


@dataclass(frozen=True)
class RandomEffects:
    """DerSimonian and Laird's (1986) estimate. `tau` is the standard deviation of the sets' true effects."""

    mean: float
    variance: Variance
    weights: np.ndarray  # they add up to 1
    tau: float
    i_squared: float  # the share of the effects' variance that is not sampling error
    p_heterogeneity: float  # of Cochran's Q

    @classmethod
    def of(cls, effects: np.ndarray, variances: np.ndarray) -> Self:
        """Of two or more sets, with the sampling variance of each one's effect."""
        freedom, precision = len(effects) - 1, 1 / variances
        q = float(precision @ (effects - np.average(effects, weights=precision)) ** 2)
        excess = max(q - freedom, 0.0)
        tau_squared = excess / (precision.sum() - precision @ precision / precision.sum())

        weights = 1 / (variances + tau_squared)
        mean = float(np.average(effects, weights=weights))
        # A normal test of a few sets finds too much. This is Knapp and Hartung's (2003), never narrower than that one.
        scatter = max(float(weights @ (effects - mean) ** 2) / freedom, 1.0)
        variance = Variance(scatter / weights.sum(), freedom)
        i_squared = excess / q if excess else 0.0
        return cls(
            mean, variance, weights / weights.sum(), tau_squared**0.5, i_squared, float(stats.chi2.sf(q, freedom))
        )

    def estimate(self, alpha: float) -> Estimate:
        return t_estimate(self.mean, [self.variance], alpha)


def over_sets(differences: Sequence[np.ndarray]) -> RandomEffects | None:
    """From each set's paired differences, one for each subject. None unless two sets have some, and they vary."""
    with_spread = [values for values in differences if len(values) > 1]
    if len(differences) < 2 or not with_spread:
        return None
    pooled = np.average([one.var(ddof=1) for one in with_spread], weights=[len(one) - 1 for one in with_spread])
    if pooled == 0:
        return None
    counts = np.array([len(values) for values in differences])
    # A few subjects can agree by chance, which would give their set nearly all the weight.
    squares = np.array([values.var() * len(values) for values in differences])
    spreads = (squares + _BORROWED * pooled) / (counts - 1 + _BORROWED)
    return RandomEffects.of(np.array([values.mean() for values in differences]), spreads / counts)
