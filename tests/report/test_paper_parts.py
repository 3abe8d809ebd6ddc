"""The parts of a report that go into a paper: the ERP, the search in words, and the references."""

import csv
import html
import re

import mne
import numpy as np
import pytest
from helpers import changed, run
from scipy import stats

import p300lit
from p300lit.analysis.responses import Responses
from p300lit.analysis.stored_study import StoredStudy
from p300lit.report.methods.references import bibtex
from p300lit.tracking.workspace import Workspace

# Each simulated person's latency in seconds and amplitude in µV. The last has no response.
PLANTED = {"a": (0.32, 6.0), "b": (0.40, 9.0), "c": (0.45, 4.0), "d": (0.4, 0.0)}
STUDY = {
    "name": "erp",
    "preprocess": {"band": None, "baseline": None},
    "protocol": {"kind": "chronological"},
    "models": {
        "blda": "blda",
        "lda": {"kind": "shrinkage-lda", "search": {"shrinkage": {"low": 0.01, "high": 0.5, "log": True}}},
    },
    "sweep": {"trials": 2, "share": "subjects"},
}


def recording(seed, latency, amplitude):
    """At 100 Hz, with a bump at Pz after each target, and an offset that only a baseline removes."""
    onsets = 100 + 130 * np.arange(200)
    signal = np.random.default_rng(seed).normal(40, 1, (2, onsets[-1] + 200))
    bump = amplitude * np.exp(-(((np.arange(100) / 100 - latency) / 0.03) ** 2))
    for onset in onsets[::4]:
        signal[1, onset : onset + 100] += bump
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(["Cz", "Pz"], 100, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets / 100, 0, ["Target", *["NonTarget"] * 3] * 50))


@pytest.fixture(scope="module")
def reported(new_workspace):
    workspace = new_workspace()
    raws = {subject: recording(seed, *planted) for seed, (subject, planted) in enumerate(PLANTED.items())}
    rows = run(changed(STUDY), workspace, recordings=raws)
    page = p300lit.write_report("erp", workspace / "erp.html", export=workspace / "parts", workspace=workspace)
    return workspace, raws, rows, html.unescape(page.read_text())


def test_the_table_of_peaks_has_the_planted_ones_and_no_other(reported):
    with (reported[0] / "parts" / "erp-peaks.csv").open(encoding="utf-8-sig") as file:
        rows = {row["Subject"]: row for row in csv.DictReader(file)}
    for subject in "abc":
        latency, amplitude = PLANTED[subject]
        assert float(rows[subject]["Latency (ms)"]) == pytest.approx(1000 * latency, abs=10.1)
        assert float(rows[subject]["Amplitude (µV)"]) == pytest.approx(amplitude, abs=0.5)
    assert [rows[subject]["Clear"] for subject in "abcd"] == ["yes", "yes", "yes", "no"]
    assert "mean from -200 to 0 ms" in reported[3]


def test_the_waves_are_mnes_and_their_interval_is_scipys(reported):
    workspace, raws, _, _ = reported
    responses, waves = Responses.of(StoredStudy(Workspace(workspace), "erp")), []
    for number, raw in enumerate(raws.values()):
        epochs = mne.Epochs(raw, tmin=-0.2, tmax=responses.times[-1], baseline=(None, 0), verbose="error")
        nontarget, target = (epochs[name].get_data().mean(axis=0) * 1e6 for name in ("NonTarget", "Target"))
        np.testing.assert_allclose(responses.mean[number], [nontarget, target], atol=1e-3)
        waves.append(target - nontarget)
    low, high = stats.ttest_1samp(waves, 0).confidence_interval(0.95)
    np.testing.assert_allclose(responses.difference().half_interval(0.05), (high - low) / 2, atol=1e-3)


def test_the_methods_give_the_range_and_the_choice(reported):
    chosen = reported[2][-1]["params"]["shrinkage"]
    assert "The search of lda covered shrinkage from 0.01 to 0.5 on a log scale." in reported[3]
    assert f"The best trial of lda had shrinkage {chosen:.3g}." in reported[3]


def test_every_figure_is_a_pdf_too_and_every_reference_is_in_the_bibliography(reported):
    parts = reported[0] / "parts"
    figures = {path.stem for path in parts.glob("*.svg")}
    assert len([name for name in figures if name.startswith("reliance")]) == 2
    assert all((parts / f"{name}.pdf").read_bytes().startswith(b"%PDF") for name in figures)
    in_page = re.findall(r"doi:(10\.[^\s<]+)", reported[3])
    assert "10.1016/j.jneumeth.2007.03.005" in in_page
    assert re.findall(r"doi = \{(.+)\}", (parts / "references.bib").read_text()) == in_page


def test_a_users_source_stays_text_in_bibtex():
    entry = bibtex([r"Ours et al. 2020, 5% of \input{x} & }"])
    assert "author = {Ours and others}" in entry
    assert r"title = {{5\% of \textbackslash{}input\{x\} \& \}}}" in entry
