"""Running a study from start to end, or from wherever it was left."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from p300lit.analysis.invocation import note_invocation
from p300lit.analysis.repair import Artifacts
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import EnteredFacts
from p300lit.data import READING
from p300lit.data.combining import all_items
from p300lit.data.description.responses import responses
from p300lit.data.description.summary import class_averages, describe, summary_lines
from p300lit.data.description.types import Description
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.readers.sources import open_recordings
from p300lit.data.settings import Data
from p300lit.engine.model_logger import machine, versions
from p300lit.engine.progress import OnProgress
from p300lit.engine.result_warnings import warn_of_purging, warn_of_results, warn_of_untested
from p300lit.engine.stages import ModelStages
from p300lit.errors import listing
from p300lit.files import write_bundle
from p300lit.migrations import open_dataset, stored_name
from p300lit.models.custom.code import edited_files, naming
from p300lit.models.custom.names import can_be_imported
from p300lit.models.devices import warn_of_slow_precision
from p300lit.models.kinds import defaults_of
from p300lit.protocols.effort import flashes_in_all, seconds_per_flash
from p300lit.protocols.splits import SPLITTING, grouping
from p300lit.study.candidate import Candidate, check_models
from p300lit.study.defaults import has_todays_defaults, with_stored_defaults
from p300lit.study.idle_settings import check_settings_act
from p300lit.study.loading import Loaded
from p300lit.study.model_checks import check_plan
from p300lit.study.model_plan import ModelPlan
from p300lit.study.params import with_settled_params
from p300lit.study.plan import Plan
from p300lit.study.schema import ModelEntry
from p300lit.study.starting.adapting import with_suited_protocol
from p300lit.study.unsuited_defaults import warn_of_unsuited_defaults
from p300lit.study.varying import Cell
from p300lit.sweep.optuna_objects import check_sampler_and_pruner
from p300lit.sweep.storage import TrialStorage
from p300lit.tracking.addresses import require_two_databases
from p300lit.tracking.outages import StoreUnavailable, impatience
from p300lit.tracking.runs import Experiment
from p300lit.tracking.stores import Stores
from p300lit.tracking.trials import open_storage, quiet_optuna
from p300lit.tracking.workspace import Workspace
from p300lit.training.examples.sampling import has_repetitions
from p300lit.training.fits import FitStore
from p300lit.training.hooks import is_fast_by_default
from p300lit.workers.cluster import DaskPool
from p300lit.workers.fit_worker import Tally
from p300lit.workers.pool import Pool
from p300lit.workers.schedule import drive

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Backends:
    """Where work is done and recorded. Nothing here changes a result by more than rounding."""

    pool: Pool
    storage: str | None = None
    tracking_uri: str | None = None
    rebuild: bool = False
    fast: bool | None = None


@dataclass(frozen=True)
class Finished:
    stored: StoredStudy
    experiment: Experiment
    failures: dict[str, str]


@contextmanager
def planning(
    loaded: Loaded, workspace: Workspace, recordings: Any, fast: bool | None = None
) -> Iterator[tuple[Plan, list[ModelPlan], Description, str]]:
    """Check the study and read its data. The last item names the owner of whatever work the block starts."""
    earlier = StoredStudy(workspace, loaded.study.name).facts
    with loaded.placing_errors():
        study = with_stored_defaults(with_settled_params(loaded.study), earlier)
        spaces = check_models(study)
        check_sampler_and_pruner(study.sweep)
    if recordings is None:
        items, data = all_items(study.data), study.data
    else:
        items, data = open_recordings(recordings, study.data.stated())

    def open_other(other: Data) -> Dataset:
        return open_dataset(all_items(other), other, workspace.root)

    workspace.prepare()
    store = FitStore(workspace.fits, workspace.cache, is_fast_by_default() if fast is None else fast)
    with workspace.presence(study.name) as owner, naming(partial(stored_name, workspace.root)), quiet_optuna():
        dataset = open_dataset(items, data, workspace.root)
        for warning in dataset.survey.warnings:
            log.warning(warning)
        with loaded.placing_errors():
            if loaded.adapts:
                study = with_suited_protocol(study, dataset)
            plan = Plan(study, spaces, open_other, dataset, store)
            description = describe(dataset, study.preprocess)
            for line in summary_lines(description):
                log.info(line)
            for warning in description["warnings"][len(dataset.survey.warnings) :]:
                log.warning(warning)
            models = [ModelPlan(plan, name, space) for name, space in spaces.items()]
            for model in models:
                check_plan(model)
            check_settings_act(plan, models)
        warn_of_purging(plan.splits)
        warn_of_untested(plan)
        warn_of_slow_precision(_precisions(models))
        _tell_of_old_defaults(models)
        for model in models:
            warn_of_unsuited_defaults(model)
        yield plan, models, description, owner


def run_study(
    loaded: Loaded, workspace: Workspace, backends: Backends, on_progress: OnProgress, recordings: Any = None
) -> Finished:
    """`recordings` are MNE objects or arrays that take the place of the study's files."""
    with planning(loaded, workspace, recordings, backends.fast) as (plan, models, description, owner):
        study = plan.study
        uri = backends.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
        storage_url = backends.storage or os.environ.get("OPTUNA_STORAGE")
        require_two_databases(workspace, storage_url, uri)
        stores = Stores(
            workspace,
            open_storage(workspace, storage_url),
            Experiment(workspace, uri, study.name, rebuild=backends.rebuild),
            owner,
        )
        stored = _enter(plan, models, description, workspace, loaded.cells)
        stated, in_memory = list(study.preprocess.stated()), recordings is not None
        note_invocation(stored, {"folder": str(Path.cwd()), "preprocess": stated, "recordings": in_memory})
        artifacts = Artifacts(stored)
        stores.experiment.lacks_artifacts = artifacts.need_logging
        artifacts.forget()
        _settle(stores, study.name)
        tally = Tally(ledger=stored.ledger)
        stages = [ModelStages(model, stores, stored, on_progress, tally) for model in models if model.units]
        try:
            drive([stage.script() for stage in stages], _usable_pool(backends.pool, models))
        except StoreUnavailable:
            raise
        except BaseException:
            with suppress(Exception), impatience():  # whatever is left undone here, the next run does
                _settle(stores, study.name)
            raise
        finally:
            warn_of_results({stage.model.name: stage.tested for stage in stages if stage.tested}, study.protocol.purge)
        _settle(stores, study.name)
    log.info(tally.sentence())
    return Finished(
        stored, stores.experiment, {stage.model.name: stage.jobs.failure for stage in stages if stage.jobs.failure}
    )


def _enter(
    plan: Plan, models: list[ModelPlan], description: Description, workspace: Workspace, cells: dict[str, Cell]
) -> StoredStudy:
    stored, dataset = StoredStudy(workspace, plan.study.name), plan.dataset
    files = {file["name"]: file["content"] for file in dataset.survey.files}
    other_data = {model.name: model.sources.other for model in models}
    facts: EnteredFacts = {
        "study": plan.study.plain(),
        "data": {**description, "key": dataset.key, "settings": dataset.settings, "files": files},
        "reading": READING,
        "coverage": {name: other.coverage for name, other in other_data.items() if other},
        "versions": versions(),
        "trials": max(model.n_trials for model in models),
        "sources": {model.name: defaults_of(model.entry.kind).source for model in models},
        "timed": bool(plan.events["onset"].notna().any()),
        "has_repetitions": has_repetitions(plan.events),
        "has_eog": dataset.survey.has_eog,
        "grouping": grouping(plan.events, plan.study.protocol),
        "splitting": SPLITTING,
        "effort": {
            "all_flashes": flashes_in_all(plan.events, plan.splits),
            "seconds_per_flash": seconds_per_flash(plan.events),
        },
        "uses_own_steps": True,
        "checks_fits": True,
        "cells": {name: dict(cell) for name, cell in cells.items()},
        "machine": machine(),
    }
    for note in stored.enter(
        facts, {model.name: (model.signature, model.definition) for model in models if model.units}
    ):
        log.warning(note)
    write_bundle(stored.folder / "erp.npz", {}, class_averages(dataset, plan.study.preprocess))
    write_bundle(stored.folder / "responses.npz", *responses(dataset, plan.study.preprocess))
    return stored


def _tell_of_old_defaults(models: list[ModelPlan]) -> None:
    for model in (model for model in models if not has_todays_defaults(model.entry)):
        today = Candidate.of(model.study, ModelEntry(**model.entry.stated()), has_others=len(model.plan.subjects) > 1)
        if today.spec != model.base.spec:
            log.info(f"'{model.name}' keeps the defaults that it was stored with. Under a new name it gets today's.")


def _precisions(models: list[ModelPlan]) -> Iterator[Any]:
    """Those that are stated or searched for a CPU."""
    for model in models:
        yield from (precision for variant in model.variants for precision in variant.spec.cpu_precisions)
        for dimension in model.space.dimensions.values():
            if dimension.place[-1] == "precision" and model.base.spec.device == "cpu":
                yield from dimension.extremes


def _settle(stores: Stores, study: str) -> None:
    """Leave nothing RUNNING that no living command works on."""
    TrialStorage.settle_all(stores, study)
    stores.experiment.close_abandoned(leaving=stores.owner)


def _usable_pool(pool: Pool, models: list[ModelPlan]) -> Pool:
    """A single worker in this process, where no other process can import the code that this one has."""
    variants = [variant for model in models for variant in model.variants]
    kinds = {kind for variant in variants for kind in variant.spec.codes}
    edited = sorted({file for kind in kinds for file in edited_files(kind)})
    if edited:
        log.warning(
            f"{listing(edited)} changed after Python loaded it, so this run uses the code from before the edit. "
            "Restart Python, or reload the module, to use the new code."
        )
    if isinstance(pool, DaskPool) or (not edited and all(map(can_be_imported, kinds))):
        return pool
    pool.close()
    return Pool(1)
