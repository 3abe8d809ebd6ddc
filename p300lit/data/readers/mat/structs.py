"""The structs of EEGLAB and FieldTrip, and other cells of trials: what their fields say about epochs and time."""

import numpy as np
import pandas as pd

from p300lit.data.readers.mat.event_lists import Table, names_of, numbers
from p300lit.data.readers.mat.variables import Variables, parent, short
from p300lit.data.recording import Recording
from p300lit.data.settings import Data
from p300lit.data.uniform.event_names import may_be_flash, named
from p300lit.errors import UserError

_BOUNDARIES = ("boundary", "-99")  # EEGLAB's and ERPLAB's
_LONG_ENOUGH = 0.6  # seconds after a flash that hold a P300


def is_eeglab(variables: Variables, signal: str) -> bool:
    has = {key for key in ("srate", "xmin", "pnts", "nbchan", "event.latency") if parent(signal) + key in variables}
    return short(signal) == "data" and "srate" in has and len(has) > 1 and has != {"srate", "nbchan"}


def is_fieldtrip(variables: Variables, signal: str) -> bool:
    return short(signal) == "trial" and parent(signal) + "label" in variables


def take_boundaries(table: Table, recording: Recording, asked: list[str]) -> None:
    """Turn boundary events into gaps. A boundary's duration counts samples that are already gone."""
    is_boundary = np.array([name.lower() in _BOUNDARIES and name not in asked for name in table.names], bool)
    removed = np.nan_to_num(numbers(table.fields.get("duration", np.zeros(len(is_boundary)))))
    for at, count in zip(np.ceil(table.position[is_boundary]).astype(int), removed[is_boundary], strict=True):
        recording.gaps[int(at)] = recording.gaps.get(at, 0) + (count / recording.sfreq if recording.sfreq else 0)
    table.take(np.flatnonzero(~is_boundary))


def keep_those_at(table: Table, zeros: np.ndarray, data: Data) -> None:
    """Keep each epoch's event at time 0. Of several, one that the user named, or else no key press."""
    wanted = named(set(table.names), [*data.target, *data.nontarget])
    rows = []
    for zero in zeros:
        distance = np.abs(table.position - zero)
        # Resampling moves an event by up to a sample.
        close = np.flatnonzero(distance <= 1)
        ranked = [(table.names[i] not in wanted, not may_be_flash(table.names[i]), distance[i], i) for i in close]
        rows.append(min(ranked)[-1] if ranked else -1)
    table.take(np.array(rows))
    table.notes.append("each epoch is named by its event at time 0")


def eeglab_epoch_events(variables: Variables, struct: str, zeros: np.ndarray, sfreq: float) -> Table | None:
    """The events that `EEG.epoch` lists for each epoch, in milliseconds from its time 0."""
    latency = variables.get(struct + "epoch.eventlatency")
    if latency is None or struct + "epoch.eventtype" not in variables or latency.shape != zeros.shape:
        return None
    prefix = struct + "epoch.event"
    fields = {}
    for name, by_trial in variables.items():
        if name.startswith(prefix) and name != prefix:
            lists = [values if isinstance(values, list) else np.ravel(values) for values in by_trial]
            fields[name.removeprefix(prefix)] = [value for values in lists for value in values]
    position = np.repeat(zeros, [np.size(of_trial) for of_trial in latency]) + numbers(fields["latency"]) * sfreq / 1000
    table = pd.DataFrame({name: values for name, values in fields.items() if len(values) == len(position)})
    return Table(names_of(fields["type"]), table, [], position=position)


def trials_of(variables: Variables, signal: str, n_chans: int | None) -> list[np.ndarray]:
    """Each trial as (channels, samples)."""
    stored = variables[signal]
    trials = [stored] if stored.ndim == 2 else list(stored)
    height, width = ({trial.shape[axis] for trial in trials} for axis in (0, 1))
    if len(height) > 1 and len(width) > 1:
        raise UserError(f"the trials in '{signal}' differ in their number of channels.")
    if len(height) == len(width) == 1:
        upright = height == {n_chans} or (width != {n_chans} and min(height) <= min(width))
    else:
        upright = len(height) == 1
    return trials if upright else [trial.T for trial in trials]


def time_axes(variables: Variables, signal: str, count: int) -> list[np.ndarray] | None:
    """Each trial's times in seconds."""
    time = variables.get(parent(signal) + "time")
    if time is None or not time.size or not is_fieldtrip(variables, signal):
        return None
    return [
        np.asarray(of_trial, float) for of_trial in (time if time.dtype == object or time.ndim == 2 else [time] * count)
    ]


def shared_span(trials: list[np.ndarray], zeros: np.ndarray, sfreq: float) -> tuple[int, int] | None:
    """The samples around time 0 that all trials have; None where a few short trials would cost the others too much."""
    after = np.array([trial.shape[1] for trial in trials]) - zeros
    start, stop = -int(zeros.min()), int(after.min())
    is_late = start > 0 >= -np.median(zeros)
    if is_late or stop < min(_LONG_ENOUGH * sfreq, 0.75 * np.median(after)):
        return None
    return (start, stop)


def trial_starts(variables: Variables, signal: str, count: int) -> np.ndarray | None:
    """Where FieldTrip's trials began in the recording, in samples from 0."""
    for key in ("sampleinfo", "cfg.trl"):
        ranges = np.atleast_2d(variables.get(parent(signal) + key, []))
        if ranges.size and ranges.dtype.kind in "iuf" and len(ranges) == count:
            return ranges[:, 0].astype(float) - 1
    return None


def trial_info(variables: Variables, signal: str, count: int) -> tuple[str, np.ndarray] | None:
    """FieldTrip's columns about each trial, which follow the first three in the trial definition."""
    for key, skipped in (("trialinfo", 0), ("cfg.trl", 3)):
        info = variables.get(parent(signal) + key, np.zeros(0))
        if info.dtype.kind in "iuf" and count in info.shape:
            info = (info if len(info) == count else info.T).reshape(count, -1)[:, skipped:]
            if info.size:
                return parent(signal) + "trialinfo", info
    return None
