"""Events from a line that has a value at every sample: a trigger channel, a state or a marker column."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
import pandas as pd

from p300lit.data.recording import code_name
from p300lit.errors import counted

MISSING = ["", "nan", "NaN", "NAN", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-"]
_LOW_BYTE = 0xFF
_WHOLE = re.compile(r"-?[0-9]{1,18}")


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


def line_events(line: np.ndarray, asked: Collection[str] = ()) -> tuple[pd.DataFrame, list[str]]:
    """The events, each with its `sample`, `stop`, `name` and the `stored` value there; and what was inferred.

    `asked` are the user's words for events. None of them is taken for the idle level, a glitch or a button.
    """
    asked = {code_name(word) for word in asked}
    values, words = _as_numbers(np.ravel(line), asked)
    name_of = words.__getitem__ if words else code_name
    notes: list[str] = []
    stored = Levels.of(values)
    parts = [stored]
    if words is None and len(stored.start) > 1:
        codes = [int(word) for word in asked if _WHOLE.fullmatch(word)]
        levels = _without_idle_level(stored, codes, notes)
        levels = _without_glitches(levels, codes, notes)
        parts = _apart_from_buttons(levels, codes, notes)
    tables = []
    for part in parts:
        is_event = part.value != 0
        if is_event[:1].any():
            is_event[0] = _begins_at_start(part, name_of(part.value[0]), asked, notes)
        start, length = part.start[is_event], part.length[is_event]
        held = stored.value[np.searchsorted(stored.start, start + length // 2, "right") - 1]
        names = [name_of(value) for value in part.value[is_event]]
        as_stored = [name_of(value) for value in held]
        tables.append(pd.DataFrame({"sample": start, "stop": start + length, "name": names, "stored": as_stored}))
    return pd.concat(tables).sort_values("sample", kind="stable").reset_index(drop=True), notes


def _begins_at_start(levels: Levels, name: str, asked: Collection[str], notes: list[str]) -> bool:
    """A level that is there from the first sample began at some unknown time, unless it lasts as long as a code."""
    lengths = levels.length[levels.value != 0]
    if lengths.max() == 1:
        return True
    if name not in asked:
        return False
    if len(lengths) > 1 and lengths[0] == np.median(lengths[1:]):
        return True
    notes.append(f"the code {name} is already on at the first sample, so that its onset is not in the recording")
    return False


def _as_numbers(line: np.ndarray, asked: Collection[str]) -> tuple[np.ndarray, list[str] | None]:
    """Whole numbers. Where the line holds anything else, they are places in the list of names that comes with them."""
    if line.dtype.kind in "biuf":
        is_blank = ~np.isfinite(line)
        line = np.where(is_blank, 0.0, line)
        largest = np.abs(line).max(initial=0)
        # A code that was stored as a scaled 16-bit sample comes back slightly off.
        slack = min(0.45, 1e-2 * largest + 1e-6)
        if (np.abs(line - np.rint(line)) <= slack).all() and largest < 2**62:
            line = np.rint(line)
            if "0" not in asked:
                return line.astype(np.int64), None
        line[is_blank] = np.nan
    index, distinct = pd.factorize(line, use_na_sentinel=False)
    names = [_cell_name(cell) for cell in distinct]
    rest = _rest(names, index, asked)
    names = [rest if name == "" else name for name in names]
    if rest == "0" and all(map(_WHOLE.fullmatch, names)):
        return np.array(list(map(int, names)), np.int64)[index], None
    words = list(dict.fromkeys([rest, *names]))
    place = {word: i for i, word in enumerate(words)}
    return np.array([place[name] for name in names])[index], words


def _cell_name(cell: object) -> str:
    """'' for an empty one."""
    name = code_name(re.sub(r"^(\s*[0-9]+),(0+\s*)$", r"\1.\2", str(cell)))
    if pd.isna(cell) or name in MISSING:
        return ""
    return name


def _rest(names: list[str], index: np.ndarray, asked: Collection[str]) -> str:
    """What the line holds between events. That is 0, unless the user asks for 0 and it mostly holds something else."""
    if "0" not in asked or not len(index):
        return "0"
    times = pd.Series(np.bincount(index)).groupby(names).sum()
    if times.idxmax() in asked or times.max() < len(index) / 2:
        return "0"
    return str(times.idxmax())


def _without_idle_level(levels: Levels, asked: list[int], notes: list[str]) -> Levels:
    """The idle level is the one that the line keeps coming back to, and spends most time at."""
    table = pd.DataFrame({"value": levels.value, "length": levels.length}).groupby("value")["length"]
    visits, time = table.size(), table.sum()
    often = time[visits >= 0.6 * visits.max()]
    idle = int(often.idxmax())
    if 0 in often.index or idle in asked or visits[idle] < max(0.3 * len(levels.value), 3):
        return levels
    value = levels.value
    # Bits that are always up, above all codes, are not part of them.
    is_offset = idle > 0 and ((value & idle == idle) | (value == 0)).all() and (value & ~idle).max() < idle
    correction = ", which is taken off the codes" if is_offset else ""
    notes.append(f"its idle level is {idle}{correction}")
    return levels.with_values(value & ~idle if is_offset else np.where(value == idle, 0, value))


def _without_glitches(levels: Levels, asked: list[int], notes: list[str]) -> Levels:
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
    # A code that is asked for stays, unless it is the edge of a flash, or of a code while it is usually longer itself.
    is_edge_of_flash = (np.isin(before, asked) & long_before) | (np.isin(after, asked) & long_after)
    is_usually_short = pd.Series(length).groupby(value).transform("median").to_numpy() <= 2
    stays = on & np.isin(value, asked) & ~is_edge_of_flash & (alone | is_usually_short)
    doubtful = int((stays & (mended != value) & ~is_usually_short).sum())
    if doubtful:
        notes.append(f"{counted(doubtful, 'event')} of a single sample may be glitches, but have codes that you named")
    mended = np.where(stays, value, mended)
    count = int((mended != value).sum())
    if count:
        notes.append(f"{counted(count, 'single sample')} that differed from the code around are taken as glitches")
    return levels.with_values(mended)


def _apart_from_buttons(levels: Levels, asked: list[int], notes: list[str]) -> list[Levels]:
    """The line, or else its button's bits and its other bits as two lines."""
    mask = _button_bits(levels)
    if not mask:
        return [levels]
    parts = _split(levels, mask)
    # A level at the first sample may be no event.
    remaining = np.concatenate([part.value[1:] for part in parts])
    lost = np.setdiff1d(levels.value[1:], remaining)
    if np.isin(lost, asked).any():
        return [levels]
    notes.append(f"the bits {mask} change during other codes, and are read as events of their own")
    return parts


def _button_bits(levels: Levels) -> int:
    """The bits that go up and down while others stay up, as a response button's do during a stimulus code."""
    touching = (levels.before > 0) & (levels.value > 0)
    old, new = levels.before[touching], levels.value[touching]
    nested = (old & new == old) | (old & new == new)
    changed, held = (old ^ new)[nested], (old & new)[nested]
    upper, lower = (reduce(or_, pick(changed, held).tolist(), 0) for pick in (np.maximum, np.minimum))
    # Codes that follow each other without a rest can be nested by chance, but then they share their bits, or
    # the supposed button also changes whenever the code does.
    changes_with_code = ((old ^ new) & upper != 0) & ~nested
    is_by_chance = upper & lower or changes_with_code.sum() > 0.1 * len(new)
    if not is_by_chance and nested.sum() > len(new) / 2 and (new < old)[nested].any():
        return upper
    in_upper_byte = (changed & _LOW_BYTE == 0) & (held & _LOW_BYTE != 0)
    return reduce(or_, changed[in_upper_byte].tolist(), 0)


def _split(levels: Levels, mask: int) -> list[Levels]:
    """The line as two. A code that stands alone, and happens to hold the same bits as a button, stays whole."""
    value = levels.value
    touches = (levels.before != 0) | (levels.after != 0)
    shared = np.where(touches | (value & ~mask == 0) | (mask > _LOW_BYTE), value & mask, 0)
    return [levels.with_values(shared), levels.with_values(value & ~shared)]
