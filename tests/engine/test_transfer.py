import numpy as np
import pytest
from helpers import NETWORK, TRANSFER, changed, mlflow_client, mlflow_runs, run, simulated_raws
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit.analysis.notes import study_notes
from p300lit.analysis.stored_study import StoredStudy
from p300lit.data.uniform.channels import positions
from p300lit.data.uniform.interpolation import coverage, to_electrodes
from p300lit.tracking.workspace import Workspace


@pytest.fixture(scope="module")
def transferred(new_workspace):
    workspace = new_workspace()
    run(TRANSFER, workspace, {"models.lda": "blda"})
    return workspace


def test_calibration_zero_is_for_pretrained_models_only(transferred):
    rows = [
        (r["model"], r["calibration"]) for r in p300lit.results("t", workspace=transferred) if r["subject"] == "all"
    ]
    assert rows == [("net", 0), ("net", "all"), ("lda", "all")]
    assert p300lit.status("t", workspace=transferred)[0]["subjects"] == {f"sim{n}": "done" for n in (1, 2, 3)}


def test_runs_link_to_their_pretraining_whose_network_serves_a_new_subject(transferred, workspace):
    (source,) = mlflow_runs(transferred, "t", stage="pretraining", subject="sim1")
    links = [
        r.data.tags["pretraining_runs"]
        for r in mlflow_runs(transferred, "t", model="net", stage="test", subject="sim1")
    ]
    assert (links, source.data.tags["sources"]) == ([source.info.run_id] * 2, "sim2, sim3")
    file = mlflow_client(transferred).download_artifacts(source.info.run_id, "pretrained.p300")
    study = changed(
        TRANSFER, models={"net": {"kind": "eegnet", "transfer": {"pretrained": file, "freeze": "temporal"}}}
    )
    with pytest.raises(p300lit.UserError, match=r"has learnt from the recordings of sim\d, sim\d"):
        run(study, workspace)
    rows = run(study, workspace, {"data.subjects": 1})
    assert rows[0]["auc"] == p300lit.results("t", workspace=transferred)[0]["auc"]
    pretrained = p300lit.Decoder.load(file).model.core.output.weight.detach()
    tuned = p300lit.train(simulated_raws(seed=5), pretrain=file, params={"lr": 1e-5})
    assert 0 < (tuned.model.core.output.weight.detach() - pretrained).abs().max() < 1e-3  # it went on from there
    assert tuned.model.spec.params["filters"] == NETWORK["params"]["filters"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"models.net.transfer.freeze": "temporl"}, "transfer.freeze: .*Did you mean 'temporal'"),
        ({"models.net.transfer.sources": ["sim9"]}, "no subject 'sim9'"),
        ({"data.subjects": 1}, "no subject but sim1"),
        ({"models.net": {"kind": "blda", "transfer": True}}, "Transfer needs a network"),
        ({"protocol": {"kind": "cross-subject"}}, "one target at a time"),
    ],
)
def test_impossible_transfer_is_explained(workspace, overrides, message):
    with pytest.raises(p300lit.UserError, match=message):
        run(TRANSFER, workspace, overrides)


OTHER = {"source": "simulated", "seed": 3, "subjects": 2, "flashes": 96, "amplitude": 12, "sfreq": 200}
OTHER["channels"] = ["AFz", "FC1", "FC2", "Cz", "CP1", "CP2", "POz", "PO7", "PO8", "T7", "T8"]


def test_splines_give_a_smooth_field_at_electrodes_that_were_not_recorded():
    known, wanted = [*OTHER["channels"], "Oz", "F7", "F8"], ["Cz", "Pz", "Fz", "C3"]
    field = lambda names: positions(names) @ [[1.0, 0], [2, 0], [3, 0]] + [0, 5]  # noqa: E731
    np.testing.assert_allclose(to_electrodes(field(known), known, wanted, "it"), field(wanted), atol=0.05)
    assert coverage(known, wanted, "It")[0].startswith("It has 1 of the 4 electrodes. Pz, Fz, C3 are interpolated")
    assert coverage(["AF3", "AF4", "F7", "F8"], wanted, "It")[1]
    with pytest.raises(p300lit.UserError, match="both sides need 10-05 names"):
        to_electrodes(field(known), known, ["ch1"], "it")


def test_pretraining_on_another_headset(workspace):
    model = {"kind": "prior-lda", "transfer": {"data": OTHER}}
    rows = run(changed(TRANSFER, models={"lda": model}), workspace, {"data.subjects": 2})
    assert [(row["calibration"], row["auc"] > 0.75) for row in rows if row["subject"] == "all"] == [
        (0, True),
        ("all", True),
    ]
    assert len(mlflow_runs(workspace, "t", stage="pretraining")) == 1
    assert "has 1 of the 10 electrodes" in " ".join(study_notes(StoredStudy(Workspace(workspace), "t")))
    assert len(p300lit.winner("t", subject="sim1", workspace=workspace).origin.seen) == 3
    with pytest.raises(p300lit.UserError, match="the study's own recordings"):
        run(changed(TRANSFER, models={"lda": model | {"transfer": {"data": TRANSFER["data"]}}}), workspace)


def test_train_goes_on_from_another_headsets_recordings_or_decoder(caplog):
    own, other = simulated_raws(runs=3)["s1"], simulated_raws(seed=3, channels=OTHER["channels"])
    for pretrain in (other, p300lit.train(other, model="prior-lda")):
        decoder = p300lit.train(own[:2], model="prior-lda", pretrain=pretrain)
        table = decoder.predict(own[2])
        assert roc_auc_score(table["label"], table["score"]) > 0.85
    onset, signal = round(table["onset"][40] * 128), own[2].get_data(units="uV")
    online = decoder.score_raw(signal[:, onset - 1200 : onset + 1200], 1200, 128, own[2].ch_names)
    assert online == pytest.approx(table["score"][40], abs=0.1)


def test_pretraining_that_misleads_is_said(workspace, caplog):
    raws = simulated_raws(subjects=2)
    for raw in raws["s2"]:
        raw.apply_function(lambda x: -x, verbose="error")
    net = NETWORK | {"transfer": {"finetune": {"lr": 1e-6, "max_epochs": 1}}}
    study = changed(TRANSFER, data={}, models={"net": net}, protocol={"kind": "holdout", "test": {"run": 2}})
    run(study, workspace, {"models.net.params.max_epochs": 10}, recordings=raws)
    assert "from scratch for s1 (-0." in " ".join(study_notes(StoredStudy(Workspace(workspace), "t")))


def test_a_study_of_several_data_sets(workspace):
    data = [{"subjects": 1, "flashes": 96, "name": "own"}, OTHER | {"name": "lab", "subjects": ["sim2"]}]
    rows = run(changed(TRANSFER, data=data, models={"lda": {"kind": "prior-lda", "transfer": True}}), workspace)
    assert [row["subject"] for row in rows if row["calibration"] == 0] == ["own-sim1", "lab-sim2", "all"]
    assert min(row["auc"] for row in rows) > 0.65  # chance has a standard deviation of 0.08
    assert len(p300lit.winner("t", subject="lab-sim2", workspace=workspace).channels) == 10
