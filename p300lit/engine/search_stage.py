"""The stage that runs a model's searches, and chooses among their trials."""

import math
import time
from collections.abc import Generator
from contextlib import suppress
from functools import partial
from operator import itemgetter

from p300lit.engine.jobs import ModelJobs
from p300lit.engine.progress import ModelProgress
from p300lit.engine.searches import tell_how_searches_ended
from p300lit.protocols import POOLED
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.leaders import confirmed, leaders
from p300lit.sweep.objective import Validation
from p300lit.sweep.search import Search
from p300lit.sweep.trial import Trial
from p300lit.training.fits import FitFailed
from p300lit.workers.fit_worker import FitWorker
from p300lit.workers.schedule import Job, Script
from p300lit.workers.worker import Worker

_MOST_QUEUED = 200  # trials of one search; the next are queued when these are done
Kept = dict[Search, list[Trial]]  # the trials whose settings are tested, the best first


class SearchStage:
    """A model's searches, from their first trial to the choice of those that are kept."""

    def __init__(self, model: ModelPlan, searches: list[Search], jobs: ModelJobs, progress: ModelProgress) -> None:
        self.model, self.searches, self.jobs, self.progress = model, searches, jobs, progress
        self.sweep, self.deadline = model.study.sweep, math.inf

    def search(self) -> Script:
        while unfinished := [search for search in self.searches if search.remaining and not self._is_late(search)]:
            turns = [(turn, search) for search in unfinished for turn in range(min(search.remaining, _MOST_QUEUED))]
            if self.sweep.timeout:  # they then take turns, so that all get about as far
                turns.sort(key=itemgetter(0))
            yield [Job(partial(self._run_trial, search)) for _, search in turns]
        tell_how_searches_ended(self.model.name, self.searches)

    def _is_late(self, search: Search) -> bool:
        """A search always goes on until it has something to choose."""
        return time.monotonic() > self.deadline and any(trial.state == "complete" for trial in search.trials)

    def _run_trial(self, search: Search, worker: Worker) -> None:
        self.deadline = min(self.deadline, time.monotonic() + (self.sweep.timeout or math.inf))
        if self._is_late(search):
            return
        for subject in {split.subject for split in search.unit.tuning} & set(self.progress.stages) or [POOLED]:
            self.progress.stage(subject, "searching")
        search.run_trial(self.jobs.fit_worker(worker))
        self.progress.write()

    def choose(self) -> Generator[list[Job], None, Kept]:
        """A search without a complete trial fails the model."""
        leading = {search: leaders(search.trials, self.sweep, search.defaults) for search in self.searches}
        for search, trials in leading.items():
            if not trials:
                self.jobs.failure = f"no trial completed; the last one: {search.trials[-1].reason}"
                return {}
        confirming = {search: self._confirming_jobs(search, trials) for search, trials in leading.items()}
        yield [job for jobs in confirming.values() for job in jobs.values()]
        kept = {}
        for search, trials in leading.items():
            further_scores = {number: job.result for number, job in confirming[search].items() if job.result}
            kept[search] = confirmed(trials, further_scores, self.sweep, search.defaults)
        return kept

    def _confirming_jobs(self, search: Search, trials: list[Trial]) -> dict[int, Job]:
        if not self.sweep.confirm:
            return {}
        return {trial.number: self.jobs.job(partial(self._confirm, search, trial)) for trial in trials}

    def _confirm(self, search: Search, trial: Trial, worker: FitWorker) -> list[float] | None:
        validation = Validation(self.model, self.model.candidate(trial.params), search.pretraining)
        with suppress(FitFailed):  # a leader that fails on another split is out
            return list(validation.on(self.model.further_splits(search.unit), worker))
        return None
