"""What lets a study start quickly changes nothing else."""

import inspect
import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import NETWORKS, SWEEP, TRANSFER, mlflow_client, mlflow_runs, run, scores, simulated_raws
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

import p300lit
from p300lit.data.description.summary import describe
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.readers import simulate
from p300lit.data.settings import Data, Preprocess
from p300lit.data.uniform import remembering
from p300lit.models import MODELS, model_class
from p300lit.models.outline import Absent, outline
from p300lit.tracking import databases
from p300lit.tracking.experiments import tracking_uri
from p300lit.tracking.trials import open_storage
from p300lit.tracking.workspace import Workspace
from p300lit.training import launch
from p300lit.training.hooks import Stopped
from p300lit.training.process import Process


@pytest.mark.parametrize("kind", NETWORKS)
def test_an_outline_declares_what_its_network_does(kind):
    module, _, name = MODELS[kind][0].partition(":")
    outlined, real = getattr(outline(f"p300lit.models.{module}"), name), model_class(kind)
    assert issubclass(outlined, Absent) and not issubclass(real, Absent)
    assert outlined.defaults == real.defaults
    assert inspect.signature(outlined) == inspect.signature(real)


WITHOUT_TORCH = """
import json, sys
import p300lit
from p300lit.models import devices

devices._has_driver = lambda: False
study, workspace = json.loads(sys.argv[1]), sys.argv[2]
try:
    p300lit.run(study, {"models.net.params.dropuot": 0.5}, workspace=workspace, workers=1)
except p300lit.UserError as error:
    print(error)
print(json.dumps(p300lit.run(study, workspace=workspace, workers=2, report=False)))
assert "torch" not in sys.modules
"""


def test_a_command_with_workers_never_loads_torch_and_gets_the_same_results(workspace, new_workspace):
    study = TRANSFER | {"models": {"lda": "prior-lda", "net": SWEEP["models"]["net"] | {"transfer": True}}}
    study |= {"data": study["data"] | {"subjects": 2}, "sweep": {"trials": 1}}
    program = "import forking; forking.fork_workers()\n" + WITHOUT_TORCH
    command = [sys.executable, "-c", program, json.dumps(study), workspace]
    refusal, rows = subprocess.check_output(command, cwd=Path(__file__).parents[1]).splitlines()
    assert b"Did you mean 'dropout'" in refusal
    other = new_workspace()
    assert scores(json.loads(rows)) == scores(run(study, other))
    raw = simulated_raws()["s1"][0]
    for stage in ("pretraining", "trial"):
        decoders = []
        for place in (workspace, other):
            own = min(mlflow_runs(place, "t", stage=stage), key=lambda own: own.info.run_name)
            (file,) = place.glob(f"artifacts/*/models/{own.outputs.model_outputs[0].model_id}/**/decoder.p300")
            decoders.append(p300lit.Decoder.load(file).predict(raw)["score"])
        np.testing.assert_array_equal(*decoders)


def tables(path):
    with closing(sqlite3.connect(path)) as database:
        statements = database.execute("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL").fetchall()
    return sorted(sorted(line.strip(", \t") for line in sql.splitlines()) for (sql,) in statements)


def test_a_copied_store_is_the_one_that_mlflow_makes(tmp_path):
    SqlAlchemyStore(f"sqlite:///{tmp_path}/own.db", tmp_path.as_uri())
    for name in ("first", "second"):
        tracking_uri(place := Workspace(tmp_path / name), None)
        assert tables(place.root / "mlflow.db") == tables(tmp_path / "own.db")
        (default,) = mlflow_client(place.root).search_experiments()
        assert default.artifact_location == f"{place.artifacts.as_uri()}/0"


@pytest.mark.parametrize("damage", [lambda whole: b"", lambda whole: whole[:9000], lambda whole: b"text" * 999])
def test_a_damaged_template_is_made_again(damage, tmp_path, monkeypatch):
    monkeypatch.setattr(databases, "TEMPLATES", tmp_path / "templates")
    open_storage(Workspace(tmp_path / "first"), None)
    (template,) = databases.TEMPLATES.iterdir()
    template.write_bytes(damage(template.read_bytes()))
    assert open_storage(Workspace(tmp_path / "second"), None).get_all_studies() == []
    assert tables(template) == tables(tmp_path / "first" / "optuna.db") != []


def test_an_installation_that_cannot_be_written_needs_no_template(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(databases, "TEMPLATES", tmp_path / "file" / "templates")
    assert open_storage(Workspace(tmp_path / "workspace"), None).get_all_studies() == []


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


def test_a_fit_that_fails_between_two_reports_is_judged_on_all_its_epochs(monkeypatch):
    monkeypatch.setattr(launch, "subprocess", subprocess)  # this worker starts as a user's does, and is not forked
    process = Process(0)
    try:
        with pytest.raises(Stopped):
            process.call(Hasty(), "fit", (), lambda curve: len(curve) >= 3)
        with pytest.raises(ArithmeticError):
            process.call(Hasty(), "fit", (), lambda curve: len(curve) >= 6)
    finally:
        process.close()
