"""Opening a model's searches in Optuna, with the trials that they can start from."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from p300lit.analysis.stored_study import StoredStudy
from p300lit.errors import counted
from p300lit.files import seed_from
from p300lit.study.model_plan import ModelPlan
from p300lit.study.units import Unit
from p300lit.sweep.inheritance import comparable, restored, still_fitting
from p300lit.sweep.optuna_objects import optuna_pruner
from p300lit.sweep.search import Search
from p300lit.sweep.steps import Steps
from p300lit.sweep.storage import FirstTrials, TrialStorage
from p300lit.sweep.trial import KEPT, Trial
from p300lit.tracking.stores import Stores
from p300lit.transfer.pretraining import Pretraining

log = logging.getLogger(__name__)


def revision_title(model: str, revision: int) -> str:
    return model if revision == 1 else f"{model}@{revision}"


def open_searches(
    model: ModelPlan, stores: Stores, stored: StoredStudy, tags: Mapping[str, str], pretraining: Pretraining
) -> list[Search]:
    title, searches, starts = revision_title(model.name, stored.revision(model.name)), [], list[FirstTrials]()

    def start(unit: Unit, name: str) -> FirstTrials:
        starts.append(_restore(model, stores, stored, unit, name) or _inherit(model, stores, stored, unit))
        return starts[-1]

    for unit in model.searching_units:
        facts: dict[str, Any] = {
            "study": model.study.name,
            "signature": model.signature,
            "tags": {**tags, **unit.search_tags},
        }
        facts |= {"title": f"{model.titled(title)} {unit.search}".strip()}
        # At calibration 0 a trial's curve is the sources', which stands in the run of its pretraining.
        facts["logs_curves"] = unit.tuning[0].calibration != 0
        name = "/".join(filter(None, (model.study.name, title, unit.search)))
        steps = Steps.of(model.study.sweep, len(unit.tuning), optuna_pruner(model.study.sweep))
        storage = TrialStorage.create(stores, name, model, steps, facts, partial(start, unit), _seed(model, unit))
        searches.append(Search(model, unit, storage, steps, pretraining))
    count = sum(len(start.trials) for start in starts if start.is_restored)
    if count:
        log.warning(
            f"{model.title}: Optuna's storage had lost the search, so its {counted(count, 'trial')} are restored."
        )
    offered = sum(start.offered for start in starts)
    if offered:
        kept = sum(len(start.trials) + len(start.again) for start in starts if not start.is_restored)
        full = not any(search.remaining for search in searches)
        advice = " They fill sweep.trials; raise it to try new values." if full else ""
        log.warning(
            f"{model.title}: kept {kept} of {counted(offered, 'earlier trial')}, which still fit the search.{advice}"
        )
    return searches


def _seed(model: ModelPlan, unit: Unit) -> int:
    """A pretrained model's searches draw the same points at every calibration size, and so share their pretraining."""
    label = unit.search_at_any_size if model.base.start else unit.search
    return seed_from(model.study.seed, model.name, label)


def tell_how_searches_ended(model: str, searches: list[Search]) -> None:
    n_left = sum(search.remaining for search in searches)
    if n_left:
        log.warning(f"{model}: sweep.timeout ended the search with {n_left:,} trials left. Run again to go on.")
    exhausted = [search for search in searches if search.study.is_exhausted]
    if exhausted:
        n_tried = len({trial.slot for trial in exhausted[0].trials})
        log.info(f"{model}: the sampler has run out after {counted(n_tried, 'trial')}.")

    last_attempts: list[Trial] = []
    for search in searches:
        last_attempts += {trial.slot: trial for trial in search.trials if trial.state != "killed"}.values()
    failed = [trial for trial in last_attempts if trial.state == "failed"]
    if not 0 < len(failed) < sum(len(search.trials) for search in searches):  # if all did, the model fails
        return
    reason = failed[-1].reason.rstrip(".")
    warning = f"{model}: {len(failed)} of {len(last_attempts)} trials failed; the last one: {reason}."
    if any(trial.is_transient for trial in failed):
        warning += " Those whose trouble may be over are tried again by the next run."
    log.warning(warning)


def _restore(model: ModelPlan, stores: Stores, stored: StoredStudy, unit: Unit, name: str) -> FirstTrials | None:
    """A search that was deleted from Optuna takes its old token, and with it the MLflow runs that it had."""
    runs = [key.split("-")[1:] for key, run in stores.experiment.known.items() if run.search == name]
    entries = [entry for entry in stored.progress(model.name).get("trials", []) if entry["unit"] == unit.search]
    if not entries:
        return None
    if not runs:
        return FirstTrials(restored(model, entries, 0), is_restored=True)
    token = runs[0][0]
    return FirstTrials(
        restored(model, entries, max(int(n) for its_token, n in runs if its_token == token) + 1),
        token,
        is_restored=True,
    )


def _inherit(model: ModelPlan, stores: Stores, stored: StoredStudy, unit: Unit) -> FirstTrials:
    earlier = []
    for number, revision in reversed(list(enumerate(stored.facts["history"][model.name], 1))):
        if comparable(model, revision):
            title = f"{model.titled(revision_title(model.name, number))} {unit.search}".strip()
            earlier += TrialStorage.stored_trials(stores, revision["signature"], title)
    fitting = still_fitting(model, earlier)
    again = [trial for trial in fitting if trial.state == "pruned" and model.study.sweep.pruner == "none"]
    kept = [replace(trial, slot=slot) for slot, trial in enumerate(trial for trial in fitting if trial not in again)]
    offered = sum(trial.state in ("complete", "pruned") and trial.origin != KEPT for trial in earlier)
    return FirstTrials(kept, again=[trial.params for trial in again], offered=max(offered, len(fitting)))
