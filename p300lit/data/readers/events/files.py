"""Reading a file that lists events: a text table, BciPy's triggers, or MNE's events and annotations."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from p300lit.data.readers.tables.cells import DELIMITERS, NUMBER, REMARK, split_row, split_unit
from p300lit.data.readers.tables.detection import signal_columns
from p300lit.data.uniform.events import USUAL_MARKER
from p300lit.data.uniform.triggers import MISSING
from p300lit.errors import UserError, listing
from p300lit.text import read_start, read_text

EVENT_WORDS = r"events?|eve|markers?|triggers?|trigs?|stims?|stimulations?|annot|annotations?"
# The titles of columns with times, the most telling first.
TIME_TITLES = (
    r"onsets?",
    r"samples?( ?(index|idx|number|nr))?",
    r"\w* ?time ?stamps?",
    r"((event|marker|onset|start|stim\w*) ?)?times?|t|sec(ond)?s?|ms|milliseconds",
    r"latency|pos(ition)?|start",
)
_NAMED = re.compile(rf"(?<![a-z])({EVENT_WORDS})(?![a-z])|(events|markers?|triggers)$", re.IGNORECASE)
_MNE_NAME = re.compile(r"[-_](eve|annot)\.fif(\.gz)?$|\.eve$", re.IGNORECASE)
_BCIPY = re.compile(
    r"(\S+) (target|nontarget|fixation|prompt|preview|system|event|artifact|offset\w*|calib|first_pres_target)"
    r" (-?[0-9.e+-]+)"
)
_MOMENT = re.compile(r"[0-9./T -]*[0-9]:[0-9]{2}:[0-9]{2}.*")


@dataclass
class EventTable:
    rows: pd.DataFrame
    time: str | None = None  # the column of times, where the format fixes it
    # "mne" for MNE's sample numbers, "date" for seconds since 1970, "elapsed" for seconds since the acquisition began
    scale: str | None = None
    note: str = ""


def plain_title(title: str) -> tuple[str, str | None]:
    """'Onset_ms' and 'onset (ms)' as ('onset', 'ms')."""
    name, unit = split_unit(title.lower().replace("_", " "))
    found = re.fullmatch(r"(.+?) (?:in )?(s|secs?|seconds|ms|msec|us|samples?)", name)
    if found:
        name, unit = found[1], found[2]
    return name, unit


def time_column(titles: list[str]) -> str | None:
    return next(
        (title for usual in TIME_TITLES for title in titles if re.fullmatch(usual, plain_title(title)[0])), None
    )


def is_event_file(path: Path) -> bool:
    """By its name, unless it holds a signal; or else by having times and markers, and no signal."""
    if _MNE_NAME.search(path.name):
        return True
    if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        return False
    with suppress(UserError, OSError):
        if _NAMED.search(path.stem):
            return signal_columns(path) < 3 and len(_from_text(read_start(path)).rows) > 0
        start = read_start(path, 20_000)
        if not re.search(r"(?i)mark|trig|trg|event|stim|label|annot|code|trial_type", start):
            return False
        titles = list(_from_text(start).rows)
        has_markers = any(USUAL_MARKER.fullmatch(title) or title.lower() in ("code", "trial_type") for title in titles)
        return has_markers and len(titles) <= 3 and bool(time_column(titles)) and not signal_columns(path)
    return False


def read_event_file(path: Path, encoding: str | None) -> EventTable:
    name = path.name.lower()
    if name.endswith((".fif", ".fif.gz")) and "annot" not in name:
        return _without_header(pd.DataFrame(mne.read_events(path, verbose="error")))
    if name.endswith(".npy"):
        return _without_header(pd.DataFrame(np.load(path, allow_pickle=False)))
    if name.endswith((".xlsx", ".xlsm")):
        return _from_workbook(path)
    if name.endswith((".xls", ".ods", ".numbers")):
        raise UserError("this kind of spreadsheet is not read. Save it as CSV or .xlsx.")
    is_binary = name.endswith((".fif", ".fif.gz", ".vmrk", ".edf", ".bdf"))
    if not is_binary and not (text := read_text(path, encoding)[0]).startswith("# MNE-Annotations"):
        return _from_text(text)
    with mne.use_log_level("error"):
        found = mne.read_annotations(path)
    if found.orig_time and not name.endswith((".vmrk", ".edf", ".bdf")):
        origin = found.orig_time.timestamp()
    else:
        origin = 0
    if not is_binary and (stated := re.search(r"orig_time : ([0-9].*)", text)):  # MNE misses one of whole seconds
        origin = pd.to_datetime(stated[1], utc=True).timestamp()
    columns = {"onset": found.onset + origin, "duration": found.duration, "description": list(found.description)}
    return EventTable(pd.DataFrame(columns), "onset", "date" if origin else "elapsed")


def _from_workbook(path: Path) -> EventTable:
    """The only sheet that lists events; others may hold notes."""
    tables = {}
    for name, sheet in pd.read_excel(path, None, header=None).items():
        with suppress(UserError):
            table = _from_text(sheet.to_csv(sep="\t", header=False, index=False, lineterminator="\n"))
            tables[name] = table
    timed = {name: table for name, table in tables.items() if table.time or time_column(list(table.rows))}
    found = timed or tables
    if not found:
        raise UserError("none of its sheets has a column of times or codes, with a row for each event.")
    if len(found) > 1:
        raise UserError(f"the events could be in its sheets {listing(found)}. Save the right one as CSV.")
    return next(iter(found.values()))


def _from_text(text: str) -> EventTable:
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t\xa0,;|"')}
    triggers = [_BCIPY.fullmatch(line.strip()) for line in lines.values()]
    if any(found and found[2].startswith("offset") for found in triggers):
        return _from_bcipy(lines)
    for delimiter in DELIMITERS:
        rows = {number: split_row(line[:10_000], delimiter) for number, line in lines.items()}
        width = max(map(len, rows.values()), default=0)
        cells = pd.DataFrame([row + [""] * (width - len(row)) for row in rows.values()], index=list(rows))
        is_value = cells.map(lambda cell: bool(NUMBER.fullmatch(cell) or _MOMENT.fullmatch(cell)))
        lower = cells.index[len(cells) // 2 :]
        numeric = [column for column in cells if is_value.loc[lower, column].mean() > 0.8]
        is_split = np.mean([len(rows[number]) > 1 for number in lower] or [False]) > 0.8
        if numeric and (is_split or delimiter == " "):
            break
    else:
        raise UserError("found no column of times or codes. A file of events has a row for each, such as 3.25,target.")
    is_remark = cells[0].map(lambda cell: bool(REMARK.match(cell)))
    # The header is the last row, among the first, that has words above all the numbers.
    worded = (~is_value[numeric] & (cells[numeric] != "")).sum(axis=1) >= max(1, len(numeric) - 1)
    worded &= ~is_value[numeric].any(axis=1) & ~cells[numeric].isin(MISSING).all(axis=1)
    first = is_value[numeric].all(axis=1) & ~is_remark
    start = first[first & first.shift(-1, fill_value=True)].index.min()
    heads = [number for number in cells.index[worded] if number < start]
    heads = [number for number in heads if not (is_remark[number] and re.search("[=:]", lines[number]))]
    named = [number for number in heads if time_column(list(cells.loc[number]))]
    head = (named or heads or [0])[-1]
    # Below the header, a row of words gives units. One with digits is an event whose time is misspelt.
    has_digits = cells[numeric].map(lambda cell: any(map(str.isdigit, cell))).any(axis=1)
    gives_units = worded & ~has_digits & (cells.index < start)
    body = cells[(cells.index > head) & ~is_remark & ~gives_units]
    body = body[[lines[number] != lines.get(head) for number in body.index]]
    body = body.mask(body.isin(MISSING))
    if not head:
        return _without_header(body.dropna(axis=1, how="all"))
    titles = split_row(lines[head].lstrip("#% "), delimiter)
    titles += [""] * (body.shape[1] - len(titles))
    body.columns = [" ".join(title.split()) or f"unnamed {i + 1}" for i, title in enumerate(titles)]
    if body.columns.has_duplicates:
        raise UserError("two columns have the same name. Rename one.")
    return EventTable(body.loc[:, body.notna().any() | ~body.columns.str.startswith("unnamed ")])


def _without_header(rows: pd.DataFrame) -> EventTable:
    """The times are in the first column that rises. MNE's lists are (sample, [seconds,] previous code, code)."""
    rows = rows.set_axis([f"column {i + 1}" for i in range(rows.shape[1])], axis=1)
    numbers = rows.apply(lambda cells: pd.to_numeric(cells.astype(str).str.replace(",", "."), errors="coerce"))
    if (
        rows.shape[1] in (3, 4)
        and (numbers.iloc[:, [0, -2, -1]] % 1 == 0).all(axis=None)
        and (numbers.iloc[:, -2] == 0).mean() > 0.5
    ):
        listed = pd.DataFrame({"sample": numbers.iloc[:, 0], "code": numbers.iloc[:, -1]})
        return EventTable(listed, "sample", "mne")
    rising = [
        name for name in rows if (numbers[name].diff() > 0).mean() > 0.6 or _MOMENT.fullmatch(str(rows[name].iloc[0]))
    ]
    return EventTable(rows, next((name for name in rising if not (numbers[name].diff()[1:] == 1).all()), None))


def _from_bcipy(lines: dict[int, str]) -> EventTable:
    """Each line is a label, a type and a time. An offset among them leads to the time since the first sample."""
    bad = [number for number, line in lines.items() if len(line.split()) < 3 or not NUMBER.fullmatch(line.split()[-1])]
    if bad:
        raise UserError(f"line {bad[0]} is not a label, a type and a time. Correct it, or delete it.")
    rows = pd.DataFrame([line.rsplit(None, 2) for line in lines.values()], list(lines), ["symbol", "type", "time"])
    rows["time"] = rows["time"].astype(float)
    offsets = rows[rows["type"].str.startswith("offset")]
    starts = offsets[offsets["symbol"].str.strip().isin(["starting_offset", "starting_offset_EEG"])]
    chosen = (starts if len(starts) else offsets).iloc[0]
    offset = chosen["time"]
    if chosen["type"] == "offset_correction":  # version 1: when the amplifier saw the calibration trigger
        offset -= rows["time"].iloc[0]
    rows = rows.drop(offsets.index)
    return EventTable(rows.assign(time=rows["time"] + offset), "time", "elapsed", f", after its offset of {offset:g} s")
