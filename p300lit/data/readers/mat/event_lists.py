"""Lists of events among a file's variables: a matrix with a column of positions, or parallel vectors."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from p300lit.data.readers.mat.variables import USUAL, Variables, is_block, meant, nearest, parent, short, usual
from p300lit.data.recording import code_name
from p300lit.data.settings import Data
from p300lit.errors import UserError, listing

_POSITION = re.compile(r"latenc|sample|pos(ition)?s?$|onset|time|ind(ex|ices)$|idx$|^trials?$", re.IGNORECASE)
_IN_SAMPLES = re.compile(r"sample|pos(ition)?s?$|ind(ex|ices)$|idx$|^latency$", re.IGNORECASE)
_CODE = re.compile(r"code|type|label|class|value|desc|cond|marker|trig|name|(^|_)id", re.IGNORECASE)
EVENTS = re.compile(r"(^|[._])(ev|mrk|mark|trig|stim|annot)", re.IGNORECASE)


@dataclass
class Table:
    """Events or trials: their names, all that is known about each, and what was inferred."""

    names: list[str]
    fields: pd.DataFrame
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    source: str = ""  # the variable with the positions
    position: np.ndarray = field(default_factory=lambda: np.zeros(0))
    zero_based: bool = False

    def take(self, rows: np.ndarray) -> None:
        """Keep these rows; -1 gives an empty one."""
        self.names = [self.names[i] if i >= 0 else "n/a" for i in rows]
        self.fields = self.fields.reindex(rows).reset_index(drop=True)
        self.position = self.position[rows]


def names_of(values: Iterable[object]) -> list[str]:
    return [code_name(v) or "n/a" if np.isscalar(v) and not pd.isna(v) else "n/a" for v in values]


def numbers(values: Iterable[object]) -> np.ndarray:
    """NaN for whatever is not a number."""
    return np.array([v if isinstance(v, int | float | np.number) else np.nan for v in values], float)


def with_short_names(vectors: Variables, data: Data) -> Variables:
    """The vectors, also under the names of their fields alone, and under the user's words for them."""
    words = [*map(short, vectors), *filter(None, (data.variables.marker, data.variables.stimulus))]
    return vectors | {word: vectors[found[0]] for word in words if len(found := meant(word, vectors)) == 1}


def columns(name: str, matrix: np.ndarray) -> Variables:
    return {f"{name}.{k}": column for k, column in enumerate(matrix.reshape(len(matrix), -1).T, 1)}


def choose_column(options: Variables, data: Data) -> Table:
    """Named by the column that holds the user's events, or else by the first that looks like codes."""
    words = {code_name(word) for word in (*data.target, *data.nontarget)}
    values = {name: set(names_of(column)) for name, column in options.items()}
    codes = [name for name in options if 1 < len(values[name]) <= max(len(options[name]) / 2, 2)] or list(options)
    fitting = [name for name in codes if words <= values[name]] or codes
    fitting = [name for name in fitting if values[name] == words] or fitting
    best = max(fitting, key=lambda name: len(values[name]) == 2)
    fields = pd.DataFrame(with_short_names(options, data))
    if data.variables.marker and meant(data.variables.marker, options):
        return Table(names_of(options[best]), fields, [])
    rivals = listing(name for name in fitting if values[name] != values[best] or (options[name] != options[best]).any())
    warnings = []
    if rivals:
        warnings.append(f"the events are named by '{best}', but {rivals} would fit too; --marker chooses")
    return Table(names_of(options[best]), fields, [f"the events are named by '{best}'"], warnings)


def class_rows(variables: Variables, name: str, count: int) -> np.ndarray | None:
    """Each event's class, where a matrix has a row of 0 and 1 for each class, as BBCI's `y` has."""
    matrix = variables[name]
    if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or count not in matrix.shape:
        return None
    matrix = matrix if matrix.shape[1] == count else matrix.T
    if not np.isin(matrix, (0, 1)).all() or (matrix.sum(axis=0) > 1).any():
        return None
    return with_class_names(np.where(matrix.any(axis=0), matrix.argmax(axis=0) + 1, 0), variables, name)


def with_class_names(codes: np.ndarray, variables: Variables, name: str) -> np.ndarray:
    """Codes as 'Target/2', where a variable beside them names the classes, counted from 1."""
    for other in nearest(usual(variables, "classes"), name)[:1]:
        classes = variables[other]
        if classes.dtype.kind == "U" and set(np.unique(codes)) - {0} == set(range(1, classes.size + 1)):
            return np.array(["0", *(f"{word.strip()}/{k}" for k, word in enumerate(classes.ravel(), 1))])[
                codes.astype(int)
            ]
    return codes


def find_list(variables: Variables, signal: str, length: int, data: Data) -> Table | None:
    """The list that has the user's marker, or else the likeliest. `length` is the signal's, in samples."""
    names = [name for name in nearest(variables, signal) if name != signal and length not in variables[name].shape]
    # EEGLAB keeps the events from before any editing too. Samples are exact, so they come before times.
    names.sort(key=lambda name: ("urevent" in name, not EVENTS.search(name), not _IN_SAMPLES.search(short(name))))
    first = None
    for name in names:
        table = _from_matrix(variables, name, data) or _from_vectors(variables, name, data)
        if table and (not data.variables.marker or meant(data.variables.marker, table.fields)):
            return table
        first = first or table
    return first


def _rises(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(steps) > 1 and values[0] >= 0 and bool((steps >= 0).all() and (steps > 0).mean() > 0.5)


def _from_matrix(variables: Variables, name: str, data: Data) -> Table | None:
    matrix = variables[name]
    is_named = EVENTS.search(name) or meant(data.variables.marker or "", [name])
    if matrix.ndim != 2 or not is_block(matrix) or min(matrix.shape) > (8 if is_named else 3):
        return None
    as_columns = columns(name, matrix if len(matrix) >= matrix.shape[1] else matrix.T)
    rising = [key for key in as_columns if _rises(as_columns[key])]
    # A running number rises too, and so do the events' ends.
    source = next(
        (key for key in rising if (np.diff(as_columns[key]) != 1).any()), rising[0] if rising and is_named else None
    )
    if not source or not any((as_columns[key] % 1 == 0).all() for key in as_columns if key not in rising):
        return None
    table = choose_column({key: as_columns[key] for key in as_columns if key not in rising}, data)
    table.fields[name] = table.fields[short(name)] = table.names
    table.source, table.position = source, as_columns[source].astype(float)
    table.zero_based = (
        len(as_columns) == 3 and source == f"{name}.1" and not as_columns[f"{name}.2"].any()
    )  # as MNE has them
    return table


def _from_vectors(variables: Variables, name: str, data: Data) -> Table | None:
    vector = variables[name]
    if vector.ndim != 1 or len(vector) < 2 or not _POSITION.search(short(name)):
        return None
    position = numbers(vector)
    if np.isnan(position).all() or not (EVENTS.search(parent(name)) or _rises(position)):
        return None
    lists: Variables = {}
    for other, array in variables.items():
        if other.startswith(parent(name)) and not (usual([other], "channels") or usual([other], "classes")):
            if array.shape == vector.shape:
                lists[other] = array
            elif (classes := class_rows(variables, other, len(vector))) is not None:
                lists[other] = classes
    codes = [key for key in lists if key != name and not _POSITION.search(short(key))]
    kind, value = (parent(name) + key for key in ("type", "value"))
    if not codes:
        return None
    if kind in lists and value in lists and short(name) == "sample":  # FieldTrip
        pairs = list(zip(names_of(lists[kind]), names_of(lists[value]), strict=True))
        alone = len({k for k, v in pairs if v != "n/a"}) == 1
        names = []
        for key, value in pairs:
            if value == "n/a":
                names.append(key)
            else:
                names.append(value if alone else f"{key}/{value}")
        table = Table(names, pd.DataFrame(), [])
        rows = [i for i, (k, v) in enumerate(pairs) if (k, v) != ("trial", "n/a")]  # how the file was stored
    else:
        likely = [key for key in codes if key == kind and short(name) == "latency"]  # EEGLAB
        likely = likely or [key for key in codes if short(key).lower() in USUAL["marker"]]
        likely = likely or [key for key in codes if _CODE.search(short(key))] or codes
        table, rows = choose_column({key: lists[key] for key in likely}, data), list(range(len(vector)))
    table.fields = pd.DataFrame(
        {key: _scalars(values) for key, values in with_short_names(lists, data).items()}
        | {key: table.names for key in (parent(name)[:-1], short(parent(name)[:-1])) if key}
    )
    table.source, table.position = name, position
    table.take(np.array([i for i in rows if np.isfinite(position[i])], int))
    return table


def _scalars(values: np.ndarray) -> np.ndarray:
    if values.dtype != object:
        return values
    return np.array([value if np.isscalar(value) else None for value in values], object)


def in_samples(table: Table, length: int, sfreq: float | None, clock: np.ndarray | None, first: int) -> np.ndarray:
    """The positions as samples from 0, unrounded. `first` is the number that the file's language counts from."""
    position, name = table.position, short(table.source)
    last, whole = position.max(initial=0), bool((position == np.rint(position)).all())
    seconds = length / sfreq if sfreq else 0
    if not _IN_SAMPLES.search(name):
        if clock is not None and clock[0] > seconds and clock[0] <= np.median(position) <= clock[-1]:
            table.notes.append(f"'{table.source}' is read as times on the signal's clock")
            return np.interp(position, clock, np.arange(length), left=-1, right=length)
        if not sfreq and not whole:
            raise UserError(f"'{table.source}' holds times, but the file gives no sampling rate. Add --sfreq.")
        in_ms = name.lower().endswith("ms") or table.source.endswith("mrk.time") or np.percentile(position, 90) > length
        if sfreq and (np.median(position) <= seconds or (in_ms and last <= 1000 * seconds)):
            in_seconds = np.median(position) <= seconds
            table.notes.append(f"'{table.source}' is read as {'seconds' if in_seconds else 'milliseconds'}")
            # BBCI gives the first sample the time of one sample.
            return position * sfreq / (1 if in_seconds else 1000) - table.source.endswith("mrk.time")
    first = 0 if table.zero_based or (whole and 0 in position) else first
    table.notes.append(f"'{table.source}' is read as samples, counted from {first}")
    return position - first
