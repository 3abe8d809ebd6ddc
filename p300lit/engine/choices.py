"""The settings that each unit of a model is tested with."""

from dataclasses import dataclass, field

from p300lit.analysis.types import UnitResult, UnitSettings
from p300lit.engine.final_evaluation import EvaluatedSplit
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.study.units import Unit
from p300lit.sweep.search import Search
from p300lit.sweep.trial import Trial
from p300lit.tracking.runs import RunRef


@dataclass
class Choice:
    """A unit, the settings chosen for it, and what became of them."""

    unit: Unit
    candidates: list[Candidate]  # several where the best trials are averaged
    settings: UnitSettings
    trial_runs: list[RunRef] = field(default_factory=list)  # of the trials that the candidates come from
    run: RunRef | None = None  # the one that holds its test
    pretraining_runs: list[str] = field(default_factory=list)  # their ids
    tested: list[EvaluatedSplit] = field(default_factory=list)
    result: UnitResult = field(init=False, repr=False)  # once the test is logged


def choices_of(model: ModelPlan, kept: dict[Search, list[Trial]]) -> list[Choice]:
    """One for each unit. `kept` has each search's trials, the best first, and is empty for a fixed model."""
    if not kept:
        return [Choice(unit, [model.base], {"label": unit.label, "params": {}}) for unit in model.units]
    searches = {search.unit.search: search for search in kept}
    choices = []
    for unit in model.units:
        search = searches[unit.search]
        trials = kept[search]
        settings: UnitSettings = {
            "label": unit.label,
            "params": model.space.values(trials[0].params),
            "trial": trials[0].number,
            "search": unit.search,
            "kept": [trial.number for trial in trials],
        }
        candidates = [model.candidate(trial.params) for trial in trials]
        choices.append(Choice(unit, candidates, settings, [search.storage.runs.run_of(trial) for trial in trials]))
    return choices
