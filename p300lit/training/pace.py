"""How long a fit will take, from the time that a small part of it takes. Nothing is kept of that."""

import time
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.errors import UserError
from p300lit.files import digest
from p300lit.models import LABEL_FREE
from p300lit.models.kinds import is_network
from p300lit.models.spec import ModelSpec
from p300lit.training.failures import FitFailed, blaming_the_model
from p300lit.training.hooks import Curve, Hooks, Stopped
from p300lit.training.train import train

_MOST_ROWS, _EPOCHS = 500, 3
_BEFORE_STOPPING = 0.6  # the share of its epochs after which a fit that stops early usually does


@dataclass
class Pace:
    """Times each model once for each kind of epochs."""

    fast: bool
    _seconds_per_row: dict[str, float] = field(default_factory=dict)

    def seconds(self, spec: ModelSpec, epochs: Epochs, rows: np.ndarray) -> float:
        if not len(rows) or spec.kind in LABEL_FREE:
            return 0.0
        if spec.members:
            return sum(self.seconds(member, epochs, rows) for member in spec.members)
        key = digest(spec.plain(), epochs.X.shape[1:])
        if key not in self._seconds_per_row:
            part = _part_of(rows, epochs.y)
            self._seconds_per_row[key] = self._time(spec, epochs, part) / len(part)
        return self._seconds_per_row[key] * len(rows)

    def _time(self, spec: ModelSpec, epochs: Epochs, rows: np.ndarray) -> float:
        """The first epoch, or the first of two fits, also loads libraries, so it is not counted."""
        ticks = []

        def after_epoch(curve: Curve) -> bool:
            ticks.append(time.perf_counter())
            return len(curve) >= min(_EPOCHS, spec.recipe.max_epochs)

        hooks = Hooks(after_epoch, fast=self.fast)
        with suppress(Stopped, FitFailed, UserError), blaming_the_model():  # a fit that fails takes little time
            for _ in range(2):
                train(spec, epochs, rows, rows[:0], 0, hooks=hooks)
                ticks.append(time.perf_counter())
        if len(ticks) < 2:
            return 0.0
        once = float(np.min(np.diff(ticks)))
        if not is_network(spec.kind):
            return once
        return once * spec.recipe.max_epochs * (_BEFORE_STOPPING if spec.recipe.patience else 1)


def _part_of(rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """At most half of the rows, with the classes in their proportions."""
    step = max(-(-len(rows) // _MOST_ROWS), 2)
    return np.sort(np.concatenate([rows[labels[rows] == label][::step] for label in (0, 1)]))
