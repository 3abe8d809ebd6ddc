"""The report's figures and tables, against planted truths and other libraries."""

import csv
import io

import mne
import numpy as np
import pytest
from helpers import run
from scipy import stats
from sklearn import metrics

from p300lit.analysis.finding import find_study
from p300lit.data.description.summary import class_averages
from p300lit.data.opening import temporary_dataset
from p300lit.data.settings import Preprocess
from p300lit.report.figures import erp as erp_figures
from p300lit.report.figures import scores as score_figures
from p300lit.report.figures.reliance import reliance
from p300lit.report.text.tables import Table, level_text, results_table, speller_table
from p300lit.tracking.workspace import Workspace

CHANNELS = ["Fz", "C3", "Cz", "C4", "Pz", "Oz"]


def planted(size, seed=0):
    """Simulated noise, in which targets have `size` µV more at C4 from 330 to 390 ms."""
    rng, label = np.random.default_rng(seed), (np.arange(400) % 4 == 0).astype(int)
    signal, onset = rng.normal(0, 5, (len(CHANNELS), 40_400)), 200 + 100 * np.arange(400)
    signal[CHANNELS.index("C4"), onset[label == 1, None] + np.arange(33, 40)] += size
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(CHANNELS, 100, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onset / 100, 0, np.where(label, "Target", "NonTarget")))


def test_erps_and_scalp_maps_show_the_planted_wave():
    with temporary_dataset(planted(10), {}) as dataset:
        found, epochs = class_averages(dataset, Preprocess()), dataset.epochs(Preprocess().epoching).epochs
        for label in (0, 1):
            np.testing.assert_allclose(found["mean"][label], epochs.X[epochs.y == label].mean(axis=0), atol=1e-4)
            np.testing.assert_allclose(found["error"][label], stats.sem(epochs.X[epochs.y == label]), atol=1e-4)
    (panel,) = erp_figures.waveforms(found, CHANNELS, "µV", 1).axes
    ms, target = panel.lines[0].get_data()
    assert (panel.get_title(), panel.lines[0].get_label()) == ("C4", "Target")
    assert 330 <= ms[target.argmax()] <= 390
    maps = erp_figures.scalp_maps(found, CHANNELS, "µV").axes[:6]
    panel = max(maps, key=lambda own: np.nanmax(own.images[0].get_array()))
    start, _, stop, _ = panel.get_title().split()
    image = np.ma.filled(panel.images[0].get_array(), np.nan)
    assert float(start) < 360 < float(stop)
    assert np.unravel_index(np.nanargmax(image), image.shape)[1] > 0.6 * image.shape[1]  # on the right


@pytest.mark.parametrize("size", [10, 0])
def test_reliance_finds_the_planted_channel_and_time_or_says_nothing(workspace, size):
    study = {"name": "s", "protocol": {"repeats": 1, "test": 0.4}, "models": {"lda": "shrinkage-lda"}}
    run(study, workspace, recordings={"a": planted(size)})
    found = reliance(find_study(Workspace(workspace), "s"), "lda", "all")
    if not size:
        assert found is None
        return
    assert found["channels"].pop("C4") > 0.85
    assert max(map(abs, found["channels"].values())) < 0.15
    most = int(np.argmax(found["times"]))
    assert found["edges"][most] < 0.36 < found["edges"][most + 1]
    assert found["times"][most] > 0.7


def test_curves_equal_scikit_learns_and_each_subject_counts_once():
    rng, splits = np.random.default_rng(0), []
    for subject, every, separation in (("a", 6, 0.5), ("b", 3, 2.0)):
        label = (np.arange(1200) % every == 0).astype(int)
        splits.append({"subject": subject, "label": label, "score": rng.normal(size=1200) + separation * label})
    roc, precision = score_figures.roc_and_precision({"m": [*splits, splits[1]]}, {"m": "red"}).axes
    false, true = roc.lines[0].get_data()
    theirs = [np.interp(false[1:], *metrics.roc_curve(s["label"], s["score"])[:2]) for s in splits]
    np.testing.assert_allclose(true[1:], np.mean(theirs, axis=0), atol=1e-9)
    area = np.mean([metrics.average_precision_score(s["label"], s["score"]) for s in splits])
    assert precision.lines[0].get_ydata().mean() == pytest.approx(area, abs=0.003)
    assert precision.lines[1].get_ydata()[0] == pytest.approx((1 / 6 + 1 / 3) / 2)


def test_the_stopping_star_counts_each_subjects_own_codes():
    row = {"model": "m", "char_accuracy_by_repetition": [0.5] * 10, "stop_accuracy": 0.9, "stop_itr": None}
    rows = [
        row | {"subject": s, "flashes": 10 * n, "stop_flashes": 3 * n} for s, n in (("a", 12), ("b", 36), ("all", 24))
    ]
    stops = score_figures.stop_repetitions(rows, 12)
    (panel,) = score_figures.speller_curves(rows[-1:], {"m": "red"}, stops).axes
    assert panel.lines[1].get_xydata().tolist() == [[3, 90]]
    assert score_figures.stop_repetitions([rows[0] | {"stop_flashes": None}], 12) == {}


def test_one_calibration_size_borrows_no_figure_from_another():
    rows = [
        {"model": "m", "subject": subject, "calibration": size, "auc": 0.7} | own
        for size, own in ((0, {}), ("all", {"val_auc": 0.9, "published_auc": 0.8}))
        for subject in ("a", "all")
    ]
    assert [cells[3:] for cells in results_table(rows).rows] == [["0.700", "-", "-"], ["0.700", "0.800", "0.900"]]


def test_tables_keep_every_repetition_name_and_level():
    table = speller_table([{"model": "m", "subject": "a", "char_accuracy_by_repetition": [0.5] * 24 + [1]}])
    assert (table.header[-1], table.rows[0][-1]) == ("25", "100")
    cells = list(csv.reader(io.StringIO(Table(list("abc"), [["-0.25", "-1.2.3", "+12"]]).csv())))[1]
    assert cells == ["-0.25", "'-1.2.3", "'+12"]
    assert (level_text(0.05), level_text(0.005)) == ("95%", "99.5%")
