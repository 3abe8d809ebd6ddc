"""A run's artifacts, which two commands may write at once."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from mlflow import MlflowClient

from p300lit.tracking.runs import Experiment
from p300lit.tracking.shared_code import ARCHIVE
from p300lit.tracking.workspace import Workspace


def test_two_who_finish_one_run_take_turns_and_leave_the_shared_code_whole(workspace, tmp_path, monkeypatch):
    place, folder, spans = Workspace(workspace), tmp_path / "files", []
    place.prepare()
    (folder / "model").mkdir(parents=True)
    (folder / "model" / ARCHIVE).write_bytes(b"code")
    experiments = [Experiment(place, None, "s") for _ in range(2)]
    runs = [experiment.ensure("key", "run", {}) for experiment in experiments]
    experiments[0].attach(experiments[0].ensure("other", "other", {}), folder)
    log_artifacts = MlflowClient.log_artifacts

    def slowly(*arguments):
        began = time.monotonic()
        time.sleep(0.3)
        log_artifacts(*arguments)
        spans.append((began, time.monotonic()))

    monkeypatch.setattr(MlflowClient, "log_artifacts", slowly)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(Experiment.attach, experiments, runs, [folder] * 2))
    assert [first[1] <= second[0] for first, second in pairwise(sorted(spans))] == [True]
    one, other = place.artifacts.rglob(ARCHIVE)
    assert one.samefile(other) and one.read_bytes() == b"code"
