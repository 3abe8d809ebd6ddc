"""Checking a study and reading its data, before anything is trained or recorded."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

from p300lit.analysis.stored_study import StoredStudy
from p300lit.data.combining import all_items
from p300lit.data.description.summary import describe, summary_lines
from p300lit.data.description.types import Description
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.readers.sources import open_recordings
from p300lit.data.settings import Data, Preprocess
from p300lit.engine.result_warnings import warn_of_purging, warn_of_untested
from p300lit.errors import UserError
from p300lit.migrations import open_dataset, stored_name
from p300lit.models.custom.code import naming
from p300lit.models.devices import warn_of_slow_precision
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
from p300lit.sweep.optuna_objects import check_sampler_and_pruner
from p300lit.tracking.trials import quiet_optuna
from p300lit.tracking.workspace import Workspace
from p300lit.training.fits import FitStore
from p300lit.training.hooks import is_fast_by_default

log = logging.getLogger(__name__)


class Planned(NamedTuple):
    """A study, or one part of it, that is ready to run. `owner` names the owner of whatever work is started."""

    plan: Plan
    models: list[ModelPlan]
    description: Description
    owner: str


@contextmanager
def planning_parts(
    loaded: Loaded, workspace: Workspace, recordings: Any, fast: bool | None = None
) -> Iterator[list[Planned]]:
    """All of the study's parts, or the study itself if it has none."""
    if recordings is not None and any(one.part and one.part.dataset for one in loaded.parts):
        raise UserError("Recordings from Python cannot take the place of `datasets`. Give each set its files.")
    whole = StoredStudy(workspace, loaded.study.name).facts.get("part_of")
    if whole:
        raise UserError(f"'{loaded.study.name}' is a part of the study '{whole}'. Give this study another name.")
    with ExitStack() as stack:
        planned, first_of_set = [], dict[str | None, Planned]()
        for one in loaded.parts or [loaded]:
            dataset = one.part.dataset if one.part else None
            if dataset and dataset not in first_of_set:
                log.info(f"The data set {dataset}:")
            planned.append(stack.enter_context(planning(one, workspace, recordings, fast, first_of_set.get(dataset))))
            first_of_set.setdefault(dataset, planned[-1])
        if loaded.parts:
            stack.enter_context(workspace.presence(loaded.study.name))
        yield planned


@contextmanager
def planning(
    loaded: Loaded, workspace: Workspace, recordings: Any, fast: bool | None = None, like: Planned | None = None
) -> Iterator[Planned]:
    """`like` is the same study with another seed. Its data are taken over, and its warnings not repeated."""
    earlier = StoredStudy(workspace, loaded.study.name).facts
    with loaded.placing_errors():
        study = with_stored_defaults(with_settled_params(loaded.study), earlier)
        spaces = check_models(study)
        check_sampler_and_pruner(study.sweep)
        if like:
            items, data = like.plan.dataset.items, like.plan.dataset.data
        elif recordings is None:
            items, data = all_items(study.data), study.data
        else:
            items, data = open_recordings(recordings, study.data.stated())

    def open_other(other: Data) -> Dataset:
        return open_dataset(all_items(other), other, workspace.root)

    workspace.prepare()
    store = FitStore(workspace.fits, workspace.cache, is_fast_by_default() if fast is None else fast)
    with workspace.presence(study.name) as owner, naming(partial(stored_name, workspace.root)), quiet_optuna():
        dataset = like.plan.dataset if like else open_dataset(items, data, workspace.root)
        for warning in [] if like else dataset.survey.warnings:
            log.warning(warning)
        with loaded.placing_errors():
            if like:
                study = study.model_copy(update={"protocol": like.plan.study.protocol})
            elif loaded.adapts:
                study = with_suited_protocol(study, dataset)
            plan = Plan(study, spaces, open_other, dataset, store, loaded.part)
            description = like.description if like else _told_description(dataset, study.preprocess)
            models = [ModelPlan(plan, name, space) for name, space in spaces.items()]
            for model in models:
                check_plan(model)
            if not like:
                check_settings_act(plan, models)
        if not like:
            _warn(plan, models)
        yield Planned(plan, models, description, owner)


def _told_description(dataset: Dataset, preprocess: Preprocess) -> Description:
    description = describe(dataset, preprocess)
    for line in summary_lines(description):
        log.info(line)
    for warning in description["warnings"][len(dataset.survey.warnings) :]:
        log.warning(warning)
    return description


def _warn(plan: Plan, models: list[ModelPlan]) -> None:
    warn_of_purging(plan.splits)
    warn_of_untested(plan)
    warn_of_slow_precision(_precisions(models))
    _tell_of_old_defaults(models)
    for model in models:
        warn_of_unsuited_defaults(model)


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
