"""Which stage of a model's training each searched key reaches, judged by the settings alone."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from p300lit.analysis.types import SearchedKey
from p300lit.errors import UserError
from p300lit.files import digest
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.study.params import fixed_entry
from p300lit.study.search_points import default_point
from p300lit.study.space import KIND, TRANSFER, place_of

PRETRAINING, FINETUNING, TRAINING = "pretraining", "fine-tuning", "training"
Values = dict[str, Any]  # by the names of a search


def searched_keys(model: ModelPlan) -> dict[str, SearchedKey]:
    """A key counts as acting here if it changes the settings of any stage. `Probe` finds out whether those matter."""
    keys: dict[str, SearchedKey] = {}
    for name in model.checked_keys:
        keys[name] = {"stages": [], "acts": True, "warning": None}
        if is_comparable(model, name):
            with suppress(UserError):  # a bad combination fails as its trial runs
                keys[name] = _searched_key(model, name)
    return keys


def is_comparable(model: ModelPlan, name: str) -> bool:
    """Whether the key has values to compare in one and the same model."""
    return name not in (KIND, TRANSFER) and len(set(model.space.dimensions[name].extremes)) > 1


def values_of(model: ModelPlan, name: str) -> list[Any]:
    dimension = model.space.dimensions[name]
    return [dimension.value(stored) for stored in dimension.extremes]


def other_values(model: ModelPlan, name: str) -> Values:
    """The point at which a key is tried: the others' defaults, in a model that has the key and is pretrained."""
    space = model.space
    known = (default_point(model) or {}) | {TRANSFER: True} | space.extremes(name)[0]
    point = space.point(lambda key: known.get(key, space.dimensions[key].extremes[0]))
    return {key: value for key, value in space.values(point).items() if key != name}


def candidates_with(model: ModelPlan, others: Values, name: str, values: Sequence[Any]) -> list[Candidate]:
    entries = (fixed_entry(model.entry, others | {name: value}, model.study) for value in values)
    return [Candidate.of(model.study, entry, has_others=len(model.plan.subjects) > 1) for entry in entries]


def no_effect(model: ModelPlan, name: str, why: str) -> SearchedKey:
    return {"stages": [], "acts": False, "warning": f"{_place(model, name)} has no effect: {why}"}


def _place(model: ModelPlan, name: str) -> str:
    return f"models.{model.stated_name}.{model.section}.{name}"


def _searched_key(model: ModelPlan, name: str) -> SearchedKey:
    others, values = other_values(model, name), values_of(model, name)
    reached = _reached(model, candidates_with(model, others, name, values))
    stages = [stage for stage in reached if stage != TRAINING]
    if reached and reached != [PRETRAINING]:
        return {"stages": stages, "acts": True, "warning": None}
    stronger = next(_namesakes_that_reach_further(model, name, others, reached), None)
    verb = model.section.title()
    if not reached:
        advice = f" {verb} {stronger} instead." if stronger else ""
        return no_effect(model, name, f"no fit of this study takes its value.{advice}")
    warning = None
    if stronger and not _is_searched(model, stronger):
        warning = (
            f"{_place(model, name)} acts in pretraining only, since {stronger} overrides it in "
            f"fine-tuning. {verb} {stronger} too, or remove it so that each value holds for both."
        )
    return {"stages": stages, "acts": True, "warning": warning}


def _is_searched(model: ModelPlan, name: str) -> bool:
    return any(dimension.place == place_of(name, model.entry.kind) for dimension in model.space.dimensions.values())


def _namesakes_that_reach_further(model: ModelPlan, name: str, others: Values, reached: list[str]) -> Iterator[str]:
    """The keys that set the same thing at another place of the model's entry, and reach a stage that this does not."""
    setting = model.space.dimensions[name].place[-1]
    namesakes = [f"transfer.finetune.{setting}", f"transfer.{setting}"] if model.base.start else []
    for namesake in (*namesakes, setting):
        with suppress(UserError):
            if set(_reached(model, candidates_with(model, others, namesake, values_of(model, name)))) - set(reached):
                yield namesake


def _reached(model: ModelPlan, candidates: Sequence[Candidate]) -> list[str]:
    """The stages whose settings differ between the candidates."""
    first, *rest = (_settings_by_stage(model, candidate) for candidate in candidates)
    return [stage for stage in first if any(other.get(stage) != first[stage] for other in rest)]


def _settings_by_stage(model: ModelPlan, candidate: Candidate) -> Mapping[str, str]:
    start, preprocess = candidate.start, candidate.preprocess.plain()
    if start is None:
        return {TRAINING: digest(preprocess, candidate.spec.plain())}
    stages = {}
    if start.pretraining:
        stages[PRETRAINING] = digest(
            preprocess, start.pretraining.plain(), start.settings()["transfer.sources"], start.folds
        )
    if not all(unit.is_uncalibrated for unit in model.units):
        stages[FINETUNING] = digest(preprocess, candidate.spec.plain(), start.freeze)
    return stages
