"""Every pair of a study's options, tried together on a simulated speller."""

import itertools
import random
import shutil

import numpy as np
import pytest
from helpers import run

import p300lit
from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import read_bundle, write_bundle
from p300lit.report.methods.paragraph import methods_sections
from p300lit.study import plan
from p300lit.tracking import model_runs
from p300lit.tracking.runs import Experiment
from p300lit.tracking.workspace import Workspace
from p300lit.training.fits import FitStore

PROTOCOLS = {
    "monte-carlo": {"repeats": 1},
    "k-fold": {"folds": 2, "repeats": 1},
    "chronological": {"test": 0.25},
    "holdout": {},
    "cross-session": {},
    "cross-subject": {},
}
SWITCHES = ("calibration", "purge", "pooled", "whiten", "average", "transfer", "adapt", "share", "keep", "tune_on")
DATA = {"source": "simulated", "paradigm": "speller", "flashes": 480, "channels": ["Fz", "Cz", "Pz"], "sfreq": 40}


def is_allowed(options):
    if options["pooled"]:
        return not (options["calibration"] or options["transfer"] or options["share"])
    return options["kind"] != "cross-subject" and not (options["share"] and options["tune_on"])


def pairs_in(options):
    return set(itertools.combinations(options.items(), 2))


ALLOWED = [
    options
    for kind, by_epoch, *switches in itertools.product(PROTOCOLS, *[(False, True)] * (len(SWITCHES) + 1))
    if is_allowed(options := {"kind": kind, "by_epoch": by_epoch, **dict(zip(SWITCHES, switches, strict=True))})
    and not (by_epoch and kind == "cross-subject")
]


def covering_all_pairs(seed):
    rng, chosen = random.Random(seed), []
    missing = set().union(*map(pairs_in, ALLOWED))
    while missing:
        chosen.append(max(rng.sample(ALLOWED, 1500), key=lambda options: len(pairs_in(options) & missing)))
        missing -= pairs_in(chosen[-1])
    return chosen


def study_of(options):
    protocol = {"kind": options["kind"], **PROTOCOLS[options["kind"]], "per_subject": not options["pooled"]}
    protocol |= {"purge": 0.2 if options["purge"] else False, "balance": "none"}
    protocol |= {"calibration": [90, "all"]} if options["calibration"] else {}
    protocol |= {"group": "epoch"} if options["by_epoch"] else {}
    model = {"kind": "prior-lda", "transfer": options["transfer"], "adapt": options["adapt"]}
    model |= {"preprocess": {"whiten": options["whiten"], "average": 2 if options["average"] else 1}}
    sweep = {"sampler": "grid", "share": "subjects" if options["share"] else "none", "keep": 1 + options["keep"]}
    return {
        "name": "s",
        "data": DATA | {"subjects": 2 + 2 * options["tune_on"]},
        "preprocess": {"window": [0.2, 0.6], "band": [1, 8], "sfreq": 20},
        "protocol": protocol,
        "models": {"m": model | {"search": {"frames": [2, 8]}}},
        "sweep": sweep | {"tune_on": ["sim3", "sim4"] * options["tune_on"]},
        "spelling": {"stopping": False},
    }


@pytest.fixture
def splits(monkeypatch):
    """The study's splits. They are made once, so that they stay as they are when labels are scrambled."""
    made, make_splits = {}, plan.make_splits

    def remembered(events, *settings):
        subjects = tuple(events.loc[events["dropped"] == "", "subject"].unique())
        if subjects not in made:
            made[subjects] = make_splits(events, *settings)
        return made[subjects]

    monkeypatch.setattr(plan, "make_splits", remembered)
    for name in ("save_model", "log_model", "log_data"):  # MLflow's copies would take half of the time
        monkeypatch.setattr(model_runs, name, lambda *_: None)
    monkeypatch.setattr(Experiment, "log", lambda *_, **__: None)
    return made


def name_of(options):
    return " ".join(key if value is True else value for key, value in options.items() if value)


@pytest.mark.parametrize("options", covering_all_pairs(seed=0), ids=name_of)
def test_options_together(options, tmp_path, splits, monkeypatch, caplog):
    fits, compute = {}, FitStore.compute
    monkeypatch.setattr(FitStore, "compute", lambda store, fit, *a: compute(store, fits.setdefault(fit.key, fit), *a))
    study, first = study_of(options), tmp_path / "first"
    rows = run(study, first)
    stored, tested = StoredStudy(Workspace(first), "s"), next(iter(splits.values()))
    check_rows_and_counts(stored, tested, fits, rows)

    largest = [split for split in stored.scored_splits("m") if split["calibration"] == "all"]
    for subject in dict.fromkeys(split["subject"] for split in largest):
        own = next(split for split in largest if split["subject"] == subject)
        check_decoder(study, first, own, tmp_path / "a.p300", caplog)

    scrambled = tmp_path / "scrambled"
    shutil.copytree(first / "cache", scrambled / "cache")
    scramble(scrambled / "cache", largest[0]["row"])
    run(study, scrambled)
    before, after = (decided(workspace, largest[0]["subject"]) for workspace in (first, scrambled))
    assert after.pop("auc") != before.pop("auc")
    np.testing.assert_equal(after, before)


def check_rows_and_counts(stored, tested, fits, rows):
    methods = methods_sections(stored, [])[0].paragraphs[0]
    by_place = {(split.subject, split.calibration, split.fold, split.repeat): split for split in tested}
    assert len(stored.splits("m")) == len(tested)
    for result in stored.scored_splits("m"):
        split = by_place[result["subject"], result["calibration"], result["fold"], result["repeat"]]
        validated, final = (fits[key] for key in result["fits"][:2])
        used = np.r_[validated.train, validated.val, result["row"]]
        assert len(set(used)) == len(used)
        assert set(final.train) <= {*validated.train, *validated.val}
        if final.start:
            assert not {*final.start.train, *final.start.val} & set(result["row"])
        counts = {"n_train": len(validated.train), "n_val": len(validated.val), "n_learnt": len(final.train)}
        assert result["counts"] == counts | {"n_purged": split.n_purged}
        assert result["n_test"] == len(result["row"])
    for row in (row for row in rows if row["subject"] == "all"):
        own = [split for split in tested if split.calibration == row["calibration"]]
        assert row["n_train"] == pytest.approx(np.mean([len(split.train) for split in own]))
        spans = ([len(getattr(split, part)) for split in own] for part in ("train", "val", "test"))
        train, val, test = (" to ".join(dict.fromkeys([f"{min(n):,}", f"{max(n):,}"])) for n in spans)
        assert f"{train} training, {val} validation and {test} test flashes" in methods


def check_decoder(study, workspace, split, path, caplog):
    caplog.clear()
    p300lit.winner("s", subject=split["subject"], workspace=workspace).save(path)
    has_caveat = "cannot repeat the study's scores" in caplog.text
    scores = p300lit.Decoder.load(path).predict([], **study["data"])["score"].to_numpy()[split["row"]]
    assert np.allclose(scores, split["score"], rtol=0, atol=1e-4) != has_caveat


def scramble(cache, rows):
    order = np.random.default_rng(0).permutation(rows)
    for path in cache.glob("*.npz"):
        header, arrays = read_bundle(path)
        if "label" in arrays:
            arrays["label"][rows] = arrays["label"][order]
            write_bundle(path, header, arrays)


def decided(workspace, subject):
    """All that was chosen, learnt and predicted for the subject's decoder."""
    stored = StoredStudy(Workspace(workspace), "s")
    split = next(s for s in stored.scored_splits("m") if (s["subject"], s["calibration"]) == (subject, "all"))
    unit = next(unit for unit in stored.units("m") if unit["label"] == split["unit"])
    decoder = p300lit.winner("s", subject=subject, workspace=workspace)
    trials = [(t["params"], t["score"]) for t in stored.progress("m")["trials"] if t["unit"] == unit["search"]]
    chosen = {"trials": trials, "kept": unit["kept"], "slope": decoder.calibration.slope}
    return decoder.model.dump()[1] | chosen | {"scores": split["score"], "auc": split["test"]["auc"]}
