"""Confidence intervals and paired tests. All are two-sided."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from p300lit.scoring.metrics import flash_metrics

_HALVINGS = 16  # of the range in which the end of an interval is sought


@dataclass(frozen=True)
class Estimate:
    """A mean, its interval, and the p-value against zero. None where the data cannot give them."""

    mean: float
    low: float | None
    high: float | None
    p: float | None


@dataclass(frozen=True)
class Variance:
    """An estimate of one source of a mean's variance, with its degrees of freedom."""

    value: float
    freedom: float


def spread_variance(values: np.ndarray, test_to_train: float = 0.0) -> Variance:
    """The variance of the mean of two or more values.

    `test_to_train`, the ratio of the sets' sizes, gives the correction of Nadeau and Bengio (2003) for
    resamples that overlap.
    """
    spread = float(np.var(values, ddof=1)) if varies(values) else 0.0
    return Variance(spread * (1 / len(values) + test_to_train), len(values) - 1)


def varies(values: np.ndarray) -> bool:
    """Whether AUCs, or their differences, differ by more than rounding."""
    return bool(np.ptp(values) > 1e-12)


def t_estimate(mean: float, sources: Sequence[Variance], alpha: float) -> Estimate:
    """Student's t, with the variance from independent sources.

    Each source keeps its own quantile (Banerjee 1961). Pooling their degrees of freedom, as Welch does,
    overstates the evidence whenever two or three repeats happen to agree.
    """
    if not sources:
        return Estimate(mean, None, None, None)
    value, freedom = np.array([(source.value, source.freedom) for source in sources]).T
    if not value.any():
        return Estimate(mean, mean, mean, float(abs(mean) < 1e-12))

    def margin(log_level: float) -> float:
        return float(np.sqrt(value @ special.stdtrit(freedom, np.exp(log_level) / 2) ** 2))

    # The p-value is the level at which the interval just reaches zero. It lies between those of the sources alone.
    each = 2 * special.stdtr(freedom[value > 0], -abs(mean) / np.sqrt(value.sum()))
    least, most = np.log(np.maximum([each.min(), each.max()], 1e-30))
    if margin(least) > abs(mean) > margin(most):
        least = optimize.brentq(lambda level: margin(level) - abs(mean), least, most)
    elif margin(least) > abs(mean):
        least = most
    half = margin(np.log(alpha))
    return Estimate(mean, mean - half, mean + half, float(np.exp(least)))


def on_logit_scale(auc: Estimate) -> Estimate:
    """An AUC's interval as it is when made on the logit scale: within 0 and 1, and longer towards chance."""
    if auc.high is None or auc.high == auc.mean or not 0 < auc.mean < 1:
        return Estimate(auc.mean, None, None, None)
    half = (auc.high - auc.mean) / (auc.mean * (1 - auc.mean))
    low, high = special.expit(special.logit(auc.mean) + np.array([-half, half])).tolist()
    return Estimate(auc.mean, low, high, None)


def wilcoxon_p(differences: np.ndarray) -> float:
    if not np.any(differences):
        return 1.0
    return float(stats.wilcoxon(differences).pvalue)


def permutation_p(differences: np.ndarray) -> float:
    """Sign flips of the mean: all of them for up to 20 values, else 100,000 seeded ones."""
    if len(differences) <= 20:
        sums = np.zeros(1)
        for value in differences:
            sums = np.r_[sums + value, sums - value]
    else:
        rng = np.random.default_rng(0)
        sums = np.r_[differences.sum(), sum(value * rng.choice([-1, 1], 99_999) for value in differences)]
    return float(np.mean(np.abs(sums) >= abs(differences.sum()) - 1e-12))


def inverted_interval(
    p_of: Callable[[np.ndarray], float], differences: np.ndarray, alpha: float
) -> tuple[float, float] | None:
    """The shifts of the differences that a test of their signs does not reject. None if it can reject none."""
    reach = float(np.abs(differences).max()) + 1e-9
    if p_of(differences + 2 * reach) > alpha:
        return None
    centre = max((np.mean(differences), np.median(differences)), key=lambda shift: p_of(differences - shift))

    def edge(rejected: float) -> float:
        kept, shift = float(centre), 0.0  # zero is tried first, so that the interval agrees with the p-value
        for _ in range(_HALVINGS):
            if not min(kept, rejected) < shift < max(kept, rejected):
                shift = (kept + rejected) / 2
            if p_of(differences - shift) > alpha:
                kept = shift
            else:
                rejected = shift
        return kept

    return edge(-2 * reach), edge(2 * reach)


def holm_levels(p_values: Sequence[float], alpha: float) -> list[float]:
    """The level at which Holm's procedure tests each. All from its first failure on are held to that one's."""
    levels, n_left = [0.0] * len(p_values), len(p_values)
    for index in np.argsort(p_values, kind="stable"):
        levels[index] = alpha / n_left
        if p_values[index] <= levels[index]:
            n_left -= 1
    return levels


def holm(p_values: Sequence[float]) -> list[float]:
    order = np.argsort(p_values, kind="stable")
    adjusted = np.zeros(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1).tolist()


def effect_size(differences: np.ndarray) -> float | None:
    """Cohen's d for paired values: the mean difference in standard deviations of the differences."""
    if not varies(differences):
        return None
    return float(np.mean(differences) / np.std(differences, ddof=1))


def placements(label: np.ndarray, score: np.ndarray) -> np.ndarray:
    """For each flash, the share of the other class that it is ranked correctly against. Their mean is the AUC."""
    below = stats.rankdata(score)
    for value in (0, 1):
        below[label == value] -= stats.rankdata(score[label == value])
    return np.where(label == 1, below / (label == 0).sum(), 1 - below / (label == 1).sum())


def influences(metric: str, label: np.ndarray, score: np.ndarray) -> np.ndarray:
    """What `placements` are to the AUC, for any flash metric: how much each flash adds, times the size of its class."""
    if metric == "auc":
        return placements(label, score)
    class_size = np.bincount(label)[label]
    if metric == "average_precision":
        return class_size * _added_average_precision(label, score)
    # The others go by the threshold, so all flashes of one class on one side of it add the same.
    whole, added = flash_metrics(label, score)[metric], np.zeros(len(label))
    cell = 2 * label + (score > 0)
    for value, first in zip(*np.unique(cell, return_index=True), strict=True):
        without = flash_metrics(np.delete(label, first), np.delete(score, first))
        added[cell == value] = whole - without.get(metric, whole)
    return class_size * added


def _added_average_precision(label: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The average precision minus that without each flash. Tied flashes are taken in their order."""
    order = np.argsort(-score, kind="stable")
    is_target, rank = label[order], np.arange(1, len(label) + 1)
    hits, n_targets = np.cumsum(is_target), is_target.sum()
    precision = is_target * hits / rank

    def sum_below(values: np.ndarray) -> np.ndarray:
        return values.sum() - np.cumsum(values)

    # The targets below a flash that is left out move up a rank, and lose a hit if it was a target.
    above, moved_up = np.cumsum(precision) - precision, is_target / np.maximum(rank - 1, 1)
    without_other = (above + sum_below(hits * moved_up)) / n_targets
    without_target = (above + sum_below((hits - 1) * moved_up)) / max(n_targets - 1, 1)
    added = np.zeros(len(label))
    added[order] = precision.sum() / n_targets - np.where(is_target, without_target, without_other)
    return added


def sampling_variance(label: np.ndarray, placed: np.ndarray, cluster: np.ndarray) -> Variance | None:
    """The variance of a metric, or of a mean or difference of metrics, from the same of their `influences`.

    `cluster` numbers the independent observations, as in Obuchowski (1997); with one for each flash this is
    DeLong's variance. None if a class lies in one cluster, which shows no variance.
    """
    influence, counts = np.zeros(cluster.max() + 1), []
    for in_class in (label == 0, label == 1):
        share = np.bincount(cluster[in_class], minlength=len(influence)) / in_class.sum()
        if share.max() == 1:
            return None
        deviation = (
            np.bincount(cluster[in_class], placed[in_class] - placed[in_class].mean(), len(influence)) / in_class.sum()
        )
        influence += deviation / np.sqrt(1 - share)  # a cluster draws the mean towards itself
        counts.append(1 / (share @ share))  # unequal clusters are worth fewer
    return Variance(float(influence @ influence), max(min(counts) - 1, 1))


def auc_gain(test_sets: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]], alpha: float = 0.05) -> Estimate:
    """The mean by which one model's AUC exceeds another's, with DeLong's paired interval.

    Each test set is (labels, the one's scores, the other's). No two of them share a flash.
    """
    gains, variances = [], []
    for label, scores, other_scores in test_sets:
        difference = placements(label, scores) - placements(label, other_scores)
        gains.append(difference[label == 1].mean())
        variances.append(sampling_variance(label, difference, np.arange(len(label))))
    known = [variance for variance in variances if variance]
    if len(known) < len(variances):
        return Estimate(float(np.mean(gains)), None, None, None)
    of_mean = Variance(
        sum(of_fold.value for of_fold in known) / len(known) ** 2, sum(of_fold.freedom for of_fold in known)
    )
    return t_estimate(float(np.mean(gains)), [of_mean], alpha)
