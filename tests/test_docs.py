"""The manual agrees with the code, and its examples run."""

import inspect
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import typer
from helpers import simulated_raws
from typer.testing import CliRunner

import p300lit
from p300lit.cli import app
from p300lit.data.settings import Data, Preprocess, SpellerSettings, Variables
from p300lit.models import MODELS
from p300lit.models.kinds import is_network, schema_of
from p300lit.models.recipe import Recipe
from p300lit.models.spec import ModelSpec
from p300lit.protocols.settings import Protocol
from p300lit.study import schema
from p300lit.study.candidate import check_models
from p300lit.study.loading import load_study
from p300lit.study.params import with_settled_params
from p300lit.study.yaml_file import parse
from p300lit.tracking import ui
from p300lit.transfer.settings import Transfer

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path.read_text("utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
SECTIONS = {"Top level": schema.Study, "data": Data, "preprocess": Preprocess}
SECTIONS |= {
    "models": schema.ModelEntry,
    "sweep": schema.Sweep,
    "spelling": schema.Spelling,
    "compare": schema.Compare,
    "published": schema.Published,
}


def blocks(text, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


def saved_files(text):
    """The blocks that the reader is to save, by the file name in their first line."""
    return {name: block for block, name in re.findall(r"(?ms)^```\w+\n(# (\S+\.(?:yaml|py))\n.*?)^```", text)}


def section(page, title):
    return PAGES[page].partition(f"\n## {title}\n")[2].partition("\n## ")[0]


def listed_pages(text):
    return re.findall(r"(?m)^\| \[.*?\]\(docs/(.*?)\)", text)


def keys(text):
    """The code words in the first column of the text's tables."""
    return {key for cell in re.findall(r"(?m)^\| (.*?) \|", text) for key in re.findall(r"`([\w-]+)`", cell)}


@pytest.mark.parametrize("title", SECTIONS)
def test_the_reference_lists_exactly_the_schemas_keys(title):
    assert keys(section("study-file.md", title)) == set(SECTIONS[title].model_fields)


def test_the_manual_stays_short():
    words = {name: len(text.split()) for name, text in PAGES.items()}
    guides = PAGES["README.md"].partition("| Tutorials |")[2].partition("| Reference |")[0]
    assert sum(words[name] for name in listed_pages(guides)) < 12_000
    assert {name: count for name, count in words.items() if count > 2_200} == {}
    assert sorted(["README.md", "index.md", *listed_pages(PAGES["README.md"])]) == sorted(PAGES)


def test_nested_keys_and_training_parameters_are_listed():
    assert keys(PAGES["protocols.md"].partition("| Key |")[2]) == set(Protocol.model_fields)
    assert keys(PAGES["transfer.md"]) == set(Transfer.model_fields)
    assert keys(PAGES["spellers.md"].partition("\n## ")[0]) == set(SpellerSettings.model_fields)
    assert all(f"`{key}`" in section("study-file.md", "data") for key in Variables.model_fields)
    assert keys(section("models.md", "Training")) == set(Recipe.model_fields)
    assert keys(PAGES["python-api.md"]) == set(p300lit.__all__)


@pytest.mark.parametrize("kind", MODELS)
def test_each_model_is_listed_with_its_parameters_and_blocks(kind):
    text = "\n".join(re.findall(rf"(?m)^\| `{kind}` \|.*", PAGES["models.md"]))
    names = set(schema_of(kind).model_fields) - set(Recipe.model_fields)
    if is_network(kind):
        small = {"dense": 4} if kind == "cnn-r" else {}
        geometry = p300lit.read(simulated_raws(flashes=12)).geometry
        names |= set(ModelSpec.resolve(kind, small, Preprocess().steps).build(geometry).named_blocks())
    assert not {name for name in names if not re.search(rf"\b{name}\b", text)}
    assert text.count("\n") == 1  # one row with its measurements, and one with its parameters


def test_the_api_reference_has_every_public_name_and_method():
    entries = re.findall(r"(?m)^::: p300lit\.(\w+)\n(?:.*\n +members: \[(.*)\])?", PAGES["api-reference.md"])
    assert sorted(name for name, _ in entries) == sorted(p300lit.__all__)
    for name, members in entries:
        docs = {key: inspect.getdoc(member) or "" for key, member in vars(getattr(p300lit, name)).items()}
        public = {key for key, doc in docs.items() if "Examples\n" in doc and not key.startswith("_")}
        assert public == set(re.findall(r"\w+", members))


def test_only_one_page_speaks_of_earlier_releases():
    assert [name for name, text in PAGES.items() if re.search(r"(first|second)\srelease", text)] == ["upgrading.md"]


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", text):
            path = (ROOT if name == "README.md" else ROOT / "docs") / (target or name)
            assert path.exists(), f"{name}: {target}"
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8")) if anchor else []
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def test_study_examples_are_valid(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for name, text in saved_files("".join(PAGES.values())).items():
        (tmp_path / name).write_text(text, "utf-8")
    studies = [block for text in PAGES.values() for block in blocks(text, "yaml")]
    assert len(studies) >= 4
    for example in studies:
        study = load_study(
            {"models": {"m": "blda"}} | parse(example.replace("mine:", "users_models:"), "docs").value
        ).study
        assert check_models(with_settled_params(study))


def shortened(words):
    """The smallest run of the study. On real recordings, that is its first model."""
    study = load_study(words[1]).study
    simulated = study.data.source == "simulated" or words[1] in saved_files("".join(PAGES.values()))
    models = dict(list(study.models.items())[: None if simulated else 1])
    sets = [f"models.{name}=null" for name in study.models if name not in models]
    sets += [f"models.{name}.params.max_epochs=1" for name, entry in models.items() if is_network(entry.kind)]
    sets += ["protocol.repeats=2"] * (study.protocol.repeats > 2) + ["sweep.trials=2"] * (
        "sweep.trials" not in str(words)
    )
    sets += ["data.subjects=2"] * (study.data.source in ("simulated", "bnci2015-003"))
    sets += ["spelling.stopping=false"]
    pretrained = [name for name, entry in models.items() if entry.transfer and entry.transfer.finetune]
    sets += [f"models.{name}.transfer.finetune.max_epochs=1" for name in pretrained]
    words = [word.replace("trials=14", "trials=3") for word in words]
    return [*words, *(f"--set={one}" for one in sets), "--no-report", "--workers=1"]


def steps(text):
    """A page's Python programs and its single shell commands, in the order in which they stand."""
    for language, block in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", text):
        yield from ((language, step) for step in ([block] if language == "python" else block.splitlines()))


@contextmanager
def no_server(*_):
    yield "link", lambda: None  # the browser tests start the real ones


@pytest.fixture(scope="module")
def readers_files(tmp_path_factory, new_workspace):
    """What the pages suppose a reader to have: folders of recordings, a decoder, and the quickstart's results."""
    home = tmp_path_factory.mktemp("reader")
    channels = ("Fz", "Cz", "P3", "P4")
    for folder in ("eeg", "new", "others", "people"):
        (home / folder).mkdir()
    raws = simulated_raws(subjects=2, runs=3, paradigm="speller", flashes=240, channels=channels)
    for folder, subject, runs in (("eeg", 1, (1, 2)), ("new", 1, (3,)), ("others", 2, (1,))):
        for run in runs:
            raws[f"s{subject}"][run - 1].save(home / folder / f"sub-0{subject}_run-{run}_raw.fif")
    for subject, (raw,) in simulated_raws(subjects=2, runs=1, flashes=360, channels=channels).items():
        raw.save(home / "people" / f"sub-{subject}_raw.fif")
    p300lit.train(home / "eeg", model="prior-lda").save(home / "me.p300")
    (home / "mlruns").symlink_to(new_workspace())
    quickstart = [*shortened(["run", "quickstart"]), f"--workspace={home / 'mlruns'}"]
    CliRunner().invoke(app, quickstart, catch_exceptions=False)
    return home


def examples(text):
    """A page's Python programs, and its shell commands that call p300lit or Optuna."""
    commands = ("p300lit ", "optuna ")
    return [(language, step) for language, step in steps(text) if language == "python" or step.startswith(commands)]


@pytest.mark.parametrize("page", [name for name, text in PAGES.items() if examples(text)])
def test_the_commands_and_programs_of_a_page_run(page, cli, readers_files, monkeypatch, request):
    shutil.copytree(readers_files, ".", symlinks=True, dirs_exist_ok=True)
    monkeypatch.setattr(ui, "mlflow_ui", no_server)
    monkeypatch.setattr(ui, "optuna_ui", no_server)
    for name, text in saved_files(PAGES[page]).items():
        Path(name).write_text(text, "utf-8")
    for language, step in examples(PAGES[page]):
        if language == "python":
            if "SLURMCluster" not in step:
                exec(step, {})
            continue
        name, *words = shlex.split(step, comments=True)
        if "data.path=data/" in step and not Path("data").exists():
            Path("data").symlink_to(request.getfixturevalue("data"))
        if name == "optuna":
            subprocess.run([Path(sys.executable).with_name(name), *words], check=True)
        elif "--scheduler" in words:  # the cluster tests run this
            typer.main.get_command(app).commands["run"].make_context("run", words[1:])
        else:
            cli(*(shortened(words) if words[0] == "run" else words))
