"""A study as MLflow presents it: saved views, descriptions with the verdict, what is missing, and the registry."""

import logging

from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.data_sets import compares_sets, set_rows
from p300lit.analysis.results import with_gains
from p300lit.analysis.selection import best_on_validation, decoder_subjects, disagreement
from p300lit.analysis.stored_study import StoredStudy
from p300lit.errors import UserError, counted, listing, redact
from p300lit.files import safe_name
from p300lit.protocols import POOLED
from p300lit.report.text.conclusions import verdict_of
from p300lit.report.text.data_sets import scores_by_set
from p300lit.report.text.tables import Table
from p300lit.study.schema import Sweep
from p300lit.tracking.descriptions import DESCRIPTION, as_markdown, describe_run, offer_to_experiment
from p300lit.tracking.models import check_model_name, register
from p300lit.tracking.runs import Experiment
from p300lit.tracking.ui import study_experiment
from p300lit.tracking.views import saved_views

__all__ = ["check_model_name", "present", "present_stored", "register_winners"]

log = logging.getLogger(__name__)
_LONGEST = 3500  # characters of a description before its links; older servers cut a tag at 5000
_REBUILD = "`p300lit run` with --rebuild brings back all that was deleted."


def present(stored: StoredStudy, experiment: Experiment) -> None:
    """Bring the views and descriptions up to date, and say what the user has deleted."""
    if experiment.title != stored.name and not experiment.deleted:
        log.info(f"In MLflow, this study is the experiment '{experiment.title}'.")
    whole, by_model = _descriptions(stored)
    offer_to_experiment(experiment, _views(stored) | {DESCRIPTION: whole})
    experiment.mark_superseded(signature for part in stored.parts for signature in part.facts["models"].values())
    for part in stored.parts:
        for model, text in (by_model if part is stored else _descriptions(part)[1]).items():
            parent = experiment.known.get(part.facts["models"][model])
            if parent:
                describe_run(experiment, parent, text, _pretraining_runs(part, experiment, model))
    experiment.colour_runs(stored.colours())
    _tell_of_deleted(stored, experiment)


def present_stored(stored: StoredStudy, uri: str | None) -> None:
    """For `ui`, which creates no experiment, and opens one that it may only read."""
    if not study_experiment(stored.workspace, uri, stored.name):
        log.warning(f"This MLflow store lacks the study '{stored.name}', or has it deleted. {_REBUILD}")
        return
    try:
        present(stored, Experiment(stored.workspace, uri, stored.name))
    except Exception as error:
        log.warning(f"The views and descriptions were not brought up to date: {redact(error)}")


def _views(stored: StoredStudy) -> dict[str, str]:
    searches = {}
    for model in stored.facts["models"]:
        names = [key.removeprefix("search.") for key in stored.definition(model) if key.startswith("search.")]
        if names:
            searches[model] = names
    results = stored.results()
    named = dict.fromkeys(subject for part in stored.parts for subject in decoder_subjects(part.results()))
    subjects = [subject for subject in named if subject != POOLED]
    differing = [tag for tag, values in (("dataset", stored.sets), ("seed", stored.seeds)) if len(values) > 1]
    sizes = {unit["calibration"] for result in results.values() for unit in result["units"]}
    return saved_views(
        searches,
        Sweep(**stored.facts["study"]["sweep"]).direction == "minimize",
        subjects if len(subjects) > 1 else [],
        has_sizes=len(sizes) > 1,
        has_units=any(len(result["units"]) > 1 for result in stored.parts[0].results().values()),
        part_tags=differing,
    )


def _markdown(*blocks: str | Table | None) -> str:
    """Paragraphs and tables, as many as a tag has room for."""
    text = ""
    for block in filter(None, blocks):
        longer = f"{text}\n\n{_table(block) if isinstance(block, Table) else as_markdown(block)}".lstrip()
        if len(longer) <= _LONGEST:
            text = longer
    return text


def _table(table: Table) -> str:
    header, *rows = ([as_markdown(cell).replace("|", "\\|") for cell in row] for row in (table.header, *table.rows))
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def _descriptions(stored: StoredStudy) -> tuple[str, dict[str, str]]:
    """Of the study, and of each model that has a score. The UI folds all but the top, so a sentence comes first."""
    verdict = verdict_of(Comparisons(stored), with_gains(stored, stored.rows()))
    waiting = [model for model in stored.facts["models"] if not stored.result(model)]
    notes = [f"No results yet for {listing(waiting)}."] if waiting else []
    if stored.facts["data"]["simulated"]:
        notes.append("The data are simulated.")
    if len(stored.seeds) > 1:
        notes.append(f"Scores are means over {len(stored.seeds)} seeds, each of which has its own runs.")
    caveats, by_model = " ".join(notes), {}
    for model, score in verdict.scores.items():
        chosen = verdict.chosen and Table(
            verdict.chosen.header, [row for row in verdict.chosen.rows if row[0] == model]
        )
        whole = f"In the whole study: {' '.join(verdict.plain_lead)}" if len(verdict.scores) > 1 else ""
        blocks = [verdict.savings.get(model), verdict.curves, score, caveats, verdict.choices.get(model)]
        by_model[model] = _markdown(*blocks, chosen if chosen and chosen.rows else None, whole)
    description = stored.facts["study"].get("description")
    first, *rest = verdict.plain_answer or [""]
    answer = [first, verdict.curves, *rest]
    if compares_sets(stored):
        answer.append(scores_by_set(set_rows(stored), stored.compare.metric))
    whole = _markdown(*answer, caveats, *verdict.choices.values(), verdict.chosen, description)
    return whole, by_model


def _pretraining_runs(stored: StoredStudy, experiment: Experiment, model: str) -> list[str]:
    """The ids of those that the model's tested fits start from."""
    keys = dict.fromkeys(f"pretraining-{key}" for split in stored.splits(model) for key in split["fits"])
    return [experiment.known[key].id for key in keys if key in experiment.known]


def _tell_of_deleted(stored: StoredStudy, experiment: Experiment) -> None:
    if experiment.deleted:
        log.warning(
            f"The MLflow experiment '{experiment.title}' is deleted, so nothing is recorded in it. The results are in "
            f"the workspace. {_REBUILD}"
        )
        return
    gone, losses = {run.id for run in experiment.known.values() if run.deleted}, []
    others = set(gone)
    models = [(part, model) for part in stored.parts for model in part.facts["models"]]
    for part, model in models:
        parent, tested = experiment.known.get(part.facts["models"][model]), {unit["run"] for unit in part.units(model)}
        if parent and parent.deleted:
            losses.append(f"the parent run of '{model}'")
            others.discard(parent.id)
        lost = tested & gone
        if lost:
            losses.append(f"{counted(len(lost), 'run')} with a winning model of '{model}'")
        others -= tested
    level = logging.WARNING if losses else logging.INFO
    if others:
        losses.append(counted(len(others), "other run" if losses else "run"))
    if losses:
        log.log(level, f"Deleted in MLflow, and left so: {listing(losses)}. The results are not affected. {_REBUILD}")


def register_winners(stored: StoredStudy, experiment: Experiment, name: str) -> None:
    """The models that `p300lit.winner` gives: one version, or one with an alias for each subject."""
    results, runs, chosen = stored.results(), {run.id: run for run in experiment.known.values()}, []
    for subject in (subjects := decoder_subjects(results)):
        best = best_on_validation(stored, results, subject)
        if not best:
            raise UserError("--register: there are no validation scores to choose a model by.")
        run = runs.get(best[1]["run"])
        if not run or run.deleted:
            raise UserError(f"--register: MLflow lacks the run of the winner, '{best[0]}'. {_REBUILD}")
        chosen.append((run, best[0], subject))
    warning = disagreement(stored, chooser="--register")
    if warning:
        log.warning(warning)
    for run, model, subject in chosen:
        alias = f"subject-{safe_name(subject).replace('.', '-')}" if len(subjects) > 1 else ""
        address = register(experiment, run, name, {"study": stored.name, "model": model, "subject": subject}, alias)
        log.info(f"Registered '{model}' as {address}")
