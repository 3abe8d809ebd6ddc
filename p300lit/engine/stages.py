"""Running one model of a study: its searches, and the test of what they chose."""

import logging

from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ModelResult, SplitResult
from p300lit.engine.choices import Choice, choices_of
from p300lit.engine.evaluation_stage import EvaluationStage
from p300lit.engine.jobs import ModelJobs
from p300lit.engine.key_check import KeyCheck
from p300lit.engine.model_logger import ModelLogger
from p300lit.engine.progress import ModelProgress, OnProgress
from p300lit.engine.search_stage import Kept, SearchStage
from p300lit.engine.searches import open_searches
from p300lit.engine.stored_result import StoredResult
from p300lit.errors import counted
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.adjusted_scores import trials_of
from p300lit.sweep.search import Search
from p300lit.tracking.stores import Stores
from p300lit.transfer.pretraining import LoggedPretraining
from p300lit.workers.fit_worker import Tally
from p300lit.workers.schedule import Script

log = logging.getLogger(__name__)


class ModelStages:
    """The order in which one model's work is done, as a script for the scheduler."""

    def __init__(
        self, model: ModelPlan, stores: Stores, stored: StoredStudy, on_progress: OnProgress, tally: Tally
    ) -> None:
        self.model, self.stores, self.stored, self.tally = model, stores, stored, tally
        self.jobs = ModelJobs(model.plan.store, tally)
        self.logger = ModelLogger(model, stores, stored)
        self.progress = ModelProgress(model, stored.path(model.signature, "progress.json"), stores.owner, on_progress)
        folds = model.base.start.folds if model.base.start else None
        self.pretraining = LoggedPretraining(model.sources, self.logger.runs, self.progress, folds)
        self.tested: list[SplitResult] = []  # once this run has finished the model
        self._told_of_foreign_trials = False

    def script(self) -> Script:
        model, result = self.model, StoredResult(self.model, self.stored)
        earlier_trials = trials_of(self.stored, model.name)
        self.tally.earlier_trials += sum(trial["state"] in ("complete", "pruned") for trial in earlier_trials)
        if result.earlier and self.logger.is_closed and result.is_whole() and result.answers(self._open_searches()):
            yield from self._check_keys(probes=False)
            self._count_fits(result.earlier)
            self.progress.already_finished()
            return
        self.logger.open()
        searches = self.progress.searches = self._open_searches()
        self.progress.write("running")
        kept: Kept = {}
        if searches:
            yield from self._check_keys(probes=any(search.remaining for search in searches))
            stage = SearchStage(model, searches, self.jobs, self.progress)
            yield from stage.search()
            kept = yield from stage.choose()
            self.logger.mark_kept_trials(kept, result.earlier)
        choices = choices_of(model, kept)
        if not self.jobs.failure:
            yield from EvaluationStage(model, self.pretraining, self.jobs, self.logger, self.progress).script(choices)
        if self.jobs.failure:
            self.logger.fail(choices, self.jobs.failure)
            self.progress.write("failed", self.jobs.failure)
            return
        self._finish(result, searches, choices)

    def _check_keys(self, *, probes: bool) -> Script:
        if self.model.searches:
            yield from KeyCheck(self.model, self.stored, self.jobs).script(probes=probes)

    def _open_searches(self) -> list[Search]:
        searches = open_searches(self.model, self.stores, self.stored, self.logger.runs.tags, self.pretraining)
        n_foreign = sum(len(search.storage.foreign_trials) for search in searches)
        if n_foreign and not self._told_of_foreign_trials:
            self._told_of_foreign_trials = True
            log.warning(
                f"{self.model.name}: its Optuna study holds {counted(n_foreign, 'trial')} from another program. "
                "The sampler sees them, but none can win, since their scores cannot be checked. Use "
                "enqueue_trial to have parameters tried."
            )
        return searches

    def _finish(self, stored_result: StoredResult, searches: list[Search], choices: list[Choice]) -> None:
        self.logger.unmark_former_winners(stored_result.earlier, choices)
        self.logger.link_kept_trials(choices)
        self.progress.write("running")  # with all trials; a result is due from the moment that it says "finished"
        result = stored_result.write(searches, choices)
        self.progress.write("finished")
        self.logger.close(result)
        self._count_fits(result)
        self.tested = result["splits"]

    def _count_fits(self, result: ModelResult) -> None:
        self.tally.used.update(key for split in result["splits"] for key in split["fits"])
