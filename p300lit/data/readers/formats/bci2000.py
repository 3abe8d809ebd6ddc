"""BCI2000 `.dat` files. MNE's reader drops their gains and channel names, so the header is parsed here."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from p300lit.data.readers.base import Reader
from p300lit.data.recording import Recording, flash_events, no_events, onsets
from p300lit.data.settings import MICROVOLTS, Data, spell_unit
from p300lit.data.speller import LETTERS, Speller
from p300lit.data.uniform.layouts import layouts
from p300lit.errors import UserError

_FORMATS = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
Parameters = dict[str, list[str]]


def claims(path: Path) -> bool:
    if path.suffix.lower() != ".dat":
        return False
    with path.open("rb") as file:
        return b"HeaderLen=" in file.read(80)


def _dimension(words: list[str]) -> tuple[list[str], list[str]]:
    """A list's length is a number, or labels in braces. Returns a label for each place, and the words that follow."""
    if words[0] in "{[":
        end = words.index("}" if words[0] == "{" else "]")
        return words[1:end], words[end + 1 :]
    return [""] * int(words[0]), words[1:]


def _text(word: str) -> str:
    if word in ("%", "%0", "%00"):
        return ""
    return unquote(word.replace("%%", "%25"), "latin-1")


def _list(parameters: Parameters, name: str) -> list[str]:
    places, words = _dimension(parameters.get(name, ["0"]))
    return [_text(word) for word in words[: len(places)]]


def _quantity(word: str) -> tuple[float, str]:
    found = re.fullmatch(r"([-+]?[0-9.]+(?:e[-+]?[0-9]+)?)(.*)", word, re.I)
    if not found:
        raise UserError(f"its header has '{word}' where a number belongs.")
    return float(found[1]), found[2]


def _gain(word: str) -> float:
    value, unit = _quantity(word)
    return value * MICROVOLTS[spell_unit(unit.replace("mu", "u") or "uV")]


def _state(vectors: np.ndarray, place: list[str]) -> np.ndarray:
    """One state's value at every sample; `place` is its length, default, byte and bit."""
    length, _, byte, bit = map(int, place)
    covering = vectors[:, byte : byte + (bit + length + 7) // 8].astype(np.int64)
    return ((covering << 8 * np.arange(covering.shape[1])).sum(axis=1) >> bit) & ((1 << length) - 1)


def _symbols(words: list[str]) -> list[str]:
    """What each row of a table of targets enters. None are returned for nested menus."""
    rows, words = _dimension(words)
    titles, words = _dimension(words)
    cells = words[: len(rows) * len(titles)]
    if "{" in cells:
        return []
    table = [cells[i :: len(titles)] for i in range(len(titles))]
    # Without titles: an id may come first, and the text that is entered follows the one that is shown.
    has_ids = len(table) > 3 and table[0] == [str(i + 1) for i in range(len(rows))] != table[1]
    titles = [title.lower() for title in titles]
    return list(map(_text, table[titles.index("enter") if "enter" in titles else min(1 + has_ids, len(table) - 1)]))


def _speller(parameters: Parameters, n_codes: int, notes: list[str]) -> Speller | None:
    """Version 2 renamed the table of targets, and since then numbers the rows first. Before, columns came first."""
    is_new = "TargetDefinitions" in parameters
    codes = "rows-first" if is_new else "columns-first"
    table = parameters.get("TargetDefinitions") or parameters.get("TargetDefinitionMatrix")
    if table:
        symbols = _symbols(table)
    else:
        is_speller = "TextToSpell" in parameters or {"NumberOfSequences", "OnTime", "OffTime"} <= set(parameters)
        symbols = list(LETTERS + "_") if is_speller and n_codes == 12 else []
        if symbols:
            notes.append("the header gives no matrix, so the customary one is taken: A-Z, 1-9 and _")
    # Old headers give the width as a number, newer ones as a list with one width for each menu.
    sizes: list[str] | None
    if is_new:
        sizes = _list(parameters, "NumMatrixColumns")
    else:
        sizes = parameters.get("NumMatrixColumns")
    width = int(sizes[0]) if sizes else 0
    if symbols and width and len(symbols) % width == 0 and n_codes <= width + len(symbols) // width:
        speller = Speller.of((symbols[i : i + width] for i in range(0, len(symbols), width)), codes)
    elif fitting := layouts(symbols, n_codes, codes):
        speller = fitting[0]
        notes.append(f"the matrix's size is inferred from its {len(symbols)} symbols and {n_codes} codes")
    else:
        return None
    if not is_new:
        notes.append("this old version of BCI2000 numbers the columns first")
    return speller


def read(path: Path, data: Data) -> Iterator[Recording]:
    content = path.read_bytes()
    first = dict(re.findall(r"(\w+)=\s*(\S+)", content[: content.find(b"\n")].decode("latin-1")))
    length, n_chans = int(first["HeaderLen"]), int(first["SourceCh"])
    n_bytes = int(first.get("StatevectorLen") or first["StateVectorLength"])
    frame = np.dtype([("eeg", _FORMATS[first.get("DataFormat", "int16")], n_chans), ("states", "u1", n_bytes)])
    if len(content) <= length or (len(content) - length) % frame.itemsize:
        raise UserError("the file is truncated. Copy it again.")
    state_lines, _, parameter_lines = content[:length].decode("latin-1").partition("[ Parameter Definition ]")
    states = {w[0]: w[1:] for w in map(str.split, state_lines.splitlines()[2:]) if len(w) == 5}
    rows = (re.findall(r"[{}]|[^\s{}]+", line.split(" //")[0]) for line in parameter_lines.splitlines())
    parameters = {words[2].rstrip("="): words[3:] for words in rows if len(words) > 3}
    frames = np.frombuffer(content, frame, offset=length)

    named = {word.lower() for word in (data.variables.marker, data.variables.stimulus) if word}
    values = ((name, _state(frames["states"], place)) for name, place in states.items())
    lines = {name: line for name, line in values if name.lower() in named or line.min() < line.max()}
    by_case, idle = {name.lower(): line for name, line in lines.items()}, np.zeros(len(frames), int)
    code = by_case.get((data.variables.stimulus or "StimulusCode").lower(), idle)
    at = onsets(code)
    target = by_case.get("stimulustype", idle)[at]
    events = flash_events(at, code[at], target > 0 if target.any() else None)
    notes: list[str] = []
    speller = _speller(parameters, int(code.max()), notes) if len(at) else None
    if not target.any() and not speller:
        events = events.drop(columns="label") if len(at) else no_events()
    rate, unit = _quantity(parameters["SamplingRate"][0])
    recording = Recording(
        frames["eeg"].T.reshape(n_chans, -1), rate * (1000 if unit == "kHz" else 1), None, events, "counts"
    )
    recording.lines, recording.triggers, recording.notes = lines, None if len(at) else [], notes
    names = _list(parameters, "ChannelNames")
    if len(names) >= n_chans:
        recording.channels = names[:n_chans]
    gains = _list(parameters, "SourceChGain")
    if len(gains) >= n_chans:
        offsets = [_quantity(word)[0] for word in _list(parameters, "SourceChOffset")[:n_chans]] or [0.0]
        recording.signal = (recording.signal - np.c_[offsets]) * np.c_[[_gain(g) for g in gains[:n_chans]]]
        recording.unit, recording.unit_origin = "uV", "from the gains in the header"
    for key, name in (("subject", "SubjectName"), ("session", "SubjectSession")):
        value = _text(parameters.get(name, ["%"])[0])
        if value:
            recording.weak_ids[key] = value
    if speller:
        recording.speller = speller
        # In free spelling, the header still holds the text of some earlier run.
        recording.text = _text(parameters.get("TextToSpell", ["%"])[0]) if target.any() else None
        if "NumberOfSequences" in parameters:
            per_character = int(parameters["NumberOfSequences"][0]) * len(speller.lit)
            if len(at) % per_character == 0:
                events["character"] = np.arange(len(at)) // per_character
    yield recording


READER = Reader("BCI2000", claims, read)
