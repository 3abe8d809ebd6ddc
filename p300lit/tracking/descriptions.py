"""Tags that both we and the user write: views and descriptions. Once a user has changed one, it is theirs."""

import json
import re
from collections.abc import Mapping, Sequence

from p300lit.files import digest
from p300lit.migrations import FORMER_VIEW
from p300lit.tracking.runs import Experiment, RunRef
from p300lit.tracking.views import PREFIX, TRAINING_MODE, VIEW

DESCRIPTION = "mlflow.note.content"
PRETRAINING_RUNS = "pretraining_runs"  # the tag with their ids
_WRITTEN = "mlflow.p300lit.written"  # a digest of each tag as we left it
_MOST_LINKS, _MOST_SOURCES = 30, 8


def as_markdown(text: str) -> str:
    """Names stay text. An underscore within a word means nothing to Markdown."""
    return re.sub(r"[\\`*<\[\]~]|\b_", r"\\\g<0>", text)


def links_to(experiment: Experiment, runs: Mapping[str, str]) -> str:
    """Markdown that leads to runs, which are given as their ids by their titles."""
    address = f"#/experiments/{experiment.id}/runs"
    shown = list(runs.items())[:_MOST_LINKS]
    return ", ".join(f"[{as_markdown(title)}]({address}/{run}?{TRAINING_MODE})" for title, run in shown)


def _pretraining_links(experiment: Experiment, ids: Sequence[str]) -> str:
    """A sentence that leads to these pretraining runs, or nothing."""
    names = {run.id: run.name for run in list(experiment.known.values()) if not run.deleted}
    named = sorted((names[run], run) for run in ids if run in names)
    if not named:
        return ""
    rest = f" and {len(named) - _MOST_SOURCES} more" if len(named) > _MOST_SOURCES else ""
    links = ", ".join(links_to(experiment, {name: run}) for name, run in named[:_MOST_SOURCES])
    return f"It starts from {links}{rest}."


def _mark(text: str) -> str:
    return digest(text)[:8]


def _changes(held: Mapping[str, str], wanted: Mapping[str, str], rebuild: bool) -> dict[str, str | None]:
    """The tags to write, with None for those to remove."""
    written = json.loads(held.get(_WRITTEN, "{}"))
    if held.get(PREFIX + VIEW) == FORMER_VIEW:
        written[PREFIX + VIEW] = _mark(FORMER_VIEW)

    def may_write(key: str) -> bool:
        if key not in held:  # the user has deleted it, if we once wrote it
            return rebuild or key not in written
        return held[key] == wanted.get(key) or written.get(key) == _mark(held[key])

    changes: dict[str, str | None] = {}
    for key in filter(may_write, [*wanted, *(written.keys() - wanted.keys())]):
        changes[key] = wanted.get(key)
        if key in wanted:
            written[key] = _mark(wanted[key])
        else:
            del written[key]
    changes[_WRITTEN] = json.dumps(written, sort_keys=True)
    return {key: value for key, value in changes.items() if held.get(key) != value}


def offer_to_experiment(experiment: Experiment, tags: Mapping[str, str]) -> None:
    client = experiment.client

    def attempt() -> None:
        held = client.get_experiment(experiment.id)
        experiment.deleted = held.lifecycle_stage != "active"
        if experiment.deleted:
            return
        for key, value in _changes(held.tags, tags, experiment.rebuild).items():
            if value is None:
                client.delete_experiment_tag(experiment.id, key)
            else:
                client.set_experiment_tag(experiment.id, key, value)

    with experiment.workspace.lock("experiments"):
        experiment.call(attempt)


def describe_run(experiment: Experiment, run: RunRef, text: str = "", pretraining: Sequence[str] = ()) -> None:
    """The text is followed by links to the runs of its `pretraining`, or else to those that its tag names."""
    held = experiment.write(run, lambda: experiment.client.get_run(run.id))
    if not held:
        return
    links = _pretraining_links(experiment, pretraining or held.data.tags.get(PRETRAINING_RUNS, "").split())
    description = "\n\n".join(filter(None, [text, links]))
    experiment.log(run, tags=_changes(held.data.tags, {DESCRIPTION: description}, experiment.rebuild))
