"""Fixtures. Libraries are imported inside them: after the settings below, and never by xdist's controller."""

import copy
import gc
import os
from contextlib import ExitStack
from pathlib import Path

import forking
import pytest
import shortcuts

# These start first, so that no process is left with a long file when the others have finished.
SLOWEST = (
    "engine/test_faults.py",
    "workers/test_cluster.py",
    "data/test_real_recordings.py",
    "test_docs.py",
    "test_end_to_end.py",
    "test_combinations.py",
    "test_leaks.py",
    "test_limits.py",
    "sweep/",
    "accelerator/",
    "models/",
    "training/",
    "report/",
    "tracking/",
    "decoder/",
    "engine/",
    "study/",
)

gc.set_threshold(100_000)  # as in the commands
os.environ |= forking.ONE_THREAD | {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_DISABLE_AGENT_HINT": "true"}
for name in ("OPTUNA_STORAGE", "MLFLOW_TRACKING_URI"):  # no test may write to a developer's own stores
    os.environ.pop(name, None)
if os.environ.get("P300LIT_DATA"):  # tests change their folder
    os.environ["P300LIT_DATA"] = str(Path(os.environ["P300LIT_DATA"]).resolve())


def pytest_configure(config):
    config.add_cleanup((stack := ExitStack()).close)
    stack.enter_context(forking.server())


def pytest_collection_modifyitems(items):
    def place(item):
        return next((n for n, start in enumerate(SLOWEST) if item.nodeid.startswith(f"tests/{start}")), len(SLOWEST))

    items.sort(key=place)


@pytest.fixture(scope="session", autouse=True)
def _quick_processes():
    forking.fork_workers()
    shortcuts.take()
    gc.freeze()  # or else each full collection walks through all of the libraries


@pytest.fixture(autouse=True)
def _seeded():
    """So that what a test draws from the global generators does not depend on the tests before it."""
    import numpy as np
    import torch

    np.random.seed(0)
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _shared_studies_stay_unchanged():
    """A change to one of the helpers' studies would reach whichever tests the same process runs next."""
    from helpers import LINEAR_SWEEP, NETWORK, SWEEP, TRANSFER

    shared = [LINEAR_SWEEP, NETWORK, SWEEP, TRANSFER]
    before = copy.deepcopy(shared)
    yield
    assert shared == before, "the test changed a shared study; change a copy from helpers.changed instead"


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    folder = os.environ.get("P300LIT_DATA")
    if not folder:
        pytest.skip("P300LIT_DATA does not name the folder of real recordings")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("p300lit.data.uniform.recording_cache.read_uniform", _remembering(Path(folder)))
        yield Path(folder)


def _remembering(folder):
    """`read_uniform`, which hands out copies if it has lately read this file of the folder with the same settings."""
    from p300lit.data.uniform.recording import read_uniform

    recent = {}

    def read_once(item, settings):
        altered = item.load.__module__.startswith("test_")  # a test plants a fault as the file is read
        if altered or item.member or not Path(item.origin).resolve().is_relative_to(folder):
            return read_uniform(item, settings)
        key = repr((item.origin, item.name, item.content, item.ids, item.stated_ids, settings))
        recent[key] = recent.pop(key, None) or list(read_uniform(item, settings))
        if len(recent) > 50:
            del recent[next(iter(recent))]
        return iter(copy.deepcopy(recent[key], {id(run.item): item for run in recent[key]}))

    return read_once


@pytest.fixture(scope="session")
def new_workspace(tmp_path_factory):
    """Makes workspaces that share this process's cache, so that the same recordings are cut into epochs once.

    One that is copied or cleaned, or whose recordings are misread on purpose, must not.
    """
    cache = tmp_path_factory.mktemp("cache")

    def make(share=True):
        folder = tmp_path_factory.mktemp("workspace")
        if share:
            (folder / "cache").symlink_to(cache, target_is_directory=True)
        return folder

    return make


@pytest.fixture
def workspace(new_workspace):
    return new_workspace()


@pytest.fixture(params=[True, False], ids=["accelerator", "lightning"])
def fast(request, monkeypatch):
    """Runs the test on both paths by which our networks train."""
    monkeypatch.setenv("P300LIT_FAST", str(int(request.param)))
    return request.param


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs a command in this process, from an empty folder, and checks its exit code."""
    from typer.testing import CliRunner

    from p300lit.cli import app

    monkeypatch.chdir(tmp_path)

    def invoke(*words, code=0):
        result = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
        assert result.exit_code == code, result.output
        return result

    return invoke
