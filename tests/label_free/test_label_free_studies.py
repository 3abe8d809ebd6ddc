import pytest
from helpers import changed, run, scores

import p300lit
from p300lit.report.sections.label_free import accuracy_so_far

STUDY = {
    "name": "free",
    "data": {"paradigm": "speller", "subjects": 2, "amplitude": 25, "channels": ["Fz", "Cz", "Pz", "Oz"]},
    "protocol": {"kind": "holdout", "calibration": [0, "all"]},
    "spelling": {"stopping": False},
    "models": {
        "bayes": "self-calibrating",
        "umm": {"kind": "mean-difference", "params": {"repetitions": [2]}},
        "lda": "shrinkage-lda",
    },
}


def test_label_free_models_run_at_calibration_0_and_resume(workspace, monkeypatch, caplog):
    rows = run(STUDY, workspace, report=True)
    assert caplog.text.count("pending patent") == 1 and "'umm' uses the mean-difference method" in caplog.text
    found = {(row["model"], row["calibration"]): row for row in rows if row["subject"] == "sim1"}
    assert set(found) == {("bayes", 0), ("umm", 0), ("lda", "all")}
    bayes, umm, lda = found.values()
    assert (bayes["n_parameters"], umm["n_parameters"]) == (4 * 64, 0)  # the other subject's response
    assert bayes["text"] == lda["text"]
    assert bayes["char_accuracy"] == bayes["revised_accuracy"] == 1
    assert bayes["auc"] > 0.7 and None not in bayes["itr_by_repetition"]
    assert [value is None for value in umm["char_accuracy_by_repetition"]] == [True, False, True, True, False]
    page = next(workspace.rglob("*.html")).read_text("utf-8")
    assert "bayes, umm saw no label" in page and "The share of the characters so far" in page

    assert p300lit.winner("free", subject="sim1", workspace=workspace).model.spec.kind == "shrinkage-lda"
    with pytest.raises(p300lit.UserError, match="--unlabelled"):
        p300lit.winner("free", model="bayes", subject="sim1", workspace=workspace)

    monkeypatch.setattr("p300lit.training.fits.spell_rows", None)
    for path in workspace.rglob("*.result.json"):  # as if the command had been killed after its fits
        path.unlink()
    assert scores(run(STUDY, workspace)) == scores(rows)


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"data": {"subjects": 1, "flashes": 60}}, "needs a speller"),
        ({"protocol": {"kind": "holdout"}}, "calibration 0 only"),
        ({"preprocess": {"average": 2}}, "single flashes"),
        ({"preprocess": {"scale": "epoch"}}, "scales the flashes itself"),
        ({"models": {"m": {"kind": "mean-difference", "search": "default"}}}, "nothing to score trials by"),
    ],
)
def test_what_they_cannot_do_is_said(sections, words, workspace):
    with pytest.raises(p300lit.UserError, match=words):
        run(changed(STUDY, **{"data": STUDY["data"] | {"subjects": 1}} | sections), workspace)


def test_accuracy_so_far_counts_each_subject_once_and_skips_unknown_characters():
    spelled = [("a", [0, 1, 1]), ("a", [0, 1, 1]), ("b", [1, None])]
    splits = [{"subject": name, "test": {"right_by_character": {"5": right}}} for name, right in spelled]
    assert accuracy_so_far(splits, 5).to_dict() == pytest.approx({1: 0.5, 2: 0.75, 3: 2 / 3})
