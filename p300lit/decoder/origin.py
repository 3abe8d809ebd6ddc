"""What a decoder remembers of its training data."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from p300lit.data.epoching.dataset import Dataset, remembered_settings
from p300lit.data.uniform.interpolation import lacking

_ANY = ""  # in place of a recording's hash


@dataclass
class Origin:
    in_microvolts: bool = True
    reading: dict[str, Any] = field(default_factory=dict)  # `data` settings that new recordings may share
    seen: list[list[str]] = field(default_factory=list)  # [content hash, subject] of everything it learnt from
    estimate: dict[str, Any] = field(default_factory=dict)
    sums_probabilities: bool = False  # as its study spelled
    interpolated_from: list[str] = field(default_factory=list)  # the headset's electrodes, if the model has others
    statistics: list[dict[str, Any] | None] = field(default_factory=list)  # by model: see `statistics_to_store`
    headsets: dict[str, list[str]] = field(default_factory=dict)  # see `source_electrodes`
    data_sets: list[dict[str, Any]] = field(default_factory=list)  # of several: `reading`, `prefix` and `contents`
    is_rereferenced: bool | None = None  # whether its files said so

    @classmethod
    def of(cls, dataset: Dataset, rows: np.ndarray, channels: Sequence[str], earlier: Iterable[list[str]] = ()) -> Self:
        """For a model of these channels that learnt from these rows, and from `earlier` in pretraining."""
        known, survey, learnt = dataset.provenance, dataset.survey, dataset.identify(rows)
        headsets = survey.headsets | survey.filled_from
        sound = [survey.filled_from.get(content) for content, _ in learnt]
        if sound and sound[0] and all(own == sound[0] for own in sound):
            headsets[_ANY] = sound[0]
        return cls(
            known.in_microvolts,
            known.reading,
            sorted([*earlier, *learnt]),
            interpolated_from=list(survey.channels) if lacking(channels, survey.channels) else [],
            headsets=headsets,
            data_sets=_data_sets(dataset),
            is_rereferenced=survey.is_rereferenced,
        )

    def plain(self) -> dict[str, Any]:
        """Entries of a decoder's file. The newer fields stand apart, where a reader of an older format passes them."""
        fields = asdict(self)
        newer = {name: fields.pop(name) for name in ("headsets", "data_sets", "is_rereferenced")}
        return {"origin": fields, "recordings": newer}

    @classmethod
    def from_plain(cls, facts: Mapping[str, Any]) -> Self:
        return cls(**facts["origin"], **facts.get("recordings", {}))

    def source_electrodes(self, channels: Sequence[str], present: Sequence[str], content: str = _ANY) -> list[str]:
        """The electrodes from which a model's channels are made, in a recording that has these and this hash.

        They are the channels themselves, unless training interpolated them: for this very recording, for all that the
        model has learnt from, or for the recordings of another headset.
        """
        for key in (content, _ANY):
            if lacking(channels, self.headsets.get(key, channels)):
                return self.headsets[key]
        if not lacking(channels, present):
            return list(channels)
        alike = (own for own in self.headsets.values() if set(own) == set(present))
        return next(alike, self.interpolated_from or list(channels))

    def set_of(self, content: str) -> dict[str, Any]:
        """How the data set of the recording with this hash was read. A new one is taken to be of the first."""
        first = {"reading": self.reading, "prefix": ""}
        return next((one for one in self.data_sets if content in one["contents"]), first)


def _data_sets(dataset: Dataset) -> list[dict[str, Any]]:
    sets: dict[str, dict[str, Any]] = {}
    for item in dataset.items:
        if item.member:
            empty = {"reading": remembered_settings(item.member.data), "prefix": item.member.prefix, "contents": []}
            sets.setdefault(item.member.prefix, empty)["contents"].append(item.content)
    return list(sets.values())
