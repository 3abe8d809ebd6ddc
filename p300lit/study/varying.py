"""Ablations: a model with `vary` stands for one model, or cell, for each combination of its values."""

import json
import math
from itertools import product
from typing import Any, TypedDict

from p300lit import limits
from p300lit.settings import SettingError, under
from p300lit.study.schema import LONGEST_NAME, ModelEntry, Study


class Cell(TypedDict):
    model: str  # as the study file names it
    values: dict[str, Any]


def with_cells(study: Study) -> tuple[Study, dict[str, Cell]]:
    """The study with each varied model's cells in its place, and those cells by name."""
    models: dict[str, ModelEntry] = {}
    cells: dict[str, Cell] = {}
    for model, entry in study.models.items():
        if not entry.vary:
            models[model] = entry
            continue
        with under("models", model, "vary"):
            for name, values in _combinations(model, entry, len(cells)).items():
                if name in study.models:
                    raise SettingError([], f"one of its models would be '{name}', which another is called. Rename one.")
                # `params` takes every key that a search does.
                stated = {key: value for key, value in entry.stated().items() if key != "vary"}
                models[name] = entry.restated(stated | {"params": entry.params | values})
                cells[name] = {"model": model, "values": values}
    return study.model_copy(update={"models": models}), cells


def _combinations(model: str, entry: ModelEntry, n_earlier: int) -> dict[str, dict[str, Any]]:
    for key, values in entry.vary.items():
        if len({json.dumps(value) for value in values}) < len(values):
            raise SettingError([key], "a value is listed twice.")
        if isinstance(entry.search, dict) and key in entry.search:
            raise SettingError([key], "it is searched too. Keep one of the two.")
    limits.require_at_most(n_earlier + math.prod(map(len, entry.vary.values())), limits.CELLS)
    combinations = [dict(zip(entry.vary, values, strict=True)) for values in product(*entry.vary.values())]
    names = [f"{model}[{_values_text(values)}]" for values in combinations]
    if max(map(len, names)) > LONGEST_NAME or len(set(names)) < len(names) or not "".join(names).isprintable():
        names = [f"{model[: LONGEST_NAME - 5]}[{number}]" for number in range(1, len(names) + 1)]
    return dict(zip(names, combinations, strict=True))


def _values_text(values: dict[str, Any]) -> str:
    return ", ".join(f"{key.removeprefix('preprocess.')}={value_label(value)}" for key, value in values.items())


def value_label(value: Any) -> str:
    """Such as 8, null or Cz+Pz."""
    if isinstance(value, list) and value:
        return "+".join(map(value_label, value))
    return value if isinstance(value, str) else json.dumps(value)
