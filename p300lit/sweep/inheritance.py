"""The trials that a new search starts with: those of earlier revisions that still fit, or its own, restored."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from p300lit.analysis.types import Revision, TrialEntry
from p300lit.errors import UserError
from p300lit.files import digest
from p300lit.study.model_plan import ModelPlan
from p300lit.study.search_points import trial_settings, values_in
from p300lit.study.signature import signature_of
from p300lit.study.space import KIND
from p300lit.sweep.trial import INTERRUPTED, KEPT, Trial

# All that decides a trial's score, beside the data and the model's own settings.
_CONTEXT = (
    "events.",
    "protocol.",
    "spelling.",
    "seed",
    "transfer.data",
    "sweep.metric",
    "sweep.repeats",
    "sweep.tune_on",
    "sweep.share",
)


def comparable(model: ModelPlan, revision: Revision) -> bool:
    """Whether an earlier revision scored its trials on the same rows, in the same way."""

    def context(definition: Mapping[str, Any]) -> dict[str, Any]:
        return json.loads(json.dumps({key: v for key, v in definition.items() if key.startswith(_CONTEXT)}))

    same_data = revision["signature"] == signature_of(model.name, model.plan.dataset, revision["definition"])
    is_earlier = revision["signature"] != model.signature
    return is_earlier and same_data and context(revision["definition"]) == context(model.definition)


def still_fitting(model: ModelPlan, earlier: Sequence[Trial]) -> list[Trial]:
    """The trials that some point of today's space repeats exactly, with that point as their parameters."""
    found: dict[str, Trial] = {}
    for trial in sorted(earlier, key=lambda trial: trial.state != "complete"):
        if trial.state in ("complete", "pruned") and (params := _as_params(model, trial.settings)) is not None:
            kept = replace(trial, params=params, origin=KEPT, settings=trial_settings(model, params))
            found.setdefault(digest(params), kept)
    return list(found.values())


def _as_params(model: ModelPlan, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    with suppress(UserError, KeyError):
        params = model.space.params(values_in(settings, model.space.active({KIND: settings[KIND]})))
        now = json.loads(json.dumps(model.candidate(params).settings()))
        # Settings that are off are left out, so one that only the trial has is a difference too.
        optional = (
            key for key in settings if key.startswith(("preprocess.", "transfer.", "trainer.")) and settings[key]
        )
        lost = set(optional) - now.keys() - model.space.values(params).keys() - {"transfer.whiten"}
        if not lost and all(key in settings and settings[key] == value for key, value in now.items()):
            return params
    return None


def restored(model: ModelPlan, entries: Sequence[TrialEntry], count: int) -> list[Trial]:
    """The first `count` trials of a search that Optuna has lost, from the workspace's own list of them."""
    by_number, trials = {entry["number"]: entry for entry in entries}, list[Trial]()
    for number in range(max(count, max(by_number, default=-1) + 1)):
        entry = by_number.get(number)
        if entry is None:
            trials.append(Trial(-1, "", {}, "killed", INTERRUPTED))
            continue
        params, state = model.space.params(entry["params"]), entry["state"].replace("running", "killed")
        slot = entry.get("slot", sum(trial.state != "killed" for trial in trials))
        scores = entry.get("scores") or ([] if entry["score"] is None else [entry["score"]])
        trial = Trial(slot, "", trial_settings(model, params), state, entry["reason"] or "", scores, params=params)
        trial.pooled, trial.origin, trial.costs = entry["score"], entry.get("origin", ""), entry.get("costs", {})
        trial.curve = [{"val_auc": value} for value in entry.get("curve", [])]
        trials.append(trial)
    return trials
