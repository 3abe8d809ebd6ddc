"""What lets a study start quickly changes nothing else."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import LINEAR_SWEEP, run

import p300lit
from p300lit.data.description.summary import describe
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.readers.datasets import simulate
from p300lit.data.settings import Data, Preprocess
from p300lit.data.uniform import recording_cache as remembering
from p300lit.training.hooks import Stopped
from p300lit.workers.worker import ProcessWorker


def test_nothing_is_written_into_the_installation(tmp_path):
    """Python's and Numba's own caches apart."""
    package = Path(p300lit.__file__).parent
    run(LINEAR_SWEEP, tmp_path)
    assert {path.suffix for path in package.rglob("__pycache__/*")} <= {".pyc", ".nbi", ".nbc"}


def test_recordings_that_fit_in_memory_are_read_once_to_the_same_end(tmp_path, monkeypatch):
    data, found, loads = Data(source="simulated", subjects=3, runs=[2], flashes=60), [], []
    items = [replace(i, load=lambda i=i: loads.append(i.name) or i.load()) for i in simulate.items(data)]
    for room, expected in ((2**30, [1, 1, 1]), (1_500_000, [1, 3, 3]), (0, [3, 3, 3])):
        monkeypatch.setattr(remembering, "MOST_BYTES", room)
        dataset = Dataset(items, data, tmp_path / str(room))
        found.append((describe(dataset, Preprocess()), dataset.epochs(Preprocess().epoching).epochs.X.tobytes()))
        assert [loads.count(item.name) for item in items] == expected
        loads.clear()
    assert found[0] == found[1] == found[2]


class Hasty:
    def fit(self, on_epoch):
        for length in range(1, 6):
            if on_epoch([{"val_auc": 0.5}] * length):
                raise Stopped
        raise ArithmeticError


def test_a_fit_that_fails_between_two_reports_is_judged_on_all_its_epochs():
    with closing(ProcessWorker()) as worker:
        with pytest.raises(Stopped):
            worker.call(Hasty().fit, lambda curve: len(curve) >= 3)
        with pytest.raises(ArithmeticError):
            worker.call(Hasty().fit, lambda curve: len(curve) >= 6)
