"""Where networks train. It is settled with a model's other parameters, since rounding and randomness depend on it."""

import ctypes
import logging
import os
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Literal, get_args

from p300lit.errors import RetryableError, UserError, listing, suggest

log = logging.getLogger(__name__)
Device = Literal["auto", "cpu", "cuda", "mps"]
GPUS = ("cuda", "mps")
_CHOICE: ContextVar[tuple[str | None, Collection[str] | None]] = ContextVar("device", default=(None, None))


@cache
def _has_driver() -> bool:
    """NVIDIA's or AMD's. Of other systems than Linux, only torch can tell."""
    if sys.platform != "linux" or Path("/dev/kfd").exists() or Path("/dev/dxg").exists():
        return True
    with suppress(OSError):
        return bool(ctypes.CDLL("libcuda.so.1"))
    return False


def _torch_knows_better() -> bool:
    return "torch" in sys.modules or _has_driver()


def gpu_count() -> int:
    """Of CUDA devices."""
    if not _torch_knows_better():
        return 0
    import torch

    return torch.cuda.device_count()


def local_devices() -> list[str]:
    if not _torch_knows_better():
        return ["cpu"]
    import torch

    return ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


@contextmanager
def training_on(device: str | None, cluster: Collection[str] | None = None) -> Iterator[None]:
    """Within the block `auto` means `device`, and the devices of a `cluster` count in place of this machine's."""
    token = _CHOICE.set((device, cluster))
    try:
        settle_device("auto")  # a wrong choice is refused now, and not as the fault of some model
        yield
    finally:
        _CHOICE.reset(token)


def settle_device(device: str) -> str:
    """The device that this choice comes to. MPS is used only when asked for."""
    chosen, cluster = _CHOICE.get()
    if device == "auto":
        device = chosen or os.environ.get("P300LIT_DEVICE") or "auto"
    if device not in get_args(Device):
        raise UserError(
            f"{'' if chosen else 'P300LIT_DEVICE: '}'{device}' is no device. {suggest(device, get_args(Device))}"
        )
    if device == "cpu":
        return device
    present = local_devices() if cluster is None else cluster
    if device == "auto":
        return "cuda" if "cuda" in present else "cpu"
    if device not in present:
        where = "this machine" if cluster is None else "every Dask worker"
        raise UserError(
            f"The device '{device}' is not available on {where}. Choose {listing(present)} or auto, or check the "
            "driver and that torch was built for it."
        )
    return device


def require_device(device: str) -> None:
    """For a worker, which may have joined after the device was settled."""
    if device != "cpu" and device not in local_devices():
        raise RetryableError(
            f"A worker lacks the device '{device}', on which this study trains. Give every worker one, or run with "
            "--device cpu. Finished fits are kept."
        )


def lacks_bfloat16() -> bool:
    """Whether this processor is known to have no instructions for it. Only Linux says."""
    with suppress(OSError):
        return "bf16" not in Path("/proc/cpuinfo").read_text()
    return False


def warn_of_slow_precision(precisions: Iterable[object]) -> None:
    """`precisions` are those that networks train in on this machine's CPU, by our names or by Lightning's."""
    if any(str(precision).startswith("bf") for precision in precisions) and lacks_bfloat16():
        log.warning("This processor has no bfloat16 instructions, so that precision is about ten times slower here.")
