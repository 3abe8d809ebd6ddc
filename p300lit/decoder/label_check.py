"""How a decoder does on new recordings that have labels, and what may be wrong with them if it does badly."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

import numpy as np
import pandas as pd

from p300lit.data.uniform.recording import UniformRecording
from p300lit.errors import UserError
from p300lit.scoring.metrics import auc, chance_spread

log = logging.getLogger(__name__)
Rescore = Callable[[UniformRecording], pd.DataFrame]  # gives `label` and `score`
_FAR_BELOW = 0.1  # in AUC, and at least two standard errors
_LONGEST_DELAY, _COARSE, _FINE = 0.32, 0.04, 0.01  # seconds
_MOST_FLASHES = 600  # on which causes are tried


class LabelCheck:
    """Gathers the scored recordings of one call. `estimate` is the decoder's own AUC."""

    def __init__(self, estimate: float | None) -> None:
        self.estimate = estimate
        self.tables: list[pd.DataFrame] = []
        self.worst: UniformRecording | None = None  # of those that are far below the estimate
        self.worst_auc = 1.0
        self.n_far = 0

    def add(self, events: pd.DataFrame, recording: UniformRecording) -> None:
        labelled = _labelled(events[~recording.flashes["idle"].to_numpy()])
        self.tables.append(labelled)
        found = _auc(labelled)
        if found is None or self.estimate is None or self.estimate - found < max(_FAR_BELOW, 2 * _spread(labelled)):
            return
        self.n_far += 1
        if found < self.worst_auc:
            self.worst, self.worst_auc = recording, found

    def report(self, rescore: Rescore) -> None:
        labelled = pd.concat(self.tables)
        found = _auc(labelled)
        if found is None:
            return
        beside = "" if self.estimate is None else f"; the decoder's estimate is {self.estimate:.3f}"
        log.info(f"AUC {found:.3f} on the {len(labelled):,} labelled flashes{beside}.")
        if self.worst is None or self.estimate is None:
            return
        others = f" So are those of {self.n_far - 1} more." if self.n_far > 1 else ""
        log.warning(
            f"{self.worst.item.origin}: its AUC of {self.worst_auc:.2f} is far below the decoder's estimate of "
            f"{self.estimate:.2f}.{others} {_cause(self.worst, rescore, self.estimate)}"
        )


def _cause(recording: UniformRecording, rescore: Rescore, estimate: float) -> str:
    """A cause must win back half of what is lost, and more than the best of many tries does by chance."""
    flashes = recording.flashes
    recording = replace(recording, flashes=flashes[(flashes["label"] >= 0) & ~flashes["idle"]][:_MOST_FLASHES])

    def auc_of(changed: UniformRecording) -> float:
        with suppress(UserError):  # ready-cut epochs may be too short for a delay
            return _auc(_labelled(rescore(changed))) or 0.0
        return 0.0

    def best_delay(delays: np.ndarray) -> tuple[float, float]:
        """Where several do as well, the middle of them."""
        aucs = np.array([auc_of(recording.delayed(delay)) for delay in delays])
        return fmean(delays[aucs >= aucs.max() - 0.001]), float(aucs.max())

    as_it_is, reversed_auc = auc_of(recording), auc_of(replace(recording, signal=-recording.signal))
    coarse, _ = best_delay(np.arange(-_LONGEST_DELAY, _LONGEST_DELAY + _FINE, _COARSE))
    delay, delayed_auc = best_delay(coarse + np.arange(-3, 4) * _FINE)
    spread = _spread(recording.flashes)
    enough = max((as_it_is + estimate) / 2, max(as_it_is + spread, 0.5 + 3 * spread))
    if max(reversed_auc, delayed_auc) < enough:
        return "Neither reversed polarity nor a delay explains that. Check the electrodes and the labels."
    if reversed_auc >= delayed_auc:
        return (
            f"With reversed polarity it would be {reversed_auc:.2f}. Check whether the amplifier's inputs, or the "
            "names of targets and non-targets, are swapped."
        )
    return (
        f"A delay of {delay:.2f} s between events and flashes would explain it, and give {delayed_auc:.2f}. If the "
        "screen has changed by that much, add it to --delay (data.delay)."
    )


def _labelled(events: pd.DataFrame) -> pd.DataFrame:
    return events.loc[(events["label"] >= 0) & events["score"].notna(), ["label", "score"]]


def _auc(labelled: pd.DataFrame) -> float | None:
    if labelled["label"].nunique() < 2:
        return None
    return auc(labelled["label"].to_numpy(), labelled["score"].to_numpy())


def _spread(labelled: pd.DataFrame) -> float:
    n_targets = int(labelled["label"].sum())
    return chance_spread(n_targets, len(labelled) - n_targets)
