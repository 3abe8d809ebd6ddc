"""Undoing what a `Trainer` does to the program around it."""

import logging
import random
import signal
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType

import numpy as np
import torch


@contextmanager
def leaving_no_trace(lightning: ModuleType) -> Iterator[None]:
    """Within the block Lightning prints only errors and a profiler's report. Global settings are put back after it."""
    fabric = "lightning_fabric" if lightning.__name__ == "pytorch_lightning" else "lightning.fabric"
    levels = {lightning.__name__: logging.ERROR, fabric: logging.ERROR, f"{lightning.__name__}.profilers": logging.INFO}
    on_interrupt = signal.getsignal(signal.SIGINT)
    with ExitStack() as stack:
        for name, level in levels.items():
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.callback(setattr, torch.backends.cudnn, "benchmark", torch.backends.cudnn.benchmark)
        stack.callback(_restore_determinism, *_determinism())
        try:
            yield
        except SystemExit as stop:  # Lightning answers Ctrl-C by ignoring any further one, and exiting
            if not isinstance(stop.__context__, KeyboardInterrupt):
                raise
            signal.signal(signal.SIGINT, signal.SIG_DFL if on_interrupt is None else on_interrupt)
            raise KeyboardInterrupt from None


def _determinism() -> tuple[bool, bool]:
    return torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()


def _restore_determinism(enabled: bool, warn_only: bool) -> None:
    if _determinism() != (enabled, warn_only):  # setting it loads torch's compiler, which takes seconds
        torch.use_deterministic_algorithms(enabled, warn_only=warn_only)
