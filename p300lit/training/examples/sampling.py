"""What is done to a split's rows before a model sees them: balancing, and averaging over rounds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from p300lit.data.epoching.epochs import Epochs

_SAME_STIMULUS = ["subject", "recording", "character", "stimulus"]


def class_weights(label: np.ndarray) -> np.ndarray:
    """Weights with a mean of 1 that give both classes the same total."""
    return (len(label) / 2 / np.maximum(np.bincount(label, minlength=2), 1))[label]


def balanced(label: np.ndarray, how: str, seed: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Positions in `label`, in order and possibly repeated, and their weights."""
    everything = np.arange(len(label))
    if how in ("none", "weights"):
        return everything, class_weights(label) if how == "weights" else None
    rng = np.random.default_rng(seed)
    few, many = sorted((everything[label == 1], everything[label == 0]), key=len)
    if how == "subsample":
        many = rng.permutation(many)[: len(few)]
    else:
        few = np.resize(rng.permutation(few), len(many))
    return np.sort(np.r_[few, many]), None


def has_repetitions(events: pd.DataFrame) -> bool:
    """Whether some stimulus flashes more than once for a character, so that there is something to average."""
    return bool(events[events["repetition"] > 0].duplicated(_SAME_STIMULUS).any())


def averaged(
    epochs: Epochs, parts: list[np.ndarray], rounds: int, prepare: Callable[[np.ndarray], np.ndarray] | None = None
) -> tuple[Epochs, list[np.ndarray]]:
    """Average each stimulus over blocks of `rounds` repetitions, separately within each part.

    Returns the averages, and for each row of each part the average that it went into. Labels play no role.
    `prepare` gives the epochs of some rows as they are to be averaged; by default they are taken as they are.
    """
    rows = np.concatenate(parts)
    events = epochs.events.iloc[rows].reset_index(drop=True)
    alone = np.where(events["repetition"] > 0, (events["repetition"] - 1) // rounds, -1 - np.arange(len(rows)))
    sizes = [len(part) for part in parts]
    keys = events.assign(block=alone, side=np.repeat(np.arange(len(parts)), sizes))
    groups = keys.groupby(["side", *_SAME_STIMULUS, "block"], sort=False)
    group = groups.ngroup().to_numpy()
    members = np.split(rows[np.argsort(group, kind="stable")], np.cumsum(np.bincount(group))[:-1])
    scaled = prepare or epochs.X.__getitem__
    X = np.stack([scaled(member_rows).mean(axis=0) for member_rows in members])
    eog = None
    if epochs.eog is not None:
        eog = np.stack([epochs.eog[member_rows].mean(axis=0) for member_rows in members])
    first_rows = np.unique(group, return_index=True)[1]
    result = replace(epochs, X=X, events=events.iloc[first_rows].reset_index(drop=True), eog=eog)
    return result, np.split(group, np.cumsum(sizes)[:-1])


def chunk_size(values_per_epoch: int) -> int:
    return int(np.clip(2**19 // values_per_epoch, 1, 512))


def chunks(rows: np.ndarray, epochs: Epochs) -> list[np.ndarray]:
    """The rows in pieces that are small enough to stay in the processor's cache."""
    size = chunk_size(epochs.X[0].size)
    return [rows[start : start + size] for start in range(0, len(rows), size)]
