"""Recordings that a Python caller passes as MNE objects or arrays."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np

from p300lit.data.readers.continuous import named_channels
from p300lit.data.readers.formats.mne_files import from_mne
from p300lit.data.readers.mat.arrays import from_variables
from p300lit.data.recording import Item, Recording
from p300lit.data.settings import Data
from p300lit.data.uniform.events import settle_events
from p300lit.errors import UserError
from p300lit.files import digest


def items(given: Any, data: Data) -> list[Item]:
    """`given` is a recording, a list of one subject's runs, or a mapping from subjects to either."""
    found = []
    for subject, runs in (given if isinstance(given, Mapping) else {"1": given}).items():
        for number, run in enumerate(runs if isinstance(runs, list) else [runs], 1):
            r = _recording(run, data)
            content = _content(r, data)
            name, ids = f"{subject}/{number}", {"subject": str(subject), "run": str(number)}
            found.append(Item(name, f"recording {name}", content, partial(_fresh, r), ids))
    return found


def _content(recording: Recording, data: Data) -> str:
    """A hash of the signal and the chosen events. Stored studies and decoders know their recordings by it."""
    (r,) = _fresh(recording)
    settle_events(r, data)
    marked = {*recording.roles, *named_channels(r.channels or [], data)} & set(r.channels or [])
    roles = {name: "eog" if role == "eog" else "other" for name, role in r.roles.items() if name in marked}
    events = r.events.drop(columns="stored", errors="ignore").to_csv()
    return digest(r.signal, r.sfreq, r.channels, r.tmin, roles, r.bad, events, *([sorted(r.gaps)] if r.gaps else []))


def _fresh(recording: Recording) -> list[Recording]:
    r = recording
    return [replace(r, notes=list(r.notes), warnings=list(r.warnings), roles=dict(r.roles))]


def _recording(run: Any, data: Data) -> Recording:
    if isinstance(run, mne.io.BaseRaw | mne.BaseEpochs):
        return from_mne(run, data)
    if isinstance(run, tuple) and len(run) == 2 and isinstance(run[0], mne.io.BaseRaw):
        raise UserError("A Raw brings its own events. Pass it alone, with a stim channel or annotations.")
    if isinstance(run, tuple) and len(run) == 2 and isinstance(run[0], mne.BaseEpochs):
        return _with_labels(run[0], np.asarray(run[1]), data)
    if isinstance(run, tuple) and len(run) == 2:
        return from_variables({"signal": np.asarray(run[0]), "marker": np.asarray(run[1])}, data)
    raise UserError(
        f"A recording is an mne Raw or Epochs, (epochs, labels) or (signal, trigger), not {type(run).__name__}."
    )


def _with_labels(epochs: mne.BaseEpochs, labels: np.ndarray, data: Data) -> Recording:
    """The epochs with their own channels, rate, times and unit, and with these labels in the place of their events."""
    recording_of_mne = from_mne(epochs, data)
    if labels.size != len(recording_of_mne.signal):
        raise UserError(f"There are {len(recording_of_mne.signal)} epochs, but {labels.size} labels.")
    labelled = from_variables({"signal": recording_of_mne.signal, "marker": labels}, data)
    kept = ("signal", "sfreq", "channels", "tmin", "unit", "unit_origin", "roles")
    return replace(labelled, **{name: getattr(recording_of_mne, name) for name in kept})
