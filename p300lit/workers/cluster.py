"""Computing fits on Dask workers that share the workspace."""

import logging
import time
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from p300lit import __version__
from p300lit.errors import RetryableError, UserError, redact, require
from p300lit.files import read_json, write_json
from p300lit.models.devices import local_devices
from p300lit.training.failures import FitFailed
from p300lit.training.hooks import Curve
from p300lit.workers.pool import Pool
from p300lit.workers.worker import OnEpoch, Worker, WorkerDied

log = logging.getLogger(__name__)


def _probe(token: str) -> str:
    """Runs on a worker: its version, if it can read the token and write beside it."""
    try:
        Path(token).read_bytes()
        Path(token).touch()
    except OSError:
        return ""
    return __version__


def _work(task: Callable[..., Any], channel: Path | None) -> Any:
    """Runs on a worker. The curve and the order to stop travel through the workspace."""

    def on_epoch(curve: Curve) -> bool:
        assert channel is not None
        write_json(channel, curve)
        return channel.with_suffix(".stop").exists()

    try:
        return task(on_epoch) if channel else task()
    except FitFailed as error:
        failure = FitFailed(str(error), error.is_transient)
    raise failure  # without its cause, which Dask would send along, and which may not survive pickling


def _connect(address: str) -> Any:
    """A client of the scheduler, once that has a worker."""
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(f"No Dask scheduler answers at {redact(address)} ({redact(error)}).") from None
    try:
        if not client.nthreads():
            log.warning("The Dask scheduler has no workers yet. Waiting for one.")
            client.wait_for_workers(1)
    except BaseException:
        client.close()
        raise
    return client


class DaskWorker(Worker):
    """Keeps one task on the cluster. Dask itself moves a task whose worker dies, up to three times."""

    def __init__(self, client: Any, cache: Path) -> None:
        self.client, self.cache = client, cache

    def call(self, task: Callable[..., Any], on_epoch: OnEpoch = None) -> Any:
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError

        channel = self.cache / f"{uuid.uuid4().hex}.curve"
        future = self.client.submit(partial(_work, task, channel if on_epoch else None), key=channel.name)
        try:
            while not future.done():
                with suppress(TimeoutError):
                    future.exception(timeout=0.25)  # unlike `result`, it does not raise the task's own TimeoutError
                if on_epoch and not future.done() and (curve := read_json(channel)) and on_epoch(curve):
                    channel.with_suffix(".stop").touch()
            return future.result()
        except KilledWorker:
            raise WorkerDied("its Dask worker died again and again; it may have run out of memory") from None
        except FutureCancelledError:
            raise RetryableError(
                "The Dask scheduler went away. Run the same command again; finished fits are kept."
            ) from None
        finally:
            for path in (channel, channel.with_suffix(".stop")):
                with suppress(OSError):  # it is absent, or on Windows still open
                    path.unlink()


class DaskPool(Pool):
    """Grows with the cluster, up to `most` tasks at a time. Each worker is checked as it joins."""

    def __init__(self, address: str, cache: Path, most: int | None) -> None:
        self.client = _connect(address)
        self.cache, self.most, self.inline, self.workers = cache, most, False, []
        self.checked: set[str] = set()
        self.next_look = 0.0

    def devices(self) -> list[str]:
        """Those that all present workers have. A worker that cannot say is dealt with by the check."""
        answers = self.client.run(local_devices, on_error="return").values()
        known = [set(answer) for answer in answers if isinstance(answer, list)]
        return sorted(set.intersection(*known)) if known else ["cpu"]

    def available(self) -> list[Worker]:
        if time.monotonic() >= self.next_look:
            self.next_look = time.monotonic() + 2
            present = set(self.client.nthreads())
            joined = present - self.checked
            if joined:
                self._check(sorted(joined))
            wanted = min(len(present), self.most or len(present))
            self.workers += [DaskWorker(self.client, self.cache) for _ in range(wanted - len(self.workers))]
        return list(self.workers)

    def _check(self, addresses: list[str]) -> None:
        token = self.cache / f"{uuid.uuid4().hex}.token"
        write_json(token, "")
        try:
            answers = self.client.run(_probe, str(token), workers=addresses, on_error="return")
        finally:
            token.unlink()
        for address, answer in answers.items():
            if isinstance(answer, OSError):  # it left again
                continue
            if answer == "":
                raise UserError(
                    f"The Dask worker {address} cannot read and write {self.cache.parent}. All workers must "
                    "share the workspace, at the same path."
                )
            if answer != __version__:
                raise UserError(f"The Dask worker {address} needs p300lit {__version__}; it answered: {answer}")
            self.checked.add(address)

    def close(self) -> None:
        super().close()
        self.client.close()
