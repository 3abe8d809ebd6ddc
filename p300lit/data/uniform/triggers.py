"""Events from a line that has a value at every sample: a trigger channel, a state or a marker column."""

import re
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
import pandas as pd

from p300lit.data.recording import code_name
from p300lit.errors import counted

MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-"]
_LOW_BYTE = 0xFF


@dataclass
class Levels:
    """A line as stretches of one value. 0 is the idle level."""

    start: np.ndarray
    value: np.ndarray
    end: int

    @classmethod
    def of(cls, values: np.ndarray) -> "Levels":
        return cls(np.arange(len(values)), values, len(values)).with_values(values)

    def with_values(self, value: np.ndarray) -> "Levels":
        changes = np.r_[True, value[1:] != value[:-1]][: len(value)]
        return Levels(self.start[changes], value[changes], self.end)

    @property
    def length(self) -> np.ndarray:
        return np.diff(self.start, append=self.end)

    @property
    def before(self) -> np.ndarray:
        return np.r_[0, self.value[:-1]]

    @property
    def after(self) -> np.ndarray:
        return np.r_[self.value[1:], 0]


def line_events(line: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """The events, each with its `sample`, `stop`, `name` and the `stored` value there; and what was inferred."""
    values, words = _as_numbers(np.ravel(line))
    notes: list[str] = []
    levels = Levels.of(values)
    stored, parts = levels, [levels]
    if words is None and len(levels.start) > 1:
        levels = _without_glitches(_without_idle_level(levels, notes), notes)
        parts = [levels]
        mask = _button_bits(levels)
        if mask:
            notes.append(f"the bits {mask} change during other codes, and are read as events of their own")
            parts = _split(levels, mask)
    tables = []
    for part in parts:
        is_event = part.value != 0
        # A level that is there from the start began at some unknown time, unless all markers last one sample.
        is_event[:1] &= is_event.any() and part.length[is_event].max() == 1
        start, length = part.start[is_event], part.length[is_event]
        held = stored.value[np.searchsorted(stored.start, start + length // 2, "right") - 1]
        name_of = words.__getitem__ if words else code_name
        names = [name_of(value) for value in part.value[is_event]]
        as_stored = [name_of(value) for value in held]
        tables.append(pd.DataFrame({"sample": start, "stop": start + length, "name": names, "stored": as_stored}))
    return pd.concat(tables).sort_values("sample", kind="stable").reset_index(drop=True), notes


def _as_numbers(line: np.ndarray) -> tuple[np.ndarray, list[str] | None]:
    """Whole numbers. Where the line holds anything else, they are places in the list of names that comes with them."""
    if line.dtype.kind in "biuf":
        line = np.nan_to_num(line.astype(float), posinf=0, neginf=0)
        # A code that was stored as a scaled 16-bit sample comes back slightly off.
        slack = min(0.45, 1e-2 * np.abs(line).max(initial=0) + 1e-6)
        if (np.abs(line - np.rint(line)) <= slack).all() and np.abs(line).max(initial=0) < 2**62:
            return np.rint(line).astype(np.int64), None
    index, distinct = pd.factorize(line)
    names = [code_name(re.sub(r"^(\s*[0-9]+),(0+\s*)$", r"\1.\2", str(value))) for value in distinct]
    names = ["0" if name in MISSING else name for name in [*names, ""]]
    if all(re.fullmatch(r"-?[0-9]{1,18}", name) for name in names):
        return np.array(list(map(int, names)), np.int64)[index], None
    words = list(dict.fromkeys(["0", *names]))
    place = {word: i for i, word in enumerate(words)}
    return np.array([place[name] for name in names])[index], words


def _without_idle_level(levels: Levels, notes: list[str]) -> Levels:
    """The idle level is the one that the line keeps coming back to, and spends most time at."""
    table = pd.DataFrame({"value": levels.value, "length": levels.length}).groupby("value")["length"]
    visits, time = table.size(), table.sum()
    often = time[visits >= 0.6 * visits.max()]
    idle = int(often.idxmax())
    if 0 in often.index or visits[idle] < max(0.3 * len(levels.value), 3):
        return levels
    value = levels.value
    # Bits that are always up, above all codes, are not part of them.
    is_offset = idle > 0 and ((value & idle == idle) | (value == 0)).all() and (value & ~idle).max() < idle
    correction = ", which is taken off the codes" if is_offset else ""
    notes.append(f"its idle level is {idle}{correction}")
    return levels.with_values(value & ~idle if is_offset else np.where(value == idle, 0, value))


def _without_glitches(levels: Levels, notes: list[str]) -> Levels:
    """Where codes last several samples, a single sample that differs is their bits settling, or noise."""
    on, length = levels.value != 0, levels.length
    pulse = np.cumsum(on & (levels.before == 0))
    if not on.any() or (usual := pd.Series(length[on]).groupby(pulse[on]).max().median()) < 2:
        return levels
    value, before, after, single = levels.value, levels.before, levels.after, length == 1
    long_before, long_after = np.r_[False, ~single[:-1]], np.r_[~single[1:], False]
    alone = on & single & (before == 0) & (after == 0)
    counts = pd.Series(alone).groupby(value).transform("mean").to_numpy()
    rare = pd.Series(value).groupby(value).transform("size").to_numpy() <= max(0.02 * on.sum(), 1)
    around = np.r_[0, length[:-1]] + np.r_[length[1:], 0]
    cases: list[tuple[np.ndarray, np.ndarray]] = [
        (single & (before == after) & (before != 0) & (on | (around < 1.5 * usual)), before),
        (on & single & (after != 0) & long_after, after),
        (on & single & (before != 0) & long_before, before),
        (alone & (usual >= 3) & ((counts < 0.5) | rare), 0 * value),
    ]
    mended = np.select([where for where, _ in cases], [then for _, then in cases], value)
    count = int((mended != value).sum())
    if count:
        notes.append(f"{counted(count, 'single sample')} that differed from the code around are taken as glitches")
    return levels.with_values(mended)


def _button_bits(levels: Levels) -> int:
    """The bits that go up and down while others stay up, as a response button's do during a stimulus code."""
    touching = (levels.before > 0) & (levels.value > 0)
    old, new = levels.before[touching], levels.value[touching]
    nested = (old & new == old) | (old & new == new)
    changed, held = (old ^ new)[nested], (old & new)[nested]
    upper, lower = (reduce(or_, pick(changed, held).tolist(), 0) for pick in (np.maximum, np.minimum))
    # Codes that follow each other without a rest can be nested by chance, but then they share their bits.
    if not upper & lower and nested.sum() > len(new) / 2 and (new < old)[nested].any():
        return upper
    in_upper_byte = (changed & _LOW_BYTE == 0) & (held & _LOW_BYTE != 0)
    return reduce(or_, changed[in_upper_byte].tolist(), 0)


def _split(levels: Levels, mask: int) -> list[Levels]:
    """The line as two. A code that stands alone, and happens to hold the same bits as a button, stays whole."""
    value = levels.value
    touches = (levels.before != 0) | (levels.after != 0)
    shared = np.where(touches | (value & ~mask == 0) | (mask > _LOW_BYTE), value & mask, 0)
    return [levels.with_values(shared), levels.with_values(value & ~shared)]
