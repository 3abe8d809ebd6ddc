"""What a result can vary by: the seed, and the independent observations of its test set. Needs no torch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.sparse import coo_matrix, csgraph

from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ScoredSplit
from p300lit.models import is_users

FEWEST_CHARACTERS = 3  # two leave one degree of freedom, with which no difference is ever found
_NETWORK_KEYS = {"optimizer", "lr_gamma", "max_epochs", "threads"}  # any will do, since a search may take some away


@dataclass(frozen=True)
class Traits:
    """Of one model, as defined and as its searches chose."""

    network: bool  # it is one, or holds one
    random: bool  # another seed may give another result; the definition of a user's class cannot rule that out
    averages: bool
    pretrains: bool

    @classmethod
    def of(cls, stored: StoredStudy, model: str) -> Self:
        definition = stored.definition(model)
        settings = {key: value for key, value in definition.items() if not key.startswith(("protocol.", "search."))}
        found = list(_settings([settings, [unit["params"] for unit in stored.units(model)]]))
        network = any(key in _NETWORK_KEYS or (key, value) == ("members", "eegnet") for key, value in found)
        resamples = any(key == "balance" and value in ("subsample", "replicate") for key, value in found)
        foreign = any(key in ("kind", "members") and is_users(str(value)) for key, value in found)
        return cls(
            network,
            network or resamples or foreign or bool({"search.members", "search.kind"} & set(definition)),
            any(key == "average" and isinstance(value, int) and value > 1 for key, value in found),
            isinstance(definition.get("transfer.sources"), list | dict),  # a pretrained file is named by its hash
        )


def _settings(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Every plain value at any depth, under the last word of its key."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from _settings(inner, name.rpartition(".")[2])
    elif isinstance(value, list):
        for inner in value:
            yield from _settings(inner, key)
    else:
        yield key, value


@dataclass(frozen=True)
class Clusters:
    """For each test flash, the number of its independent observation."""

    index: np.ndarray
    unit: str  # one of `UNITS`, which go from fine to coarse

    UNITS = ("flashes", "averages", "characters", "subjects")

    @classmethod
    def of(cls, values: np.ndarray, unit: str) -> Self:
        return cls(np.unique(values, return_inverse=True, axis=0)[1].ravel(), unit)

    @property
    def count(self) -> int:
        return int(self.index.max()) + 1

    def joined(self, other: Self) -> Self:
        """Flashes stay together if they do in either."""
        if np.array_equal(self.index, other.index):
            index = self.index
        else:
            links = (np.ones(len(self.index)), (self.index, self.count + other.index))
            graph = coo_matrix(links, shape=(self.count + other.count,) * 2)
            index = csgraph.connected_components(graph, directed=False)[1][self.index]
        return type(self)(index, max(self.unit, other.unit, key=self.UNITS.index))


def clusters(stored: StoredStudy, splits: Sequence[ScoredSplit], traits: Traits) -> Clusters | None:
    """The independent observations of the test set that these splits share.

    None where those are subjects, and nothing stored tells whose flash is whose.
    """
    first = splits[0]
    if stored.tests_new_people(first["subject"]):
        if "subject_index" not in first:
            return None
        subjects = Clusters.of(first["subject_index"], "subjects")
        if subjects.count > 1:
            return subjects
    character = first.get("character", np.full(len(first["label"]), -1))
    if (character >= 0).all() and (found := Clusters.of(character, "characters")).count >= FEWEST_CHARACTERS:
        return found
    if traits.averages:  # the flashes of one average have the same score, bit for bit
        found = Clusters.of(np.column_stack([character, *(split["score"] for split in splits)]), "averages")
        if found.count < len(character):
            return found
    return Clusters(np.arange(len(character)), "flashes")
