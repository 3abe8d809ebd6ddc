"""Validation flashes are a block in time, wherever a random draw would be purged away."""

import numpy as np
import pytest
from helpers import run

import p300lit

FAST = {"source": "simulated", "paradigm": "speller", "subjects": 1, "runs": 1, "flashes": 480}
PROTOCOL = {"kind": "chronological", "test": 0.25, "calibration": [180], "purge": True, "group": "epoch"}


def test_a_calibration_loses_only_the_flashes_beside_its_validation_block():
    data = p300lit.EpochsDataModule.split(p300lit.read([], **FAST), PROTOCOL, subject="sim1")
    np.testing.assert_array_equal(data.val_rows, range(153, 180))
    np.testing.assert_array_equal(data.train_rows, range(149))  # four more flashes begin within 0.8 s


def test_repeats_of_a_holdout_validate_on_other_blocks():
    epochs, protocol = (
        p300lit.read([], **FAST | {"runs": 2}),
        PROTOCOL | {"kind": "holdout", "test": None, "repeats": 3},
    )
    blocks = [p300lit.EpochsDataModule.split(epochs, protocol, subject="sim1", index=i).val_rows for i in range(3)]
    assert [np.ptp(block) + 1 for block in blocks] == [36, 36, 36]
    assert len({block[0] for block in blocks}) == 3


def test_the_results_and_the_methods_count_the_flashes(workspace, cli):
    (row, _) = run({"name": "s", "data": FAST, "protocol": PROTOCOL, "models": {"m": "blda"}}, workspace)
    assert (row["n_learnt"], row["n_train"], row["n_val"], row["n_purged"]) == (149, 149, 27, 4)
    assert "Learnt from" in cli("results", "s", "--workspace", workspace).stdout
    page = p300lit.write_report("s", workspace=workspace).read_text("utf-8")
    assert "the last 15% of the flashes of a calibration size was the validation set" in page
    assert "149 training, 27 validation and 120 test flashes (4 more were purged) at calibration 180" in page


@pytest.mark.parametrize(("kind", "warns"), [("monte-carlo", True), ("chronological", False)])
def test_a_purge_that_takes_much_gives_a_warning(kind, warns, workspace, caplog):
    protocol = {"kind": kind, "test": 0.1, "repeats": 1, "purge": True, "group": "epoch"}
    run({"data": FAST, "protocol": protocol, "models": {"m": "blda"}}, workspace)
    assert ("protocol.purge removes up to" in caplog.text) == warns
