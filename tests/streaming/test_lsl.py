"""Real Lab Streaming Layer, only ever in a network namespace that has loopback alone."""

import json
import os
import shutil
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import p300lit
from p300lit.streaming.replay import replayed

LAYOUT = ["--matrix", "ABCDEF,GHIJKL,MNOPQR,STUVWX,YZ1234,56789_", "--codes", "columns-first", "--rounds", "15"]


@pytest.fixture(scope="module")
def isolated():
    """The start of a command that runs in such a namespace."""
    as_root = [] if getattr(os, "geteuid", int)() == 0 else ["--map-root-user"]
    words = ["unshare", *as_root, "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    trial = [*words, "unshare", "--time", "--fork", "true"]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True, check=False).returncode:
        pytest.skip("no namespaces of network and time can be made here")
    return words


def test_a_real_recording_gives_the_replays_events_and_outlives_its_amplifier(isolated, data, tmp_path):
    path, sfreq = data / "bnci2015-003" / "s8.mat", 256
    decoder = p300lit.train(path, model="prior-lda", runs=["train"])
    decoder.save(tmp_path / "me.p300")
    stream = next(replayed(decoder._new_recordings(path, {"runs": ["test"]}, False), 0, 1000))
    (whole,) = stream.arrivals
    markers = whole.markers[:540]  # three characters
    onsets, names = [marker.time for marker in markers], [marker.name for marker in markers]
    signal = whole.signal[:, : round((onsets[-1] + 2) * sfreq)]
    np.savez(tmp_path / "run.npz", signal=signal, sfreq=sfreq, channels=stream.channels, onsets=onsets, names=names)

    kill_at = onsets[200]
    scene = [sys.executable, Path(__file__).with_name("lsl_scene.py"), "scene", "me.p300", "run.npz", "3", str(kill_at)]
    command = [*isolated, *scene, "--record", "kept.xdf", *LAYOUT]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300, check=False)
    assert ended.returncode == 0, ended.stderr[-2000:]
    events = [json.loads(line) for line in (tmp_path / "out").read_text().splitlines()]
    said = (tmp_path / "said").read_text()
    assert json.loads(ended.stdout) == events and "is lost" in said and "is back" in said

    replay = list(islice(p300lit.live(decoder, replay=path, speed=0, runs=["test"]), 543))
    expected = [event["score"] for event in replay if event["type"] == "flash"]
    flashes = sorted((event for event in events if event["type"] == "flash"), key=lambda flash: flash["onset"])
    scores = [flash["score"] for flash in flashes]
    back_at = max(onset for onset, score in zip(onsets, scores, strict=True) if score is None)
    calm = [i for i, onset in enumerate(onsets) if not kill_at - 2 < onset < back_at + 4.5]
    assert calm[-1] == 539
    assert [scores[i] for i in calm] == pytest.approx([expected[i] for i in calm], abs=1e-4)
    texts = [[event["symbol"] for event in one if event["type"] == "selection"] for one in (events, replay)]
    assert (texts[0][0], texts[0][-1]) == (texts[1][0], texts[1][-1])

    kept = decoder.predict(tmp_path / "kept.xdf")  # `live` was killed, too
    assert np.corrcoef(kept["score"][20:170], scores[20:170])[0, 1] > 0.95


def test_an_absent_stream_is_named(isolated, tmp_path):
    p300lit.train([], model="blda", source="simulated", subjects=1, runs=1, flashes=90).save(tmp_path / "me.p300")
    words = [sys.executable, "-m", "p300lit", "live", "me.p300", "--eeg", "a']", "--markers", "b", "--wait", "0.5"]
    ended = subprocess.run([*isolated, *words], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert ended.returncode == 2 and "No stream 'a']' came in 0.5 s" in ended.stderr
