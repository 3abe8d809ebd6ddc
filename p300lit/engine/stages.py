"""Running one model of a study: pretraining, its searches, and the test of what they chose."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any

import numpy as np

from p300lit.analysis.rows import model_rows
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ModelResult, SplitResult, UnitResult, UnitSettings
from p300lit.engine.final_evaluation import (
    EvaluatedSplit,
    evaluate_on_test,
    make_decoder,
    pretrained_decoder,
    pretraining_gain,
)
from p300lit.engine.model_logger import ModelLogger
from p300lit.engine.progress import ModelProgress, OnProgress
from p300lit.engine.searches import open_searches, revision_title, tell_how_searches_ended
from p300lit.errors import UserError, counted
from p300lit.files import Arrays, read_json, write_bundle, write_json
from p300lit.protocols import POOLED
from p300lit.protocols.groups import Groups
from p300lit.scoring.metrics import flash_metrics
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.study.units import Unit
from p300lit.sweep.adjusted_scores import trials_of
from p300lit.sweep.callback import CurveCallback
from p300lit.sweep.leaders import confirmed, leaders
from p300lit.sweep.objective import Validation
from p300lit.sweep.search import MOST_WORKER_DEATHS, Search
from p300lit.sweep.trial import Trial
from p300lit.tracking.runs import RunRef
from p300lit.tracking.stores import Stores
from p300lit.training.fits import Fit, FitFailed
from p300lit.training.hooks import Curve
from p300lit.workers.fit_worker import FitWorker, Tally
from p300lit.workers.schedule import Job, Script
from p300lit.workers.worker import Worker, WorkerDied

log = logging.getLogger(__name__)
_MOST_QUEUED = 200  # trials of one search; the next are queued when these are done


@dataclass
class Choice:
    """A unit, the settings chosen for it, and what became of them."""

    unit: Unit
    candidates: list[Candidate]  # several where the best trials are averaged
    run: RunRef | None = None
    sources: set[str] = field(default_factory=set)  # keys of pretraining fits
    links: list[str] = field(default_factory=list)  # their runs
    tested: list[EvaluatedSplit] = field(default_factory=list)
    result: UnitResult = field(init=False, repr=False)  # once the test is logged

    def __post_init__(self) -> None:
        self.settings: UnitSettings = {"label": self.unit.label, "params": {}}


class ModelStages:
    def __init__(
        self, model: ModelPlan, stores: Stores, stored: StoredStudy, on_progress: OnProgress, tally: Tally
    ) -> None:
        self.model, self.stores, self.stored, self.tally = model, stores, stored, tally
        self.title = revision_title(model.name, stored.revision(model.name))
        self.logger = ModelLogger(model, stores, self.title)
        self.progress = ModelProgress(model, stored.path(model.signature, "progress.json"), stores.owner, on_progress)
        self.failure, self.deadline, self._warned = "", math.inf, False
        self.tested: list[SplitResult] = []  # once this run has finished the model
        # Otherwise a unit's test is logged in the run of the trial that won it.
        self.has_test_runs = len(model.units) > len(model.searching_units) or model.study.sweep.keep > 1

    def script(self) -> Script:
        model, path = self.model, self.stored.path(self.model.signature, "result.json")
        earlier: ModelResult | None = read_json(path)
        earlier_trials = trials_of(self.stored, model.name)
        self.tally.earlier_trials += sum(trial["state"] in ("complete", "pruned") for trial in earlier_trials)
        if earlier and self.logger.is_closed and self._is_whole() and self._is_current(earlier):
            self.tally.used.update(key for split in earlier["splits"] for key in split["fits"])
            self.progress.already_finished()
            return
        self.logger.open()
        searches = self.progress.searches = self._searches()
        self.progress.write("running")
        choices = [Choice(unit, [model.base]) for unit in model.units]
        if searches:
            yield from self._search(searches)
            yield from self._choose(searches, choices)
        if not self.failure:
            yield from self._test(choices)
        if self.failure:
            self._fail(choices)
            return
        result: ModelResult = {
            "trials": model.n_trials,
            "asked": self._asked(searches),
            "units": [choice.result for choice in choices],
            "splits": [{**t.row, "unit": choice.unit.label} for choice in choices for t in choice.tested],
        }
        self.tally.used.update(key for split in result["splits"] for key in split["fits"])
        self._dethrone(earlier, choices)
        if self.has_test_runs:
            self._link_kept_trials(searches, choices)
        write_bundle(self.stored.path(model.signature, "predictions.npz"), {}, self._predictions(choices))
        self.progress.write("running")  # with all trials; a result is due from the moment that it says "finished"
        write_json(path, result)
        self.progress.write("finished")
        self.logger.close(result, self.stored)
        self.tested = result["splits"]

    def _is_whole(self) -> bool:
        """Whether the stored result is complete, can be read, and needs no new test."""
        if self.stored.has_hasty_stopping(self.model.name):
            return False
        fits = self.stored.decoder_fits(self.model.name)
        if not all(self.stores.workspace.fit_file(key, "weights").exists() for key in fits):
            return False
        with suppress(UserError):
            self.stored.scored_splits(self.model.name)
            return self.stored.progress(self.model.name).get("state") == "finished"
        return False

    def _searches(self) -> list[Search]:
        searches = open_searches(self.model, self.stores, self.stored, self.logger.tags, self._pretrain)
        strangers = 0 if self._warned else sum(len(search.storage.strangers) for search in searches)
        if strangers:
            self._warned = True
            log.warning(
                f"{self.model.name}: its Optuna study holds {counted(strangers, 'trial')} from another program. "
                "The sampler sees them, but none can win, since their scores cannot be checked. Use "
                "enqueue_trial to have parameters tried."
            )
        return searches

    def _asked(self, searches: list[Search]) -> dict[str, Any]:
        """What a result depends on, beside its signature and `sweep.trials`. Defaults are left out."""
        sweep, asked = self.model.study.sweep, dict[str, Any]()
        if not self.model.study.spelling.stopping:
            asked["no_stopping"] = True
        if searches and sweep.keep > 1:
            asked["keep"] = sweep.keep
        if searches and sweep.confirm:
            asked["confirm"] = sweep.confirm
        # Where the searches have not simply filled their slots, another run may bring further trials.
        trials = [trial for search in searches for trial in search.trials]
        is_unfinished = any(search.remaining for search in searches)
        has_extras = any(trial.passing or trial.slot >= self.model.n_trials for trial in trials)
        n_ended = sum(trial.state in ("complete", "pruned") for trial in trials)
        if n_ended and (is_unfinished or has_extras):
            asked["ended"] = n_ended
        return asked

    def _is_current(self, earlier: ModelResult) -> bool:
        if earlier["trials"] != self.model.n_trials or self._is_outdated(earlier):
            return False
        searches = self._searches()
        return not any(search.remaining for search in searches) and earlier.get("asked", {}) == self._asked(searches)

    def _is_outdated(self, earlier: ModelResult) -> bool:
        """Whether the stored fits can give a result that says more, or a decoder that is truer to it."""
        if not earlier.get("has_rough_decoders"):
            return False
        whitens = any(variant.preprocess.whiten for variant in self.model.variants)
        is_pooled = not self.model.study.protocol.per_subject and len(self.model.plan.subjects) > 1
        return self.model.searches or self.model.entry.adapt or (whitens and is_pooled)

    def _search(self, searches: list[Search]) -> Script:
        while unfinished := [search for search in searches if search.remaining and not self._out_of_time(search)]:
            turns = [(turn, search) for search in unfinished for turn in range(min(search.remaining, _MOST_QUEUED))]
            if self.model.study.sweep.timeout:  # they then take turns, so that all get about as far
                turns.sort(key=itemgetter(0))
            yield [Job(partial(self._trial, search)) for _, search in turns]
        tell_how_searches_ended(self.model.name, searches)

    def _out_of_time(self, search: Search) -> bool:
        """A search always goes on until it has something to choose."""
        return time.monotonic() > self.deadline and any(trial.state == "complete" for trial in search.trials)

    def _trial(self, search: Search, worker: Worker) -> None:
        self.deadline = min(self.deadline, time.monotonic() + (self.model.study.sweep.timeout or math.inf))
        if not self._out_of_time(search):
            for subject in {split.subject for split in search.unit.tuning} & set(self.progress.stages) or [POOLED]:
                self.progress.stage(subject, "searching")
            search.run_trial(FitWorker(worker, self.model.plan.store, self.tally))
            self.progress.write()

    def _choose(self, searches: list[Search], choices: list[Choice]) -> Script:
        sweep = self.model.study.sweep
        leading = {search: leaders(search.trials, sweep, search.defaults) for search in searches}
        for search, trials in leading.items():
            if not trials:
                self.failure = f"no trial completed; the last one: {search.trials[-1].reason}"
                return
        confirming: dict[Search, dict[int, Job]] = {search: {} for search in searches}
        if sweep.confirm:
            for search, trials in leading.items():
                confirming[search] = {
                    trial.number: self._job(partial(self._confirm, search, trial)) for trial in trials
                }
        yield [job for jobs in confirming.values() for job in jobs.values()]
        for search, trials in leading.items():
            further_scores = {number: job.result for number, job in confirming[search].items() if job.result}
            self._keep(search, confirmed(trials, further_scores, sweep, search.defaults), choices)

    def _keep(self, search: Search, kept: list[Trial], choices: list[Choice]) -> None:
        """Give the search's units these trials, the best first."""
        best, runs = kept[0], search.storage.runs
        for choice in choices:
            if choice.unit.search == search.unit.search:
                choice.candidates = [self.model.candidate(trial.params) for trial in kept]
                choice.run = None if self.has_test_runs else runs.run_of(best)
                choice.settings |= {"params": self.model.space.values(best.params), "trial": best.number}
                choice.settings |= {"search": search.unit.search, "kept": [trial.number for trial in kept]}
        if not self.has_test_runs:
            return
        ranks = dict.fromkeys(self._kept_before(search), "no")
        ranks |= {trial.number: str(rank) for rank, trial in enumerate(kept, 1)}
        for trial in search.trials:
            if trial.number in ranks:
                self.stores.experiment.log(runs.run_of(trial), tags={"kept": ranks[trial.number]})

    def _kept_before(self, search: Search) -> set[int]:
        units = self.stored.units(self.model.name)
        return {number for unit in units if unit.get("search") == search.unit.search for number in unit["kept"]}

    def _confirm(self, search: Search, trial: Trial, worker: FitWorker) -> list[float] | None:
        validation = Validation(self.model, self.model.candidate(trial.params), self._pretrain)
        with suppress(FitFailed):  # a leader that fails on another split is out
            return list(validation.on(self.model.further_splits(search.unit), worker))
        return None

    def _test(self, choices: list[Choice]) -> Script:
        sources = {}
        for choice in choices:
            for split, candidate in product(choice.unit.tested, choice.candidates):
                source = self.model.pretraining(candidate, split)
                if source:
                    sources[source.key] = self._job(partial(self._pretrain, fit=source, target=split.subject), source)
                    choice.sources.add(source.key)
        yield list(sources.values())
        jobs = [
            [
                self._job(partial(self._test_split, choice, i), self.model.fit(choice.candidates[0], split))
                for i, split in enumerate(choice.unit.tested)
            ]
            for choice in choices
        ]
        yield [job for choice_jobs in jobs for job in choice_jobs]
        for choice, choice_jobs in zip(choices, jobs, strict=True):
            choice.tested = [job.result for job in choice_jobs]
            choice.links = sorted(sources[key].result or "" for key in choice.sources)
        yield [self._job(partial(self._log_test, choice)) for choice in choices]

    def _job(self, work: Callable[[FitWorker], Any], fit: Fit | None = None) -> Job:
        """A job that outlives a few dead workers. If it fails, the model has failed, and its other jobs are skipped."""

        def attempt(worker: Worker) -> Any:
            for deaths in range(1, MOST_WORKER_DEATHS + 1):
                try:
                    if self.failure:
                        return None
                    return work(FitWorker(worker, self.model.plan.store, self.tally))
                except FitFailed as error:
                    self.failure = str(error)
                except WorkerDied as error:
                    if worker.closed:
                        raise
                    self.failure = str(error) if deaths == MOST_WORKER_DEATHS else self.failure
            return None

        return Job(attempt, partial(self.model.plan.store.is_busy, fit) if fit else None)

    def _pretrain(self, worker: FitWorker, fit: Fit, target: str) -> str:
        with self.stores.workspace.lock(f"pretraining-{fit.key}"):
            run = self.logger.finished_pretraining(fit)
            if run:
                return run.id
            before = self.progress.stage(target, "pretraining")
            run = self.logger.open_pretraining(fit, target)
            callback = CurveCallback(self.stores.experiment, run)

            def after_epoch(curve: Curve) -> bool:
                self.progress.pretraining(target, len(curve), fit.model.recipe.max_epochs)
                return callback(curve)

            try:
                outcome = worker.compute(fit, after_epoch)
            except FitFailed as error:
                self.stores.experiment.close(run, "failed", {"reason": str(error)})
                raise
            callback(outcome.curve)
            callback.flush()
            estimate = flash_metrics(self.model.sources[1]["label"].to_numpy()[fit.val], outcome.val_scores)
            self.logger.close_pretraining(run, pretrained_decoder(self.model, fit, estimate), outcome.trained_by)
            self.progress.stage(target, "pretrained" if before == "waiting" else before)
            return run.id

    def _test_split(self, choice: Choice, index: int, worker: FitWorker) -> EvaluatedSplit:
        split, callback = choice.unit.tested[index], None
        self.progress.stage(split.subject, "training")
        if index == 0 and self.has_test_runs:
            choice.run = self.logger.open_unit(choice.unit, choice.candidates[0])
            callback = CurveCallback(self.stores.experiment, choice.run)
        tested = evaluate_on_test(self.model, choice.candidates, split, worker, callback)
        if index == 0 and (gain := pretraining_gain(self.model, choice.candidates[0], tested, worker)):
            tested.row["pretraining_gain"] = gain.mean
            if gain.low is not None and gain.high is not None:
                tested.row["pretraining_interval"] = [gain.low, gain.high]
        self.progress.tested(split.subject)
        return tested

    def _log_test(self, choice: Choice, worker: FitWorker) -> None:
        assert choice.run is not None
        first, row = choice.tested[0], model_rows(self.model.name, [t.row for t in choice.tested])[-1]
        decoder = make_decoder(self.model, first, len(choice.tested), choice.candidates[0].pretrained)
        tags = {"pretraining_runs": " ".join(choice.links)} if choice.links else {}
        self.logger.log_test(choice.run, choice.tested, row, decoder, tags)
        if choice.unit.label and self.has_test_runs:
            self.stores.experiment.close(choice.run, "complete")
        best, *others = (final.key for final in first.finals)
        choice.result = {
            **choice.settings,
            "run": choice.run.id,
            "decoder": {"weights": best, **({"other_weights": others} if others else {}), **decoder.facts()},
            "curve": first.outcome.curve,
            "subject": first.split.subject,
            "calibration": first.split.calibration,
        }

    def _dethrone(self, earlier: ModelResult | None, choices: list[Choice]) -> None:
        """More trials may have found another winner."""
        old = {unit["run"] for unit in earlier["units"]} if earlier else set()
        old -= {choice.result["run"] for choice in choices}
        for run in [run for run in self.stores.experiment.known.values() if run.id in old]:
            self.stores.experiment.log(run, tags={"winner": "false"})

    def _link_kept_trials(self, searches: list[Search], choices: list[Choice]) -> None:
        """A kept trial's run has no model of its own, so its description leads to the runs that have."""
        for search in searches:
            served = [choice for choice in choices if choice.unit.search == search.unit.search]
            kept = served[0].settings["kept"]
            runs = {choice.unit.label or self.title: choice.result["run"] for choice in served}
            for trial in search.trials:
                if trial.number in kept:
                    self.logger.link_models(search.storage.runs.run_of(trial), runs)

    def _predictions(self, choices: list[Choice]) -> Arrays:
        """Test rows and scores, split after split in the order of the result."""
        tested = [t for choice in choices for t in choice.tested]
        rows = np.concatenate([t.split.test for t in tested])
        events = self.model.plan.events
        character = np.where(events["character"] < 0, -1, Groups(events, "character").group)
        arrays = {
            "subject_index": Groups(events, "subject").group[rows].astype(np.int32),
            "character": character[rows].astype(np.int32),
            "split": np.repeat(np.arange(len(tested), dtype=np.int32), [len(t.scores) for t in tested]),
            "row": rows.astype(np.int32),
            "label": events["label"].to_numpy(np.int8)[rows],
            "score": np.concatenate([t.scores for t in tested]),
        }
        if any(t.scores_of_defaults is not None for t in tested):
            arrays["score_of_defaults"] = np.concatenate([_or_nan(t.scores_of_defaults, t.scores) for t in tested])
        return arrays

    def _fail(self, choices: list[Choice]) -> None:
        for run in {choice.run.id: choice.run for choice in choices if choice.run and self.has_test_runs}.values():
            self.stores.experiment.close(run, "failed", {"reason": self.failure})
        self.stores.experiment.close(self.logger.parent, "failed", {"reason": self.failure})
        self.progress.write("failed", self.failure)


def _or_nan(scores: np.ndarray | None, like: np.ndarray) -> np.ndarray:
    return np.full(len(like), np.nan) if scores is None else scores
