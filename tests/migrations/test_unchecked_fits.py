"""Users' LightningModules as the third release stored them, some with wrong scores. The data are simulated."""

import json
import tarfile
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from helpers import run

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.migrations import edition_of, with_inherited_facts
from p300lit.tracking.workspace import Workspace

EPOCHS = 10 * np.sin(np.arange(4 * 3 * 16) ** 1.1).reshape(4, 3, 16)
WARNING = "The scores of sound, batch, unsaved, averaged may be wrong"


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).parents[1] / "formats" / "modules-3.tar.xz") as archive:
        archive.extractall(tmp_path / "old", filter="data")
    return tmp_path / "old", json.loads((tmp_path / "old" / "expected.json").read_text())


def aucs(workspace):
    return {row["model"]: row["auc"] for row in p300lit.results("modules", workspace=workspace)}


def test_it_opens_with_its_old_figures_and_a_warning(stored, caplog):
    workspace, expected = stored
    assert aucs(workspace) == expected["auc"]
    assert WARNING in caplog.text
    for model, scores in expected["scores"].items():
        decoder = p300lit.winner("modules", model=model, workspace=workspace, trust=True)
        np.testing.assert_allclose(decoder.score(EPOCHS), scores, atol=1e-4)


def test_running_it_again_trains_only_what_may_have_been_wrong(stored, caplog):
    workspace, expected = stored
    versions = StoredStudy(Workspace(workspace), "modules").facts["versions"]
    if any(version(name) != versions[name] for name in ("torch", "pytorch_lightning")):
        pytest.skip("the names of code hold only for the same libraries")
    with pytest.raises(p300lit.UserError, match=r"'unsaved' failed.*changed in: sign"):
        run(expected["study"], workspace)
    study = StoredStudy(Workspace(workspace), "modules")
    assert {model for model in expected["auc"] if study.revision(model) == 1} == {"sound", "stopped"}
    caplog.clear()
    assert expected["auc"]["batch"] < 0.3 < 0.7 < aucs(workspace)["batch"]
    assert aucs(workspace)["sound"] == expected["auc"]["sound"]
    assert "may be wrong" not in caplog.text


def test_a_stored_auto_goes_on_without_repair_and_a_new_one_repairs():
    stored = {"history": {"old": [{"definition": {"kind": "auto"}}]}}
    facts = with_inherited_facts({"history": stored["history"] | {"new": stored["history"]["old"]}}, stored)
    for known in (stored, facts):
        repairs = ["repair" in edition_of(known, model).defaults_of("auto").preprocess for model in ("old", "new")]
        assert repairs == [False, True]
