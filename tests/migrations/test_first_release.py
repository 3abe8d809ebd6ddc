"""What format 1 stored must open in every release. The files in `formats` are simulated, and are never rewritten."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_stores_agree, finished_trials, mlflow_client, mlflow_runs, run, simulated_raws, spec

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import digest
from p300lit.tracking.workspace import Workspace
from p300lit.training.fits import Fit

FOLDER = Path(__file__).parents[1] / "formats"
EXPECTED = json.loads((FOLDER / "expected-1.json").read_text())
EPOCHS = 10 * np.sin(np.arange(4 * 3 * 64) ** 1.1).reshape(4, 3, 64)


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(FOLDER / "workspace-1.tar.xz") as archive:
        archive.extractall(tmp_path / "old", filter="data")
    return tmp_path / "old"


def test_a_decoder_of_format_1():
    decoder = p300lit.Decoder.load(FOLDER / "decoder-1.p300")
    assert decoder.channels == ["Fz", "Cz", "Pz"]
    np.testing.assert_allclose(decoder.probability(decoder.score(EPOCHS)), EXPECTED["probabilities"], rtol=1e-3)


def test_a_workspace_of_format_1(stored, tmp_path):
    for row, old in zip(p300lit.results("old", workspace=stored), EXPECTED["results"], strict=True):
        assert old.items() <= row.items()
    assert {row["state"] for row in p300lit.status(workspace=stored)} == {"finished"}
    assert "highest test AUC" in p300lit.write_report("old", tmp_path / "a.html", workspace=stored).read_text("utf-8")
    winner = p300lit.winner("old", model="net", subject="sim1", workspace=stored)
    np.testing.assert_allclose(winner.score(EPOCHS), EXPECTED["winner"], atol=1e-4)

    Workspace(stored).prepare()
    (best,) = mlflow_runs(stored, "old", stage="trial", winner="true", subject="sim1")
    assert p300lit.Decoder.load(mlflow_client(stored).download_artifacts(best.info.run_id, "model/data/decoder.p300"))
    before = finished_trials(stored, "old/net/sim1")
    run(EXPECTED["study"], stored, {"sweep.trials": 3})
    assert finished_trials(stored, "old/net/sim1")[:2] == before
    assert_stores_agree(stored, "old")


@pytest.mark.parametrize(
    ("kind", "params", "same"),
    [
        ("shrinkage-lda", {}, True),
        *((kind, {}, False) for kind in ("vareka-cnn", "vareka-rnn", "cnn-lstm", "snn", "oclnn", "eegnet", "auto")),
        ("ensemble", {"members": [{"kind": "cnn-lstm"}]}, False),
    ],
)
def test_the_first_releases_fits_are_reused_unless_their_arithmetic_changed(kind, params, same):
    model, rows = spec(kind, **params), np.arange(4, dtype="<i8")
    first = digest(1, "data", model.plain(), rows, rows, 0, None, ())
    assert (Fit("data", model, rows, rows, 0).key == first) == same


def test_a_workspace_holds_no_pickles(workspace):
    run(EXPECTED["study"], workspace)
    files = [path for path in workspace.rglob("*") if path.is_file() and path.stat().st_size]
    assert not [path for path in files if path.read_bytes()[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")]
    archives = [path for path in files if path.suffix in (".npz", ".p300")]
    assert len(archives) > 20
    for path in archives:
        with np.load(path, allow_pickle=False) as arrays:
            assert all(isinstance(arrays[name], np.ndarray) for name in arrays)


def test_networks_of_the_first_release_keep_their_shared_head(stored):
    """`frames-1.p300` and its study were stored with the head that was the only one."""
    decoder, expected = (
        p300lit.Decoder.load(FOLDER / "frames-1.p300"),
        json.loads((FOLDER / "frames-1.json").read_text()),
    )
    epochs = 10 * np.sin(np.arange(3 * 10 * 83) ** 1.1).reshape(3, 10, 83)
    np.testing.assert_allclose(decoder.score(epochs), expected["scores"], atol=1e-4)
    assert p300lit.train(simulated_raws(flashes=60), pretrain=decoder).model.core.output.head == "shared"

    facts = json.loads((stored / "studies/old/study.json").read_text())
    facts["history"]["frames"] = expected["history"]
    (stored / "studies/old/study.json").write_text(json.dumps(facts))
    run(expected["study"] | {"name": "old"}, stored, {"models.today": expected["study"]["models"]["frames"]})
    after = StoredStudy(Workspace(stored), "old")
    assert after.definition("frames") == expected["history"][0]["definition"]
    assert after.definition("today")["head"] == "frames"
