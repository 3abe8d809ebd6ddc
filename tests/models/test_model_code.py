"""A user's model is named by its code as loaded, so an edit never returns old scores."""

import importlib
import json
import linecache
import os
import runpy
import subprocess
import sys
from pathlib import Path
from types import ModuleType

import forking
import numpy as np
import pytest
import yaml
from helpers import run, scores, simulated_raws, trial_count

import p300lit
from p300lit.engine import runner
from p300lit.errors import RetryableError, UserError
from p300lit.files import file_digest
from p300lit.migrations.code_names import former_names
from p300lit.models.custom.code import code_of
from p300lit.models.kinds import schema_of
from p300lit.workers.schedule import drive

# Its AUC shows which code ran: well above a half with SIGN = 1, and one minus that with SIGN = -1.
MINE = """
from sklearn.linear_model import RidgeClassifier
SIGN = +1

class Mine(RidgeClassifier):
    def __init__(self, alpha=1.0):
        super().__init__(alpha=alpha)

    def decision_function(self, X):
        return SIGN * super().decision_function(X)
"""
# Its size differs, or Python would take the bytecode that a worker cached within the same second.
FLIPPED = MINE.replace("+1", "-1.0")
HELPERS = """
GAIN = 2.0
UNUSED = 1
def squash(x):
    return x / 3
import numpy, torch
SHARED, NOISE = {"k": 1.5}, numpy.random.default_rng(31)
@torch.jit.script
def fused(x):
    return x * 33
"""
RICH = """
import contextlib, dataclasses, enum, functools, itertools, logging, re, threading, types
from pathlib import Path
import numpy as np, torch
from scipy.signal import butter
from torch import nn
from torch.nn.functional import max_pool1d
import aids
from aids import NOISE, SHARED, fused, squash

TRIALS = 4
CONFIG = {"width": 11, "trials": 5}
ARGS = types.SimpleNamespace(depth=12, trials=6)
NAMES, TABLE, BIAS = {"Fz", "Cz", "Pz"}, np.array([13.0]), torch.tensor([14.0])
HERE, PATTERN, RNG = Path(__file__).parent / "w.npy", re.compile("a+"), np.random.default_rng(15)
log, lock, ticks = logging.getLogger(__name__), threading.Lock(), itertools.count()
calls, CACHE, SEEN, STATE = 0, {}, [], {"n": 0, "scale": 16}

def unused():
    return 7

def scaled(factor):
    def decorate(function):
        @functools.wraps(function)
        def wrapper(*args):
            return factor * function(*args)
        return wrapper
    return decorate

@functools.lru_cache
def window(n):
    return n + 17

class Mode(enum.Enum):
    FAST = 18

@dataclasses.dataclass
class Sizes:
    kernel: int = 19

class Base(nn.Module):
    def offset(self):
        return 20

class Net(Base):
    '''A docstring.'''
    rate, sizes = 21, [22]

    class Inner:
        def value(self):
            return 23

    def __init__(self, hidden=24, *, pick=lambda: 25):
        super().__init__()
        self.rate = self.rate + 1
        self.sizes = list(self.sizes)
        self.sizes[0] += 1
        SHARED.update(hidden=hidden)
        self.parts = SHARED["k"], NOISE.random(), fused

    @property
    def size(self):
        return 26

    @torch.no_grad()
    def peek(self):
        return 27, HERE, PATTERN, butter, max_pool1d, Mode.FAST, Sizes(), [name for name in NAMES]

    @scaled(28)
    def forward(self, x):
        '''Another docstring.'''
        global calls
        import late
        with lock:
            calls += 1
        STATE["n"] += 1
        CACHE[x + 1] = window(x)
        SEEN.append(next(ticks) + RNG.random())
        log.debug("step %s", calls)
        if x in {"a", "b", "c"}:
            pass
        sizes = CONFIG["width"] + ARGS.depth + STATE["scale"] + len(CACHE) + late.SHIFT
        return squash(x) * aids.GAIN + sizes + TABLE[0] + BIAS.item()
"""
FILES = {"mine": RICH, "aids": HELPERS, "late": "SHIFT = 29\nOTHER = 8\n"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    forget()


def forget():
    for name in FILES:
        sys.modules.pop(name, None)


def rich_code(folder, old="", new=""):
    assert any(old in text for text in FILES.values())
    folder.mkdir(exist_ok=True)
    for name, text in FILES.items():
        (folder / f"{name}.py").write_text(text.replace(old, new))
    forget()
    sys.path.insert(0, str(folder))
    return code_of("mine:Net")


def study(kind="mine:Mine", **more):
    """It has a fit for each trial, and one for the defaults, which lie outside the search."""
    model = {"kind": kind, "search": {"alpha": {"low": 2, "high": 100}}} | more
    data = {"subjects": 1, "flashes": 240, "amplitude": 25}
    return {"name": "s", "data": data, "protocol": {"repeats": 1}, "models": {"m": model}, "sweep": {"trials": 1}}


def auc(rows):
    return rows[-1]["auc"]


def fits(workspace):
    return {path.name: path.stat().st_mtime_ns for path in workspace.glob("fits/*/*.outcome.npz")}


def revisions(workspace):
    return len(json.loads((workspace / "studies/s/study.json").read_text())["history"]["m"])


@pytest.fixture
def mine(folder):
    (folder / "mine.py").write_text(MINE)
    return folder / "mine.py"


def test_any_edit_of_an_imported_module_counts(folder):
    edits = [(str(n), str(n + 100)) for n in range(11, 30)]
    edits += [("2.0", "2.5"), ("x / 3", "x * 3"), ('"Pz"', '"Oz"'), ('"a+"', '"b+"'), ('"c"}', '"d"}')]
    edits += [("factor * f", "factor + f"), ("    @torch.no_grad()\n", ""), ("w.npy", "v.npy")]
    edits += [("return 7", "return 0"), ("UNUSED = 1", "UNUSED = 0"), ("OTHER = 8", "OTHER = 0")]
    edits += [('"k": 1.5', '"k": 0.0'), ("rng(31)", "rng(32)"), ("x * 33", "x * 34")]
    first = rich_code(folder)
    assert not [pair for pair in edits if rich_code(folder, *pair) == first]


def test_comments_docstrings_and_the_folder_do_not_count(folder):
    edits = [("docstring.", "text."), ("'''Another docstring.'''", ""), ("\nclass ", "\n# A comment.\n\nclass ")]
    edits += [("return 27, HERE,", "return 27, \\\n HERE,")]
    first = rich_code(folder)
    assert not [pair for pair in edits if rich_code(folder, *pair) != first]
    assert rich_code(folder / "elsewhere") == first


def test_in_a_script_only_what_the_model_uses_counts(folder, monkeypatch):
    rich_code(folder)

    def as_script(old="", new=""):
        text = HELPERS + RICH.replace("from aids import", "# from aids import")
        (folder / "script.py").write_text(text.replace(old, new))
        monkeypatch.setitem(sys.modules, "__main__", script := ModuleType("__main__"))
        linecache.clearcache()
        script.__file__ = str(folder / "script.py")
        exec(compile(Path(script.__file__).read_text(), script.__file__, "exec"), vars(script))
        return code_of("__main__:Net")

    first = as_script()
    used = [('"k": 1.5', '"k": 0.0'), ("rng(31)", "rng(32)"), ("x * 33", "x * 34"), ("11", "12"), ("16", "17")]
    unused = [("TRIALS = 4", "TRIALS = 40"), ('"trials": 5', '"trials": 9'), ("trials=6", "trials=9")]
    assert not [pair for pair in used if as_script(*pair) == first]
    assert not [pair for pair in [*unused, ("return 7", "return 0")] if as_script(*pair) != first]


def test_running_and_other_processes_give_the_same_name(folder):
    first = rich_code(folder)
    for x in (1, 2):
        sys.modules["mine"].Net()(x)
    assert sys.modules["mine"].calls == 2 and code_of("mine:Net") == first
    ask = [sys.executable, "-c", "from p300lit.models.custom.code import code_of; print(code_of('mine:Net'))"]
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    assert subprocess.check_output(ask, env=environment, text=True).strip() == first


def test_a_library_counts_by_its_version(folder):
    def installed(place, version, text):
        (info := folder / place / f"some_models-{version}.dist-info").mkdir(parents=True)
        (info / "RECORD").write_text("mine.py,,\n")
        (info.parent / "mine.py").write_text(text)
        forget()
        sys.path.insert(0, str(info.parent))
        return code_of("mine:Mine")

    assert installed("a", "1.0", MINE) == installed("b", "1.0", FLIPPED) != installed("c", "1.1", MINE)


def test_a_class_without_a_module_of_its_own_counts_by_its_code(monkeypatch):
    def made(text):
        exec(text, names := {})
        monkeypatch.setattr(sys.modules["__main__"], "Mine", names["Mine"], raising=False)
        return code_of("__main__:Mine")

    assert made(MINE) == made(MINE) != made(FLIPPED)


def test_a_class_redefined_in_a_notebook(workspace, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", notebook := ModuleType("__main__"))

    def cell(text):
        exec(text, vars(notebook))
        return run(study("__main__:Mine"), workspace, workers=2)

    first, before = cell(MINE), fits(workspace)
    assert auc(first) > 0.7
    assert scores(cell("\n\n" + MINE[MINE.index("class") :])) == scores(first) and fits(workspace) == before
    assert auc(cell("SIGN = -1")) < 0.3 and revisions(workspace) == 2
    exec(MINE.replace("alpha=1.0", "alpha=1.0, beta=2"), vars(notebook))
    assert "beta" in schema_of("__main__:Mine").model_fields


def test_a_notebooks_state_counts_unless_the_model_has_changed_it(workspace, monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", notebook := ModuleType("__main__"))
    text = MINE.replace("SIGN = +1", "C = {'sign': 1, 'calls': 0}")
    exec(text.replace("return SIGN", "C.update(calls=C['calls'] + 1); return C['sign']"), vars(notebook))
    for trials in (1, 2):
        assert auc(run(study("__main__:Mine"), workspace, {"sweep.trials": trials})) > 0.7
    assert notebook.C["calls"] and revisions(workspace) == 1
    notebook.C["sign"] = -1
    assert auc(run(study("__main__:Mine"), workspace)) < 0.3


def test_state_that_a_model_changes_in_roundabout_ways_does_not_stop_its_study(mine, workspace):
    noting = "        notes = NOTES\n        notes.append(len(X))\n        return SIGN"
    mine.write_text(MINE.replace("        return SIGN", noting) + "NOTES = []\n")
    run(study(), workspace)
    assert sys.modules["mine"].NOTES
    forget()
    run(study(), workspace, {"sweep.trials": 2})
    assert revisions(workspace) == 1


def test_an_edit_that_is_not_loaded_does_not_name_the_loaded_code(mine):
    sys.path.append(str(mine.parent))
    importlib.import_module("mine")
    mine.write_text(MINE.replace("SIGN * ", "-SIGN * "))
    stale = code_of("mine:Mine")
    importlib.reload(sys.modules["mine"])
    assert code_of("mine:Mine") != stale


def test_an_edit_counts_once_it_is_loaded(mine, workspace, caplog):
    assert auc(run(study(), workspace)) > 0.7
    mine.write_text(FLIPPED + "\n")
    assert auc(run(study(), workspace, {"sweep.trials": 2}, workers=2)) > 0.7
    assert "uses the code from before the edit" in caplog.text and revisions(workspace) == 1
    importlib.reload(sys.modules["mine"])
    assert auc(run(study(), workspace)) < 0.3
    mine.write_text(MINE)
    forget()
    before = fits(workspace)
    assert auc(run(study(), workspace, {"sweep.trials": 2})) > 0.7 and fits(workspace) == before


@pytest.mark.parametrize("engine", ["processes", "reload"])
def test_an_edit_during_a_run_is_refused_and_fails_no_trial(mine, workspace, monkeypatch, engine):
    def edit_and_drive(*arguments):
        mine.write_text(FLIPPED)
        if engine == "reload":
            importlib.reload(sys.modules["mine"])
        drive(*arguments)

    monkeypatch.setattr(runner, "drive", edit_and_drive)
    with pytest.raises(RetryableError, match=r"code of 'mine:Mine'.*restart"):
        run(study(), workspace, workers=2 if engine == "processes" else 1)
    monkeypatch.setattr(runner, "drive", drive)
    assert not fits(workspace) and trial_count(workspace, "failed") == 0
    mine.write_text(MINE)
    forget()
    assert auc(run(study(), workspace)) > 0.7 and revisions(workspace) == 1


def test_a_dask_worker_with_other_code_refuses(mine, folder, workspace):
    distributed = pytest.importorskip("distributed")
    sys.path.append(str(folder))
    options = {"n_workers": 0, "processes": False, "protocol": "tcp", "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(**options) as cluster, cluster.get_client() as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads", 1]
        command += ["--no-nanny", "--no-dashboard", "--host", "127.0.0.1"]
        with forking.popen(command, env=os.environ | {"PYTHONPATH": str(folder)}) as worker:
            try:
                client.wait_for_workers(1, timeout=200)
                client.run(exec, "import mine", {})
                mine.write_text(FLIPPED)
                with pytest.raises(RetryableError, match="Dask workers"):
                    run(study(), workspace, scheduler=cluster.scheduler_address)
            finally:
                worker.kill()
    assert not fits(workspace) and trial_count(workspace, "failed") == 0


def test_two_studies_each_have_their_own_module_and_members_count(folder, workspace):
    found = []
    for name, text in {"a": MINE, "b": FLIPPED}.items():
        (folder / name).mkdir()
        (folder / name / "mine.py").write_text(text)
        (folder / name / "s.yaml").write_text(
            yaml.safe_dump(study("ensemble", search={}, params={"members": ["mine:Mine"]}))
        )
    for name in "aba":
        run(folder / name / "s.yaml", workspace)
        found.append((sys.modules["mine"].SIGN, revisions(workspace), len(fits(workspace))))
    assert found == [(1, 1, 1), (-1, 2, 2), (1, 2, 2)]


def run_with_file_names(monkeypatch, workspace, given):
    """Store a study as the first release did."""
    with monkeypatch.context() as patch:
        patch.setattr("p300lit.engine.planning.stored_name", lambda root, kind: former_names(kind)[0])
        patch.setattr("p300lit.training.fits.has_code", lambda kind, code: True)
        return run(given, workspace)


def test_a_study_named_by_its_file_goes_on(mine, folder, workspace, monkeypatch, caplog):
    mine.write_text(MINE.replace("SIGN = +1", "from aids import SIGN"))
    (folder / "aids.py").write_text("SIGN = +1")
    run_with_file_names(monkeypatch, workspace, study())
    assert file_digest(mine) in (workspace / "studies/s/study.json").read_text()
    before = fits(workspace)
    run(study(), workspace, {"sweep.trials": 2})
    assert revisions(workspace) == 1 and before.items() < fits(workspace).items() and len(fits(workspace)) == 3
    mine.write_text(mine.read_text() + "# A comment.\n")
    forget()
    run(study(), workspace, {"sweep.trials": 2})
    p300lit.winner("s", workspace=workspace, trust=True)
    assert revisions(workspace) == 1 and "has changed" not in caplog.text
    mine.write_text(mine.read_text().removesuffix("# A comment.\n"))
    (folder / "aids.py").write_text("SIGN = -1")
    forget()
    assert auc(run(study(), workspace)) < 0.3


def test_a_files_name_is_not_given_to_other_code(mine, workspace, monkeypatch):
    run_with_file_names(monkeypatch, workspace, study())
    sys.modules["mine"].SIGN = -1
    assert auc(run(study(), workspace)) < 0.3


def test_an_estimator_that_scores_otherwise_once_stored_fails(mine, workspace):
    mine.write_text(MINE.replace("return SIGN", "import numpy; return numpy.random.rand(len(X))"))
    with pytest.raises(UserError, match="restored from its stored form"):
        run(study(search={}), workspace)


def test_two_columns_of_decisions_count_as_their_difference(mine, workspace):
    both = "import numpy; d = super().decision_function(X); return numpy.c_[-d, d]"
    mine.write_text(MINE.replace("return SIGN * super().decision_function(X)", both))
    assert auc(run(study(search={}), workspace)) > 0.7


def test_a_module_that_exits_as_it_is_imported_is_named(mine, workspace):
    mine.write_text(MINE + "raise SystemExit(0)")
    with pytest.raises(UserError, match=r"importing 'mine' calls sys.exit\(0\)"):
        run(study(), workspace)


def test_a_script_extends_its_own_sweep(folder, workspace):
    script = MINE + f"import p300lit\np300lit.run({study('__main__:Mine')}, workspace={str(workspace)!r}, report=False)"
    for trials in (1, 2):
        Path("script.py").write_text(script.replace("'trials': 1", f"'trials': {trials}"))
        runpy.run_path("script.py", run_name="__main__")
    assert revisions(workspace) == 1 and (len(fits(workspace)), trial_count(workspace, "complete")) == (3, 2)


def test_a_decoder_says_that_its_class_has_changed(folder, workspace, caplog):
    source = (Path(__file__).parents[1] / "users_models.py").read_text()
    sys.path.append(str(folder))

    def load(text):
        (folder / "mine.py").write_text(text)
        forget()
        caplog.clear()

    load(source)
    decoder = p300lit.train(simulated_raws(), model="mine:Net", params={"max_epochs": 1})
    decoder.save("d.p300")
    epoch = np.ones((len(decoder.channels), len(decoder.times)))
    load(source + "# A comment.\n")
    assert p300lit.Decoder.load("d.p300", trust=True).score(epoch) == decoder.score(epoch)
    tuned = study("mine:Net", search={}, transfer={"pretrained": "d.p300"})
    run(tuned, workspace)
    assert "has changed" not in caplog.text
    load(source.replace("return self.last", "return -self.last"))
    run(tuned, workspace)
    assert "since this decoder was trained" in caplog.text and revisions(workspace) == 2
    load(source.replace("hidden=4", "hidden=5"))
    with pytest.raises(UserError, match="no longer takes its stored weights"):
        p300lit.Decoder.load("d.p300", trust=True)
