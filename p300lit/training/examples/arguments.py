"""From what a user tells the DataModule to its epochs, rows and scaler."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from p300lit.data.description.survey import match_names
from p300lit.data.epoching.epochs import Epochs, require_epochs
from p300lit.data.opening import read_epochs
from p300lit.data.settings import Steps
from p300lit.errors import UserError
from p300lit.protocols.settings import Protocol
from p300lit.protocols.splits import Split, make_splits
from p300lit.settings import as_list, under, validate
from p300lit.training.examples.scaler import Scaler

Keys = Mapping[str, Any]


def epochs_at(given: Any, preprocess: Keys | None = None, data: Keys | None = None) -> tuple[Epochs, Keys | None]:
    """The epochs, which a path is read for, and what is left of `preprocess` for the scaler."""
    if not all(isinstance(path, str | PathLike) for path in as_list(given)):
        if data:
            raise UserError("`data` says how to read a path, and these epochs are read already.")
        return require_epochs(given), preprocess
    filtering = {key: value for key, value in (preprocess or {}).items() if key not in Steps.model_fields}
    scaling = {key: value for key, value in (preprocess or {}).items() if key in Steps.model_fields}
    return read_epochs(given, filtering, data or {}), scaling or None


def protocol_split(epochs: Epochs, protocol: Keys | None, subject: Any, index: int, seed: int) -> tuple[Split, str]:
    """One split, and the protocol's way of balancing."""
    events, stated = epochs.events, dict(protocol or {})
    if subject is not None:
        is_of_subject = events["subject"].isin(match_names([str(subject)], list(events["subject"].unique()), "subject"))
        events = events.assign(dropped=events["dropped"].where(is_of_subject, "other"))
        stated = {"per_subject": True} | stated
    with under("protocol"):
        settings = validate(Protocol, stated)
    splits = make_splits(events, settings, seed, epochs.geometry.n_times / epochs.geometry.sfreq)
    if not 0 <= index < len(splits):
        raise UserError(f"The protocol has {len(splits)} splits, so the index cannot be {index}.")
    return splits[index], settings.balance or "weights"


def fitted_scaler(epochs: Epochs, rows: np.ndarray, preprocess: Keys | None) -> Scaler:
    """By default, robust scaling and whitening."""
    with under("preprocess"):
        steps = validate(Steps, {"scale": "robust", "whiten": True} if preprocess is None else preprocess)
    if steps.average > 1 or not len(rows):
        raise UserError("A DataModule serves single flashes, and needs some to train on.")
    return Scaler.fit(steps, epochs, rows)
