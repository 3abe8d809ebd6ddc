"""Undoing what a `Trainer` does to the program around it."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

import torch

from p300lit.models.custom.lightning import PACKAGES


@contextmanager
def leaving_no_trace() -> Iterator[None]:
    """Within the block Lightning prints only errors and a profiler's report. Global settings are put back after it."""
    levels = dict.fromkeys([*PACKAGES, "lightning_fabric", "lightning.fabric"], logging.ERROR)  # they share one logger
    levels |= {f"{package}.profilers": logging.INFO for package in PACKAGES}
    on_interrupt = signal.getsignal(signal.SIGINT)
    with ExitStack() as stack:
        for name, level in levels.items():
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        stack.callback(_restore_determinism, *_determinism())
        try:
            yield
        except SystemExit as stop:  # Lightning answers Ctrl-C by ignoring any further one, and exiting
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, signal.SIG_DFL if on_interrupt is None else on_interrupt)
            raise KeyboardInterrupt from None


def single_process(lightning: ModuleType) -> Any:
    """The plugin with which a `Trainer` leaves a SLURM job its signals and ranks."""
    return import_module(f"{lightning.__name__}.plugins.environments").LightningEnvironment()


def _determinism() -> tuple[bool, bool]:
    return torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()


def _restore_determinism(enabled: bool, warn_only: bool) -> None:
    if _determinism() != (enabled, warn_only):  # setting it loads torch's compiler, which takes seconds
        torch.use_deterministic_algorithms(enabled, warn_only=warn_only)
