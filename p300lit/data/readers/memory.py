"""Recordings that a Python caller passes as MNE objects or arrays."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np

from p300lit.data.readers.continuous import named_channels
from p300lit.data.readers.events.pairs import listed
from p300lit.data.readers.events.runs import EventFiles
from p300lit.data.readers.formats.mne_files import from_mne
from p300lit.data.readers.mat.arrays import from_variables
from p300lit.data.recording import Item, Recording
from p300lit.data.settings import Data
from p300lit.data.uniform.events import settle_events
from p300lit.errors import UserError
from p300lit.files import digest


def items(given: Any, data: Data) -> list[Item]:
    """`given` is a recording, a list of one subject's runs, or a mapping from subjects to either."""
    by_subject = given if isinstance(given, Mapping) else {"1": given}
    runs = {}
    for subject, of_subject in by_subject.items():
        for number, run in enumerate(of_subject if isinstance(of_subject, list) else [of_subject], 1):
            runs[str(subject), str(number)] = run
    recordings = _recordings(list(runs.values()), data)
    stated_ids = ("subject",) if isinstance(given, Mapping) else ()
    found = []
    for (subject, run), recording in zip(runs, recordings, strict=True):
        name, ids = f"{subject}/{run}", {"subject": subject, "run": run}
        load = partial(_fresh, recording)
        found.append(Item(name, f"recording {name}", _content(recording, data), load, ids, stated_ids, "the argument"))
    return found


def _recordings(runs: list[Any], data: Data) -> list[Recording]:
    if not data.events:
        return [_recording(run, data) for run in runs]
    try:
        event_files = EventFiles(listed(data.events), data)
        recordings = [_recording(run, event_files.for_reader()) for run in runs]
        event_files.add_to(recordings, None)
    except UserError as error:
        raise UserError(f"The recording: {error}") from error
    return recordings


def _content(recording: Recording, data: Data) -> str:
    """A hash of the signal and the chosen events. Stored studies and decoders know their recordings by it."""
    (r,) = _fresh(recording)
    settle_events(r, data)
    marked = {*recording.roles, *named_channels(r.channels or [], data)} & set(r.channels or [])
    roles = {name: "eog" if role == "eog" else "other" for name, role in r.roles.items() if name in marked}
    events = r.events.drop(columns="stored", errors="ignore").to_csv()
    bad = [(span.first, span.last) for span in r.bad]
    return digest(r.signal, r.sfreq, r.channels, r.tmin, roles, bad, events, *([sorted(r.gaps)] if r.gaps else []))


def _fresh(recording: Recording) -> list[Recording]:
    """A copy that may be added to. It shares the signal."""
    changing = ("notes", "warnings", "roles", "origins", "used")
    return [replace(recording, **{name: getattr(recording, name).copy() for name in changing})]


def _recording(run: Any, data: Data) -> Recording:
    if isinstance(run, mne.io.BaseRaw | mne.BaseEpochs):
        return from_mne(run, data)
    if isinstance(run, tuple) and len(run) == 2 and isinstance(run[0], mne.io.BaseRaw):
        raise UserError(
            "A Raw brings its own events. Pass it alone, with a stim channel, annotations or `events=FILE`."
        )
    if isinstance(run, np.ndarray) and run.ndim == 2 and data.events:
        return from_variables({"signal": run}, data)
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
    kept = ("signal", "sfreq", "channels", "tmin", "unit", "unit_origin", "converted", "roles")
    return replace(labelled, **{name: getattr(recording_of_mne, name) for name in kept})
