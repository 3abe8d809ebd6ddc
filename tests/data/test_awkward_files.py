"""Folders and files that are sound, though they look otherwise. The data are simulated."""

import mne
import numpy as np
import pytest
from helpers import simulated_raws

import p300lit

COPY = "the same signal is in"


@pytest.mark.parametrize("seconds", [0.3, 3, 20])
def test_an_amplifier_that_settles_alike_is_no_copy_and_hides_none(seconds):
    def settling(raw):
        heights = np.linspace(-0.06, 0.1, len(raw.ch_names))[:, None]
        drift = heights * np.exp(-np.maximum(raw.times - raw.annotations.onset[0], 0) / seconds)
        return raw.copy().apply_function(lambda signal: signal + drift, channel_wise=False)

    first, second = map(settling, simulated_raws()["s1"])
    assert COPY not in str(p300lit.inspect([first, second])["warnings"])
    assert COPY in str(p300lit.inspect([first, first.copy().crop(1)])["warnings"])


def test_a_run_at_rest_is_left_out(caplog):
    task, rest = simulated_raws()["s1"]
    rest.set_annotations(mne.Annotations([1, 9], 0, ["eyes open", "eyes closed"]))
    found = p300lit.inspect([rest, task])
    assert (found["n_target"], found["n_nontarget"]) == (20, 100)
    assert "'eyes open' (1)" in str(found["warnings"])


def test_a_list_of_events_keeps_the_code_0_if_it_is_asked_for(tmp_path):
    raw = simulated_raws()["s1"][0]
    samples, labels = raw.time_as_index(raw.annotations.onset), p300lit.read(raw).y
    raw.set_annotations(None).save(tmp_path / "rec_raw.fif", verbose="error")
    np.savetxt(tmp_path / "list.txt", np.c_[samples, 0 * samples, labels], "%d")
    epochs = p300lit.read(tmp_path / "rec_raw.fif", events=str(tmp_path / "list.txt"), target=1, nontarget=0)
    np.testing.assert_array_equal(epochs.y, labels)


def test_openvibes_own_format_gets_directions(tmp_path):
    (tmp_path / "session.ov").write_bytes(bytes(range(200)))
    with pytest.raises(p300lit.UserError, match="Export it as CSV"):
        p300lit.inspect(tmp_path / "session.ov")
