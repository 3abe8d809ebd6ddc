"""What ends one fit, what is worth another try, and what stops a study."""

import errno
import os
import pickle
import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import simulated_raws, spec
from users_models import Net

from p300lit.data.opening import temporary_dataset
from p300lit.data.settings import Epoching
from p300lit.training import datamodule
from p300lit.training.fits import Fit, FitFailed, FitStore
from p300lit.workers.fit_worker import FitWorker


class Troubled(Net):
    """The trouble is kept in `sys`, where it is no part of the model's name."""

    def forward(self, x):
        vars(sys).get("trouble", int)()
        return super().forward(x)


class Odd(OSError):
    """It cannot be unpickled."""

    def __init__(self, first, second):
        super().__init__(first + second)


def raising(error, cause=None):
    def trouble(*_, **__):
        raise error from cause

    return trouble


@pytest.fixture(scope="module")
def cached():
    with temporary_dataset(simulated_raws(flashes=24), {}) as dataset:
        yield dataset.cache, dataset.epochs(Epoching()).key


@pytest.fixture
def store(cached, tmp_path):
    return FitStore(tmp_path, cached[0])


@pytest.fixture
def fit(cached):
    return Fit(
        cached[1], spec(f"{__name__}:Troubled", {"scale": "robust"}, max_epochs=3), np.arange(12), np.arange(12, 24), 0
    )


@pytest.fixture
def arrange(monkeypatch):
    return lambda trouble: monkeypatch.setattr(sys, "trouble", trouble, raising=False)


@pytest.mark.parametrize(
    ("trouble", "is_transient"),
    [
        (lambda: torch.empty(2**60, dtype=torch.uint8), True),
        (lambda: np.empty(2**60, np.uint8), True),
        (lambda: __import__("a_package_that_is_absent"), True),
        (lambda: Path("absent", "weights.pt").read_bytes(), True),
        (raising(RuntimeError("CUDA error: unspecified launch failure")), True),
        (raising(OSError(errno.ENOSPC, "The model's own scratch disk is full")), True),
        (raising(TimeoutError()), True),
        (raising(ValueError("install the backend"), ImportError()), True),
        (lambda: torch.ones(2) @ torch.ones(3), False),
        (raising(RuntimeError("Expected all tensors to be on the same device, but found cuda:0 and cpu")), False),
        (raising(ValueError("the kernel is too long")), False),
    ],
)
def test_a_failure_says_whether_it_may_pass(store, fit, arrange, trouble, is_transient):
    arrange(trouble)
    with pytest.raises(FitFailed) as caught:
        store.compute(fit)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.is_transient, str(copy)) == (is_transient, str(caught.value))


def test_an_error_in_scoring_ends_only_the_fit(store, fit, arrange):
    store.compute(fit)
    arrange(raising(OSError("gone")))
    with pytest.raises(FitFailed, match="OSError: gone"):
        store.scores(fit, np.arange(5))


@pytest.mark.parametrize("place", ["checkpoint", "scratch", "observer"])
def test_the_workspaces_own_errors_are_not_the_models(store, fit, monkeypatch, place):
    full = raising(OSError(errno.ENOSPC, "No space left on device"))
    if place == "checkpoint":
        monkeypatch.setattr("p300lit.training.epoch_rules.LONG_FIT", 0)
        monkeypatch.setattr(os, "fsync", full)
    if place == "scratch":
        monkeypatch.setattr(datamodule, "_MOST_IN_MEMORY", 0)
        monkeypatch.setattr(np, "memmap", full)
    with pytest.raises(OSError, match="No space"):
        store.compute(fit, full if place == "observer" else None)


def test_under_dask_no_error_spins_or_loses_its_meaning(store, fit, arrange):
    distributed = pytest.importorskip("distributed")
    from p300lit.workers.cluster import DaskPool

    class Slow(FitStore):
        compute = raising(TimeoutError("the file server"))

    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        pool = DaskPool(cluster.scheduler_address, store.cache, 1)
        assert "cpu" in pool.devices()
        watchdog = threading.Timer(60, pool.close)
        watchdog.start()
        try:
            worker = FitWorker(*pool.available(), store)
            for trouble in (raising(TimeoutError()), lambda: raising(Odd("a", "b"))()):
                arrange(trouble)
                with pytest.raises(FitFailed) as caught:
                    worker.compute(fit)
                assert caught.value.is_transient
            worker = FitWorker(worker.worker, Slow(store.folder, store.cache))
            with pytest.raises(TimeoutError, match="the file server"):
                worker.compute(fit)
        finally:
            watchdog.cancel()
            pool.close()


def test_sigterm_meets_the_handler_that_it_would_without_lightning(store, fit, arrange):
    during, before = [], signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        arrange(lambda: during.append(signal.getsignal(signal.SIGTERM)))
        store.compute(fit)
        assert set(during) == {signal.SIG_DFL}

        arrange(lambda: signal.raise_signal(signal.SIGTERM))
        signal.signal(signal.SIGTERM, lambda *_: during.append("handled"))
        assert len(store.compute(Fit(fit.data, fit.model, fit.train, fit.val, 1)).curve) == 3
        assert "handled" in during

        for error in (SystemExit(7), RuntimeError("time is up")):
            signal.signal(signal.SIGTERM, raising(error))
            with pytest.raises(type(error)) as caught:
                store.compute(Fit(fit.data, fit.model, fit.train, fit.val, 2))
            assert caught.value is error
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_worker_keeps_its_requests_off_the_standard_input():
    from p300lit.workers import child

    with subprocess.Popen(
        [sys.executable, "-P", child.__file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as process:
        child.send(process.stdin, (partial(os.fstat, 0), False))
        state, found, _ = pickle.loads(child.receive(process.stdout))
    assert (state, process.returncode) == ("done", 0)
    assert os.path.samestat(found, Path(os.devnull).stat())
