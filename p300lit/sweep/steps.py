"""A trial's intermediate values: what a step is, reporting each to Optuna, and asking whether to stop there."""

from dataclasses import dataclass
from statistics import fmean
from typing import Self

import optuna
from optuna.pruners import BasePruner, NopPruner, WilcoxonPruner

from p300lit.study.schema import Sweep
from p300lit.sweep.pruners import PruningRules
from p300lit.tracking.outages import patiently
from p300lit.tracking.trials import STORE
from p300lit.training.hooks import Curve


@dataclass(frozen=True)
class Steps:
    """What a step is in one search. It is the same for all trials, so that a pruner compares like with like."""

    n_splits: int
    are_epochs: bool  # of the one fit, where it has any; otherwise they are splits
    are_paired: bool  # each is one split's score, and not the mean so far
    are_reported: bool  # Optuna keeps none where there are two objectives

    @classmethod
    def of(cls, sweep: Sweep, n_splits: int, pruner: BasePruner) -> Self:
        are_paired = isinstance(pruner, WilcoxonPruner)
        # An epoch's value is its validation AUC, which a search that minimizes would read the wrong way round.
        are_epochs = n_splits == 1 and sweep.direction == "maximize" and not are_paired
        return cls(n_splits, are_epochs, are_paired, not sweep.against)

    def values(self, curve: Curve, scores: list[float]) -> dict[int, float]:
        """By step, for a trial that has come this far."""
        if not self.are_reported:
            return {}
        if self.are_epochs:
            by_epoch = {epoch: point["val_auc"] for epoch, point in enumerate(curve, 1) if "val_auc" in point}
            # The score of a model without epochs stands at step 0, where it meets no network's first epoch.
            return by_epoch or dict(enumerate(scores))
        if self.are_paired:
            return dict(enumerate(scores, 1))
        return {count: fmean(scores[:count]) for count in range(1, len(scores) + 1)}


class Reporter:
    """Follows one running trial. Each verdict is the reason to stop, or None."""

    def __init__(self, asked: optuna.Trial, steps: Steps, rules: PruningRules, *, may_stop: bool) -> None:
        self.asked, self.steps, self.rules, self.may_stop = asked, steps, rules, may_stop
        self.curve: Curve = []
        self.last_step = -1

    def after_epoch(self, curve: Curve) -> str | None:
        self.curve = curve
        reason = self._report([]) or self.rules.poor_curve(curve)
        return reason if self.may_stop else None

    def after_split(self, scores: list[float]) -> str | None:
        reason = self._report(scores)
        if not self.may_stop or len(scores) == self.steps.n_splits:
            return None
        return reason or self.rules.poor_scores(scores)

    def _report(self, scores: list[float]) -> str | None:
        """The pruner is asked even about a trial that may not stop, since some note its values when they are."""
        values = self.steps.values(self.curve, scores)
        step = max(values, default=-1)
        if step <= self.last_step:
            return None
        self.last_step, pruner = step, self.asked.study.pruner
        patiently(lambda: self.asked.report(values[step], step), STORE)
        if isinstance(pruner, NopPruner) or not patiently(self.asked.should_prune, STORE):
            return None
        return f"stopped by {type(pruner).__name__} at {'epoch' if self.steps.are_epochs else 'split'} {step}"
