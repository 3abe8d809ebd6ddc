"""Getting a study's stores ready to be looked at, where no run has done so."""

import warnings

import optuna

from p300lit.analysis.stored_study import StoredStudy
from p300lit.errors import require
from p300lit.sweep.trial import ATTRIBUTE
from p300lit.tracking.runs import Experiment
from p300lit.tracking.stores import Stores
from p300lit.tracking.trials import open_storage, quiet_optuna, searches_of
from p300lit.tracking.ui import study_experiment

IMPORTANCE_NOTE = (
    "The dashboard's importance leaves out pruned trials, and can rank a parameter first that does not matter. Go by "
    "`p300lit importance`."
)


def mark_killed(stored: StoredStudy, storage: str | None, tracking_uri: str | None) -> None:
    """End the trials and runs of a command that has died, as the next run would."""
    workspace = stored.workspace
    has_died = any(row["state"] == "interrupted" for row in stored.status())
    if not (has_died and study_experiment(workspace, tracking_uri, stored.name)):
        return
    from p300lit.sweep.storage import TrialStorage  # loads torch

    with workspace.presence("ui") as owner, quiet_optuna():
        stores = Stores(
            workspace, open_storage(workspace, storage), Experiment(workspace, tracking_uri, stored.name), owner
        )
        for part in stored.parts:
            TrialStorage.settle_all(stores, part.name)
        stores.experiment.close_abandoned()


def described_searches(stored: StoredStudy, url: str | None) -> list[int]:
    """The ids of the study's current Optuna studies. Each gets its metric's name and, unless it has one, a note."""
    dashboard, storage = require("optuna_dashboard", "dashboard"), open_storage(stored.workspace, url)
    sweep, ids = stored.facts["study"]["sweep"], []
    names = [f"val_{sweep['metric']}", *filter(None, [sweep.get("against")])]
    for part in stored.parts:
        for frozen in searches_of(stored.workspace, storage, part.name):
            if frozen.system_attrs[ATTRIBUTE]["signature"] not in part.facts["models"].values():
                continue
            search = optuna.load_study(study_name=frozen.study_name, storage=storage)
            with warnings.catch_warnings(action="ignore"):  # Optuna calls the names experimental
                search.set_metric_names(names)
            if not dashboard.get_note(search):
                dashboard.save_note(search, IMPORTANCE_NOTE)
            ids.append(storage.get_study_id_from_name(frozen.study_name))
    return ids
