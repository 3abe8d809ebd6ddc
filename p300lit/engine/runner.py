"""Running a study from start to end, or from wherever it was left."""

import logging
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from p300lit.analysis.finding import study_named
from p300lit.analysis.invocation import note_invocation
from p300lit.analysis.part_list import record_parts
from p300lit.analysis.repair import Artifacts
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import EnteredFacts
from p300lit.data import READING
from p300lit.data.description.responses import responses
from p300lit.data.description.summary import class_averages
from p300lit.engine.jobs import ModelJobs
from p300lit.engine.key_check import KeyCheck
from p300lit.engine.model_logger import machine, versions
from p300lit.engine.planning import Planned, planning_parts
from p300lit.engine.progress import OnProgress
from p300lit.engine.result_warnings import warn_of_results
from p300lit.engine.stages import ModelStages
from p300lit.errors import listing
from p300lit.files import write_bundle
from p300lit.models.custom.code import edited_files
from p300lit.models.custom.names import can_be_imported
from p300lit.models.kinds import defaults_of
from p300lit.protocols.effort import flashes_in_all, seconds_per_flash
from p300lit.protocols.splits import SPLITTING, grouping
from p300lit.study.ablation_plan import ablations_of
from p300lit.study.loading import Loaded
from p300lit.study.model_plan import ModelPlan
from p300lit.study.varying import Cell
from p300lit.sweep.storage import TrialStorage
from p300lit.tracking.addresses import require_two_databases
from p300lit.tracking.outages import StoreUnavailable, impatience
from p300lit.tracking.runs import Experiment
from p300lit.tracking.stores import Stores
from p300lit.tracking.trials import open_storage
from p300lit.tracking.workspace import Workspace
from p300lit.training.examples.sampling import has_repetitions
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


def run_study(
    loaded: Loaded, workspace: Workspace, backends: Backends, on_progress: OnProgress, recordings: Any = None
) -> Finished:
    """`recordings` are MNE objects or arrays that take the place of the study's files.

    A study's parts share its MLflow experiment and its workers, and each has its own results and searches.
    """
    name = loaded.study.name
    with planning_parts(loaded, workspace, recordings, backends.fast) as planned:
        uri = backends.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI")
        storage_url = backends.storage or os.environ.get("OPTUNA_STORAGE")
        require_two_databases(workspace, storage_url, uri)
        storage = open_storage(workspace, storage_url)
        experiment = Experiment(workspace, uri, name, rebuild=backends.rebuild)
        stores = {one.plan.study.name: Stores(workspace, storage, experiment, one.owner) for one in planned}
        entered = [_enter(one, workspace, loaded.cells, in_memory=recordings is not None) for one in planned]
        record_parts(workspace, name, [part.name for part in entered])
        stored = study_named(workspace, name)
        artifacts = Artifacts(stored)
        experiment.lacks_artifacts = artifacts.need_logging
        artifacts.forget()
        _settle(stores)
        tally = Tally(ledger=stored.ledger)
        stages = [
            ModelStages(model, stores[part.name], part, on_progress, tally)
            for one, part in zip(planned, entered, strict=True)
            for model in one.models
            if model.units
        ]
        pool = _usable_pool(backends.pool, [model for one in planned for model in one.models])
        checks = [
            KeyCheck(ablation, entered[0], ModelJobs(ablation.plan.store, tally)).script(probes=True)
            for ablation in ablations_of(planned[0].models, loaded.cells)
        ]
        try:
            drive([*checks, *(stage.script() for stage in stages)], pool)
        except StoreUnavailable:
            raise
        except BaseException:
            with suppress(Exception), impatience():  # whatever is left undone here, the next run does
                _settle(stores)
            raise
        finally:
            tested = {stage.model.title: stage.tested for stage in stages if stage.tested}
            warn_of_results(tested, planned[0].plan.study.protocol.purge)
        _settle(stores)
    log.info(tally.sentence())
    return Finished(
        stored, experiment, {stage.model.title: stage.jobs.failure for stage in stages if stage.jobs.failure}
    )


def _enter(planned: Planned, workspace: Workspace, cells: dict[str, Cell], *, in_memory: bool) -> StoredStudy:
    plan, models, description, _ = planned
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
    if plan.part:
        facts["part_of"], facts["part"] = plan.part.of, {"dataset": plan.part.dataset, "seed": plan.part.seed}
    for note in stored.enter(
        facts, {model.name: (model.signature, model.definition) for model in models if model.units}
    ):
        log.warning(note)
    write_bundle(stored.folder / "erp.npz", {}, class_averages(dataset, plan.study.preprocess))
    write_bundle(stored.folder / "responses.npz", *responses(dataset, plan.study.preprocess))
    stated = list(plan.study.preprocess.stated())
    note_invocation(stored, {"folder": str(Path.cwd()), "preprocess": stated, "recordings": in_memory})
    return stored


def _settle(stores_by_study: dict[str, Stores]) -> None:
    """Leave nothing RUNNING that no living command works on."""
    for study, stores in stores_by_study.items():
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
