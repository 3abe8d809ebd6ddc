"""A study's test predictions as one table."""

import numpy as np
import pandas as pd

from p300lit.analysis.part_list import subject_in
from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import read_bundle
from p300lit.migrations import subjects_by_index
from p300lit.protocols import POOLED

COLUMNS = ["model", "subject", "calibration", "fold", "repeat", "row", "label", "score"]


def prediction_table(stored: StoredStudy) -> pd.DataFrame:
    """A row for each test flash of each split."""
    tables = [
        _placed(_of_model(part, model), dataset, part.facts["study"]["seed"] if len(stored.seeds) > 1 else None)
        for model in stored.results()
        for dataset, of_set in stored.sets.items()
        for part in of_set.parts
    ]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _placed(table: pd.DataFrame, dataset: str | None, seed: int | None) -> pd.DataFrame:
    """With a column for each of the two that a study's parts differ in."""
    if dataset is not None:
        table = table.assign(subject=[subject_in(dataset, name) for name in table["subject"]], dataset=dataset)
    return table if seed is None else table.assign(seed=seed)


def _of_model(stored: StoredStudy, model: str) -> pd.DataFrame:
    arrays = read_bundle(stored.path(stored.facts["models"][model], "predictions.npz"))[1]
    splits = pd.DataFrame(stored.splits(model), columns=["subject", "calibration", "fold", "repeat"])
    table = splits.iloc[arrays["split"]].reset_index(drop=True)
    table = table.assign(model=model, **{name: arrays[name] for name in ("row", "label", "score")})
    if "subject_index" in arrays:
        whose = np.array(subjects_by_index(stored.facts, model), object)[arrays["subject_index"]]
        table["subject"] = table["subject"].where(table["subject"] != POOLED, whose)
    return table[COLUMNS]
