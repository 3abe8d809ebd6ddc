"""How EEGLAB and ERPLAB flag the epochs and events that are to be left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_ERPLAB_FIELDS = {"bini", "binlabel", "codelabel", "enable"}
_ARTEFACT_BITS = 0xFF  # the upper byte of a flag is the user's


def rejected_epochs(reject: Mapping[str, Any], count: int) -> np.ndarray:
    """`reject` is `EEG.reject`, which has a vector for each test. Those that end in E or col are for display."""
    rejected = np.zeros(count, bool)
    for name, marks in reject.items():
        is_test = name.startswith(("rej", "icarej")) and not name.endswith(("E", "col"))
        if is_test and np.shape(marks) == (count,):
            rejected |= pd.to_numeric(pd.Series(marks), errors="coerce").to_numpy() > 0
    return rejected


def flagged_events(events: pd.DataFrame, has_event_list: bool) -> np.ndarray:
    """Those that ERPLAB has found artefacts in, or that are disabled. Other writers may mean anything by `flag`."""
    if not (has_event_list or _ERPLAB_FIELDS & set(events)):
        return np.zeros(len(events), bool)
    numbers = events.reindex(columns=["flag", "enable"]).apply(pd.to_numeric, errors="coerce")
    has_artefact = numbers["flag"].fillna(0).astype(int) & _ARTEFACT_BITS != 0
    return (has_artefact | (numbers["enable"] < 1)).to_numpy()
