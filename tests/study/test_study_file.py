import re
import subprocess
import sys
from pathlib import Path

import pytest

from p300lit import UserError
from p300lit.study.candidate import check_models
from p300lit.study.loading import load_study, parse_overrides
from p300lit.study.starting.shipped import shipped_studies

TEXT = """\
name: soirée
data: {subjects: 2}
protocol:
  kind: k-fold
models:
  net:
    kind: cnn-lstm
    params: {lr: 1e-3}
    search:
      dropout: {low: 0, high: 0.5}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_study_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "a.yaml").write_bytes(TEXT.replace("\n", " \t\r\n").encode(encoding))
    study = load_study(tmp_path / "a.yaml").study
    assert (study.name, study.models["net"].params) == ("soirée", {"lr": 0.001})
    assert check_models(study)["net"].dimensions["dropout"].extremes == [0.0, 0.5]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("protocol:", "protocl:", "line 3: protocl: unknown key 'protocl'. Did you mean 'protocol'"),
        ("k-fold", "kfold", "line 4: protocol.kind: .*Did you mean 'k-fold'"),
        ("cnn-lstm", "cnn-ltsm", "line 7: models.net.kind: .*Did you mean 'cnn-lstm'"),
        ("lr: 1e-3", "max_epoch: 3", "line 8: models.net.params.max_epoch: .*Did you mean 'max_epochs'"),
        ("lr: 1e-3", "lr: -1", "line 8: models.net.params.lr: .*greater than 0"),
        ("dropout:", "dropuot:", "line 10: .*Did you mean 'dropout'"),
        ("high: 0.5", "high: 1.5", "line 10: models.net.search.dropout: .*less than 1"),
        ("{low: 0, high: 0.5}", "0.5", "line 10: .*A fixed value goes in params"),
        ("params: {lr: 1e-3}", "preprocess: {reject_uv: 50}", "line 8: .*all models meet the same epochs"),
        ("params: {lr: 1e-3}", "preprocess: {window: [0, 800]}", "line 8: .*look like milliseconds"),
        ("params: {lr: 1e-3}", "transfer: {freez: conv}", "line 8: .*Did you mean 'freeze'"),
        ("kind: k-fold", "kind: k-fold\n  kind: holdout", "line 5: duplicate key 'kind'; it is also on line 4"),
        ("  kind: k-fold", "\tkind: k-fold", "line 4: .*not tabs"),
        ("soirée", "!!python/object/apply:os.getpid []", "line 1: not valid YAML"),
        ("soirée", "&a [*a]", "aliases expand"),
        ("soirée", "[" * 5000, "nests deeper"),
        ("soirée", "x" * 300_000, "at most 256 KiB"),
        ("soirée", "[&a0 [x, x]" + "".join(f", &a{i + 1} [*a{i}, *a{i}]" for i in range(30)) + "]", "aliases expand"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_get_their_place_before_any_work(cli, old, new, message):
    Path("a.yaml").write_text(TEXT.replace(old, new), encoding="utf-8")
    assert re.search(f"a.yaml.*{message}", cli("run", "a.yaml", code=2).stderr)
    assert not Path("mlruns").exists()


def test_paths_are_relative_to_the_file_and_overrides_to_the_shell(tmp_path):
    (tmp_path / "a.yaml").write_text("data: {path: eeg/*.fif, subjects: [010, no]}\nmodels: {a: swlda, b: blda}")
    study = load_study(tmp_path / "a.yaml").study
    assert (study.name, study.data.path, study.data.subjects) == ("a", [str(tmp_path / "eeg/*.fif")], ["010", "no"])
    words = ["data.path=2024: x", "models.a=null", "models.b.search.preprocess.sfreq=[40, 80]"]
    study = load_study(tmp_path / "a.yaml", parse_overrides(words)).study
    assert (study.data.path, list(study.models)) == (["2024: x"], ["b"])
    assert study.models["b"].search == {"preprocess.sfreq": [40, 80]}
    with pytest.raises(UserError, match=r"--set: sweep\.trails.*Did you mean 'trials'"):
        load_study(tmp_path / "a.yaml", {"sweep.trails": 3})


@pytest.mark.parametrize("name", shipped_studies())
def test_shipped_studies_are_valid(name):
    study = load_study(name).study
    assert list(check_models(study)) == list(study.models)
    assert study.description


def test_vareka2021_has_the_17_rows_of_the_table():
    study = load_study("vareka2021").study
    assert len({entry.model_dump_json() for entry in study.models.values()}) == len(study.published.figures) == 17


def test_commands_explain_an_unknown_study(cli):
    assert "Did you mean 'quickstart'" in cli("run", "quikstart", code=2).stderr
    assert "has no study 'x'" in cli("results", "x", code=2).stderr
    assert "doi:" in cli("run", "gtn-sweep", code=2).stderr
    assert all(word in cli("list").stdout for word in ("vareka-cnn", "huawei2020", "transfer-demo"))


@pytest.mark.parametrize(("words", "banned"), [(["--help"], "torch numpy"), (["status"], "torch mlflow optuna pandas")])
def test_light_commands_load_nothing_heavy(tmp_path, words, banned):
    command = [sys.executable, "-X", "importtime", "-m", "p300lit", *words]
    imports = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "typer" in loaded
    assert not loaded & set(banned.split())
