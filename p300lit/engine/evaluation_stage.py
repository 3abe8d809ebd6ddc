"""The stage that tests a model's chosen settings: pretraining for them, each split, and each unit's decoder."""

from functools import partial
from itertools import product

from p300lit.analysis.rows import model_rows
from p300lit.engine.choices import Choice
from p300lit.engine.decoders import make_decoder
from p300lit.engine.final_evaluation import EvaluatedSplit, evaluate_on_test, pretraining_gain
from p300lit.engine.jobs import ModelJobs
from p300lit.engine.model_logger import ModelLogger
from p300lit.engine.progress import ModelProgress
from p300lit.study.model_plan import ModelPlan
from p300lit.training.fits import Fit
from p300lit.transfer.pretraining import Pretraining
from p300lit.workers.fit_worker import FitWorker
from p300lit.workers.schedule import Job, Script


class EvaluationStage:
    """The test of a model's choices, which fills in their `tested` and their `result`."""

    def __init__(
        self, model: ModelPlan, pretraining: Pretraining, jobs: ModelJobs, logger: ModelLogger, progress: ModelProgress
    ) -> None:
        self.model, self.pretraining, self.jobs = model, pretraining, jobs
        self.logger, self.progress = logger, progress

    def script(self, choices: list[Choice]) -> Script:
        yield from self._pretrain(choices)
        jobs = [[self._test_job(choice, i) for i in range(len(choice.unit.tested))] for choice in choices]
        yield [job for choice_jobs in jobs for job in choice_jobs]
        for choice, choice_jobs in zip(choices, jobs, strict=True):
            choice.tested = [job.result for job in choice_jobs]
        yield [self.jobs.job(partial(self._finish, choice)) for choice in choices]

    def _pretrain(self, choices: list[Choice]) -> Script:
        """Calibration sizes and repeats share their pretraining, so each is a job of its own."""
        jobs: dict[str, Job] = {}
        keys: list[set[str]] = [set() for _ in choices]
        for choice, its_keys in zip(choices, keys, strict=True):
            for split, candidate in product(choice.unit.tested, choice.candidates):
                weights = self.model.first_weights(candidate, split)
                if weights is None:
                    continue
                work = partial(self.pretraining.provide, weights, split.subject)
                jobs[weights.key] = self.jobs.job(work, weights if isinstance(weights, Fit) else None)
                its_keys.add(weights.key)
        yield list(jobs.values())
        for choice, its_keys in zip(choices, keys, strict=True):
            choice.pretraining_runs = sorted(jobs[key].result for key in its_keys if jobs[key].result)

    def _test_job(self, choice: Choice, index: int) -> Job:
        fit = self.model.fit(choice.candidates[0], choice.unit.tested[index])
        return self.jobs.job(partial(self._test_split, choice, index), fit)

    def _test_split(self, choice: Choice, index: int, worker: FitWorker) -> EvaluatedSplit:
        split, is_first = choice.unit.tested[index], index == 0
        self.progress.stage(split.subject, "training")
        callback = self.logger.open_test(choice) if is_first else None
        tested = evaluate_on_test(self.model, choice.candidates, split, worker, callback)
        gain = pretraining_gain(self.model, choice.candidates[0], tested, worker) if is_first else None
        if gain:
            tested.row["pretraining_gain"] = gain.mean
            if gain.low is not None and gain.high is not None:
                tested.row["pretraining_interval"] = [gain.low, gain.high]
        self.progress.tested(split.subject)
        return tested

    def _finish(self, choice: Choice, worker: FitWorker) -> None:
        assert choice.run is not None
        first, row = choice.tested[0], model_rows(self.model.name, [tested.row for tested in choice.tested])[-1]
        decoder = make_decoder(self.model, first, len(choice.tested), choice.candidates[0].start)
        self.logger.log_test(choice, row, decoder)
        best, *others = (final.key for final in first.finals)
        choice.result = {
            **choice.settings,
            "run": choice.run.id,
            "decoder": {"weights": best, **({"other_weights": others} if others else {}), **decoder.facts()},
            "curve": first.outcome.curve,
            "subject": first.split.subject,
            "calibration": first.split.calibration,
        }
