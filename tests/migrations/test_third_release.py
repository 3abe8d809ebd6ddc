"""What the third release stored must open in every later one. Its files are simulated, and are never rewritten."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_stores_agree, run

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.tracking.workspace import Workspace
from p300lit.training import train as training

FOLDER = Path(__file__).parents[1] / "formats"
EXPECTED = json.loads((FOLDER / "expected-3.json").read_text())
EPOCHS = 10 * np.sin(np.arange(4 * 4 * 16) ** 1.1).reshape(4, 4, 16)


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """It has models that start from other subjects, from other data, from a decoder and from a checkpoint."""
    with tarfile.open(FOLDER / "workspace-3.tar.xz") as archive:
        archive.extractall(tmp_path / "old", filter="data")
    monkeypatch.chdir(tmp_path / "old")  # where the pretrained files are
    return tmp_path / "old"


def assert_old_figures(rows, name):
    for row, old in zip(rows, EXPECTED[name]["results"], strict=True):
        assert {key: row[key] for key in old} == old


def test_every_study_opens_with_its_figures_and_decoders(stored, tmp_path):
    for name, expected in EXPECTED.items():
        assert_old_figures(p300lit.results(name, workspace=stored), name)
        old = expected["winner"]
        winner = p300lit.winner(name, model=old["model"], subject=old["subject"], workspace=stored)
        np.testing.assert_allclose(winner.score(EPOCHS), old["scores"], atol=1e-4)
    decoder = p300lit.Decoder.load(stored / "frozen.p300")
    np.testing.assert_allclose(decoder.score(EPOCHS), EXPECTED["frozen"]["winner"]["scores"], atol=1e-4)
    assert "test AUC" in p300lit.write_report("frozen", tmp_path / "a.html", workspace=stored).read_text("utf-8")


@pytest.mark.parametrize("name", EXPECTED)
def test_signatures_and_the_keys_of_fits_stay_as_they_were(name, stored, monkeypatch):
    """Without its results, the study must name every fit again, and find it stored."""
    for result in (stored / "studies" / name).glob("*.result.json"):
        result.unlink()
    monkeypatch.setattr(training, "train", None)
    assert_old_figures(run(EXPECTED[name]["study"], stored), name)
    study = StoredStudy(Workspace(stored), name)
    assert study.facts["models"] == EXPECTED[name]["signatures"]
    for model, fits in EXPECTED[name]["fits"].items():
        assert [split["fits"] for split in study.splits(model)] == fits
    assert_stores_agree(stored, name)
