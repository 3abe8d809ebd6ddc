"""Files of events for the runs that one file, or one Python object, holds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from p300lit.data.precedence import Source
from p300lit.data.readers.events.columns import add_events, column_of
from p300lit.data.readers.events.files import EventTable, read_event_file, time_column
from p300lit.data.readers.timestamps import read_stamps
from p300lit.data.recording import Recording, code_name, no_events
from p300lit.data.settings import Data
from p300lit.errors import UserError, counted, listing
from p300lit.text import natural, same_name

_RUN_TITLES = ("run", "block", "session")
_ADVICE = "Give it a column 'run', or list a file of events for each run."


@contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except UserError as error:
        raise UserError(f"its events file {file}: {str(error).removeprefix(f'{file}: ')}") from error
    except Exception as error:  # libraries report a bad file with errors of every type
        raise UserError(f"its events file {file} cannot be read ({type(error).__name__}: {error}).") from error


class EventFiles:
    """One file for all the runs, or one for each in their order."""

    def __init__(self, files: Sequence[Path], data: Data) -> None:
        self.files, self.data = files, data
        self.tables = []
        for file in files:
            with _blaming(file):
                table = read_event_file(file, data.encoding)
            if table.scale == "mne" and "0" not in data.event_words:  # in MNE's lists, the code 0 ends an event
                table = replace(table, rows=table.rows[table.rows["code"] != 0])
            self.tables.append(table)

    def for_reader(self) -> Data:
        """The reader learns that events are provided, and is not asked for columns that are in their file."""
        variables = self.data.variables
        theirs = {key: None for key in ("marker", "stimulus") if column_of(self.tables[0], getattr(variables, key))}
        changes = {"events": list(map(str, self.files)), "variables": variables.model_copy(update=theirs)}
        return self.data.model_copy(update=changes)

    def add_to(self, runs: Sequence[Recording], source: Path | None) -> None:
        """`source` is the runs' own file."""
        if len(self.files) == len(runs):
            for run, table, file in zip(runs, self.tables, self.files, strict=True):
                with _blaming(file):
                    add_events(run, table, file, source, self.data)
        elif len(self.files) == 1:
            with _blaming(self.files[0]):
                self._share_out(runs, source)
        else:
            raise UserError(
                f"it holds {counted(len(runs), 'run')}, but there are {len(self.files)} files of events "
                f"({listing(self.files, 4)}). Give one for each run, or one for all."
            )
        for run in runs:
            run.used.add("encoding")
            if self.data.events:
                run.origins["events"] = Source.USER.origin("--events")
            else:
                run.origins["events"] = Source.SIDECAR.origin("the file of events beside it")

    def _share_out(self, runs: Sequence[Recording], source: Path | None) -> None:
        (table,), (file,) = self.tables, self.files
        parts = _by_column(table, runs) or _by_length(table, runs) or _by_restart(table, runs, self.data)
        if not parts:
            _through_all_runs(runs, table, file, self.data)
            return
        for run, rows in zip(runs, parts, strict=True):
            if len(rows):
                add_events(run, replace(table, rows=rows), file, source, self.data)
            else:
                run.events, run.fields, run.triggers = no_events(), pd.DataFrame(), None


def _by_column(table: EventTable, runs: Sequence[Recording]) -> list[pd.DataFrame] | None:
    """By the runs' names where the column has those, and else in the order of its values."""
    title = next(filter(None, (column_of(table, word) for word in _RUN_TITLES)), None)
    if title is None:
        return None
    column, rows = table.rows[title].map(code_name), table.rows.drop(columns=title)
    values = sorted(column.unique(), key=natural)
    names = [run.ids.get("run", "").rpartition("-")[2] for run in runs]
    by_name = [[value for value in values if same_name(value, name)] for name in names]
    if sorted((value for found in by_name for value in found), key=natural) == values:
        return [rows[column.isin(found)] for found in by_name]
    if len(values) != len(runs):
        raise UserError(f"its column '{title}' has the values {listing(values)}, but there are {len(runs)} runs.")
    return [rows[column == value] for value in values]


def _by_length(table: EventTable, runs: Sequence[Recording]) -> list[pd.DataFrame] | None:
    """A row for each ready-cut epoch, or for each sample."""
    lengths = [len(run.signal) if run.signal.ndim == 3 else run.signal.shape[-1] for run in runs]
    if sum(lengths) == len(table.rows):
        return [table.rows.iloc[first:last] for first, last in pairwise(np.cumsum([0, *lengths]))]
    if any(run.signal.ndim == 3 for run in runs):
        raise UserError(f"it lists {counted(len(table.rows), 'event')} for {sum(lengths)} ready-cut epochs.")
    return None


def _by_restart(table: EventTable, runs: Sequence[Recording], data: Data) -> list[pd.DataFrame] | None:
    """Times that begin again for each run."""
    time = column_of(table, data.variables.time) or table.time or time_column(list(table.rows))
    if time is None:
        return None
    restarts = np.flatnonzero(np.diff(read_stamps(table.rows[time])[0]) < 0) + 1
    if not len(restarts):
        return None
    if len(restarts) != len(runs) - 1:
        raise UserError(f"its times begin {len(restarts) + 1} times, but there are {len(runs)} runs. {_ADVICE}")
    return [table.rows.iloc[first:last] for first, last in pairwise([0, *restarts, len(table.rows)])]


def _through_all_runs(runs: Sequence[Recording], table: EventTable, file: Path, data: Data) -> None:
    """Times that go on from one run to the next, as if the runs were joined."""
    edges = np.cumsum([0, *(run.signal.shape[-1] for run in runs)])
    joined = Recording(np.zeros((0, edges[-1])), runs[0].sfreq, None, no_events(), claims=runs[0].claims)
    clocks = [run.clock for run in runs if run.clock is not None]
    if len(clocks) == len(runs) and all(earlier[-1] < later[0] for earlier, later in pairwise(clocks)):
        joined.clock, joined.gaps = np.concatenate(clocks), dict.fromkeys(edges[1:-1].tolist(), 0.0)
    add_events(joined, table, file, None, data)
    for run, first, last in zip(runs, edges, edges[1:], strict=False):
        is_inside = joined.events["sample"].between(first, last - 1)
        if joined.rate(data.sfreq) and not is_inside.any():
            raise UserError(f"it does not say to which of the {len(runs)} runs its events belong. {_ADVICE}")
        run.events = joined.events[is_inside].reset_index(drop=True)
        run.events["sample"] -= first
        run.fields = joined.fields.loc[is_inside[is_inside].index].reset_index(drop=True)
        run.bad += [span._replace(first=span.first - first, last=span.last - first) for span in joined.bad]
        run.lists, run.triggers = {}, None
        run.notes += [*joined.notes, f"the times in {file.name} are taken to go on from one run to the next"]
        run.warnings += joined.warnings
        run.used |= joined.used
