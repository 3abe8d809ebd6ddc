"""The public functions for looking into searches, and for running one's own."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from p300lit.analysis.finding import find_study
from p300lit.api.paths import Where
from p300lit.errors import UserError
from p300lit.tracking.workspace import Workspace


def trials(
    study: Where, *, model: str | None = None, subject: str | None = None, workspace: Where = "mlruns"
) -> list[dict[str, Any]]:
    """A study's trials, with each search's best first. They can be listed while it runs.

    Parameters
    ----------
    study : str or path
        The study's name, or the file that defines it.
    model : str, optional
        The name of a searched model. By default, all.
    subject : str, optional
        Where each subject has their own search, whose to list.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.

    Returns
    -------
    list of dict
        A row for each `model`, `search` and `trial`, with its `state`, its validation `score`, its `params` and its
        `origin`. `chosen` is its place among the trials that make the result. docs/fields.md lists all fields.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> models = {"lda": {"kind": "shrinkage-lda", "search": {"frames": [4, 8, 16]}}}
    >>> study = {"name": "search", "data": {"source": "simulated", "subjects": 1, "runs": 1}, "models": models}
    >>> rows = p300lit.run(study, {"protocol.repeats": 1, "sweep.sampler": "grid"}, workers=1, report=False)
    >>> [(row["state"], row["chosen"]) for row in p300lit.trials("search")]
    [('complete', 1), ('complete', None), ('complete', None)]
    """
    from p300lit.sweep.listing import trial_rows

    return [dict(row) for row in trial_rows(find_study(Workspace(workspace), str(study)), model, subject)]


def best(
    study: Where,
    out: Where | None = None,
    *,
    model: str | None = None,
    subject: str | None = None,
    force: bool = False,
    workspace: Where = "mlruns",
    trust: bool = False,
) -> dict[str, Any]:
    """A study's winner, chosen by validation scores alone, as a study of fixed settings.

    Run in the same workspace, it gives the winner's scores from the stored fits. Where the result averages several
    trials it has the settings of the first, and a warning says so.

    Parameters
    ----------
    study : str or path
        The study's name, or the file that defines it.
    out : str or path, optional
        A study file to write. Relative paths in it start from its folder.
    model : str, optional
        The name of a model of the study, to take it whatever its score.
    subject : str, optional
        Whose winner to take. It is needed if each subject has their own search.
    force : bool, default False
        Whether to replace the file if it exists.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.
    trust : bool, default False
        Whether a model that is a user's own class may be imported, which runs its code.

    Returns
    -------
    dict
        The study ``<study>-best`` with absolute paths, as `p300lit.run` takes it.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> models = {"lda": {"kind": "shrinkage-lda", "search": {"frames": [4, 8, 16]}}}
    >>> study = {"name": "search", "data": {"source": "simulated", "subjects": 1, "runs": 1}, "models": models}
    >>> rows = p300lit.run(study, {"protocol.repeats": 1, "sweep.sampler": "grid"}, workers=1, report=False)
    >>> p300lit.best("search", "best.yaml")["models"]["lda"]["params"] == rows[0]["params"]
    True
    """
    from p300lit.analysis.best_study import BestStudy

    found = BestStudy(Workspace(workspace), str(study), model, subject, trust)
    if out is not None:
        found.write(Path(out), force)
    return found.placed(None)


def objective(
    study: Where | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    model: str | None = None,
    subject: str | None = None,
    recordings: Any = None,
    workspace: Where = "mlruns",
    tracking_uri: str | None = None,
) -> Callable[..., Any]:
    """An objective for your own Optuna study, with a study's data, splits, stored fits and MLflow experiment.

    Trials are scored by `sweep.metric` on validation rows, at the largest calibration size. No test label reaches
    them, so a protocol whose test sets rotate needs `sweep.tune_on`. Fits run in this process, one at a time.

    Parameters
    ----------
    study : str, path or mapping
        A study file, the name of a shipped study, or a mapping with the keys of a study file.
    overrides : mapping, optional
        Values for dotted keys, such as ``{"protocol.repeats": 3}``.
    model : str, optional
        The name of a model of the study. It can be left out if there is only one, or only one with a `search`.
    subject : str, optional
        The subject to search for. By default one search serves all, as with ``share: subjects``.
    recordings : path, MNE object, tuple, list or mapping, optional
        Recordings, as for `p300lit.read`, that take the place of the study's files.
    workspace : str or path, default 'mlruns'
        The folder that holds the studies.
    tracking_uri : str, optional
        The URL of an MLflow store, in place of the one in the workspace.

    Returns
    -------
    callable
        ``objective(trial)`` suggests values from the model's `search`. ``objective(trial, values)`` takes yours
        instead, named as in a search. Both report to the trial's pruner after each split, and return the score, or NaN
        if the fit fails. In an Optuna study with two directions they also return the cost that `sweep.against` names.

    Examples
    --------
    On simulated data:

    >>> import optuna
    >>> import p300lit
    >>> study = {"name": "own", "data": {"source": "simulated", "subjects": 1}, "models": {"lda": "shrinkage-lda"}}
    >>> score = p300lit.objective(study, {"data.runs": 1, "protocol.repeats": 2})
    >>> search = optuna.create_study(direction="maximize")
    >>> search.optimize(lambda trial: score(trial, {"frames": trial.suggest_int("frames", 6, 12)}), n_trials=2)
    >>> search.best_value > 0.6
    True
    """
    from p300lit.study.loading import load_study

    loaded = load_study(study, overrides)
    if loaded.parts:
        raise UserError("An objective scores one seed on one data set. Give `seed` one value, and no `datasets`.")

    from p300lit.analysis.repair import require_whole
    from p300lit.engine.optuna_objective import Objective

    place = Workspace(workspace)
    if not tracking_uri:
        require_whole(place, "mlflow.db")
    return Objective(loaded, place, model, subject, recordings, tracking_uri)
