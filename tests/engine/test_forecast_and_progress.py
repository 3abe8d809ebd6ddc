"""What `run` says before, while and after it trains. The data are simulated."""

import io
import re
import sys
from pathlib import Path

import pytest
import yaml
from helpers import LINEAR_SWEEP, NETWORK, SWEEP, TRANSFER, changed, mlflow_runs, run

import p300lit
from p300lit.cli import progress
from p300lit.cli.console import print_table, wrapped
from p300lit.engine.dry_run import dry_run
from p300lit.study.loading import load_study
from p300lit.tracking.workspace import Workspace

SEARCHED_TRANSFER = changed(
    TRANSFER,
    protocol={"kind": "holdout"},
    models={"net": NETWORK | {"transfer": {"freeze": ["temporal"]}, "search": {"transfer": [True, False]}}},
    sweep={"trials": 2, "sampler": "grid", "share": "subjects", "keep": 2},
)


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Stages(list):
    def __call__(self, name, done, total):
        pass

    def doing(self, name, stage):
        self.append((name, stage))


def fit_counts(study, workspace):
    """All, and those that are stored."""
    forecasts = dry_run(load_study(study), Workspace(workspace), 1, None).forecasts
    return sum(one.fits for one in forecasts), sum(one.stored for one in forecasts)


def stored_fits(workspace):
    return len({path.name.partition(".")[0] for path in (workspace / "fits").rglob("*.npz")})


@pytest.mark.parametrize("study", [TRANSFER, changed(LINEAR_SWEEP, sweep={"trials": 3, "pruner": "none"})])
def test_a_dry_run_trains_nothing_and_counts_the_fits_that_a_run_then_makes(study, workspace, caplog):
    caplog.set_level("INFO", "p300lit")
    expected, stored = fit_counts(study, workspace)
    assert stored == stored_fits(workspace) == 0 and not p300lit.status(workspace=workspace)
    run(study, workspace)
    trained = stored_fits(workspace)
    assert trained == pytest.approx(expected, abs=1 if "sweep" in study else 0)
    assert f"Fits: {trained} trained, 0 reused." in caplog.text
    assert fit_counts(study, workspace) == (expected, expected)
    run(study | {"name": "twin"}, workspace)
    assert f"Fits: 0 trained, {trained} reused." in caplog.text


def test_the_dry_run_prints_the_sizes_that_the_results_have(cli, workspace):
    Path("s.yaml").write_text(yaml.safe_dump(changed(LINEAR_SWEEP, models={"fixed": "blda"})))
    shown = cli("run", "s.yaml", "--dry-run", "--workspace", workspace).stdout
    row = run("s.yaml", workspace)[-1]
    assert re.search(rf"all +1 +{row['n_train']:.0f} +{row['n_val']:.0f} +{row['n_test']}\n", shown)
    assert re.search(r"expect about \d+ s and [\d.]+ [GM]B of memory", shown)


def test_progress_shows_the_epochs_of_pretraining_and_the_best_score(workspace):
    run(SEARCHED_TRANSFER, workspace, progress=(stages := Stages()))
    epochs = [stage.rpartition(" ")[2] for _, stage in stages if "pretraining sim1" in stage]
    assert epochs[:4] == ["1/4", "2/4", "3/4", "4/4"]
    best = max(trial["score"] for trial in p300lit.trials("t", workspace=workspace))
    assert stages[-1] == ("net", f"best {best:.3f}, training")


def test_a_search_can_choose_whether_to_pretrain_and_kept_trials_link_to_their_models(workspace):
    run(SEARCHED_TRANSFER, workspace)
    scores = {trial["params"]["transfer"]: trial["score"] for trial in p300lit.trials("t", workspace=workspace)}
    alone = changed(SEARCHED_TRANSFER, name="alone", models={"net": NETWORK}, sweep={})
    assert scores[False] == pytest.approx(run(alone, workspace)[-1]["val_auc"]) != scores[True]
    tested = {one.info.run_id for one in mlflow_runs(workspace, "t", winner="true")}
    (best,) = mlflow_runs(workspace, "t", kept="1")
    assert len(tested) == 3 and set(re.findall(r"/runs/(\w+)\?", best.data.tags["mlflow.note.content"])) == tested
    with pytest.raises(p300lit.UserError, match="no model without pretraining"):
        run(SEARCHED_TRANSFER, workspace, {"protocol.calibration": [0, "all"]})


def test_a_log_gets_plain_lines(cli, workspace, monkeypatch):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    Path("s.yaml").write_text(yaml.safe_dump(SWEEP))
    said = cli("run", "s.yaml", "--workers", 1, "--no-report", "--workspace", workspace).stderr
    assert re.search(r"^net: 3 of 6, best 0\.\d{3}, searching, about \d+ min left$", said, re.MULTILINE)
    assert "\x1b" not in said


def test_a_narrow_terminal_breaks_no_number(monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    text = "It leads xdawn-ts by 0.021 (95% interval -0.012 to 0.029; p = 0.188)."
    lines = wrapped(text, Terminal()).split("\n")
    assert max(map(len, lines)) <= 30 and " ".join(lines) == text == wrapped(text, io.StringIO())
    monkeypatch.setattr(sys, "stdout", screen := Terminal())
    print_table(["Model", "AUC", "Val. AUC", "F1"], [["lda", "0.781 ± 0.110", "0.800", "0.512"]])
    rows = [line.split() for line in screen.getvalue().split("\n") if line.startswith("lda")]
    assert rows == [["lda", "0.781", "±", "0.110", "0.800"], ["lda", "0.512"]]
