"""The variables of a `.mat` or `.npz` file as one flat table for each run, and what their names usually mean."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from p300lit.errors import listing

USUAL = {
    "signal": ("x", "data", "eeg", "signal", "signals", "epochs", "cnt"),
    "marker": ("y", "label", "labels", "trig", "trigger", "triggers", "marker", "markers", "stim", "events"),
    "stimulus": ("stimulus", "stimuluscode", "y_stim"),
    "sfreq": ("sfreq", "fs", "srate", "sampling_rate", "samplingrate", "samplerate", "sample_rate", "fsample"),
    "channels": ("channels", "ch_names", "channel_names", "chan_names", "channelnames", "clab"),
    "classes": ("classes", "classname", "class_names", "classes_stim"),
    "time": ("t", "time", "times", "timestamp", "timestamps", "time_stamps"),
    "unit": ("unit", "units"),
    "tmin": ("tmin", "xmin"),
    "subject": ("subject", "subjects"),
}
_RUN = re.compile(r"(run|block|session|train|test|calib|online)[a-z]*_?[0-9]*", re.IGNORECASE)
# Dotted names. A cell of matrices is a vector of objects, and so is a cell with empty places, which hold None.
Variables = dict[str, np.ndarray]


def short(name: str) -> str:
    return name.rpartition(".")[2]


def parent(name: str) -> str:
    """The struct that holds the variable, with its dot."""
    return name.removesuffix(short(name))


def usual(names: Iterable[str], role: str) -> list[str]:
    return [name for name in names if short(name).lower() in USUAL[role]]


def nearest(names: Iterable[str], to: str) -> list[str]:
    """First those in the same struct as `to`, and then the least deeply nested."""
    structs = [to[: i + 1] for i, letter in enumerate(to) if letter == "."]
    return sorted(names, key=lambda name: (-sum(map(name.startswith, structs)), name.count("."), name))


def meant(word: str, names: Iterable[str]) -> list[str]:
    """The variables that a user's word names, in full or without the structs around them."""
    names = list(names)
    if word in names:
        return [word]
    return [name for name in names if f".{name}".lower().endswith(f".{word}".lower())]


def describe(variables: Variables) -> str:
    by_size = sorted(variables, key=lambda name: -variables[name].size)
    return listing((f"{name} {variables[name].shape}" for name in by_size), 20)


def is_block(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.ndim in (2, 3) and value.dtype.kind in "iuf" and value.size > 0


def is_cell(value: np.ndarray) -> bool:
    """Whether it is a cell of matrices."""
    return value.dtype == object and value.ndim == 1 and len(value) > 0 and all(map(is_block, value))


def split_runs(tree: Mapping[str, Any], signal: str | None, marker: str | None) -> Iterator[tuple[str, Variables]]:
    """Each run's name and variables. The name is '' where the file holds one run."""
    flat = _flatten(tree)
    sizes = {name: size for name, value in flat.items() if (size := _largest_block(value))}
    if signal:
        likely = meant(signal, sizes)
    else:
        likely = [name for name in sizes if name in usual(sizes, "signal")]
    likely = [name for name in likely if signal or 20 * sizes[name] > max(sizes.values())] or list(sizes)
    main = max(likely, key=lambda name: (sizes[name], not isinstance(flat[name], list)), default="")
    twins = [name for name in likely if short(name) == short(main) and _RUN.fullmatch(short(parent(name)[:-1]))]
    if len(twins) > 1:
        for twin in sorted(twins):
            others = tuple(parent(name) for name in twins if name != twin)
            of_run = {name: value for name, value in flat.items() if not name.startswith(others)}
            for inner, variables in split_runs(of_run, signal, marker):
                yield f"{short(parent(twin)[:-1])}-{inner}".rstrip("-"), variables
    elif isinstance(cell := flat.get(main), list) and not _holds_trials(flat, main, marker):
        for i in (i for i, item in enumerate(cell) if _largest_block(item)):
            of_run = {name: value[i] if _is_by_run(name, value, len(cell)) else value for name, value in flat.items()}
            for inner, variables in split_runs(of_run, signal, marker):
                yield f"{i + 1}-{inner}".rstrip("-"), variables
    else:
        yield "", {name: _as_array(value) for name, value in flat.items()}


def _flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A cell of structs is treated like a struct array: as one list for each field."""
    flat: dict[str, Any] = {}
    for name in sorted(tree):
        value = tree[name]
        if isinstance(value, list) and any(isinstance(item, Mapping) for item in value):
            structs = [item if isinstance(item, Mapping) else {} for item in value]
            value = {key: [struct.get(key) for struct in structs] for key in set().union(*structs)}
        flat |= _flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value}
    return flat


def _largest_block(value: Any) -> int:
    if isinstance(value, list | Mapping):
        return max(map(_largest_block, value if isinstance(value, list) else value.values()), default=0)
    return int(value.size) if is_block(value) else 0


def _is_words(value: Any) -> bool:
    return isinstance(value, list | np.ndarray) and np.iterable(value) and all(isinstance(v, str) for v in value)


def _holds_trials(flat: Mapping[str, Any], cell: str, marker: str | None) -> bool:
    """Whether a cell's matrices are trials, as FieldTrip's are and those with one label each, and not runs."""
    if not all(map(is_block, flat[cell])):
        return False
    if short(cell) == "trial" and _is_words(flat.get(parent(cell) + "label")):
        return True
    labels = (_as_array(flat[name]) for name in (meant(marker, flat) if marker else usual(flat, "marker")))
    return any(
        vector.shape == (len(flat[cell]),) and vector.dtype != object and len(set(vector)) < len(vector) > 4
        for vector in labels
    )


def _is_by_run(name: str, value: Any, count: int) -> bool:
    if isinstance(value, list):
        shared = _is_words(value) and (usual([name], "channels") or usual([name], "classes"))
        return len(value) == count and not shared
    return bool(usual([name], "sfreq")) and np.shape(value) == (count,)


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, list):
        items = [item.item() if isinstance(item, np.ndarray) and item.size == 1 else item for item in value]
        if all(isinstance(item, str) for item in items) or all(isinstance(item, int | float) for item in items):
            return np.array(items)
        cell = np.empty(len(items), object)
        for i, item in enumerate(items):
            cell[i] = None if isinstance(item, np.ndarray | list) and not len(item) else item
        return cell
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.ndim > 2 and array.size > max(array.shape):
        return array
    return array.squeeze()
