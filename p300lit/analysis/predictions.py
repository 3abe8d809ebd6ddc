"""A study's test predictions as one table."""

import numpy as np
import pandas as pd

from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import read_bundle
from p300lit.migrations import subjects_by_index
from p300lit.protocols import POOLED

COLUMNS = ["model", "subject", "calibration", "fold", "repeat", "row", "label", "score"]


def prediction_table(stored: StoredStudy) -> pd.DataFrame:
    """A row for each test flash of each split."""
    tables = [_of_model(stored, model) for model in stored.results()]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _of_model(stored: StoredStudy, model: str) -> pd.DataFrame:
    arrays = read_bundle(stored.path(stored.facts["models"][model], "predictions.npz"))[1]
    splits = pd.DataFrame(stored.splits(model), columns=["subject", "calibration", "fold", "repeat"])
    table = splits.iloc[arrays["split"]].reset_index(drop=True)
    table = table.assign(model=model, **{name: arrays[name] for name in ("row", "label", "score")})
    if "subject_index" in arrays:
        whose = np.array(subjects_by_index(stored.facts, model), object)[arrays["subject_index"]]
        table["subject"] = table["subject"].where(table["subject"] != POOLED, whose)
    return table[COLUMNS]
