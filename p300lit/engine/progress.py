"""How far one model has come, for the progress bar and for `p300lit status`."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from statistics import fmean
from typing import Protocol, runtime_checkable

from p300lit.analysis.types import Progress, TrialEntry
from p300lit.files import write_json
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.adjusted_scores import best_so_far
from p300lit.sweep.search import Search
from p300lit.sweep.trial import Trial

OnProgress = Callable[[str, int, int], None]  # the model's name, steps done, steps in all


@runtime_checkable
class Display(Protocol):
    """An `OnProgress` that also shows what is being done for a model, in a few words."""

    def doing(self, name: str, stage: str) -> None: ...


class ModelProgress:
    def __init__(self, model: ModelPlan, path: Path, owner: str, on_progress: OnProgress) -> None:
        self.model, self.path, self.owner, self.on_progress = model, path, owner, on_progress
        self.searches: list[Search] = []
        self.untested = Counter(split.subject for unit in model.units for split in unit.tested)
        self.stages = dict.fromkeys(self.untested, "waiting")
        self.n_splits = self.untested.total()
        self.total = self.n_splits + model.n_trials * len(model.searching_units)
        self._lock, self._due = threading.Lock(), 0.0
        on_progress(model.title, 0, self.total)

    def already_finished(self) -> None:
        self.on_progress(self.model.title, self.total, self.total)

    def stage(self, subject: str, stage: str) -> str:
        """Note what is being done for a subject, and return what was being done before."""
        before = self.stages.get(subject, stage)
        if stage in ("searching", "training"):
            self._show(stage)
        if before != stage:
            self.stages[subject] = stage
            self.write("running")
        return before

    def pretraining(self, subject: str, epoch: int, most_epochs: int) -> None:
        self._show(f"pretraining {subject[:10]}, epoch {epoch}/{most_epochs}")

    def _show(self, stage: str) -> None:
        if not isinstance(self.on_progress, Display):
            return
        best = self._best_score()
        self.on_progress.doing(self.model.title, stage if best is None else f"best {best:.3f}, {stage}")

    def _best_score(self) -> float | None:
        """On validation data. Of several searches, the mean of those that have a complete trial."""
        sweep, scores = self.model.study.sweep, []
        for search in self.searches:
            complete = [trial for trial in search.trials if trial.state == "complete"]
            if complete:
                scores.append(min(complete, key=sweep.rank_key).value)
        return fmean(scores) if scores else None

    def tested(self, subject: str) -> None:
        with self._lock:
            self.untested[subject] -= 1
        self.stage(subject, "training" if self.untested[subject] else "done")
        self.write()

    def write(self, state: str | None = None, reason: str | None = None) -> None:
        """Without a `state`, the file is left alone if writing it would take over 2% of the time."""
        with self._lock:
            done = self.n_splits - self.untested.total()
            done += sum(max(self.model.n_trials - search.remaining, 0) for search in self.searches)
            self.on_progress(self.model.title, done, self.total)
            began = time.monotonic()
            if began < self._due and state is None:
                return
            progress: Progress = {
                "state": state or "running",
                "owner": self.owner,
                "reason": reason,
                "done": done,
                "total": self.total,
                "subjects": dict(self.stages),
                "trials": [self._entry(search, trial) for search in self.searches for trial in search.trials],
            }
            write_json(self.path, progress)
            self._due = began + 50 * (time.monotonic() - began)

    def _entry(self, search: Search, trial: Trial) -> TrialEntry:
        return {
            "unit": search.unit.search,
            "number": trial.number,
            "state": trial.state,
            "reason": trial.reason,
            "params": self.model.space.values(trial.params),
            "score": trial.value if trial.state == "complete" else None,
            "scores": trial.scores,
            "slot": trial.slot,
            "origin": trial.origin,
            "costs": trial.costs,
            "curve": best_so_far(trial.curve),
        }
