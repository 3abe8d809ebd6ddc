"""The workers of this machine."""

import os

import psutil

from p300lit import limits
from p300lit.errors import UserError
from p300lit.models.devices import gpu_count, settle_device
from p300lit.workers.worker import ProcessWorker, Worker

_BYTES_EACH = 2 * 2**30


class Pool:
    """A fixed number of workers. A single one works in this process."""

    def __init__(self, count: int) -> None:
        if not 1 <= count <= limits.WORKERS:
            raise UserError(f"--workers must be at least 1, and at most {limits.WORKERS:,}.")
        self.inline = count == 1
        self.workers = [Worker()]
        if not self.inline:
            n_gpus, visible = gpu_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
            self.workers = [ProcessWorker(gpu_for(number, n_gpus, visible)) for number in range(count)]

    def start(self) -> None:
        """So that they load their libraries while this process reads the data. Any others start when needed."""
        for worker in self.workers[: cpu_workers()]:
            worker.start()

    def available(self) -> list[Worker]:
        return list(self.workers)

    def close(self) -> None:
        for worker in self.workers:
            worker.close()


def gpu_for(number: int, count: int, visible: str | None) -> str | None:
    """Workers take the GPUs in turn."""
    if not count:
        return None
    names = visible.split(",") if visible else [str(i) for i in range(count)]
    return names[number % count]


def cpu_workers() -> int:
    """One for each core, as far as memory allows."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return max(1, min(cores, psutil.virtual_memory().available // _BYTES_EACH))


def default_workers() -> int:
    """With GPUs, at most two for each."""
    if settle_device("auto") != "cuda":
        return cpu_workers()
    return min(cpu_workers(), 2 * max(gpu_count(), 1))
