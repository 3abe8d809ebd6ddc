"""Which channels and times a model relies on, found by blanking them."""

import copy
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

from p300lit.analysis.rows import group_by
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ScoredSplit, Size, UnitResult
from p300lit.data.epoching.cache import open_checked_epochs
from p300lit.data.epoching.epochs import Epochs
from p300lit.errors import UserError
from p300lit.files import digest, read_json, write_json
from p300lit.scoring.metrics import chance_spread

if TYPE_CHECKING:
    from p300lit.training.trained import Trained

_MOST_UNITS, _MOST_EACH, _STRETCHES = 5, 100, 10


class Reliance(TypedDict):
    """The shares that are lost by channel, and by stretch of time between `edges`."""

    channels: dict[str, float]
    times: list[float]
    edges: list[float]
    n_models: int


class _Gaps(TypedDict):
    """One model's gap between the classes: with nothing blanked, and with each channel or stretch."""

    whole: float
    channels: list[float]
    times: list[float]
    names: Sequence[str]
    edges: list[float]


def reliance(stored: StoredStudy, model: str, size: Size) -> Reliance | None:
    """The share of the gap between the classes' mean test scores that is lost when a channel, or a stretch of
    time, is replaced by its median. None if the model is at chance, the cached epochs are gone, or a user's class
    would have to be imported or has been edited. Of an average of several trials, the first is measured.
    """
    first = {split["unit"]: split for split in reversed(stored.scored_splits(model))}
    sized = [u for u in stored.units(model) if u["calibration"] == size and u["label"] in first]
    units = [gaps_of_model[0] for gaps_of_model in group_by(sized, "subject").values()][:_MOST_UNITS]
    if not units or not _above_chance([first[unit["label"]] for unit in units]):
        return None
    # These steps are part of the name, so that a stored answer that was measured without them is not used.
    definition = stored.definition(model)
    steps = [key for key, plain in (("average", 1), ("whiten", False)) if definition.get(f"preprocess.{key}") != plain]
    name = digest([unit["decoder"]["weights"] for unit in units] + steps)
    path = stored.path(stored.facts["models"][model], f"reliance-{name}.json")
    known = read_json(path)
    if (
        known
        or stored.is_packed
        or any(kind.partition(":")[0] not in sys.modules for kind in stored.foreign_kinds(model))
    ):
        return known
    try:
        measured = [_measure(stored, unit, first[unit["label"]]) for unit in units]
    except UserError:
        return None
    if not measured or (whole := np.mean([gaps_of_model["whole"] for gaps_of_model in measured])) <= 0:
        return None

    def lost(gaps: list[list[float]]) -> list[float]:
        return (1 - np.mean(gaps, axis=0) / whole).tolist()

    # Searches may have chosen different electrodes. A model loses nothing by one that it does not use.
    names = list(dict.fromkeys(name for gaps_of_model in measured for name in gaps_of_model["names"]))
    by_name = [
        dict.fromkeys(names, gaps_of_model["whole"])
        | dict(zip(gaps_of_model["names"], gaps_of_model["channels"], strict=True))
        for gaps_of_model in measured
    ]
    result: Reliance = {
        "channels": dict(zip(names, lost([list(gaps_of_model.values()) for gaps_of_model in by_name]), strict=True)),
        "times": lost([gaps_of_model["times"] for gaps_of_model in measured]),
        "edges": measured[0]["edges"],
        "n_models": len(measured),
    }
    with suppress(OSError):  # a workspace that cannot be written can still be reported on
        write_json(path, result)
    return result


def _above_chance(splits: Sequence[ScoredSplit]) -> bool:
    """By two standard errors. Shares of a gap that is only noise would be noise as well."""
    spreads = [chance_spread(split["n_target"], split["n_test"] - split["n_target"]) for split in splits]
    return bool(sum(split["test"]["auc"] - 0.5 for split in splits) > 2 * np.linalg.norm(spreads))


def _measure(stored: StoredStudy, unit: UnitResult, split: ScoredSplit) -> _Gaps:
    from p300lit.analysis.winner import unit_decoder  # imports torch, which a stored answer does not need
    from p300lit.training.trained import changed_kinds

    model, epochs = (
        unit_decoder(stored, unit).model,
        open_checked_epochs(stored.workspace.cache, split["data"]).epochs,
    )
    if changed_kinds(model.spec):
        raise UserError("the model's code is no longer what gave its scores.")
    # Where rounds are averaged, the flashes of one average share a score and are taken together.
    key, label = split["score"] if model.spec.steps.average > 1 else split["row"], split["label"]
    classes = [np.unique(key[label == value]) for value in (0, 1)]
    taken = np.isin(key, np.concatenate([of_class[:: len(of_class) // _MOST_EACH + 1] for of_class in classes]))
    epochs, target, geometry = epochs.take(split["row"][taken]), label[taken] == 1, epochs.geometry
    model, epochs = _repaired_beforehand(model, epochs)
    rows = np.arange(len(epochs))
    spread, usual = model.score_rows(epochs, rows).std() or 1.0, np.median(epochs.X, axis=0)

    def gap(channels: Any, times: slice) -> float:
        blanked = epochs.X.copy()
        blanked[:, channels, times] = usual[channels, times]
        scores = model.score_rows(replace(epochs, X=blanked), rows)
        return float(scores[target].mean() - scores[~target].mean()) / spread

    edges = np.unique(np.linspace(0, geometry.n_times, _STRETCHES + 1).round().astype(int))
    return {
        "whole": gap(0, slice(0)),
        "channels": [gap(i, slice(None)) for i in range(len(geometry.channels))],
        "times": [gap(slice(None), slice(a, b)) for a, b in pairwise(edges)],
        "names": geometry.channels,
        "edges": (geometry.tmin + edges / geometry.sfreq).tolist(),
    }


def _repaired_beforehand(model: "Trained", epochs: Epochs) -> tuple["Trained", Epochs]:
    """The model without its repair, which would undo the blanking of a channel, and the epochs as that leaves them."""
    repaired, _ = model.scaler.repaired(epochs.X, model.scaler.sets_of(epochs.events["subject"].to_numpy()))
    scaler = copy.copy(model.scaler)
    scaler.repairs = []
    return replace(model, scaler=scaler), replace(epochs, X=repaired)
