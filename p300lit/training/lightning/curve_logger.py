"""The `self.logger` of a module in a study."""

import logging
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from p300lit.training.lightning.both_packages import DummyLogger

log = logging.getLogger(__name__)


class CurveLogger(DummyLogger):
    """Holds the latest value of each metric, until `KeepCurve` takes them to the fit's curve, and nothing else."""

    def __init__(self) -> None:
        super().__init__()
        self.latest: dict[str, float] = {}

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        self.latest |= {name: float(value) for name, value in metrics.items() if name != "epoch"}

    def take(self) -> dict[str, float]:
        taken, self.latest = self.latest, {}
        return taken

    @property
    def experiment(self) -> Any:
        return _Experiment()

    def __getattr__(self, name: str) -> Callable[..., None]:
        if not name.startswith("log_"):
            raise AttributeError(name)
        return _dropping(name)


class _Experiment:
    def __getattr__(self, name: str) -> Callable[..., None]:
        if name.startswith("_"):
            raise AttributeError(name)
        return _dropping(f"experiment.{name}")


@cache  # so that it warns once
def _dropping(method: str) -> Callable[..., None]:
    log.warning(f"logger.{method} stores nothing in a study. Numbers from self.log or logger.log_metrics reach MLflow.")
    return lambda *arguments, **options: None
