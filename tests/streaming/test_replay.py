"""The live loop on replayed and on faulty streams, against `predict` and `spell`. Unless `data`, all is simulated."""

import json
import logging
import time
import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from helpers import simulated_raws
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit import UserError
from p300lit.cli.streams import status_lines
from p300lit.data.settings import Data
from p300lit.scoring.stopping import Stopping
from p300lit.streaming.amplifier import Amplifier, Description
from p300lit.streaming.loop import LiveLoop
from p300lit.streaming.markers import MarkerReader
from p300lit.streaming.replay import replayed
from p300lit.streaming.running import spelling_rules
from p300lit.streaming.stream import Arrival

LAYOUT = {"matrix": ["ABCDEF", "GHIJKL", "MNOPQR", "STUVWX", "YZ1234", "56789_"], "codes": "columns-first"}
TRAIN, TEST = simulated_raws(paradigm="speller", flashes=240, amplitude=25, channels=("Fz", "Cz", "Pz", "P3", "O1"))[
    "s1"
]
TEST = TEST.copy().crop(0, 40.5)  # three characters
PLAIN = {"stop": False, "abstain": False, "language": None, "repetitions": None, "pause": None}


@pytest.fixture(scope="module")
def decoder():
    return p300lit.train(TRAIN, model="prior-lda", preprocess={"repair": True}, speller=LAYOUT)


def live(decoder, raw=TEST, **options):
    return list(p300lit.live(decoder, replay=raw, **{"speed": 0, "chunk": 0.5, "speller": LAYOUT} | options))


def of(events, kind, key):
    return [event[key] for event in events if event["type"] == kind]


@pytest.fixture(scope="module")
def calm(decoder):
    return live(decoder)


def test_any_chunk_gives_the_same_events_which_are_near_those_of_predict(decoder, calm):
    assert live(decoder, chunk=0.023) == calm == live(decoder, chunk=1000)
    table = decoder.predict(TEST, speller=LAYOUT)
    for key in ("onset", "stimulus", "label"):
        assert of(calm, "flash", key) == table[key].tolist()
    assert np.corrcoef(of(calm, "flash", "score"), table["score"])[0, 1] > 0.98
    assert "".join(of(calm, "selection", "symbol")) == decoder.spell(TEST, speller=LAYOUT)
    assert of(calm, "selection", "flashes") == [60] * 3 and min(of(calm, "selection", "probability")) > 0.5


def test_a_score_does_not_depend_on_samples_after_its_wait(decoder, calm):
    changed, wait = TEST.copy(), LiveLoop(decoder, None, adapt=False).reach.buffer[1]
    changed[:, 20 * 128 :] = np.random.default_rng(0).normal(0, 1e-5, (5, TEST.n_times - 20 * 128))
    is_same = np.equal(of(live(decoder, changed), "flash", "score"), of(calm, "flash", "score"))
    np.testing.assert_array_equal(is_same, np.array(of(calm, "flash", "onset")) + wait < 20.004)


def test_the_options_of_spelling_work_as_offline(decoder, tmp_path):
    (tmp_path / "text.txt").write_text("the quick brown fox " * 9)
    idle = TEST.copy()
    idle[:, 14 * 128 : 27 * 128] = np.random.default_rng(0).normal(0, 1e-5, (5, 13 * 128))
    options = {"abstain": True, "language": tmp_path / "text.txt", "repetitions": 4, "adapt": True}
    events = live(decoder, idle, **options)
    text = "".join(of(events, "selection", "symbol"))
    assert text == decoder.spell(idle, speller=LAYOUT, **options) and text[1] == "·" != text[0]
    assert of(events, "selection", "flashes") == [48] * 3


def test_it_stops_where_the_rule_does_offline(decoder, calm):
    found = decoder._new_recordings(TEST, {"speller": LAYOUT}, False)._characters()
    scores, rule = np.reshape(of(calm, "flash", "score"), (3, 60)), Stopping(**decoder.calibration.rule)
    expected = [rule.decide(replace(character, score=own)) for character, own in zip(found, scores, strict=True)]
    events = live(decoder, stop=True)
    assert of(events, "selection", "flashes") == [flashes for _, flashes in expected] != [60] * 3
    assert of(events, "selection", "symbol") == [found[0].speller.symbols[symbol] for symbol, _ in expected]


def test_a_failing_electrode_is_repaired_and_shown(decoder, calm, caplog):
    flat = TEST.copy().apply_function(lambda signal: 0 * signal, picks=["Cz"])
    run = p300lit.live(decoder, replay=flat, speed=0, speller=LAYOUT)
    events = list(islice(run, 100))
    shown = status_lines(run.loop.status)
    assert "Failing electrodes: Cz" in caplog.text and "failing: Cz" in shown and "s after its flash" in shown
    first, second, _ = of(calm, "selection", "symbol")
    assert of(events, "selection", "symbol") == [first] and f"Leading     {second} " in shown


def test_an_electrode_that_fails_again_and_again_is_warned_of_once(decoder, caplog):
    is_flat = TEST.times % 14 < 5
    run = p300lit.live(decoder, replay=TEST.copy().apply_function(lambda x: x * ~is_flat, picks=["Cz"]), speed=0)
    is_shown = ["Cz" in run.loop.status.failing for _ in run]
    assert np.count_nonzero(np.diff(is_shown)) >= 3
    assert sum("Failing electrodes" in line and "Cz" in line for line in caplog.messages) == 1


def test_the_command_prints_lines_and_records_what_predict_reads(decoder, calm, cli, tmp_path):
    decoder.save("me.p300")
    TEST.save("test_raw.fif", fmt="double", verbose="error")
    words = ["live", "me.p300", "--replay", "test_raw.fif", "--speed", 0, "--codes", LAYOUT["codes"]]
    words += ["--matrix", ",".join(LAYOUT["matrix"])]
    said = cli(*words, "--format", "json", "--record", "kept.xdf", "--delay", 0.05)
    assert [json.loads(line) for line in said.stdout.splitlines()][:70] == live(decoder, delay=0.05)[:70] != calm[:70]
    assert "by `predict`" in said.stderr and "is scored 1.80 s after it" in said.stderr
    again, first = (decoder.predict(path)[["score", "label"]] for path in ("kept.xdf", "test_raw.fif"))
    np.testing.assert_allclose(again, first, atol=1e-4)
    assert "the file exists" in cli(*words, "--record", "kept.xdf", code=2).stderr
    assert cli(*words).stdout == "".join(of(calm, "selection", "symbol")) + "\n"


def test_a_replay_takes_the_time_that_its_speed_says(decoder):
    began = time.monotonic()
    next(p300lit.live(decoder, replay=TEST, speed=10))
    assert time.monotonic() - began > 0.3  # the first flash is at 2 s, and is scored 1.8 s later


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Give either --replay"),
        ({"replay": TEST, "eeg": "a"}, "Give either --replay"),
        ({"replay": TEST, "wait": 3}, "--wait does not go with --replay"),
        ({"replay": TEST, "speed": -1}, "must be above 0"),
        ({"replay": TEST, "stop": True, "abstain": True}, "Give one of the two"),
        ({"replay": TEST, "record": "a.fif"}, "must end in .xdf"),
        ({"eeg": "a", "markers": "b", "runs": [1]}, "Only a replay can use runs"),
    ],
)
def test_wrong_options_are_refused(decoder, options, message):
    with pytest.raises(UserError, match=message):
        p300lit.live(decoder, **options)


def disturbed(decoder, change, **rules):
    """The events of a stream whose list of arrivals is changed, and whose markers do not tell of selections."""
    (stream,) = replayed(decoder._new_recordings(TEST, {"speller": LAYOUT}, False), 0, 0.125)
    arrivals = [replace(a, markers=[replace(m, ends_selection=None) for m in a.markers]) for a in stream.arrivals]
    loop = LiveLoop(decoder, spelling_rules(decoder, **PLAIN | rules), adapt=False)
    return list(loop.events([replace(stream, arrivals=iter(change(arrivals)))]))


def by_onset(events):
    return dict(zip(of(events, "flash", "onset"), of(events, "flash", "score"), strict=True))


def test_jitter_is_smoothed_and_pauses_end_selections(decoder, calm):
    rng = np.random.default_rng(0)
    assert disturbed(decoder, lambda all_: [replace(a, stamps=a.stamps + rng.normal(0, 0.003)) for a in all_]) == calm


def test_no_flash_is_scored_across_lost_samples_and_the_others_keep_their_scores(decoder, calm, caplog):
    def lose_an_eighth_of_a_second(arrivals):
        arrivals[160] = replace(arrivals[160], signal=np.empty((5, 0)), stamps=np.empty(0))
        return arrivals

    scores = by_onset(disturbed(decoder, lose_an_eighth_of_a_second))
    assert [at for at, score in scores.items() if score is None] == [at for at in scores if 19.21 < at < 20.125]
    assert all(scores[at] == score for at, score in by_onset(calm).items() if not 18.1 < at < 23.2)
    assert "samples of its epoch were lost" in caplog.text


def moved(arrivals, source, target):
    arrivals[target] = replace(arrivals[target], markers=[*arrivals[target].markers, *arrivals[source].markers])
    arrivals[source] = replace(arrivals[source], markers=[])
    return arrivals


def test_markers_that_are_late_or_out_of_order_meet_their_own_samples(decoder, calm, caplog):
    events = disturbed(decoder, lambda arrivals: moved(arrivals, 30, 50))
    assert by_onset(events) == by_onset(calm) and of(events, "flash", "onset") != of(calm, "flash", "onset")
    assert of(events, "selection", "symbol") == of(calm, "selection", "symbol") and "out of order" in caplog.text
    assert list(by_onset(disturbed(decoder, lambda arrivals: moved(arrivals, 30, 300))).values()).count(None) == 1
    assert "behind the signal" in caplog.text


@pytest.mark.parametrize(("offset", "message"), [(1000, "different clocks"), (-1000, "another clock")])
def test_markers_of_another_clock_get_no_score(decoder, offset, message, caplog):
    def shifted(arrivals):
        return [replace(a, markers=[replace(m, time=m.time + offset) for m in a.markers]) for a in arrivals]

    events = disturbed(decoder, shifted)
    assert set(of(events, "flash", "score")) == {None} and not of(events, "selection", "symbol")
    assert message in caplog.text


def test_a_wrong_rate_and_a_clock_that_starts_again_are_told(decoder, calm, caplog):
    def slower(a):
        return replace(a, stamps=2 * a.stamps, markers=[replace(m, time=2 * m.time) for m in a.markers])

    assert set(of(disturbed(decoder, lambda arrivals: map(slower, arrivals)), "flash", "score")) == {None}
    assert "about 60 Hz, and not 128" in caplog.text
    assert disturbed(decoder, lambda arrivals: arrivals * 2) == calm * 2 and "jumped back" in caplog.text


def test_memory_does_not_grow(decoder):
    sizes = []

    def for_an_hour(arrivals):
        signal, marker = np.hstack([a.signal for a in arrivals])[:, : 30 * 128], arrivals[16].markers[0]
        for start in range(0, 3600, 30):
            sizes.append(tracemalloc.get_traced_memory()[0])
            yield Arrival(signal, start + np.arange(30 * 128) / 128, [replace(marker, time=start + 9)])

    tracemalloc.start()
    try:
        assert None not in of(disturbed(decoder, for_an_hour), "flash", "score")
    finally:
        tracemalloc.stop()
    assert sizes[-1] - sizes[20] < 300_000  # the signal in between has 15 MB


@pytest.mark.parametrize(
    ("options", "meanings"),
    [
        ({}, {"Target/3": (0, 1), "standard": (0, 0), 7.0: (0, -1), "Idle/3": None, "Response/R1": None}),
        ({"target": 2, "nontarget": 1}, {2: (0, 1), "S  1": (0, 0), 99: None}),
        ({"speller": LAYOUT, "idle": "Idle"}, {"Target/3": (3, 1), 12: (12, -1), 13: None, "Idle/4": (4, 0)}),
    ],
)
def test_markers_are_read_by_the_words_of_predict(options, meanings):
    reader = MarkerReader(Data(**options), {})
    markers = {name: reader.read(name, 0.0) for name in meanings}
    assert {name: marker and (marker.stimulus, marker.label) for name, marker in markers.items()} == meanings


def test_the_user_the_stream_and_the_amplitudes_give_channels_and_unit(decoder, caplog):
    signal, names = TEST.get_data()[:, :256], tuple(TEST.ch_names)
    stated = Amplifier.of(Description(128, names[::-1], ("millivolts",) * 5), 1e3 * signal[::-1], Data(), decoder)
    assert stated.channels == list(names[::-1]) and set(stated.gains) == {1e3}
    with caplog.at_level(logging.INFO, "p300lit"):
        bare = Amplifier.of(Description(0, ("",) * 5, ("",) * 5), signal, Data(channels=names, sfreq=128), decoder)
    np.testing.assert_allclose(bare.eeg(signal), 1e6 * signal)
    assert "is read in V, by its amplitudes" in caplog.text
    with pytest.raises(UserError, match="lacks the channels Fz"):
        Amplifier.of(Description(128, ("",) * 5, ("uV",) * 5), signal, Data(), decoder)


def test_a_real_run_is_scored_and_spelled_as_offline(data):
    path = data / "bnci2015-003" / "s8.mat"
    decoder = p300lit.train(path, model="prior-lda", runs=["train"])
    events, table = (
        list(p300lit.live(decoder, replay=path, speed=0, runs=["test"])),
        decoder.predict(path, runs=["test"]),
    )
    live_auc = roc_auc_score(of(events, "flash", "label"), of(events, "flash", "score"))
    assert live_auc > roc_auc_score(table["label"], table["score"]) - 0.01
    assert "".join(of(events, "selection", "symbol")) == decoder.spell(path, runs=["test"])
