"""Stopping poor trials: within their first fit, epoch by epoch, and then split by split."""

import math
import warnings
from collections.abc import Iterable
from itertools import accumulate
from statistics import fmean, median

import numpy as np
import optuna
from optuna.pruners import MedianPruner, WilcoxonPruner
from optuna.trial import TrialState, create_trial

from p300lit.study.schema import Sweep
from p300lit.sweep.trial import Trial
from p300lit.training.hooks import Curve

_RULES = {"auto": ("outlook", "halving"), "eager": ("median", "wilcoxon")}
_FEWEST = 4  # trials to compare with


def _best_so_far(curve: Curve) -> list[float]:
    return list(accumulate((point["val_auc"] for point in curve if "val_auc" in point), max))


class Pruner:
    """Each verdict is the reason to stop, or ''. `n_splits` is how many a complete trial is scored on."""

    def __init__(self, sweep: Sweep, n_splits: int, *, first_release: bool = False) -> None:
        name = "eager" if sweep.pruner == "auto" and first_release else sweep.pruner
        # With a second objective, a poor trial may still be the best for its cost.
        self.rules = () if sweep.against and name == "auto" else _RULES.get(name, (name,))
        self.sweep, self.n_splits = sweep, n_splits
        self.by_split = optuna.create_study(direction=sweep.direction)
        self.by_epoch = optuna.create_study(direction="maximize")
        self.learnt: dict[int, Trial] = {}
        self.curves: list[list[float]] = []
        self.median = MedianPruner(n_startup_trials=max(3, sweep.keep), n_warmup_steps=3, n_min_trials=2)
        with warnings.catch_warnings(action="ignore"):
            self.wilcoxon = WilcoxonPruner(p_threshold=0.15)

    def learn(self, trials: Iterable[Trial]) -> None:
        for trial in trials:
            if trial.number in self.learnt or trial.state not in ("complete", "pruned"):
                continue
            self.learnt[trial.number] = trial
            if trial.state == "complete":
                scores = dict(enumerate(trial.scores))
                self.by_split.add_trial(create_trial(value=trial.value, intermediate_values=scores))
                if trial.curve:
                    self.curves.append(best := _best_so_far(trial.curve))
                    self.by_epoch.add_trial(create_trial(value=0.0, intermediate_values=dict(enumerate(best))))

    def poor_curve(self, curve: Curve) -> str:
        best = _best_so_far(curve)
        if "median" in self.rules:
            trial = create_trial(state=TrialState.RUNNING, intermediate_values=dict(enumerate(best)))
            return f"below the median at epoch {len(best)}" * bool(self.median.prune(self.by_epoch, trial))
        return f"too far behind to catch up at epoch {len(best)}" * ("outlook" in self.rules and self._hopeless(best))

    def _hopeless(self, best: list[float]) -> bool:
        """Whether it would end in the lowest quarter even at its recent pace. A slow starter is still gaining."""
        if len(self.curves) < max(_FEWEST, self.sweep.keep):
            return False
        usual, done = median(map(len, self.curves)), len(best)
        if not max(4, usual / 2) <= done < usual:
            return False
        pace = (best[-1] - best[done // 2 - 1]) / (done - done // 2)
        ends = [curve[-1] for curve in self.curves]
        # One subject's or one split's curve says less about a trial that has other splits to come.
        bar = np.quantile(ends, 0.25) if self.n_splits == 1 else min(ends)
        return bool(best[-1] + pace * (usual - done) < bar)

    def poor_scores(self, scores: list[float]) -> str:
        if "wilcoxon" in self.rules and len(self.by_split.get_trials(deepcopy=False)) >= self.sweep.keep:
            trial = create_trial(state=TrialState.RUNNING, intermediate_values=dict(enumerate(scores)))
            with warnings.catch_warnings(action="ignore"):
                return f"worse than the best trial on {len(scores)} splits" * bool(
                    self.wilcoxon.prune(self.by_split, trial)
                )
        return f"in the worse half on {len(scores)} splits" * ("halving" in self.rules and self._halved(scores))

    def _halved(self, scores: list[float]) -> bool:
        """Successive halving: after a quarter and after half of the splits, only the better half goes on."""
        count, sign = len(scores), 1 if self.sweep.direction == "maximize" else -1
        if count < 2 or count not in (math.ceil(self.n_splits / 4), math.ceil(self.n_splits / 2)):
            return False
        others = [fmean(trial.scores[:count]) for trial in self.learnt.values() if len(trial.scores) >= count]
        ahead = sum(sign * other > sign * fmean(scores) for other in others)
        return len(others) >= _FEWEST and ahead >= max(len(others) / 2, self.sweep.keep + 1)
