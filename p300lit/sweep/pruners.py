"""Our rules for stopping poor trials: within their first fit, epoch by epoch, and then split by split.

One of Optuna's pruners follows one series of steps. These follow both, and also serve a search with two objectives.
"""

import math
from collections.abc import Iterable
from itertools import accumulate
from statistics import fmean, median

import numpy as np
from scipy import stats

from p300lit.study.schema import Sweep
from p300lit.sweep.trial import Trial
from p300lit.training.hooks import Curve

_RULES = {
    "auto": ("outlook", "halving"),
    "eager": ("median", "wilcoxon"),
    "halving": ("halving",),
    "median": ("median",),
    "wilcoxon": ("wilcoxon",),
}
_FEWEST = 4  # trials to compare with
_FIRST_EPOCH = 4  # at which a curve is judged
_SIGNIFICANCE = 0.15


def _best_so_far(curve: Curve) -> list[float]:
    return list(accumulate((point["val_auc"] for point in curve if "val_auc" in point), max))


class PruningRules:
    """The rules that stop one search's poor trials. Each verdict is the reason to stop, or None.

    `n_splits` is how many a complete trial is scored on, and `auto` names the rules that `pruner: auto` stands for.
    """

    def __init__(self, sweep: Sweep, n_splits: int, auto: str = "auto") -> None:
        name = sweep.pruner if isinstance(sweep.pruner, str) else "none"
        if name == "auto":
            name = auto
        if name == "auto" and sweep.against:  # a poor trial may still be the best for its cost
            name = "none"
        self.rules = _RULES.get(name, ())
        self.sweep, self.n_splits = sweep, n_splits
        self.sign = 1 if sweep.direction == "maximize" else -1
        self.ended: dict[int, Trial] = {}
        self.complete: list[Trial] = []
        self.curves: list[list[float]] = []  # of the complete trials

    def learn(self, trials: Iterable[Trial]) -> None:
        for trial in trials:
            if trial.number in self.ended or trial.state not in ("complete", "pruned"):
                continue
            self.ended[trial.number] = trial
            if trial.state == "complete":
                self.complete.append(trial)
                best = _best_so_far(trial.curve)
                if best:
                    self.curves.append(best)

    def poor_curve(self, curve: Curve) -> str | None:
        best = _best_so_far(curve)
        if len(best) < _FIRST_EPOCH:
            return None
        if "median" in self.rules and self._is_below_median(best):
            return f"below the median at epoch {len(best)}"
        if "outlook" in self.rules and self._cannot_catch_up(best):
            return f"too far behind to catch up at epoch {len(best)}"
        return None

    def poor_scores(self, scores: list[float]) -> str | None:
        if len(scores) < 2:
            return None
        if "wilcoxon" in self.rules and self._is_worse_than_best(scores):
            return f"worse than the best trial on {len(scores)} splits"
        if "halving" in self.rules and self._is_in_worse_half(scores):
            return f"in the worse half on {len(scores)} splits"
        return None

    def _is_below_median(self, best: list[float]) -> bool:
        if len(self.curves) < max(3, self.sweep.keep):
            return False
        at_this_epoch = [curve[len(best) - 1] for curve in self.curves if len(curve) >= len(best)]
        if len(at_this_epoch) < 2:
            return False
        return best[-1] < median(at_this_epoch)

    def _cannot_catch_up(self, best: list[float]) -> bool:
        """Whether it would end in the lowest quarter even at its recent pace. A slow starter is still gaining."""
        if len(self.curves) < max(_FEWEST, self.sweep.keep):
            return False
        usual_length, n_done = median(map(len, self.curves)), len(best)
        if not usual_length / 2 <= n_done < usual_length:
            return False
        half = n_done // 2
        pace = (best[-1] - best[half - 1]) / (n_done - half)
        outlook = best[-1] + pace * (usual_length - n_done)
        ends = [curve[-1] for curve in self.curves]
        if self.n_splits > 1:  # one split's curve says less about a trial that has other splits to come
            return outlook < min(ends)
        return bool(outlook < np.quantile(ends, 0.25))

    def _is_worse_than_best(self, scores: list[float]) -> bool:
        """By Wilcoxon's signed-rank test over the splits so far."""
        if len(self.complete) < self.sweep.keep:
            return False
        best = min(self.complete, key=self.sweep.rank_key)
        if len(best.scores) < len(scores) or self.sign * fmean(scores) >= self.sign * fmean(best.scores):
            return False
        leads = self.sign * (np.array(scores) - best.scores[: len(scores)])
        return bool(stats.wilcoxon(leads, alternative="less", zero_method="zsplit").pvalue < _SIGNIFICANCE)

    def _is_in_worse_half(self, scores: list[float]) -> bool:
        """Successive halving: after a quarter and after half of the splits, only the better half goes on."""
        count = len(scores)
        if count not in (math.ceil(self.n_splits / 4), math.ceil(self.n_splits / 2)):
            return False
        others = [fmean(trial.scores[:count]) for trial in list(self.ended.values()) if len(trial.scores) >= count]
        if len(others) < _FEWEST:
            return False
        n_ahead = sum(self.sign * other > self.sign * fmean(scores) for other in others)
        return n_ahead >= max(len(others) / 2, self.sweep.keep + 1)
