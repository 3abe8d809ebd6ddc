"""Finding in a model's plan, before any work starts, what would make every fit fail."""

import numpy as np

from p300lit.scoring.evaluation import evaluate
from p300lit.scoring.metrics import FLASH_METRICS
from p300lit.settings import SettingError, under
from p300lit.study.model_plan import ModelPlan
from p300lit.study.space import TRANSFER
from p300lit.transfer.checks import check_start


def check_plan(model: ModelPlan) -> None:
    with under("models", model.name):
        _check_preprocessing(model)
        with under("transfer"):
            _check_start(model)
        if TRANSFER in model.space.dimensions:
            _check_searched_transfer(model)
        _check_validation(model)


def _check_preprocessing(model: ModelPlan) -> None:
    for variant in model.variants:
        model.plan.dataset.channels(variant.preprocess)
        if _states_band(model) and not variant.decoder:
            model.plan.dataset.check_band(variant.preprocess.epoching)


def _states_band(model: ModelPlan) -> bool:
    """Whether the band is the user's, and not that of the model's defaults or its default search."""
    search = model.entry.search if isinstance(model.entry.search, dict) else {}
    is_searched = bool({"band", "preprocess.band"} & set(search)) or "band" in search.get("preprocess", {})
    return is_searched or "band" in model.entry.preprocess or "band" in model.study.preprocess.stated()


def _check_start(model: ModelPlan) -> None:
    base = model.base
    if base.start is None:
        return
    check_start(model.name, base.start, base.spec, model.epochs(base).epochs, model.plan.cohort)
    for unit in model.units:
        model.first_weights(base, unit.tested[0])  # which refuses a target without sources


def _check_searched_transfer(model: ModelPlan) -> None:
    if 0 in model.study.protocol.calibration:
        raise SettingError(["search", TRANSFER], "at calibration 0 there is no model without pretraining.")
    if model.base.start and model.base.start.file:
        raise SettingError(["search", TRANSFER], "a pretrained file settles the model. List it twice instead.")
    with under("search", TRANSFER):
        for params in model.space.extremes(TRANSFER):
            model.first_weights(model.candidate(params), model.units[0].tested[0])


def _check_validation(model: ModelPlan) -> None:
    """Every split of a search must have validation rows on which its metric can be measured."""
    base, metric = model.base, model.study.sweep.metric
    stops = model.searches and metric.startswith("stop_")
    if stops and (not model.study.spelling.stopping or base.preprocess.average > 1):
        raise SettingError(["search"], f"'{metric}' needs spelling.stopping, and no preprocess.average.")
    epochs, needed = model.epochs(base).epochs, "itr" if stops else metric
    for split in (split for unit in model.searching_units for split in unit.tuning):
        rows = model.fit(base, split, tuning=True).val
        if len(rows) and (metric in FLASH_METRICS or needed in evaluate(epochs, (rows, np.zeros(len(rows))))):
            continue
        raise SettingError(
            ["search"],
            f"trials are scored by '{metric}' on validation data, which a split lacks. It needs "
            "protocol.validation above 0, and for a speller's metric whole characters.",
        )
