"""MOABB's P300 data sets. MOABB downloads a data set the first time that it is read."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import mne
import numpy as np
import pandas as pd

from p300lit.data.description.survey import match_names
from p300lit.data.readers.formats.mne_files import from_mne
from p300lit.data.recording import Item, Recording, no_events
from p300lit.data.settings import Data
from p300lit.errors import UserError, require, suggest
from p300lit.files import digest


def open_moabb_set(name: str, seed: int) -> Any:
    datasets = require("moabb.datasets", "datasets")
    if name == "FakeDataset":
        events = ("Target", "NonTarget")
        return datasets.FakeDataset(events, n_subjects=3, n_sessions=2, n_runs=1, paradigm="p300", seed=seed)
    classes = {kind.__name__: kind for kind in require("moabb.datasets.utils", "datasets").dataset_list}
    if name not in classes:
        raise UserError(f"data.dataset: MOABB has no data set '{name}'. {suggest(name, classes)}")
    dataset = classes[name]()
    if dataset.paradigm != "p300":
        raise UserError(f"data.dataset: {name} is a {dataset.paradigm} data set, not a P300 one.")
    return dataset


def items(data: Data) -> list[Item]:
    """MOABB's files are not at hand before the download, so its version stands for their content."""
    dataset = open_moabb_set(data.dataset or "", data.seed)
    subjects = {str(subject): subject for subject in dataset.subject_list}
    if isinstance(data.subjects, list):
        names = match_names(data.subjects, list(subjects), "subject")
    else:
        names = list(subjects)[: data.subjects]
    version = require("moabb", "datasets").__version__
    return [
        Item(
            f"{data.dataset}/{name}",
            f"{data.dataset}, subject {name}",
            digest(data.dataset, name, version),
            partial(read_subject, dataset, subjects[name], data),
        )
        for name in names
    ]


def read_subject(dataset: Any, subject: int, data: Data) -> Iterator[Recording]:
    for session, runs in _load(dataset, subject).items():
        for run, raw in runs.items():
            recording = _recording(raw, dataset, data)
            part = next((word for word in ("train", "test") if word in f"{session}{run}"), "")
            recording.ids = {"subject": str(subject), "session": str(session), "run": str(run), "part": part}
            yield recording


def _load(dataset: Any, subject: int) -> dict[str, dict[str, mne.io.BaseRaw]]:
    """The runs as the set's loader gives them. MOABB's default step would move each flash to its epoch's start."""
    from sklearn.preprocessing import FunctionTransformer

    step = require("moabb.datasets.bids_interface", "datasets").StepType.RAW
    untouched = require("moabb.datasets.preprocessing", "datasets").FixedPipeline([(step, FunctionTransformer())])
    try:
        with mne.use_log_level("error"):
            return dataset.get_data([subject], process_pipeline=untouched)[subject]
    except OSError as error:
        raise UserError(
            f"MOABB could not fetch the data ({error}). Connect to the internet, or copy the data set into the "
            "folder that MNE_DATA names (by default ~/mne_data)."
        ) from error


def _recording(raw: mne.io.BaseRaw, dataset: Any, data: Data) -> Recording:
    recording = from_mne(raw, data)
    # MOABB's factor applies to the numbers in the Raw, whatever unit the file behind it had.
    recording.signal, recording.channels = raw.get_data(verbose="error"), list(raw.ch_names)
    recording.signal *= dataset.unit_factor
    recording.converted = {}
    recording.unit, recording.unit_origin = "uV", "simulated" if data.dataset == "FakeDataset" else "as MOABB scales it"
    lines = [raw.ch_names[i] for i in mne.pick_types(raw.info, stim=True, exclude=())]
    recording.events, recording.triggers = _flashes(raw, dataset.event_id, bool(lines)), None
    recording.fields = pd.DataFrame()
    for line in lines:
        if line.lower() == (data.variables.marker or "").lower():
            recording.lists[line] = _flashes(raw, dataset.event_id, True, line)
    return recording


def _flashes(raw: mne.io.BaseRaw, event_id: dict[str, Any], has_line: bool, line: str | None = None) -> pd.DataFrame:
    """The set's events by MOABB's own rule: from the stim channels where there are any, else from the annotations.

    The codes differ between sets, and a class may have several, so events go by name.
    """
    if has_line:
        names = {int(code): name for name, codes in event_id.items() for code in np.atleast_1d(codes)}
        events = mne.find_events(raw, line, shortest_event=0, verbose="error")
    elif set(event_id) & set(raw.annotations.description):
        names = dict(enumerate(event_id, 1))
        events, _ = mne.events_from_annotations(raw, {name: code for code, name in names.items()}, verbose="error")
    else:
        return no_events()
    events = events[np.isin(events[:, 2], list(names))]
    named = pd.Series([names[code] for code in events[:, 2]], dtype=str)
    return pd.DataFrame({"sample": events[:, 0] - raw.first_samp, "name": named})
