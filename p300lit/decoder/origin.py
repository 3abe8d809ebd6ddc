"""What a decoder remembers of its training data."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from p300lit.data.epoching.dataset import Dataset
from p300lit.data.uniform.interpolation import lacking


@dataclass
class Origin:
    in_microvolts: bool = True
    reading: dict[str, Any] = field(default_factory=dict)  # `data` settings that new recordings may share
    seen: list[list[str]] = field(default_factory=list)  # [content hash, subject] of everything it learnt from
    estimate: dict[str, Any] = field(default_factory=dict)
    sums_probabilities: bool = False  # as its study spelled
    interpolated_from: list[str] = field(default_factory=list)  # the headset's electrodes, if the model has others
    statistics: list[dict[str, Any] | None] = field(default_factory=list)  # by model: see `statistics_to_store`

    @classmethod
    def of(cls, dataset: Dataset, rows: np.ndarray, channels: Sequence[str], earlier: Iterable[list[str]] = ()) -> Self:
        """For a model of these channels that learnt from these rows, and from `earlier` in pretraining."""
        known, present = dataset.provenance, dataset.survey.channels
        seen = sorted([*earlier, *dataset.identify(rows)])
        interpolated_from = list(present) if lacking(channels, present) else []
        return cls(known.in_microvolts, known.reading, seen, interpolated_from=interpolated_from)
