"""A decoder's cross-validation: its folds, and what their scores say."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import stdev
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.epoching.epochs import Epochs
from p300lit.data.epoching.overlap import overlaps, timeline
from p300lit.errors import UserError
from p300lit.protocols.groups import Groups, time_blocks
from p300lit.scoring.calibration import Calibration
from p300lit.scoring.evaluation import abstention_rule
from p300lit.scoring.metrics import auc
from p300lit.scoring.spelling import characters, speller_metrics

FOLDS = 4


def _folds(events: pd.DataFrame, rows: np.ndarray) -> list[np.ndarray]:
    """Whole subjects if there are enough, else whole characters, else stretches of time."""
    label = events["label"].to_numpy()
    for unit in ("subject", "character"):
        groups = Groups(events, unit)
        if groups.count(rows) >= FOLDS and (unit == "subject" or events["character"].min() >= 0):
            parts = np.array_split(pd.unique(groups.group[rows]), FOLDS)
            folds = [rows[np.isin(groups.group[rows], part)] for part in parts]
            if all(len(set(label[fold])) == 2 for fold in folds):
                return folds
    return [rows[block] for block in time_blocks(label[rows], FOLDS)]


def fold_rows(epochs: Epochs, rows: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each fold's training rows and held-out rows. Epochs that overlap a fold do not train for it."""
    targets, others = int(epochs.y[rows].sum()), int((epochs.y[rows] == 0).sum())
    if min(targets, others) < 2 * FOLDS:
        raise UserError(
            f"Too few flashes to train on: {targets} targets and {others} non-targets; {2 * FOLDS} of each are needed."
        )
    time, length = timeline(epochs.events), epochs.geometry.n_times / epochs.geometry.sfreq
    pairs = [(np.setdiff1d(rows, fold), fold) for fold in _folds(epochs.events, rows)]
    return [(rest[~overlaps(time, rest, fold, length)], fold) for rest, fold in pairs]


def calibrate(
    epochs: Epochs, rows: np.ndarray, tested: Sequence[tuple[np.ndarray, np.ndarray]]
) -> tuple[Calibration, dict[str, Any]]:
    """Probabilities and an estimate, from each fold's held-out rows and their scores."""
    scores = np.zeros(len(epochs))
    for fold, fold_scores in tested:
        scores[fold] = fold_scores
    aucs = [auc(epochs.y[fold], scores[fold]) for fold, _ in tested]
    estimate = {"folds": len(aucs), "auc": float(np.mean(aucs)), "auc_sd": stdev(aucs)}
    spelled = speller_metrics(characters(epochs.events, epochs.spellers, rows, scores[rows]))
    estimate |= {key: spelled[key] for key in ("char_accuracy", "n_characters") if key in spelled}
    rule = abstention_rule(epochs, [(fold, scores[fold]) for fold, _ in tested])
    return replace(Calibration.fit(epochs.y[rows], scores[rows]), rule=rule), estimate
