"""A band or a start that is not as the user thinks is never passed over in silence."""

import json

import numpy as np
import onnx
import pytest
from helpers import run, simulated, simulated_raws

import p300lit

DATA = {"source": "simulated", "subjects": 1, "runs": 1, "flashes": 90}
NARROWED = "preprocess.band ends at 32 Hz and not at 200"


def test_a_band_that_the_rate_cannot_hold(workspace, caplog):
    wide = {"band": [1, 200]}
    study = {"data": DATA, "protocol": {"repeats": 1}, "sweep": {"trials": 1}}
    for call in (
        lambda: p300lit.read([], wide, **DATA),
        lambda: p300lit.train([], model="blda", preprocess=wide, **DATA),
        lambda: run(study | {"preprocess": wide, "models": {"m": "blda"}}, workspace),
        lambda: run(study | {"models": {"m": {"kind": "blda", "preprocess": wide}}}, workspace),
        lambda: run(study | {"models": {"m": {"kind": "blda", "search": {"band": [[1, 9], [1, 200]]}}}}, workspace),
    ):
        caplog.clear()
        call()
        assert caplog.text.count(NARROWED) == 1
    caplog.clear()
    p300lit.read([], {"band": [1, 32]}, **DATA)
    assert "WARNING" not in caplog.text
    p300lit.read([], wide | {"sfreq": None}, **DATA)
    assert "ends at 64 Hz and not at 200, since recordings at 128 Hz hold no more" in caplog.text
    with pytest.raises(p300lit.UserError, match="starts at 40 Hz, above the 32 Hz"):
        p300lit.read([], {"band": [40, 60]}, **DATA)


@pytest.mark.parametrize("stated", [{}, {"tmin": 0}])
def test_arrays_without_a_start(stated, caplog):
    p300lit.read((simulated().X, simulated().y), sfreq=80, **stated)
    assert ("taken to start at the flash; state it with --tmin" in caplog.text) != bool(stated)


def test_inspect_drops_what_run_drops(cli):
    simulated_raws()["s1"][0].save("a_raw.fif", verbose="error")
    found = p300lit.inspect("a_raw.fif")
    over = int((np.abs(p300lit.read("a_raw.fif").X).max(axis=(1, 2)) > 100).sum())
    assert (found["dropped"], found["dropped_by_default"]) == ({"amplitude": over}, {})
    lines = [" ".join(line.split()) for line in cli("inspect", "a_raw.fif").stdout.splitlines()]
    assert "Dropped none" in lines
    assert f"Over 100 µV {over} epochs; a study drops them only with preprocess.reject_uv: 100" in lines


def test_an_exported_file_says_how_to_make_its_input(cli):
    stated = {"band": [0.5, 12], "order": 3, "notch": 50, "reference": "average", "baseline": [-0.1, 0]}
    p300lit.train([], model="blda", preprocess=stated, **DATA).save("a.p300")
    said = cli("export", "a.p300").stderr
    model = onnx.load("a.onnx")
    facts = {entry.key: json.loads(entry.value) for entry in model.metadata_props}
    assert (stated | {"filter": "butterworth", "unit": "uV", "window": [0, 0.8], "sfreq": 80}).items() <= facts.items()
    assert "above 0.5 Hz and below 12 Hz (zero-phase Butterworth of order 3)" in model.doc_string
    assert model.doc_string in said
