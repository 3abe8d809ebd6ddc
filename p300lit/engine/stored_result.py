"""A model's result in the workspace: whether the stored one still holds, and storing a new one."""

from contextlib import suppress
from typing import Any

import numpy as np

from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ModelResult
from p300lit.engine.choices import Choice
from p300lit.errors import UserError
from p300lit.files import Arrays, read_json, write_bundle, write_json
from p300lit.migrations import is_outdated
from p300lit.protocols.groups import Groups
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.search import Search


class StoredResult:
    """The files that hold one model's result. `earlier` is what a former run has left, if any."""

    def __init__(self, model: ModelPlan, stored: StoredStudy) -> None:
        self.model, self.stored = model, stored
        self.path = stored.path(model.signature, "result.json")
        self.earlier: ModelResult | None = read_json(self.path)

    def is_whole(self) -> bool:
        """Whether the earlier result is complete, can be read, and is as today's test would give it."""
        name, stored = self.model.name, self.stored
        if self.earlier is None or self._is_outdated(self.earlier):
            return False
        if not all(stored.workspace.fit_file(key, "weights").exists() for key in stored.decoder_fits(name)):
            return False
        with suppress(UserError):
            stored.scored_splits(name)
            return stored.progress(name).get("state") == "finished"
        return False

    def _is_outdated(self, earlier: ModelResult) -> bool:
        model = self.model
        whitens = any(variant.preprocess.whiten for variant in model.variants)
        is_pooled = not model.study.protocol.per_subject and len(model.plan.subjects) > 1
        return is_outdated(
            earlier,
            is_searched=model.searches,
            adapts=model.entry.adapt,
            whitens_several_subjects=whitens and is_pooled,
        )

    def answers(self, searches: list[Search]) -> bool:
        """Whether the earlier result rests on all the trials that are asked for now."""
        if self.earlier is None or self.earlier["trials"] != self.model.n_trials:
            return False
        if any(search.remaining for search in searches):
            return False
        return self.earlier.get("asked", {}) == self._asked(searches)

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
        has_extras = any(trial.is_transient or trial.slot >= self.model.n_trials for trial in trials)
        n_ended = sum(trial.state in ("complete", "pruned") for trial in trials)
        if n_ended and (is_unfinished or has_extras):
            asked["ended"] = n_ended
        return asked

    def write(self, searches: list[Search], choices: list[Choice]) -> ModelResult:
        result: ModelResult = {
            "trials": self.model.n_trials,
            "asked": self._asked(searches),
            "units": [choice.result for choice in choices],
            "splits": [{**t.row, "unit": choice.unit.label} for choice in choices for t in choice.tested],
        }
        write_bundle(self.stored.path(self.model.signature, "predictions.npz"), {}, self._predictions(choices))
        write_json(self.path, result)
        return result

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


def _or_nan(scores: np.ndarray | None, like: np.ndarray) -> np.ndarray:
    return np.full(len(like), np.nan) if scores is None else scores
