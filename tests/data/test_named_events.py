"""No clean-up removes an event that the user asks for by name, and those events choose among the places for them."""

import format_writers as write
import numpy as np
import pytest
from format_writers import AT, CODES, NAMES, RATE, SIGNAL, WORDS, line
from reading import BY_CODE, check, read
from scipy.io import savemat

import p300lit
from p300lit import UserError
from p300lit.data.uniform.event_names import named
from p300lit.data.uniform.triggers import line_events

NOISE = np.random.default_rng(1).normal(0, 300, SIGNAL.shape[1]).round()
PICTURES = np.arange(len(AT)) % 5 + 1


def bdf(tmp_path, status):
    return write.edf(tmp_path / "a.bdf", [("Status", "", 1, status)])


def test_a_code_of_one_sample_before_a_pictures_number(tmp_path):
    check(read(bdf(tmp_path, line(held=1) + line(9 + PICTURES, AT + 1, 4)), **BY_CODE))


def test_bits_that_settle_still_give_one_flash_each():
    status = line(np.where(CODES == 2, 3, 1)) + line(7, AT[:3] + 50)
    status[[*AT[CODES == 2], *(AT[:3] + 50)]] = 1
    events = line_events(status, ["3", "1"])[0]
    assert events.loc[events["name"] != "7", "sample"].tolist() == AT.tolist()


def test_a_pulse_that_is_shorter_than_the_others_is_kept_with_a_note(tmp_path):
    status = line()
    status[AT[2] + 1 : AT[2] + 8] = 0
    assert "1 event of a single sample may be glitches" in str(check(read(bdf(tmp_path, status), **BY_CODE)).notes)


def test_a_named_code_is_no_idle_level(tmp_path):
    at = np.arange(200, 3600, 170)
    status = np.full(SIGNAL.shape[1], 255.0) - line(1, at, 120)
    flashes = read(bdf(tmp_path, status), target=254).flashes
    assert flashes.loc[flashes["label"] == 1, "sample"].tolist() == at.tolist()


@pytest.mark.parametrize("rest", [np.nan, 255, -1])
def test_zero_is_a_code_where_the_line_rests_elsewhere(tmp_path, rest):
    path = write.csv(tmp_path / "a.csv", label=np.where(line(held=1), line(held=1) - 1, rest))
    check(read(path, target=1, nontarget=0, variables={"marker": "label"}))


def test_a_flash_at_the_first_sample():
    assert line_events(line(at=AT - AT[0]), ["1", "2"])[0]["sample"].tolist() == (AT - AT[0]).tolist()
    events, notes = line_events(line(at=AT - AT[0] + 5)[8:], ["1", "2"])
    assert (len(events), "already on at the first sample" in notes[0]) == (len(AT) - 1, True)


def test_triggers_that_are_wired_to_the_response_inputs(tmp_path):
    marks = [("Response", f"R{code:3}", at, 1) for at, code in zip(AT, CODES, strict=True)]
    check(read(write.brainvision(tmp_path / "a.vhdr", marks=marks), target="R  2", nontarget="R  1"))


@pytest.mark.parametrize("form", ["{kind}/{picture}", "{picture}/{kind}", "stimulus/{kind}/{picture}"])
def test_pictures_that_are_named_like_presses_or_bad_marks(form):
    pictures = ["apple", "button", "keyboard", "badger"] * 5
    words = [form.format(kind=kind, picture=picture) for kind, picture in zip(WORDS, pictures, strict=True)]
    assert len(p300lit.read(write.raw(words=words), target="target", nontarget="nontarget")) == len(AT)


def test_the_answers_to_flashes_are_still_no_flashes():
    for flash, answer in (
        ("target", "target/button"),
        ("stim/target", "button/target"),
        ("a/target", "response/target"),
    ):
        assert named({flash, answer}, ["target"]) == {flash}
    assert named({"response/target"}, ["target"], by_user=False) == set()


def test_the_named_codes_choose_among_trigger_lines():
    buttons = line(CODES[:8], AT[:8] + 60)
    run = check(read(write.raw(words=None, flash=line(PICTURES), buttons=buttons, kind=line()), **BY_CODE))
    assert run.warnings == ["of the trigger lines flash, buttons, kind, 'kind' is used; --marker names another"]
    remarks = write.raw(words=["note"] * 15, at=AT[:15], kind=line())
    assert check(read(remarks, **BY_CODE)).origins["events"] == "the file (the line 'kind')"
    busy = line(7, np.arange(10, 3800, 30))
    check(read(write.raw(photo=busy), target="Target", nontarget="NonTarget"))
    check(read(write.raw(photo=busy), variables={"marker": "annotations"}))


def test_a_stim_channel_that_was_exported_to_edf(tmp_path):
    check(read(write.edf(tmp_path / "a.edf", [("STI 014", "", 1 / 15000, line())]), **BY_CODE))


@pytest.mark.parametrize("stated", [{}, {"variables": {"marker": "annotations"}}])
def test_an_analogue_channel_called_trigger_leaves_the_events_to_the_annotations(tmp_path, stated):
    path = write.edf(tmp_path / "a.bdf", [("Trigger", "uV", 1, NOISE)], marks=list(zip(AT / RATE, WORDS, strict=True)))
    check(read(path, **stated))
    check(read(write.curry(tmp_path / "a.cdt", [*NAMES[:3], "Trigger"]), **BY_CODE, **stated), names=NAMES[:3])


def test_a_label_that_is_held_until_the_next_flash(tmp_path):
    labels, codes = line(held=160), line(PICTURES, held=160)
    savemat(tmp_path / "a.mat", {"X": SIGNAL.T, "y": labels, "y_stim": codes, "channels": NAMES})
    run = check(read(tmp_path / "a.mat", sfreq=RATE, **BY_CODE))
    np.testing.assert_array_equal(run.flashes["stimulus"], PICTURES)


def test_a_target_without_its_counterpart_does_not_leave_a_speller_unlabelled():
    speller = {"matrix": ["ABCDE"], "codes": "items"}
    with pytest.raises(UserError, match="Say which are targets and which are not"):
        read(write.raw(words=PICTURES), target=3, speller=speller)
