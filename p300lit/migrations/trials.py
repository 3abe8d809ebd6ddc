"""What earlier releases did not note of their searches: each trial's scores and curve, and the sampler's seed."""

import shutil
import tempfile
from collections.abc import Mapping
from itertools import accumulate
from pathlib import Path
from typing import Any

from p300lit.files import seed_from


def with_scores_and_curves(root: Path, prefix: str, trials: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """`prefix` starts the names of the model's Optuna studies. A trial that the store lacks gets none of either."""
    if all("scores" in trial for trial in trials):
        return trials
    records, upgraded = _records(root, prefix), []
    for trial in trials:
        search = "/".join(filter(None, (prefix, trial["unit"])))
        record = records.get((search, trial["number"]), {})
        aucs = [point["val_auc"] for point in record.get("curve", []) if "val_auc" in point]
        curve = [round(value, 5) for value in accumulate(aucs, max)]
        upgraded.append(trial | {"scores": record.get("scores", []), "curve": curve})
    return upgraded


def _records(root: Path, prefix: str) -> dict[tuple[str, int], dict[str, Any]]:
    """They are read from a copy, since Optuna cannot open a store that it may not write to."""
    from optuna.exceptions import OptunaError
    from optuna.storages import RDBStorage
    from sqlalchemy.exc import SQLAlchemyError

    records = {}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for file in root.glob("optuna.db*"):
            shutil.copyfile(file, Path(scratch, file.name))
        try:
            storage = RDBStorage(f"sqlite:///{Path(scratch, 'optuna.db').as_posix()}")
            names = [study.study_name for study in storage.get_all_studies() if study.study_name.startswith(prefix)]
            for name in names:
                for trial in storage.get_all_trials(storage.get_study_id_from_name(name), deepcopy=False):
                    records[name, trial.number] = trial.system_attrs.get("p300lit", {})
            storage.engine.dispose()
        except (OptunaError, SQLAlchemyError):  # it is damaged, which the next run mends
            return {}
    return records


def sampler_seed(facts: Mapping[str, Any], study_seed: int, model: str, search: str) -> int:
    """The seed that a search's `facts` note. Up to the third release there was none, and each drew by its label."""
    if "seed" in facts:
        return facts["seed"]
    return seed_from(study_seed, model, search)
