"""A gain comes with a paired interval, and with a verdict that follows from it. All data are simulated."""

import numpy as np
import pytest
from helpers import run
from scipy import stats
from sklearn.metrics import roc_auc_score

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.scoring.statistics import auc_gain
from p300lit.tracking.workspace import Workspace

STUDY = {
    "name": "s",
    "data": {"subjects": 1, "flashes": 480, "amplitude": 6},
    "protocol": {"kind": "holdout"},
    "models": {"m": {"kind": "shrinkage-lda", "search": {"frames": [16, 24]}}},
    "sweep": {"sampler": "grid"},
}


def test_the_interval_covers_a_planted_gain():
    rng, label, covered = np.random.default_rng(0), np.arange(330) < 55, []
    truth = np.subtract(*stats.norm.cdf(np.array([1.2, 1.0]) / np.sqrt(2)))

    def scored():
        shared = 0.8 * rng.standard_normal(len(label))
        return label.astype(int), *(size * label + shared + 0.6 * rng.standard_normal(len(label)) for size in (1.2, 1))

    for _ in range(400):
        gain = auc_gain([scored(), scored()])
        covered.append(gain.low < truth < gain.high)
    assert 0.92 < np.mean(covered) < 0.98


def test_a_small_gain_cannot_be_told_from_none(workspace, cli):
    row = run(STUDY, workspace)[0]
    (split,) = StoredStudy(Workspace(workspace), "s").scored_splits("m")
    draws = np.random.default_rng(0).integers(len(split["label"]), size=(300, len(split["label"])))
    gains = [
        np.subtract(*(roc_auc_score(split["label"][i], split[key][i]) for key in ("score", "score_of_defaults")))
        for i in draws
    ]
    assert row["auc_gain_high"] - row["auc_gain_low"] == pytest.approx(2 * 1.96 * np.std(gains), rel=0.15)
    assert row["auc_gain_verdict"] == "cannot be told from none"
    said = cli("results", "s", "--workspace", workspace).stdout
    assert f"[{row['auc_gain_low']:+.3f}, {row['auc_gain_high']:+.3f}]" in said
    assert "cannot be told from none" in said


def test_a_large_loss_is_called_one_and_every_spread_is_explained(workspace, cli):
    before_the_p300 = {"window": [[0, 0.1]]}
    rows = run(STUDY, workspace, {"models.m.search": before_the_p300, "protocol.repeats": 5, "protocol.refit": False})
    assert rows[0]["auc_gain_verdict"] == "worse than the defaults"
    for flags in ([], ["--subjects"], ["--format", "latex"]):
        assert (
            "± is the standard deviation over the splits"
            in cli("results", "s", "--workspace", workspace, *flags).output
        )


def test_only_the_defaults_are_called_so(new_workspace):
    def origin(filters):
        models = {"m": {"kind": "xdawn-ts", "search": {"filters": filters}}}
        run(STUDY | {"models": models, "data": {"subjects": 1, "flashes": 60}}, workspace := new_workspace())
        return next(row["origin"] for row in p300lit.trials("s", workspace=workspace) if row["trial"] == 0)

    assert (origin([2, 4]), origin([2, 3])) == ("defaults", "near defaults")
