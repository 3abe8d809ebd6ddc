"""A child process that calls methods for its parent."""

import os
import pickle
import subprocess
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from p300lit.models.devices import gpu_count, settle_device
from p300lit.training import child
from p300lit.training.hooks import Curve, Stopped
from p300lit.training.launch import Adoption, cpu_workers, import_path, launch, take_spare

OnEpoch = Callable[[Curve], bool] | None


class WorkerDied(Exception):
    pass


class Process:
    """Starts when it first has something to compute, and again if it has died."""

    def __init__(self, number: int) -> None:
        self.number, self.closed = number, False
        self.process: subprocess.Popen[bytes] | None = None

    def _start(self) -> None:
        if gpu := gpu_for(self.number, gpu_count(), os.environ.get("CUDA_VISIBLE_DEVICES")):
            self.process = launch({"CUDA_VISIBLE_DEVICES": gpu})
        elif spare := take_spare():
            self.process = spare
            self._exchange((Adoption(), "follow", (import_path().split(os.pathsep),), False))
        else:
            self.process = launch({})

    def call(self, owner: object, method: str, arguments: tuple, on_epoch: OnEpoch = None) -> Any:
        """What the owner's method returns or raises in the child."""
        if self.process is None or self.process.poll() is not None:
            self._start()
        if self.closed:
            self.kill()
        reply = self._exchange((owner, method, arguments, on_epoch is not None))
        try:
            while reply[0] == "epoch" and on_epoch:
                reply = self._exchange(on_epoch(reply[1]))
        except BaseException:
            self.kill()
            raise
        if reply[0] == "error":
            if "CUDA error" in str(reply[1]):
                self.kill()  # every later use of the GPU in that process would fail too
            if on_epoch and reply[2] and on_epoch(reply[2]):  # reported at once, the fit would not have come so far
                raise Stopped
            raise reply[1]
        return reply[1]

    def _exchange(self, message: Any) -> Any:
        process = self.process
        assert process is not None and process.stdin is not None and process.stdout is not None
        with suppress(OSError):
            child.send(process.stdin, message)
            if (reply := child.receive(process.stdout)) is not None:
                return pickle.loads(reply)
        self.kill()
        raise WorkerDied(f"its worker died (exit code {process.returncode}); it may have run out of memory")

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def close(self) -> None:
        """Stop at once and for good. Safe to call from another thread."""
        self.closed = True
        self.kill()


def gpu_for(number: int, count: int, visible: str | None) -> str | None:
    """Workers take the GPUs in turn."""
    names = visible.split(",") if visible else [str(i) for i in range(count)]
    return names[number % count] if count else None


def default_workers() -> int:
    """One for each core, as far as memory allows; with GPUs, at most two for each."""
    gpus = gpu_count() if settle_device("auto") == "cuda" else 0
    return min(cpu_workers(), 2 * gpus) if gpus else cpu_workers()
