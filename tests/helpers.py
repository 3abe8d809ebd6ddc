"""Seeded data, small studies, and checks that several test files share."""

import copy
import json
import os
import socket
import subprocess
import sys
import time
from functools import cache

import forking
import mne
import numpy as np
import optuna
import pytest
import yaml
from mlflow import MlflowClient

import p300lit
from p300lit.data.readers.datasets import simulate
from p300lit.data.settings import Data, Steps
from p300lit.models import MODELS
from p300lit.models.kinds import is_network
from p300lit.models.spec import ModelSpec

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"  # for the servers that tests start
NETWORK = {"kind": "eegnet", "params": {"max_epochs": 4, "filters": 2}}
SWEEP = {
    "name": "s",
    "data": {"subjects": 2, "flashes": 96, "amplitude": 12},
    "protocol": {"repeats": 2},
    "models": {"lda": "shrinkage-lda", "net": NETWORK | {"search": {"dropout": {"low": 0.0, "high": 0.6}}}},
    "sweep": {"trials": 4},
}
LINEAR_SWEEP = {
    "name": "s",
    "data": {"subjects": 1, "flashes": 96, "amplitude": 6},
    "protocol": {"repeats": 1},
    "models": {"fixed": "blda", "lda": {"kind": "shrinkage-lda", "search": {"shrinkage": {"low": 0.01, "high": 1.0}}}},
    "sweep": {"trials": 3},
}
TRANSFER = {
    "name": "t",
    "data": {"subjects": 3, "flashes": 96, "amplitude": 12},
    "protocol": {"kind": "holdout", "calibration": [0, "all"]},
    "models": {"net": NETWORK | {"transfer": {"freeze": ["temporal"]}}},
}
NETWORKS = [kind for kind in MODELS if is_network(kind)]
FRAMES = {"filters": 4, "grid": 4}
SMALL = {"cnn-r": {"dense": 32, "filters": 8, "spatial_filters": 8}, "erpenet": {"lstm_units": 16}}
SMALL |= {"2d3-1d": FRAMES, "2d3-l": FRAMES, "3d-2d3-l": FRAMES | {"filters_3d": 4}}
SMALL |= {"ensemble": {"members": ["blda", "swlda"], "weights": "fitted"}}
_STATUS = {"COMPLETE": {"complete"}, "PRUNED": {"pruned"}, "FAIL": {"failed", "killed"}}
_MLFLOW = {"complete": "FINISHED", "pruned": "FINISHED", "failed": "FAILED", "killed": "KILLED"}


def changed(study, **sections):
    return copy.deepcopy(study | sections)


def run(study, workspace, overrides=None, **options):
    return p300lit.run(study, overrides, workspace=workspace, **{"workers": 1, "report": False, **options})


def scores(rows):
    return [{key: value for key, value in row.items() if "seconds" not in key} for row in rows]


@cache
def simulated(window=(0, 0.8), **options):
    return p300lit.read(simulated_raws(**options), {"window": window})


def simulated_raws(subjects=1, **options):
    """{subject: [Raw, ...]}, with the events as annotations."""
    settings = Data(**{"flashes": 120, "amplitude": 12, **options})
    return {f"s{n}": list(map(to_raw, simulate.simulate(settings, n))) for n in range(1, subjects + 1)}


def to_raw(recording):
    info = mne.create_info(recording.channels, recording.sfreq, "eeg")
    raw = mne.io.RawArray(recording.signal * 1e-6, info, verbose="error")
    names = recording.events["name"]
    if recording.speller:
        names = names + "/" + recording.events["stimulus"].astype(str)
    return raw.set_annotations(mne.Annotations(recording.events["sample"] / recording.sfreq, 0, list(names)))


def spec(kind, steps=None, /, **params):
    return ModelSpec.resolve(kind, params, Steps(**(steps or {})))


def halves(epochs):
    return np.split(np.arange(len(epochs)), [len(epochs) // 2])


def optuna_trials(workspace, name, storage=None):
    return optuna.load_study(study_name=name, storage=storage or f"sqlite:///{workspace}/optuna.db").trials


def finished_trials(workspace, name, storage=None):
    trials = optuna_trials(workspace, name, storage)
    return [(t.state.name, t.params, t.value) for t in trials if t.system_attrs["p300lit"]["state"] != "killed"]


def mlflow_client(workspace, uri=None):
    return MlflowClient(uri or f"sqlite:///{workspace}/mlflow.db")


def mlflow_runs(workspace, study, uri=None, **tags):
    client = mlflow_client(workspace, uri)
    runs = client.search_runs([client.get_experiment_by_name(study).experiment_id], max_results=5000)
    return [run for run in runs if tags.items() <= run.data.tags.items()]


def assert_stores_agree(workspace, study, storage=None, uri=None):
    """Each trial has exactly one run, in a matching state, and nothing is RUNNING."""
    runs = mlflow_runs(workspace, study, uri)
    assert not [run.info.run_name for run in runs if run.info.status == "RUNNING"]
    names = optuna.get_all_study_names(storage or f"sqlite:///{workspace}/optuna.db")
    trials = {
        (name, str(trial.number)): trial
        for name in names
        if name.startswith(f"{study}/")
        for trial in optuna_trials(workspace, name, storage)
    }
    children = [run for run in runs if run.data.tags["stage"] == "trial"]
    assert sorted((run.data.tags["optuna_study"], run.data.tags["trial"]) for run in children) == sorted(trials)
    for child in children:
        tags = child.data.tags
        trial = trials[tags["optuna_study"], tags["trial"]]
        assert tags["state"] in _STATUS[trial.state.name]
        assert child.info.status == _MLFLOW[tags["state"]]
        assert child.data.metrics.get("score") == (trial.value if tags["state"] == "complete" else None)
        assert set(trial.params) <= set(child.data.params)
        assert tags["mlflow.parentRunId"] in {run.info.run_id for run in runs}


def start(study, workspace, *words, **options):
    """`p300lit run` as a process of its own. It and its workers are forked."""
    path = workspace.parent / f"{workspace.name}.yaml"
    path.write_text(yaml.safe_dump(study, sort_keys=False))
    command = [sys.executable, "-m", "p300lit", "run", path, "--workspace", workspace, "--no-report", *words]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return forking.popen(command, **pipes, **options)


def finish(process, code=0):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == code, output
    assert "Traceback" not in output
    return output


def wait_for(condition, process=None, seconds=200, every=0.03):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert process is None or process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(every)
    return found


def trial_count(workspace, state):
    return sum(row["trials"].get(state, 0) for row in p300lit.status(workspace=workspace))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def need(found, what):
    """A program that a user may lack, and CI may not."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return found


def as_of_an_earlier_release(workspace, study="s", without=()):
    """Take the mark of today's format, and these facts, from a stored study. It is upgraded when it is next opened."""
    path = workspace / "studies" / study / "study.json"
    facts = {key: value for key, value in json.loads(path.read_text()).items() if key not in ("format", *without)}
    path.write_text(json.dumps(facts))
