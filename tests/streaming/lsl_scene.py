"""An amplifier, a stimulus program and `p300lit live`, each a process, in a network that has loopback alone.

python lsl_scene.py scene DECODER RECORDING SPEED SECOND_OF_THE_KILL [OPTIONS OF LIVE]
"""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pylsl

EEG, MARKERS, CHUNK = "amp 'one'", "flashes", 16


def began(speed):
    """The recording's start on this process's LSL clock, a call that waits for a second of it, and the present one."""
    while not Path("start").exists():
        time.sleep(0.01)
    start = float(Path("start").read_text())

    def wait_for(second):
        time.sleep(max(start + second / speed - time.time(), 0))

    return pylsl.local_clock() - (time.time() - start), wait_for, (time.time() - start) * speed


def amplifier(path, speed):
    recording, rng = np.load(path), np.random.default_rng(0)
    signal, sfreq = recording["signal"], float(recording["sfreq"])
    info = pylsl.StreamInfo(EEG, "EEG", len(signal), sfreq, pylsl.cf_double64, "amplifier")
    info.set_channel_labels(recording["channels"].tolist())
    info.set_channel_units("microvolts")
    outlet = pylsl.StreamOutlet(info)
    origin, wait_for, elapsed = began(speed)
    for first in range(max(round(elapsed * sfreq), 0), signal.shape[1], CHUNK):
        chunk = np.ascontiguousarray(signal[:, first : first + CHUNK].T)
        last = (first + len(chunk) - 1) / sfreq
        wait_for(last)
        outlet.push_chunk(chunk, origin + last + rng.normal(0, 0.2 / sfreq))
    time.sleep(1)


def stimulus_program(path, speed):
    recording = np.load(path)
    outlet = pylsl.StreamOutlet(pylsl.StreamInfo(MARKERS, "Markers", 1, 0, pylsl.cf_string, "stimuli"))
    origin, wait_for, _ = began(speed)
    for onset, name in zip(recording["onsets"], recording["names"], strict=True):
        wait_for(onset)
        outlet.push_sample([str(name)], origin + onset)
    time.sleep(1)


def scene(decoder, path, speed, kill_at, *options):
    """The amplifier's clock is 5,000 s ahead. It prints what `live` has published."""

    def play(role, *before):
        return subprocess.Popen([*before, sys.executable, __file__, role, path, speed])

    other_clock = ("unshare", "--time", "--monotonic=5000", "--fork", "--kill-child")
    players = [play("stimulus_program"), play("amplifier", *other_clock)]
    words = ["--eeg", EEG, "--markers", MARKERS, "--publish", "decoded", "--format", "json", *options]
    with Path("out").open("w") as out, Path("said").open("w") as said:
        live = subprocess.Popen([sys.executable, "-m", "p300lit", "live", decoder, *words], stdout=out, stderr=said)
    try:
        listener = pylsl.StreamInlet(pylsl.resolve_byprop("name", "decoded", timeout=120)[0], recover=False)
        listener.open_stream(30)
        while "Connected" not in Path("said").read_text():
            assert live.poll() is None, Path("said").read_text()
            time.sleep(0.05)
        Path("soon").write_text(str(time.time() + 0.5))
        Path("soon").rename("start")
        began(float(speed))[1](float(kill_at))
        players[1].kill()
        players.append(play("amplifier", *other_clock))
        players[2].wait()
        players[0].wait()
        published = []
        while (row := listener.pull_sample(3.0)[0]) is not None:
            published.append(json.loads(row[0]))
        print(json.dumps(published))
    finally:
        for process in (live, *players):
            process.kill()


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "LSL would search every network that it can reach"
    role, *arguments = sys.argv[1:]
    if role == "scene":
        scene(*arguments)
    else:
        {"amplifier": amplifier, "stimulus_program": stimulus_program}[role](arguments[0], float(arguments[1]))
