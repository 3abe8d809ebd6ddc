"""Making a model's arithmetic the same on any number of cores."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cache

from threadpoolctl import ThreadpoolController

from p300lit.models.spec import ModelSpec
from p300lit.training.autologging import without_autologging

_ONE_AT_A_TIME = threading.RLock()


@cache
def _thread_pools(with_torch: bool) -> ThreadpoolController:
    """torch brings pools of its own, so they are looked for again once it is loaded."""
    return ThreadpoolController()


@contextmanager
def reproducibly(spec: ModelSpec) -> Iterator[None]:
    """Fix the number of threads, on which rounding depends, and keep the caller's random state and MLflow runs."""
    threads, with_torch = spec.params.get("threads", 1), "torch" in sys.modules
    with (
        _ONE_AT_A_TIME,
        without_autologging(),
        _in_torch(threads) if with_torch else nullcontext(),
        _thread_pools(with_torch).limit(limits=threads),
    ):
        yield


@contextmanager
def _in_torch(threads: int) -> Iterator[None]:
    import torch

    before, was_deterministic = torch.get_num_threads(), torch.backends.cudnn.deterministic
    with torch.random.fork_rng(devices=[]):
        torch.set_num_threads(threads)
        torch.backends.cudnn.deterministic = True
        torch.set_flush_denormal(True)  # gradients that fade along an LSTM would otherwise slow it severalfold
        try:
            yield
        finally:
            torch.set_flush_denormal(False)
            torch.set_num_threads(before)
            torch.backends.cudnn.deterministic = was_deterministic
