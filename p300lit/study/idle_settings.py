"""Settings that a study states, and that cannot act on its data."""

import logging
import re
from collections.abc import Iterator, Sequence

import numpy as np

from p300lit.data.settings import Preprocess
from p300lit.data.uniform.channels import can_find_eyes
from p300lit.errors import listing
from p300lit.models import model_class
from p300lit.models.custom.lightning import overridden_hooks
from p300lit.models.kinds import is_network, overrides_hooks
from p300lit.scoring.evaluation import evaluate
from p300lit.scoring.metrics import FLASH_METRICS
from p300lit.settings import SettingError
from p300lit.study.model_plan import ModelPlan
from p300lit.study.plan import Plan
from p300lit.training.examples.sampling import has_repetitions

log = logging.getLogger(__name__)
_IDLE_HOOK = re.compile(r"_dataloader$|test_|predict_(step|batch|end|epoch_end)")
_NEEDS = {
    "order": "a band and filter: butterworth",
    "taps": "both edges of the band, filter: fir and a stopband",
    "stopband": "both edges of the band, filter: fir and taps",
}


def check_settings_act(plan: Plan, models: Sequence[ModelPlan]) -> None:
    """A step that was asked for and cannot be done is an error. A detail that nothing uses gets a warning.

    A model's own defaults are not the user's to answer for: they adapt to the data.
    """
    study = plan.study
    if study.spelling.sum != "scores" and not any(plan.dataset.survey.spellers):
        raise SettingError(("spelling", "sum"), "these recordings describe no speller. Remove it, or set data.speller.")
    for key in (key for key in ("abstain", "language") if getattr(study.spelling, key)):
        if not any(plan.dataset.survey.spellers):
            raise SettingError(
                ("spelling", key), "these recordings describe no speller. Remove it, or set data.speller."
            )
        names = [model.name for model in models if any(one.preprocess.average > 1 for one in model.variants)]
        if names:
            raise SettingError(("spelling", key), f"it weighs single flashes, and '{names[0]}' has preprocess.average.")
    _check_compared_metric(plan, models)
    if study.spelling.abstain and not (plan.events["dropped"] == "idle").any():
        log.warning("spelling.abstain: no flashes are marked as idle. To count false selections, set data.idle.")
    if study.protocol.purge and plan.events["onset"].isna().all():
        log.warning("protocol.purge removes nothing: these epochs do not say when they were recorded.")
    for model in models:
        for variant in model.variants:
            for key, why in _impossible(variant.preprocess, plan):
                place = _where_stated(model, key)
                if place:
                    raise SettingError(place, f"{why}. Remove it.")
        _warn_of_idle_hooks(model)
        if _has_idle_pruner(model):
            log.warning(f"sweep.pruner has nothing to stop in '{model.name}', whose trials are one fit without epochs.")
        if model.entry.params.get("patience") and study.protocol.validation == 0 and not model.base.start:
            log.warning(f"models.{model.name}.params.patience does nothing, since protocol.validation is 0.")
    for key, needs in _NEEDS.items():
        stating = [model for model in models if _where_stated(model, key)]
        variants = [variant.preprocess for model in stating for variant in model.variants]
        if any(getattr(one, key) for one in variants) and not any(key in one.filter_keys for one in variants):
            log.warning(f"preprocess.{key} does nothing: it needs {needs}.")


def _check_compared_metric(plan: Plan, models: Sequence[ModelPlan]) -> None:
    metric, place = plan.study.compare.metric, ("compare", "metric")
    if metric in FLASH_METRICS:
        return
    epochs, rows = models[0].epochs(models[0].base).epochs, plan.splits[0].test
    stops = metric.startswith("stop_")
    if ("itr" if stops else metric) not in evaluate(epochs, (rows, np.zeros(len(rows)))):
        raise SettingError(place, f"'{metric}' needs a speller's characters in the test set, and a rate their times.")
    averages = any(variant.preprocess.average > 1 for model in models for variant in model.variants)
    if stops and (averages or not plan.study.spelling.stopping):
        raise SettingError(place, f"'{metric}' needs spelling.stopping, and no preprocess.average.")


def _warn_of_idle_hooks(model: ModelPlan) -> None:
    specs = [spec for variant in model.variants for spec in (variant.spec, *variant.spec.members)]
    for kind in sorted({spec.kind for spec in specs if overrides_hooks(spec.kind)}):
        idle = [hook for hook in overridden_hooks(model_class(kind)) if _IDLE_HOOK.search(hook)]
        if idle:
            log.warning(
                f"A study does not use {listing(idle, len(idle))} of '{kind}'. It serves its own splits, and takes all "
                "scores from forward."
            )
    swa = any("StochasticWeightAveraging" in str(spec.trainer.get("callbacks")) for spec in specs)
    if swa and model.entry.params.get("patience"):
        log.warning(f"models.{model.name}.params.patience does nothing, since SWA has its average only at the end.")


def _has_idle_pruner(model: ModelPlan) -> bool:
    if not model.searches or model.study.sweep.pruner in ("auto", "none"):
        return False
    has_splits = any(len(unit.tuning) > 1 for unit in model.searching_units)
    return not (has_splits or any(is_network(variant.spec.kind) for variant in model.variants))


def _impossible(preprocess: Preprocess, plan: Plan) -> Iterator[tuple[str, str]]:
    survey = plan.dataset.survey
    if preprocess.average > 1 and not has_repetitions(plan.events):
        yield "average", "no stimulus is repeated within a character in these recordings, so nothing can be averaged"
    if preprocess.ica and not can_find_eyes(survey.channels, survey.has_eog):
        yield "ica", "finding eye components takes two EEG channels, and an EOG channel or an electrode such as Fz"
    if preprocess.notch and preprocess.notch + 1 >= survey.rates[-1] / 2:
        yield (
            "notch",
            f"recordings at {survey.rates[-1]:g} Hz hold too little above {preprocess.notch:g} Hz to notch it",
        )


def _where_stated(model: ModelPlan, key: str) -> tuple[str, ...] | None:
    for name, dimension in model.space.dimensions.items():
        if dimension.place == ("preprocess", key):
            return "models", model.name, "search", name
    if key in model.entry.preprocess:
        return "models", model.name, "preprocess", key
    if key in model.study.preprocess.stated() and not model.base.decoder:
        return ("preprocess", key)
    return None
