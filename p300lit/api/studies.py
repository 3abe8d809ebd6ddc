"""The public functions that run and read studies."""

import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from p300lit.analysis.finding import all_studies, find_study
from p300lit.analysis.results import result_rows
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ImportanceRow, StatusRow
from p300lit.api.paths import Where, optional_path
from p300lit.errors import ModelsFailed, UserError
from p300lit.tracking.workspace import Workspace

if TYPE_CHECKING:
    from p300lit.decoder.decoder import Decoder

Rows = list[dict[str, Any]]


def run(
    study: Where | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    recordings: Any = None,
    workspace: Where = "mlruns",
    workers: int | None = None,
    device: str | None = None,
    storage: str | None = None,
    tracking_uri: str | None = None,
    scheduler: str | None = None,
    report: bool = True,
    progress: Callable[[str, int, int], None] | None = None,
    register: str | None = None,
    rebuild: bool = False,
    fast: bool | None = None,
) -> Rows:
    """Run a study, or resume or extend it. Finished fits are not computed again.

    Parameters
    ----------
    study : str, path or mapping
        A study file, the name of a shipped study, or a mapping with the keys of a study file.
    overrides : mapping, optional
        Values for dotted keys, such as ``{"sweep.trials": 40}``.
    recordings : path, MNE object, tuple, list or mapping, optional
        Recordings, as for `p300lit.read`, that take the place of the study's files.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.
    workers : int, optional
        The number of processes that train. By default it follows from the cores and the memory.
    device : {'auto', 'cpu', 'cuda', 'mps'}, optional
        Where networks train, unless their parameters say so. By default it is P300LIT_DEVICE, or else 'auto'.
    storage, tracking_uri : str, optional
        The URLs of an Optuna storage and an MLflow store, in place of those in the workspace.
    scheduler : str, optional
        The address of a Dask scheduler to send fits to.
    report : bool, default True
        Whether to attach the report to the models' MLflow runs.
    progress : callable, optional
        Called with a model's name, its steps done and its steps in all.
    register : str, optional
        A name in MLflow's model registry, under which the decoder of `p300lit.winner` becomes a version.
    rebuild : bool, default False
        Whether to bring back what was deleted in MLflow.
    fast : bool, optional
        Whether compiled loops may train the built-in networks in Lightning's place. They do unless P300LIT_FAST is 0.

    Returns
    -------
    list of dict
        The rows of `p300lit.results`.

    Raises
    ------
    UserError
        If the study or its data is wrong. Also if a model fails, once the others have finished.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> study = {"name": "demo", "data": {"source": "simulated", "subjects": 1}, "models": {"lda": "shrinkage-lda"}}
    >>> rows = p300lit.run(study, {"data.runs": 1, "protocol.repeats": 2}, workers=1, report=False)
    >>> rows[0]["model"], rows[0]["n_splits"], rows[0]["auc"] > 0.6
    ('lda', 2, True)
    """
    from p300lit.analysis.deletion import Deletion
    from p300lit.analysis.repair import Artifacts, repair
    from p300lit.analysis.reproduction import tell_of_agreement
    from p300lit.study.loading import load_study
    from p300lit.workers.options import open_pool

    loaded, place = load_study(study, overrides), Workspace(workspace)
    deletion = Deletion(place, loaded.study.name, storage, tracking_uri)
    if deletion.has_begun:
        deletion.carry_out()
    if register and len({one.part.dataset for one in loaded.parts if one.part}) > 1:
        raise UserError(
            "--register takes the winner of one data set. Leave the others out with --set datasets.NAME=null."
        )
    repair(place, loaded.study.name, [one.study.name for one in loaded.parts])
    with open_pool(workers, device, scheduler, place.cache) as pool:
        from p300lit.engine.runner import Backends, run_study
        from p300lit.report.mlflow_overview import check_model_name, present, register_winners

        check_model_name(register)
        backends = Backends(pool, storage, tracking_uri, rebuild, fast)
        if progress is None:
            progress = _unshown
        finished = run_study(loaded, place, backends, progress, recordings)
    present(finished.stored, finished.experiment)
    if report:
        from p300lit.report.page import attach_report

        attach_report(finished.stored, finished.experiment)
    Artifacts(finished.stored).record()
    tell_of_agreement(finished.stored, loaded.folder)
    if finished.failures:
        raise ModelsFailed("\n".join(f"The model '{name}' failed: {why}" for name, why in finished.failures.items()))
    if register:
        register_winners(finished.stored.parts[0], finished.experiment, register)
    return _rows(finished.stored)


def _unshown(name: str, done: int, total: int) -> None:
    pass


def _rows(stored: StoredStudy, *, datasets: bool = False) -> Rows:
    return [dict(row) for row in result_rows(stored, datasets=datasets)]


def results(study: Where, *, workspace: Where = "mlruns", datasets: bool = False) -> Rows:
    """The scores of a study's finished models.

    Parameters
    ----------
    study : str or path
        The study's name, the file that defines it, or its pack.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.
    datasets : bool, default False
        Whether to give a row for each `model`, `dataset` and `calibration` size in place of the usual ones.

    Returns
    -------
    list of dict
        A row for each `model`, `subject` ('all' when pooled or averaged) and `calibration` size. Test metrics such as
        `auc` are means over the splits, `auc_sd` is their standard deviation, and `val_auc` is the validation score.
        `params` holds what a search chose. docs/fields.md lists all fields.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> study = {"name": "demo", "data": {"source": "simulated", "subjects": 1}, "models": {"lda": "shrinkage-lda"}}
    >>> rows = p300lit.run(study, {"data.runs": 1, "protocol.repeats": 2}, workers=1, report=False)
    >>> [(row["model"], row["subject"], row["n_test"]) for row in p300lit.results("demo")]
    [('lda', 'all', 60)]
    """
    from p300lit.migrations import corrections_of

    stored = find_study(Workspace(workspace), str(study))
    for warning in corrections_of(stored.facts):
        logging.getLogger(__name__).warning(warning)
    return _rows(stored, datasets=datasets)


def importance(study: Where, *, workspace: Where = "mlruns") -> list[ImportanceRow]:
    """Which searched parameters matter, and by how much.

    Parameters
    ----------
    study : str or path
        The study's name, or the file that defines it.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.

    Returns
    -------
    list of dict
        A row for each `model` and searched `parameter`, with a model's most important first. `share` ranks them, and
        `verdict` is 'matters' or 'cannot tell'. `effect`, with its interval from `low` to `high`, is what the value
        `better` gains over the value `worse` in the sweep's metric on validation data. docs/fields.md lists all
        fields.

    Examples
    --------
    On simulated data, with a search that is too small for a verdict:

    >>> import p300lit
    >>> models = {"lda": {"kind": "shrinkage-lda", "search": {"frames": [4, 8, 16]}}}
    >>> study = {"name": "search", "data": {"source": "simulated", "subjects": 1, "runs": 1}, "models": models}
    >>> rows = p300lit.run(study, {"protocol.repeats": 1, "sweep.sampler": "grid"}, workers=1, report=False)
    >>> [(row["parameter"], row["verdict"], row["reason"]) for row in p300lit.importance("search")]
    [('frames', 'cannot tell', 'too few trials')]
    """
    from p300lit.sweep.importance import searched_models

    models = searched_models(find_study(Workspace(workspace), str(study)))
    for note in (note for model in models for note in model.notes()):
        logging.getLogger(__name__).warning(note)
    return [row for model in models for row in model.rows()]


def status(study: Where | None = None, *, workspace: Where = "mlruns") -> list[StatusRow]:
    """How far studies have come, also while they run.

    Parameters
    ----------
    study : str or path, optional
        The study's name, or the file that defines it. By default, all studies.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.

    Returns
    -------
    list of dict
        A row for each `study` and `model`, with its `state`, the steps `done` of a `total`, the number of `trials` in
        each state, the stage of each of its `subjects`, and the `reason` if it failed.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> study = {"name": "demo", "data": {"source": "simulated", "subjects": 1}, "models": {"lda": "shrinkage-lda"}}
    >>> rows = p300lit.run(study, {"data.runs": 1, "protocol.repeats": 2}, workers=1, report=False)
    >>> [(row["model"], row["state"], row["done"], row["total"]) for row in p300lit.status("demo")]
    [('lda', 'finished', 2, 2)]
    """
    place = Workspace(workspace)
    studies = [find_study(place, str(study))] if study else all_studies(place)
    return [row for stored in studies for row in stored.status()]


def write_report(
    study: Where, out: Where | None = None, *, export: Where | None = None, workspace: Where = "mlruns"
) -> Path:
    """Write a study's report as one HTML file that opens offline.

    Parameters
    ----------
    study : str or path
        The study's name, the file that defines it, or its pack.
    out : str or path, optional
        The file to write. By default it is ``<study>.html`` in the current folder.
    export : str or path, optional
        A folder that also gets each table as CSV and LaTeX, each figure as SVG and PDF, and the references as BibTeX.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.

    Returns
    -------
    pathlib.Path
        The HTML file.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> study = {"name": "demo", "data": {"source": "simulated", "subjects": 1}, "models": {"lda": "shrinkage-lda"}}
    >>> rows = p300lit.run(study, {"data.runs": 1, "protocol.repeats": 2}, workers=1, report=False)
    >>> p300lit.write_report("demo").name
    'demo.html'
    """
    from p300lit.report.page import write_page

    return write_page(find_study(Workspace(workspace), str(study)), optional_path(out), optional_path(export))


def winner(
    study: Where,
    *,
    model: str | None = None,
    subject: str | None = None,
    workspace: Where = "mlruns",
    trust: bool = False,
) -> "Decoder":
    """The decoder of a study's best model, chosen by validation scores alone.

    Parameters
    ----------
    study : str or path
        The study's name, or the file that defines it.
    model : str, optional
        The name of a model of the study, to take it whatever its score.
    subject : str, optional
        Whose decoder to take. It is needed if the study has a model for each of several subjects. Of a model that
        they share, it gives the decoder with that person's scaling and their own test score.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.
    trust : bool, default False
        Whether a model that is a user's own class may be imported, which runs its code.

    Returns
    -------
    Decoder
        The model as it was trained on its first split, at the largest calibration size. On that split's test
        recordings it gives the study's scores, or a warning says why it cannot.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> study = {"name": "demo", "data": {"source": "simulated", "subjects": 1}, "models": {"lda": "shrinkage-lda"}}
    >>> rows = p300lit.run(study, {"data.runs": 1, "protocol.repeats": 2}, workers=1, report=False)
    >>> decoder = p300lit.winner("demo")
    >>> decoder.channels[:3]
    ['Fp1', 'Fz', 'C3']
    """
    from p300lit.analysis.winner import winning_decoder

    return winning_decoder(find_study(Workspace(workspace), str(study)), model, subject, trust)
