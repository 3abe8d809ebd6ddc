import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import writers
from helpers import NETWORKS, SMALL, halves, simulated, simulated_raws, spec

import p300lit
from p300lit import Decoder, UserError
from p300lit.data.readers.datasets.simulate import SPELLER, simulate
from p300lit.data.settings import Data, Epoching
from p300lit.decoder import cross_validation as fitting
from p300lit.decoder.adaptive_model import known_statistics
from p300lit.decoder.export import export_onnx
from p300lit.decoder.inputs import input_facts
from p300lit.decoder.member import Member
from p300lit.files import read_bundle, write_bundle
from p300lit.models.spec import ModelSpec
from p300lit.scoring.calibration import Calibration
from p300lit.scoring.metrics import auc
from p300lit.training.train import train


@pytest.fixture(scope="module")
def decoder():
    return p300lit.train(simulated_raws(flashes=180)["s1"][0])


@pytest.fixture
def new():
    return simulated_raws(flashes=180)["s1"][1]


def test_scores_and_probabilities_on_a_new_run(decoder, new):
    table = decoder.predict(new)
    assert auc(table["label"].to_numpy(), table["score"].to_numpy()) == pytest.approx(decoder.estimate["auc"], abs=0.1)
    assert table["probability"].mean() == pytest.approx(1 / 6, abs=0.06)
    np.testing.assert_allclose(table["onset"], new.annotations.onset, atol=1e-3)


def test_a_new_process_gives_the_same_scores(decoder, new, tmp_path):
    decoder.save(tmp_path / "a.p300")
    new.save(tmp_path / "=new_raw.fif", fmt="double")
    command = [sys.executable, "-m", "p300lit", "predict", "a.p300", "=new_raw.fif"]
    table = pd.read_csv(io.BytesIO(subprocess.check_output(command, cwd=tmp_path)))
    assert list(table)[:5] == ["file", "onset", "stimulus", "score", "probability"]
    assert set(table["file"]) == {"'=new_raw.fif"}
    np.testing.assert_allclose(table["score"], decoder.predict(new)["score"], atol=1e-4)


def test_a_score_depends_on_no_label_and_no_other_flash(decoder, new):
    whole = decoder.predict(new)["score"]
    new.annotations.rename({"Target": "flash", "NonTarget": "flash"})
    new.annotations.delete(range(7, 180))
    np.testing.assert_allclose(decoder.predict(new)["score"], whole[:7], atol=1e-4)


def test_channels_match_by_name_and_the_rate_is_converted(decoder, new):
    expected = decoder.predict(new)["score"]
    other = new.copy().reorder_channels(new.ch_names[::-1]).rename_channels(str.upper).resample(512, method="polyphase")
    np.testing.assert_allclose(decoder.predict(other)["score"], expected, atol=0.1 * expected.std())
    with pytest.raises(UserError, match="lacks the channels Fz, Cz, Pz"):
        decoder.predict(new.drop_channels(["Fz", "Cz", "Pz"]))


def test_online_scores_follow_the_offline_ones(decoder, new):
    offline, signal = decoder.predict(new)["score"][5:60], new.get_data(units="uV")
    onsets = np.rint(new.annotations.onset[5:60] * 128).astype(int)
    online = [decoder.score_raw(signal[:, at - 256 : at + 160], 256, 128) for at in onsets]
    assert np.corrcoef(online, offline)[0, 1] > 0.98
    epoching = {key: value for key, value in decoder.epoching.plain().items() if value is not None}
    assert decoder.score(p300lit.read(new, epoching).X[5]) == pytest.approx(offline[5], abs=1e-4)
    with pytest.raises(UserError, match="must cover"):
        decoder.score_raw(signal[:, :300], 256, 128)


def test_train_predict_and_spell_with_a_speller_of_ones_own(cli):
    first, second = simulate(Data(paradigm="speller", flashes=360, amplitude=15), 1)
    for name, recording in (("a", first), ("b", second)):
        table = writers.table(recording).assign(code=0)
        table.loc[recording.events["sample"], "code"] = recording.events["stimulus"].to_numpy()
        (table if name == "a" else table.assign(Marker=table["Marker"].clip(upper=1))).to_csv(
            f"{name}.csv", index=False
        )
    layout = ["--stimulus", "code", "--matrix", ",".join(map("".join, SPELLER.matrix)), "--codes", "columns-first"]
    assert "AUC 0." in cli("train", "a.csv", "--target", 2, "--model", "blda", "--out", "d", *layout).stdout
    truth = [
        SPELLER.attended(*second.events[i : i + 60][["stimulus", "label"]].to_numpy().T) for i in range(0, 360, 60)
    ]
    assert cli("spell", "d", "b.csv", "--stimulus", "code").stdout.strip() == "".join(SPELLER.symbols[i] for i in truth)
    cli("predict", "d", "b.csv", "--stimulus", "code", "--out", "scores.csv")
    assert pd.read_csv("scores.csv")["stimulus"].tolist() == second.events["stimulus"].tolist()
    assert cli("spell", "d", "b.csv").stdout.strip() == "".join(SPELLER.symbols[i] for i in truth)  # as it was trained
    pd.read_csv("b.csv").drop(columns="code").to_csv("c.csv", index=False)
    assert "--matrix" in cli("spell", "d", "c.csv", code=2).stderr
    assert cli("export", "d").stdout.strip() == "d.onnx"


def test_a_pretrained_decoder_is_fine_tuned_as_pretraining_on_recordings_is(decoder):
    base = decoder.model.spec
    assert base.for_finetuning({}) == ModelSpec.resolve("auto", {}, base.steps, {}) != base


def test_pretraining_leaves_out_the_targets_own_recordings(caplog):
    raws = simulated_raws(subjects=3, flashes=60)
    caplog.set_level("INFO", "p300lit")
    p300lit.train({"s1": raws["s1"]}, model="eegnet", params={"max_epochs": 1}, pretrain=raws)
    assert "Pretraining on 240 flashes of s2, s3" in caplog.text


@pytest.mark.parametrize("kind", NETWORKS)
def test_onnx_gives_the_networks_scores(kind, tmp_path):
    epochs = simulated()
    rows = halves(epochs)[0][:40]
    model = train(
        spec(kind, {"scale": "robust", "whiten": True}, **SMALL.get(kind, {}) | {"max_epochs": 1}),
        epochs,
        rows,
        rows[:0],
        0,
    )
    facts = input_facts(Member(model, Epoching(), []), in_microvolts=True)
    path = export_onnx([model], Calibration(2, -1), tmp_path / "a.onnx", known_statistics(model, None), facts)
    session = onnxruntime.InferenceSession(path)
    score, probability = session.run(None, {"epochs": epochs.X[:7]})
    np.testing.assert_allclose(score, model.score(epochs.X[:7]), atol=2e-3)
    np.testing.assert_allclose(probability, Calibration(2, -1).probability(score), atol=1e-5)


def test_bad_decoder_files_are_refused(decoder, cli):
    decoder.save("a.p300")
    header, arrays = read_bundle(Path("a.p300"))
    write_bundle(Path("newer.p300"), header | {"decoder_format": 5}, arrays)
    Path("cut.p300").write_bytes(Path("a.p300").read_bytes()[:-200])
    for name, message in (("newer", "has format 5"), ("cut", "damaged"), ("absent", "no such file")):
        with pytest.raises(UserError, match=message):
            Decoder.load(f"{name}.p300")


def test_a_classical_decoder_scores_without_torch(tmp_path):
    first, second = simulated_raws(flashes=96)["s1"]
    second.save(tmp_path / "b_raw.fif", verbose="error")
    (decoder := p300lit.train(first, model="prior-lda")).save(tmp_path / "a.p300")
    program = """
import sys, p300lit.cli
p300lit.cli.app(["predict", "a.p300", "b_raw.fif"], standalone_mode=False)
assert "torch" not in sys.modules
"""
    table = pd.read_csv(io.BytesIO(subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)))
    np.testing.assert_allclose(table["score"], decoder.predict(second)["score"], atol=1e-4)


def test_a_decoder_is_the_same_for_any_number_of_workers(monkeypatch):
    raws = simulated_raws(subjects=2, flashes=96)
    how = {"model": "eegnet", "params": {"max_epochs": 2}, "pretrain": raws["s2"][0]}
    one = p300lit.train(raws["s1"][0], workers=1, **how)
    monkeypatch.setattr(fitting, "train_alone", None)  # so only other processes can train
    two = p300lit.train(raws["s1"][0], workers=2, **how)
    assert two.estimate == one.estimate
    pd.testing.assert_frame_equal(two.predict(raws["s1"][1]), one.predict(raws["s1"][1]), check_exact=True)
