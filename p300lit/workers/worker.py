"""A worker does one task at a time: in this process, or in a child process that shares the mapped epochs."""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

from p300lit.training.hooks import Curve, Stopped
from p300lit.workers import child

T = TypeVar("T")
OnEpoch = Callable[[Curve], bool] | None
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_PRELOADED = ("p300lit.training.train", "p300lit.training.fits")


class WorkerDied(Exception):
    pass


class Worker:
    """Works in this process."""

    closed = False

    def start(self) -> None:
        """Get ready ahead of the first task."""

    def call(self, task: Callable[..., T], on_epoch: OnEpoch = None) -> T:
        """What the task returns or raises. It must pickle, and it gets `on_epoch` if there is one."""
        return task(on_epoch) if on_epoch else task()

    def close(self) -> None:
        """Stop at once and for good. Safe to call from another thread."""
        self.closed = True


class ProcessWorker(Worker):
    """Its process is started again if it has died. `gpu` is the only one that it sees."""

    def __init__(self, gpu: str | None = None) -> None:
        self.gpu = gpu
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        if self.process is not None and self.process.poll() is None:
            return
        environment = os.environ | _ONE_THREAD
        environment["PYTHONPATH"] = os.pathsep.join(folder or os.curdir for folder in sys.path)
        if self.gpu:
            environment["CUDA_VISIBLE_DEVICES"] = self.gpu
        # In a session (on Windows, a group) of its own, so that Ctrl-C reaches only the parent, which then ends it.
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", child.__name__, *_PRELOADED],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def call(self, task: Callable[..., T], on_epoch: OnEpoch = None) -> T:
        self.start()
        if self.closed:
            self._kill()
        reply = self._exchange((task, on_epoch is not None))
        try:
            while reply[0] == "epoch" and on_epoch:
                reply = self._exchange(on_epoch(reply[1]))
        except BaseException:
            self._kill()
            raise
        state, result, unsent_curve = reply
        if state == "done":
            return result
        if "CUDA error" in str(result):
            self._kill()  # every later use of the GPU in that process would fail too
        if on_epoch and unsent_curve and on_epoch(unsent_curve):  # reported at once, the fit would not have come so far
            raise Stopped
        raise result

    def _exchange(self, message: Any) -> Any:
        process = self.process
        assert process is not None and process.stdin is not None and process.stdout is not None
        with suppress(OSError):
            child.send(process.stdin, message)
            reply = child.receive(process.stdout)
            if reply is not None:
                return pickle.loads(reply)
        self._kill()
        raise WorkerDied(f"its worker died (exit code {process.returncode}); it may have run out of memory")

    def _kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def close(self) -> None:
        super().close()
        self._kill()
