"""A fit's learning curve in its MLflow run."""

import re
import time
from collections.abc import Callable

from p300lit.scoring.metrics import METRICS
from p300lit.tracking.runs import Experiment, RunRef, Series
from p300lit.training.hooks import Curve

_INTERVAL = 2.0  # seconds between writes of a growing curve
_RESULT_NAMES = {"train_loss", "val_loss", "score", "overlap", "fit_seconds"}
_RESULT_NAMES |= {f"val_{metric}" for metric in METRICS}


def curve_series(curve: Curve, start: int = 0) -> Series:
    series: dict[str, list[tuple[int, float]]] = {}
    for epoch in range(start, len(curve)):
        for name, value in curve[epoch].items():
            series.setdefault(_metric_name(name), []).append((epoch + 1, value))
    return series


def _metric_name(logged: str) -> str:
    """What a module logs keeps its name, unless a run's results may have the same."""
    name = re.sub(r"[^\w./ -]|\.\.|//|^[./]|[./]$", "_", logged)[:200]
    is_taken = name in _RESULT_NAMES or name.startswith(("test_", "repeat_", "cost_", "source_", "n_"))
    return f"epoch_{name}" if is_taken else name


class CurveCallback:
    """An observer of a fit that logs its curve as it grows, and judges each epoch once and in order.

    The verdict is the same whether the epochs arrive one by one, late, or all at once from a stored fit.
    """

    def __init__(
        self,
        experiment: Experiment,
        run: RunRef,
        is_poor: Callable[[Curve], str | None] | None = None,
        *,
        is_logged: bool = True,
    ) -> None:
        self.experiment, self.run, self.is_poor = experiment, run, is_poor
        self.is_logged = is_logged  # otherwise it is only judged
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
        if self.is_logged:
            self.experiment.log(self.run, series=curve_series(self.curve, self.logged))
        self.logged, self.due = len(self.curve), time.monotonic() + _INTERVAL
