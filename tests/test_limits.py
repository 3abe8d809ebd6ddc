"""No input takes the machine down. Each is tried in a process whose memory and time are capped."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import LINEAR_SWEEP, run

import p300lit
from p300lit import limits

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")

STUDY = {
    "data": {"subjects": 1, "runs": 1, "flashes": 60},
    "protocol": {"repeats": 1},
    "models": {"m": "shrinkage-lda"},
}
GRID = {"sweep.sampler": "grid"}
FINE = {"low": 0.1, "high": 0.9, "step": 0.001}
STUDIES = [
    ("sweep.trials", {"sweep.trials": 10**9}),
    ("sweep.keep", {"sweep.keep": 10**9}),
    ("sweep.confirm", {"sweep.confirm": 10**9}),
    ("protocol.repeats", {"protocol.repeats": 10**7}),
    ("protocol.folds", {"protocol.kind": "k-fold", "protocol.folds": 10**9}),
    ("protocol.repeats", {"protocol.kind": "k-fold", "protocol.folds": 30, "protocol.repeats": 10**4}),
    ("preprocess.sfreq", {"preprocess.sfreq": 1e7}),
    ("preprocess.sfreq", {"preprocess.sfreq": 1e5, "preprocess.window": [-30, 30]}),
    ("preprocess.taps", {"preprocess.taps": 10**9}),
    ("preprocess.taps", {"preprocess.taps": 10**5, "preprocess.filter": "fir", "preprocess.stopband": [0.5, 30]}),
    ("preprocess.band", {"preprocess.band": [1e-9, 20]}),
    ("search.sfreq", {"models.m.search.sfreq": [80, 1e7]}),
    ("data.sfreq", {"data.sfreq": 1e9}),
    ("data.subjects", {"data.subjects": 10**6}),
    ("data.runs", {"data.runs": 10**6}),
    ("data.flashes", {"data.flashes": 10**9}),
    ("data.flashes", {"data.flashes": 10**6}),
    ("search.shrinkage", GRID | {"models.m.search.shrinkage": FINE | {"step": 1e-12}}),
    ("sweep.trials", GRID | {"models.m.kind": "eegnet", "models.m.search": {"dropout": FINE, "lr": FINE}}),
    ("params.filters", {"models.m": {"kind": "eegnet", "params": {"filters": 10**6}}}),
    ("search.filters", {"models.m": {"kind": "eegnet", "search": {"filters": [4, 10**6]}}}),
    ("params.threads", {"models.m": {"kind": "eegnet", "params": {"threads": 10**6}}}),
    ("params.members", {"models.m": {"kind": "ensemble", "params": {"members": ["blda"] * 101}}}),
    ("filters (10,000)", {"models.m": {"kind": "eegnet", "params": {"filters": 10**4}}}),
    ("filters (10,000)", {"models.m": {"kind": "cnn-lstm", "params": {"filters": 10**4, "batch_size": 256}}}),
    ("lstm_units (10,000)", {"models.m": {"kind": "vareka-rnn", "params": {"lstm_units": 10**4}}}),
    ("grid", {"models.m": {"kind": "2d3-l", "params": {"grid": 10**4}}}),
    ("frames (10,000)", {"models.m": {"kind": "toeplitz-lda", "params": {"frames": 10**4}}}),
    ("scales (10,000)", {"models.m": {"kind": "tcwt", "params": {"scales": 10**4}}, "preprocess.sfreq": 1000}),
]
CAPPED = """
import json, resource, signal, sys
resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)
import p300lit
for function, arguments, options in json.load(sys.stdin):
    signal.alarm(120)
    try:
        getattr(p300lit, function)(*arguments, **options)
        print("accepted")
    except p300lit.UserError as error:
        print(" ".join(str(error).split()))
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def capped(calls, folder):
    """What each call ends in. All of them together stay under a gigabyte."""
    given = {"input": json.dumps(calls), "cwd": folder, "capture_output": True, "text": True}
    ended = subprocess.run([sys.executable, "-c", CAPPED], check=False, **given)
    assert ended.returncode == 0, ended.stderr
    *outcomes, kilobytes = ended.stdout.splitlines()
    assert int(kilobytes) < 10**6
    return outcomes


def test_studies_past_a_limit_are_refused_by_their_key(tmp_path):
    options = {"workers": 1, "report": False}
    calls = [("run", [STUDY, overrides], options) for _, overrides in STUDIES]
    calls += [("run", [STUDY], {"workers": 10**9})]
    endless = {"sweep.trials": 10**12, "sweep.timeout": 0.3, "models.m.search.shrinkage": {"low": 0.1, "high": 0.9}}
    *refusals, workers, timed = capped([*calls, ("run", [STUDY, endless], options)], tmp_path)
    assert [(key, said) for (key, _), said in zip(STUDIES, refusals, strict=True) if key not in said] == []
    assert "--workers" in workers
    assert timed == "accepted"


def claim(path, shape, **others):
    with zipfile.ZipFile(path, "w") as archive:
        with archive.open("X.npy", "w") as member:
            np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
            member.write(bytes(800))
        for name, array in others.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.lib.format.write_array(member, array)


def test_files_that_claim_a_huge_shape_are_refused_by_their_name(tmp_path):
    claim(tmp_path / "huge.npz", (10**6, 64, 10**4), y=np.arange(10) % 2)
    claim(tmp_path / "large.npz", (10**4, 64, 400), y=np.arange(10) % 2)
    claim(tmp_path / "huge.p300", (10**12,), header=np.frombuffer(b"{}", np.uint8))
    with h5py.File(tmp_path / "sparse.mat", "w", userblock_size=512) as file:
        file.create_dataset("X", (10**9, 64), "f8", chunks=True).attrs["MATLAB_class"] = np.bytes_("double")
    with (tmp_path / "sparse.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    names = ["huge.npz", "large.npz", "sparse.mat"]
    calls = [("inspect", [name], {"sfreq": 100}) for name in names] + [("train", [[]], {"pretrain": "huge.p300"})]
    said = capped(calls, tmp_path)
    assert [text.split(":")[0] for text in said] == [*names, "huge.p300"]
    assert "claims the shape" in said[0]
    assert "512.0 GB" in said[2]


def test_a_search_with_more_trials_than_are_queued_at_once(workspace, monkeypatch):
    monkeypatch.setattr("p300lit.engine.search_stage._MOST_QUEUED", 2)
    run(LINEAR_SWEEP, workspace, {"sweep.trials": 5})
    assert sorted(row["trial"] for row in p300lit.trials("s", workspace=workspace)) == [0, 1, 2, 3, 4]


def test_the_manual_states_every_limit():
    page = (Path(__file__).parents[1] / "docs" / "limits.md").read_text("utf-8")
    stated = {name: value for name, value in vars(limits).items() if name.isupper() and not name.startswith("_")}
    assert len(stated) > 10
    assert [name for name, value in stated.items() if f" {value:,} " not in page] == []
