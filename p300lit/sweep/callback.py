"""Following a fit epoch by epoch."""

import time
from collections.abc import Callable

from p300lit.sweep.trial_runs import curve_series
from p300lit.tracking.runs import Experiment, RunRef
from p300lit.training.hooks import Curve

_INTERVAL = 2.0  # seconds between writes of a growing curve


class CurveCallback:
    """Logs a curve as it grows, and judges each epoch once and in order.

    The verdict is the same whether the epochs arrive one by one, late, or all at once from a stored fit.
    """

    def __init__(
        self, experiment: Experiment, run: RunRef, is_poor: Callable[[Curve], str | None] | None = None
    ) -> None:
        self.experiment, self.run, self.is_poor = experiment, run, is_poor
        self.curve: Curve = []
        self.stopped: str | None = None  # the reason
        self.logged, self.due = 0, time.monotonic() + _INTERVAL

    def __call__(self, curve: Curve) -> bool:
        while len(self.curve) < len(curve) and not self.stopped:
            self.curve.append(curve[len(self.curve)])
            self.stopped = self.is_poor(self.curve) if self.is_poor else None
        if time.monotonic() >= self.due:
            self.flush()
        return bool(self.stopped)

    def flush(self) -> None:
        self.experiment.log(self.run, series=curve_series(self.curve, self.logged))
        self.logged, self.due = len(self.curve), time.monotonic() + _INTERVAL
