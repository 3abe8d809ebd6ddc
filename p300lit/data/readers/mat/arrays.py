"""`.mat` and `.npz` files: a signal with a trigger vector or a list of events, or epochs with labels."""

import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.precedence import Claim, Source
from p300lit.data.readers.base import Reader
from p300lit.data.readers.formats import erplab
from p300lit.data.readers.mat import event_lists as lists
from p300lit.data.readers.mat import matlab, structs
from p300lit.data.readers.mat.event_lists import Table
from p300lit.data.readers.mat.variables import (
    Variables,
    describe,
    is_block,
    is_cell,
    meant,
    nearest,
    parent,
    short,
    split_runs,
    usual,
)
from p300lit.data.recording import NO_START, Recording, no_events
from p300lit.data.settings import MICROVOLTS, Data, spell_unit
from p300lit.data.uniform.events import USUAL_MARKER, USUAL_STIMULUS
from p300lit.data.uniform.labels import NO_EVENTS, take_one_as_target
from p300lit.errors import UserError, suggest
from p300lit.files import read_arrays


def _load(path: Path) -> Mapping[str, Any]:
    if path.suffix.lower() == ".mat":
        return matlab.load(path)
    with path.open("rb") as file:
        if not zipfile.is_zipfile(path):
            is_cut = b"PK\x03\x04".startswith(file.read(4))
            raise UserError(matlab.TRUNCATED if is_cut else "it is not a NumPy archive. Save it with numpy.savez.")
        try:
            arrays = read_arrays(file)
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
            raise UserError("it holds pickled objects, which are not opened. Save plain arrays.") from error
    variables: dict[str, Any] = dict(arrays)
    for name, array in arrays.items():
        if array.dtype.names:  # a structured array stands for a struct
            variables[name] = {field: array[field] for field in array.dtype.names}
    return variables


def _unclear(variables: Variables, role: str) -> UserError:
    return UserError(
        f"it is unclear which variable is the {role}; it holds {describe(variables)}. Name it with --{role} "
        f"(in a study: data.variables.{role})."
    )


def _signal_name(variables: Variables, given: str | None) -> str:
    """The named variable, else the only one with a fitting shape and a usual name, else by far the largest."""
    sizes = {
        n: sum(map(np.size, a)) if is_cell(a) else a.size for n, a in variables.items() if is_block(a) or is_cell(a)
    }
    if given and not meant(given, variables) and not meant(f"{given}.data", sizes) + meant(f"{given}.trial", sizes):
        raise UserError(f"it has no variable '{given}'. {suggest(given, variables)}")
    for name in usual(variables, "signal"):
        if not given and structs.is_eeglab(variables, name) and variables[name].dtype.kind == "U":
            raise UserError(f"its signal is in another file, {variables[name]}. Read the .set file of that name.")
    large = [name for name in sizes if 20 * sizes[name] > max(sizes.values())]
    known = [name for name in sizes if usual([name], "signal") or structs.is_fieldtrip(variables, name)]
    if len(known) == 1:
        options = known
    else:
        options = [name for name in large if name in known] or large
    if given:
        options = meant(given, sizes) or meant(f"{given}.data", sizes) or meant(f"{given}.trial", sizes)
        if not options:
            raise UserError(f"the shape of '{given}' does not suit the signal. It holds {describe(variables)}.")
    if len(options) != 1:
        raise _unclear(variables, "signal")
    return options[0]


class _Run:
    """Builds one run's recording. `first` is the number of the first sample in the file's lists of events."""

    def __init__(self, variables: Variables, data: Data, first: int) -> None:
        self.variables, self.data, self.first = variables, data, first
        self.name = _signal_name(variables, data.variables.signal)
        stored, unit = variables[self.name], spell_unit(self._beside("unit"))
        self.channel_variable = self._channel_variable(stored[0].shape if is_cell(stored) else stored.shape)
        names = np.ravel(variables.get(self.channel_variable, [])).astype(str).tolist()
        unit = unit if isinstance(unit, str) and unit in MICROVOLTS else None
        self.recording = Recording(stored, self._number("sfreq"), names or None, no_events(), unit)
        self.recording.used.add("variables.signal")
        self.n_chans = len(names or data.channels) or None

    @property
    def sfreq(self) -> float | None:
        return self.recording.rate(self.data.sfreq)

    def _beside(self, role: str) -> np.ndarray | None:
        found = (self.variables[name] for name in nearest(usual(self.variables, role), self.name))
        return next((value for value in found if value.size and value.dtype != object), None)

    def _number(self, role: str) -> float | None:
        value = self._beside(role)
        if value is None:
            return None
        return float(re.sub(r"(?i)\s*hz$", "", str(value.ravel()[0].item())))

    def _channel_variable(self, shape: tuple[int, ...]) -> str:
        words = {name: a for name, a in self.variables.items() if a.dtype.kind in "US" and a.size}
        stated = nearest(usual(words, "channels"), self.name)
        labels = [n for n, a in words.items() if short(n) in ("label", "labels") and len(np.unique(a)) == a.size]
        fitting = [name for name in nearest(stated + labels, self.name) if words[name].size in shape]
        return next(iter(fitting + stated), "")

    def _vectors(self, lengths: tuple[int, ...]) -> Variables:
        vectors = {name: a for name, a in self.variables.items() if a.ndim == 1 and len(a) in lengths}
        about_channels = (self.channel_variable, *usual(vectors, "channels"))
        return {
            name: a
            for name, a in vectors.items()
            if name not in about_channels and (a.dtype != object or all(v is None or np.isscalar(v) for v in a))
        }

    def _marker(self, vectors: Variables, *, any_name: bool) -> str | None:
        """The named vector, else the only one with a usual name, else the only one."""
        options = [name for name in vectors if not usual([name], "time")]
        if self.data.variables.marker:
            given = meant(self.data.variables.marker, vectors)
        else:
            given = []
        options = given or usual(options, "marker") or options * any_name
        return options[0] if len(options) == 1 else None

    def build(self) -> Recording:
        recording, variables, name = self.recording, self.variables, self.name
        if is_cell(recording.signal) or structs.is_fieldtrip(variables, name):
            self._trials()
        elif recording.signal.ndim == 3:
            self._epochs()
        else:
            recording.signal = max(recording.signal, recording.signal.T, key=lambda signal: signal.shape[1])
            self._continuous()
        if structs.is_eeglab(variables, name):
            self._flag_rejected()
        count, is_cut = recording.signal.shape[-2], recording.signal.ndim == 3
        if recording.channels and len(recording.channels) != count:
            raise UserError(f"it names {len(recording.channels)} channels, but the signal has {count}.")
        recording.notes.insert(
            0, f"'{name}' is read as {'epochs x channels x times' if is_cut else 'channels x samples'}"
        )
        offered = [*recording.lines, *recording.fields]
        for role, word in (("marker", self.data.variables.marker), ("stimulus", self.data.variables.stimulus)):
            if word and meant(word, variables) and not meant(word, offered) and not self.data.events:
                raise UserError(f"the shape of '{word}' does not suit the {role}. It holds {describe(variables)}.")
        return recording

    def _flag_rejected(self) -> None:
        recording, struct = self.recording, parent(self.name)
        has_event_list = any(name.startswith(f"{struct}EVENTLIST.") for name in self.variables)
        rejected = erplab.flagged_events(recording.fields, has_event_list)
        if recording.signal.ndim == 3:
            reject = {
                short(name): marks for name, marks in self.variables.items() if parent(name) == f"{struct}reject."
            }
            rejected = rejected | erplab.rejected_epochs(reject, len(recording.signal))
        if rejected.any():
            recording.events["rejected"] = rejected

    def _use(self, table: Table, samples: np.ndarray | float) -> None:
        recording, data = self.recording, self.data
        events = pd.DataFrame({"sample": samples, "name": pd.Series(table.names, dtype=str)})
        recording.notes += table.notes
        recording.warnings += table.warnings
        if not (data.target or data.nontarget) and set(events["name"]) in ({"0", "1"}, {"-1", "1"}):
            events["label"] = (events["name"] == "1").astype(int)
            take_one_as_target(recording)
        subjects = usual(table.fields, "subject")
        if subjects:
            events["subject"] = lists.names_of(table.fields[subjects[0]])
        for name in usual(table.fields, "stimulus")[:1]:
            codes = lists.numbers(table.fields[name])
            if np.isfinite(codes).any():
                events["stimulus"] = np.nan_to_num(codes).astype(int)
        recording.events, recording.fields = events, table.fields

    def _list(self, length: int, clock: np.ndarray | None = None) -> Table | None:
        """The file's list of events, with positions in samples from 0."""
        table = lists.find_list(self.variables, self.name, length, self.data)
        if table:
            table.position = lists.in_samples(table, length, self.sfreq, clock, self.first)
        return table

    def _continuous(self, table: Table | None = None) -> None:
        recording, data, length = self.recording, self.data, self.recording.signal.shape[1]
        vectors = self._vectors((length,))
        for name in meant(data.variables.time, vectors) if data.variables.time else usual(vectors, "time"):
            if self.sfreq and vectors[name].dtype.kind in "iuf" and np.ptp(vectors[name]) < 100 * length / self.sfreq:
                recording.clock = vectors[name].astype(float)
                recording.used.add("variables.time")
        table = table or self._list(length, recording.clock)
        is_listed = table and data.variables.marker and meant(data.variables.marker, table.fields)
        if is_listed:
            marker = None
        else:
            marker = self._marker(vectors, any_name=not (table and lists.EVENTS.search(table.source)))
        if marker and not (table and len(np.unique(vectors[marker])) == 1):
            recording.triggers = [marker]
            if not data.variables.marker:
                recording.origins["events"] = Source.GUESS.origin(f"the variable '{marker}'")
            if not (data.target or data.nontarget):
                vectors[marker] = lists.with_class_names(vectors[marker], self.variables, marker)
        elif table:
            structs.take_boundaries(table, recording, data.event_words)
            self._use(table, np.rint(table.position).astype(int))
        else:
            recording.notes.append(f"{NO_EVENTS} {describe(self.variables)}")
        recording.lines = self._rows() | lists.with_short_names(vectors, data)
        codes = usual(vectors, "stimulus")
        if len(codes) == 1:
            recording.lines.setdefault("stimulus", vectors[codes[0]])

    def _rows(self) -> Variables:
        """The signal's own rows, any of which may be a trigger line."""
        recording, data = self.recording, self.data
        numbered = [f"ch{i + 1}" for i in range(len(recording.signal))]
        in_file = recording.channels or numbered
        words = {word.lower() for word in (data.variables.marker, data.variables.stimulus) if word}
        rows = dict(zip(in_file, recording.signal, strict=False))
        for names in (numbered, data.channels if len(data.channels) == len(in_file) else []):
            for alias, name in zip(names, in_file, strict=False):
                is_usual = USUAL_MARKER.fullmatch(alias) or USUAL_STIMULUS.fullmatch(alias)
                if alias not in rows and name in rows and (alias.lower() in words or is_usual):
                    rows[alias], recording.roles[name] = rows[name], "events"
        return rows

    def _labels(self, lengths: tuple[int, ...], *, any_name: bool) -> Table | None:
        """A vector or a matrix that has a label for each epoch."""
        vectors = self._vectors(lengths)
        word = self.data.variables.marker
        for name in meant(word, self.variables) if word else usual(self.variables, "marker"):
            matrix = self.variables[name]
            if name != self.name and matrix.ndim == 2 and (count := max(matrix.shape)) in lengths:
                classes = lists.class_rows(self.variables, name, count)
                if classes is None:
                    matrix = matrix if len(matrix) == count else matrix.T
                    classes = np.array(lists.choose_column(lists.columns(name, matrix), self.data).names)
                vectors[name] = classes
        marker = self._marker(vectors, any_name=any_name)
        if not marker:
            return None
        same_length = {name: vector for name, vector in vectors.items() if len(vector) == len(vectors[marker])}
        fields = pd.DataFrame(lists.with_short_names(same_length, self.data))
        return Table(lists.names_of(vectors[marker]), fields, [f"the epochs are named by '{marker}'"])

    def _epochs(self) -> None:
        recording, signal, table = self.recording, self.recording.signal, None
        recording.tmin = self._number("tmin")
        if structs.is_eeglab(self.variables, self.name) and self.sfreq:
            recording.signal = np.moveaxis(signal, 2, 0)
            _, length, count = signal.shape
            zeros = np.arange(count) * length - (recording.tmin or 0) * self.sfreq
            table = self._list(count * length)
            table = table or structs.eeglab_epoch_events(self.variables, parent(self.name), zeros, self.sfreq)
            labels, word = self._labels((count,), any_name=not table), self.data.variables.marker
            if table and (meant(word, table.fields) if word else not labels or ".event." in labels.notes[0]):
                structs.keep_those_at(table, zeros, self.data)
            else:
                table = labels or table
        elif table := self._labels(signal.shape, any_name=True):
            count = len(table.names)
            axis_of_epochs = next((axis for axis in (0, 2) if signal.shape[axis] == count), 1)
            signal = np.moveaxis(signal, axis_of_epochs, 0)
            fits = self.n_chans in signal.shape[1:]
            if fits:
                upright = signal.shape[1] == self.n_chans
            else:
                upright = signal.shape[1] <= signal.shape[2]
            recording.signal = signal if upright else signal.swapaxes(1, 2)
        if not table:
            raise _unclear(self.variables, "marker")
        self._use(table, np.nan)

    def _trials(self) -> None:
        recording, variables, name = self.recording, self.variables, self.name
        trials = structs.trials_of(variables, name, self.n_chans)
        count, lengths = len(trials), np.array([trial.shape[1] for trial in trials])
        times = structs.time_axes(variables, name, count)
        if times and not recording.sfreq:
            recording.sfreq = round((len(times[0]) - 1) / float(np.ptp(times[0])), 3)
        sfreq = self.sfreq
        if not sfreq:
            raise UserError("the file gives no sampling rate. Add --sfreq (in a study: data.sfreq).")
        tmin = self._number("tmin") or 0
        zeros = np.rint(
            -(recording.sfreq or sfreq) * np.array([axis[0] for axis in times] if times else [tmin] * count)
        ).astype(int)
        offsets, starts = np.r_[0, np.cumsum(lengths)], structs.trial_starts(variables, name, count)
        table = self._trial_labels(count) if count > 1 else None
        is_by_trial = table is not None
        if not table and (count == 1 or starts is not None) and (table := self._list(int(offsets[-1]))):
            starts = np.zeros(1) if starts is None else starts
            table.position *= self._resampling(sfreq)
            is_by_trial = count > 1 and np.isin(starts + zeros, np.rint(table.position)).mean() > 0.5
            is_by_trial = is_by_trial and lengths.max() < 10 * sfreq
            if is_by_trial:
                structs.keep_those_at(table, starts + zeros, self.data)
            else:
                trial = np.searchsorted(starts, table.position, "right") - 1
                inside = (trial >= 0) & (table.position < (starts + lengths)[trial])
                table.position += offsets[trial] - starts[trial]
                table.take(np.flatnonzero(inside))
        if is_by_trial and self.data.tmin is not None:
            zeros = self._stated_zeros(zeros, self.data.tmin, is_in_file=bool(times or tmin))
        if table and is_by_trial and (span := structs.shared_span(trials, zeros, sfreq)):
            recording.signal = np.stack([t[:, z + span[0] : z + span[1]] for t, z in zip(trials, zeros, strict=True)])
            is_stated = times or tmin or self._number("tmin") is not None
            recording.tmin = span[0] / (recording.sfreq or sfreq) if is_stated and self.data.tmin is None else None
            if lengths.max() > span[1] - span[0]:
                table.notes.append("the trials differ in length, and are cut to the times that all of them cover")
            self._use(table, np.nan)
            return
        recording.signal, recording.gaps = np.hstack(trials), dict.fromkeys(offsets[1:-1].tolist(), 0.0)
        if table and is_by_trial:
            if not times and self._number("tmin") is None and self.data.tmin is None:
                recording.warnings.append(NO_START)
            table.notes.append("the trials differ in length; those that do not cover the window are dropped")
            # A trial that lacks its time 0 would otherwise place its flash in the trial beside it.
            self._use(table, np.where((zeros >= 0) & (zeros < lengths), offsets[:-1] + zeros, -1))
        else:
            self._continuous(table)

    def _stated_zeros(self, zeros: np.ndarray, tmin: float, *, is_in_file: bool) -> np.ndarray:
        """The sample of each trial's flash by the user's word, which counts before the trials are cut to one length."""
        sfreq = self.sfreq or 1
        stated = np.full(len(zeros), round(-tmin * sfreq))
        claims = [Claim(stated, Source.USER), Claim(zeros if is_in_file else None, Source.FILE)]
        self.recording.decide("start", claims, lambda at: f"tmin = {-at[0] / sfreq:g} s", np.array_equal)
        self.recording.used.add("tmin")
        return stated

    def _trial_labels(self, count: int) -> Table | None:
        word = self.data.variables.marker
        info = structs.trial_info(self.variables, self.name, count)
        if info:
            table = lists.choose_column(lists.columns(*info), self.data)
            table.fields[info[0]] = table.fields["trialinfo"] = table.names
            if not word or meant(word, table.fields):
                return table
        labels = self._labels((count,), any_name=not structs.is_fieldtrip(self.variables, self.name))
        return labels or (table if info else None)

    def _resampling(self, sfreq: float) -> float:
        """FieldTrip's events count the samples of the original file, whose rate its header keeps."""
        original = self.variables.get(parent(self.name) + "hdr.Fs")
        if original is None or abs(float(original) / sfreq - 1) < 1e-3:
            return 1
        self.recording.warnings.append(f"it was resampled; its events are taken to count samples at {original:g} Hz")
        return sfreq / float(original)


def from_variables(variables: Mapping[str, Any], data: Data) -> Recording:
    """One run from a caller's arrays."""
    return _Run(dict(variables), data, 0).build()


def read(path: Path, data: Data) -> Iterator[Recording]:
    for name, variables in split_runs(_load(path), data.variables.signal, data.variables.marker):
        recording = _Run(variables, data, first=int(path.suffix.lower() == ".mat")).build()
        if name:
            recording.ids["run"] = f"{path.stem}-{name}"
        if name in ("train", "test"):
            recording.ids["part"] = name
        yield recording


READER = Reader("MATLAB, NumPy .npz", lambda path: path.suffix.lower() in (".mat", ".npz"), read)
