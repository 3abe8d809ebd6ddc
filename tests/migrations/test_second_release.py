"""What the second release stored must open in every later one. Its files are simulated, and are never rewritten."""

import json
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_stores_agree, run
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

FOLDER = Path(__file__).parents[1] / "formats"
EXPECTED = json.loads((FOLDER / "expected-2.json").read_text())
STUDIES = [name for name, own in EXPECTED.items() if isinstance(own, dict) and "study" in own]
EPOCHS = 10 * np.sin(np.arange(4 * 3 * 16) ** 1.1).reshape(4, 3, 16)
SCATTERED = "drawn at random, and not held out as a block in time"


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(FOLDER / "workspace-2.tar.xz") as archive:
        archive.extractall(tmp_path / "old", filter="data")
    return tmp_path / "old"


def assert_old_figures(rows, name):
    for row, old in zip(rows, EXPECTED[name]["results"], strict=True):
        assert {key: row[key] for key in old} == old


def test_every_study_opens_with_its_figures(stored, tmp_path):
    for name in STUDIES:
        assert_old_figures(p300lit.results(name, workspace=stored), name)
    for name in set(STUDIES) - {"tuned", "lightning"}:
        winner = p300lit.winner(name, subject="sim1" if name == "transfer" else None, workspace=stored)
        np.testing.assert_allclose(winner.score(EPOCHS), EXPECTED[name]["winner"], atol=1e-4)
    assert "test AUC" in p300lit.write_report("tuned", tmp_path / "a.html", workspace=stored).read_text("utf-8")


@pytest.mark.parametrize("name", ["tuned", "pooled", "transfer", "sweep"])
def test_a_study_resumes_without_training(name, stored, monkeypatch):
    monkeypatch.setattr(training, "train", None)
    rows = {(row["model"], row["subject"], row["calibration"]): row for row in run(EXPECTED[name]["study"], stored)}
    assert_old_figures(
        [rows[old["model"], old["subject"], old["calibration"]] for old in EXPECTED[name]["results"]], name
    )
    assert all("auc_gain_low" in row for row in rows.values() if "auc_gain" in row)
    assert_stores_agree(stored, name)


def test_scattered_validation_is_warned_of_and_corrected_as_a_new_revision(stored, cli):
    assert SCATTERED in cli("results", "scattered", "--workspace", stored).stdout
    rows = run(EXPECTED["scattered"]["study"], stored)
    assert StoredStudy(Workspace(stored), "scattered").revision(rows[0]["model"]) == 2
    assert rows[0]["n_purged"] < 10
    assert SCATTERED not in cli("results", "scattered", "--workspace", stored).stdout


@pytest.mark.parametrize("subject", ["sim1", "sim2"])
def test_a_search_on_other_subjects_gives_each_decoder_from_its_fits(subject, stored):
    study, rows = EXPECTED["tuned"]["study"], EXPECTED["tuned"]["results"]
    decoder = p300lit.winner("tuned", subject=subject, workspace=stored)
    table = decoder.predict([], **{"source": "simulated"} | study["data"] | {"subjects": [subject], "runs": [2]})
    (row,) = (row for row in rows if (row["subject"], row["calibration"]) == (subject, "all"))
    assert roc_auc_score(table["label"], table["score"]) == pytest.approx(row["auc"])


def test_a_pooled_decoders_file_keeps_its_scores_and_its_study_gives_the_true_one(stored, caplog):
    data = {"source": "simulated"} | EXPECTED["pooled"]["study"]["data"]
    old = p300lit.Decoder.load(FOLDER / "pooled-2.p300")
    np.testing.assert_allclose(old.predict([], **data)["score"].iloc[::48], EXPECTED["pooled"]["predicted"], atol=1e-4)
    assert "its estimate was measured on people whom it knew" in caplog.text
    decoder = p300lit.winner("pooled", workspace=stored)
    table = decoder.predict([], **data | {"runs": [2]})
    assert roc_auc_score(table["label"], table["score"]) == pytest.approx(decoder.estimate["auc"])


def test_a_checkpoint():
    network = p300lit.NetworkModule.load_from_checkpoint(FOLDER / "network-2.ckpt").eval()
    with torch.no_grad():
        np.testing.assert_allclose(network(torch.tensor(EPOCHS / 10).float()), EXPECTED["checkpoint"], atol=1e-5)
    assert not network.blocks["spatial"].weight.requires_grad


def test_a_lightning_module_keeps_its_figures_with_a_warning_until_it_runs_again(stored, cli, monkeypatch):
    warning = "stored_models:Inverted was trained as a plain nn.Module"
    monkeypatch.delitem(sys.modules, "stored_models", raising=False)
    assert warning in cli("results", "lightning", "--workspace", stored).stdout
    assert "stored_models" not in sys.modules
    winner = p300lit.winner("lightning", workspace=stored, trust=True)
    np.testing.assert_allclose(winner.score(EPOCHS), EXPECTED["lightning"]["winner"], atol=1e-4)
    assert run(EXPECTED["lightning"]["study"], stored)[0]["auc"] < 0.5
    assert StoredStudy(Workspace(stored), "lightning").revision("mine") == 2
    assert warning not in cli("results", "lightning", "--workspace", stored).stdout
