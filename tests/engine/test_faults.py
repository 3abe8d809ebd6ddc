"""Real processes, killed and starved."""

import os
import re
import resource
import signal
import subprocess
import sys
import urllib.request
from functools import partial
from pathlib import Path

import forking
import psutil
import pytest
from helpers import (
    SWEEP,
    TRANSFER,
    assert_stores_agree,
    changed,
    finish,
    finished_trials,
    optuna_trials,
    run,
    scores,
    start,
    wait_for,
)

import p300lit
from p300lit.files import write_json
from p300lit.tracking.workspace import Workspace

PAUSING = {"kind": "users_models:Pausing", "params": {"max_epochs": 6, "patience": 6, "batch_size": 512}}
PAUSED = changed(SWEEP, models={"net": PAUSING | {"search": {"lr": {"low": 0.001, "high": 0.1}}}})


@pytest.fixture
def pause(tmp_path, monkeypatch):
    """Sets the steps at which `Pausing` waits, in processes started from now on."""
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), os.pathsep)

    def arrange(at="", delay=0.0):
        for name, text in (("at", at), ("delay", delay), ("steps", "")):
            (tmp_path / name).write_text(str(text))
        for old in tmp_path.glob("*.waiting"):
            old.unlink()
        return {"env": os.environ | {"P300LIT_TEST_PAUSE": str(tmp_path)}}

    arrange.waiting = lambda: [int(path.stem) for path in tmp_path.glob("*.waiting")]
    arrange.steps = lambda: (tmp_path / "steps").read_text()
    arrange.release = (tmp_path / "go").touch
    return arrange


def is_gone(process):
    return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE


def test_a_sweep_that_is_stopped_in_every_way_ends_like_one_left_alone(workspace, new_workspace, pause):
    for number, code in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        process = start(PAUSED, workspace, "--workers", 1, **pause(at=15))
        wait_for(pause.waiting, process)
        process.send_signal(number)
        finish(process, code)
        for other_command, state in (("another study", "interrupted"), ("s", "running")):
            with Workspace(workspace).presence(other_command):
                assert p300lit.status(workspace=workspace)[0]["state"] == state
        if number != signal.SIGKILL:
            assert_stores_agree(workspace, "s")
    alone = new_workspace()
    assert scores(run(PAUSED, workspace)) == scores(run(PAUSED, alone))
    assert finished_trials(workspace, "s/net") == finished_trials(alone, "s/net")
    assert len(optuna_trials(workspace, "s/net")) == 4 + 3
    assert_stores_agree(workspace, "s")


def test_transfer_resumes_in_each_stage_from_the_last_epoch(workspace, new_workspace, pause):
    """A step is an epoch, and is logged as p in pretraining or from scratch, and as f in fine-tuning."""
    net = PAUSING | {"transfer": {"freeze": "first"}}
    study = changed(TRANSFER, models={"net": net}, data={"subjects": 2, "flashes": 60})
    for at, stage, steps in ((5, "pretraining", "ppppp"), (13, "training", "pp" + "p" * 6 + "fffff")):
        process = start(study, workspace, "--workers", 1, **pause(at=at, delay=0.3))
        wait_for(pause.waiting, process)
        process.kill()
        finish(process, -9)
        assert (p300lit.status(workspace=workspace)[0]["subjects"]["sim1"], pause.steps()) in (
            (stage, steps),
            ("done", steps),
        )
    finish(start(study, workspace, "--workers", 1, **pause()))
    assert pause.steps() == "ff" + "p" * 6 + "f" * 6 + "p" * 6  # each subject ends with its check from scratch
    assert scores(p300lit.results("t", workspace=workspace)) == scores(run(study, new_workspace()))
    assert_stores_agree(workspace, "t")


def test_a_dead_worker_is_replaced_a_slow_one_is_not_and_none_outlives_the_command(workspace, pause):
    """The command's workers are the processes that share its folder."""
    environment = pause(at=2)["env"] | {forking.ORPHANS: "1"}
    process = start(PAUSED, workspace, "--workers", 2, cwd=workspace, env=environment)
    wait_for(lambda: len(pause.waiting()) == 2, process)
    os.kill(pause.waiting()[0], signal.SIGKILL)
    wait_for(lambda: len(pause.waiting()) == 3, process)
    trials = optuna_trials(workspace, "s/net")
    (dead,) = [trial for trial in trials if trial.state.name == "FAIL"]
    assert (len(trials), trials[2].params) == (3, dead.params)
    assert "worker died" in dead.user_attrs["reason"]
    children = [p for p in psutil.process_iter(["cwd"]) if p.info["cwd"] == str(workspace) and p.pid != process.pid]
    assert len(children) == 2
    process.kill()
    finish(process, -9)
    wait_for(lambda: all(map(is_gone, children)), seconds=20)
    run(PAUSED, workspace)
    assert len(finished_trials(workspace, "s/net")) == 4
    assert_stores_agree(workspace, "s")


def test_a_trial_that_kills_its_worker_is_given_up_and_workers_change_no_score(workspace, new_workspace):
    deadly = {"kind": "users_models:Deadly", "search": {"C": [0.1, 13]}}
    fixed = {"lda": "toeplitz-lda", "net": {"kind": "cnn-lstm", "params": {"max_epochs": 2}}}
    rows = run(changed(SWEEP, models={"deadly": deadly, **fixed}, sweep={"sampler": "grid"}), workspace, workers=2)
    reasons = [t.user_attrs["reason"] for t in optuna_trials(workspace, "s/deadly") if t.params["C"] == 13]
    assert [reason[:8] for reason in reasons] == ["its work"] * 3 + ["given up"]
    assert scores(rows[1:]) == scores(run(changed(SWEEP, models=fixed), new_workspace()))
    assert_stores_agree(workspace, "s")


def test_two_commands_and_an_open_ui_share_a_new_workspace(tmp_path, pause):
    """Four workers in all. Each pretraining is computed once, and the trials add up to the number asked for."""
    net = PAUSING | {"transfer": {"freeze": "first"}, "search": {"finetune.lr": {"low": 0.001, "high": 0.1}}}
    study = changed(TRANSFER, models={"net": net}, data={"subjects": 2, "flashes": 60}, protocol={"kind": "holdout"})
    workspace, options = tmp_path / "new", pause(at=1)
    commands = [start(study, workspace, "--workers", 2, "--set", "sweep.trials=8", **options) for _ in "ab"]
    wait_for(lambda: p300lit.status(workspace=workspace), commands[0])
    command = [sys.executable, "-m", "p300lit", "ui", "--workspace", workspace]
    with forking.popen(command, stdout=subprocess.PIPE, text=True) as ui:
        try:
            address = ui.stdout.readline().partition("#")[0]
            query = b'{"experiment_ids": ["1"]}'
            request = urllib.request.Request(
                f"{address}api/2.0/mlflow/runs/search", query, {"Content-Type": "application/json"}
            )
            wait_for(
                lambda: len({t.system_attrs["p300lit"]["owner"] for t in optuna_trials(workspace, "t/net/sim1")}) == 2,
                every=0.25,
            )
            pause.release()
            wait_for(
                lambda: urllib.request.urlopen(request).read() and all(c.poll() is not None for c in commands),
                every=0.25,
            )
            servers = psutil.Process(ui.pid).children(recursive=True)
        finally:
            ui.terminate()
    assert not [output for output in map(finish, commands) if re.search("locked|does not answer", output)]
    assert all(map(is_gone, servers))
    assert [len(optuna_trials(workspace, f"t/net/sim{n}")) for n in (1, 2)] == [8, 8]
    assert pause.steps().count("p") == (2 + 2) * 6  # two pretrainings, and two checks from scratch
    assert_stores_agree(workspace, "t")


def test_a_full_disk_gets_a_message_and_the_next_run_recovers(tmp_path, new_workspace):
    """A limit on the size of files stands in for the full disk: first the cache hits it, then MLflow's database."""
    study, workspace = (changed(SWEEP, models={"lda": "blda"}, data={"subjects": 1, "flashes": 36}), tmp_path / "full")
    for size in (100_000, 300_000):
        limit = {"preexec_fn": partial(resource.setrlimit, resource.RLIMIT_FSIZE, (size, size))}
        assert re.search("disk is (probably )?full", finish(start(study, workspace, "--workers", 1, **limit), 2))
    assert scores(run(study, workspace)) == scores(run(study, new_workspace()))


def test_half_written_files_are_computed_again(workspace):
    before = run(SWEEP, workspace)
    for path in [*workspace.glob("fits/*/*.npz"), *workspace.glob("studies/*/*.predictions.npz")]:
        path.write_bytes(path.read_bytes()[:300])
    assert scores(run(SWEEP, workspace)) == scores(before)


def test_a_newer_workspace_is_refused_untouched(cli):
    write_json(Path("mlruns/workspace.json"), {"format": 2})
    for words in (["run", "quickstart"], ["status"], ["ui"], ["clean", "--yes"], ["report", "x"]):
        assert "has format 2" in cli(*words, code=2).stderr
    assert [path.name for path in Path("mlruns").iterdir()] == ["workspace.json"]


def test_kills_at_random_moments():
    script = Path(__file__).parents[2] / "benchmarks" / "kills.py"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    output = finish(forking.popen([sys.executable, script, "--kills", 4, "--trials", 6], **pipes))
    assert sum(map(int, re.findall(r"the same results after (\d+) kills", output))) == 8
