"""The installed command as a user runs it: no fork server, and a real wait for the disk. The data are simulated."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import NETWORK, assert_stores_agree, finished_trials, run, simulated_raws, trial_count, wait_for
from sklearn.metrics import roc_auc_score

import p300lit

COMMAND = Path(sys.executable).with_name("p300lit")
STUDY = {
    "name": "s",
    "data": {"path": "eeg"},
    "protocol": {"kind": "holdout", "test": {"run": 2}},
    "models": {"net": NETWORK | {"params": {"max_epochs": 40}, "search": {"lr": [0.003, 0.01, 0.03]}}},
    "sweep": {"trials": 3, "sampler": "grid", "pruner": "none"},
}


def command(*words):
    ended = subprocess.run([COMMAND, *words], capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr[-2000:]
    return ended.stdout


@pytest.fixture(autouse=True)
def _in_a_folder_with_recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("eeg").mkdir()
    for number, raw in enumerate(simulated_raws()["s1"], 1):
        raw.save(f"eeg/sub-01_run-{number}_raw.fif", verbose="error")
    Path("s.yaml").write_text(json.dumps(STUDY))


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_sweep_is_killed_resumes_and_its_decoder_gives_its_score(workspace):
    words = ["run", "s.yaml", "--workers", "2", "--no-fast", "--no-report"]
    with subprocess.Popen([COMMAND, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        wait_for(lambda: list(Path("mlruns").glob("fits/*/*.outcome.npz")), process)
        os.kill(process.pid, signal.SIGKILL)
    assert {row["state"] for row in p300lit.status()} == {"interrupted"}
    command(*words)
    assert trial_count("mlruns", "complete") == 3
    assert_stores_agree(Path("mlruns").resolve(), "s")
    (calm, *_) = run("s.yaml", workspace, fast=False)
    assert sorted(finished_trials("mlruns", "s/net"), key=str) == sorted(finished_trials(workspace, "s/net"), key=str)

    command("train", "--study", "s", "--out", "a.p300")
    command("predict", "a.p300", "eeg/sub-01_run-2_raw.fif", "--out", "a.csv")
    flashes = pd.read_csv("a.csv")
    assert roc_auc_score(flashes["label"], flashes["score"]) == pytest.approx(calm["auc"])


def test_a_decoder_is_trained_by_two_processes():
    said = command("train", "eeg", "--model", "eegnet", "--workers", "2", "--out", "a.p300")
    assert f"{p300lit.Decoder.load('a.p300').estimate['auc']:.3f}" in said
    assert p300lit.train("eeg", model="eegnet", workers=1).estimate == p300lit.Decoder.load("a.p300").estimate
