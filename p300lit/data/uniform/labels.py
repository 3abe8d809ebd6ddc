"""Which events are flashes, and which flashes are targets."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from p300lit.data.recording import UNLABELLED, Recording, code_name
from p300lit.data.settings import Data
from p300lit.data.speller import Speller, split_characters
from p300lit.data.uniform.layouts import check_layout
from p300lit.errors import UserError, listing
from p300lit.text import natural

NO_EVENTS = "no events were found among its variables:"  # begins a reader's note, which the later error repeats
AS_ITEMS = "the stimuli are taken as"  # begins the note on a speller that was inferred
_TARGET = {"target", "targets", "deviant", "oddball", "rare"}
_NONTARGET = {"nontarget", "nontargets", "notarget", "nottarget", "standard", "frequent"}
_BOOKKEEPING = re.compile(r"bad|edge|boundary|new segment|comment|sync", re.IGNORECASE)
_PRESS = re.compile(r"(^|/)\s*(resp|button|key[ _-]?(press|pad|board)|press|reaction|answer|feedback)", re.IGNORECASE)
_STIMULUS = re.compile(r"(^|/)\s*stim", re.IGNORECASE)


class LabelsUnclear(UserError):
    """The event names do not say which events are targets."""


def _squeeze(name: str) -> str:
    return re.sub(r"[\s_]|(?<=[a-z])-", "", code_name(name).lower())


def _forms(name: str) -> set[str]:
    """The ways to name an event: 'Stimulus/S  2' is also 'S2' and '2'."""
    forms = {_squeeze(name), *map(_squeeze, name.split("/"))}
    return forms | {str(int(form[1:])) for form in forms if re.fullmatch(r"s[0-9]+", form)}


def named(names: Collection[str], wanted: Iterable[str]) -> set[str]:
    """The events that the words mean. A key press is meant only where it is named as one."""
    found: set[str] = set()
    for word in wanted:
        means_press, word = bool(_PRESS.search(word)), _squeeze(word)
        matching = {name for name in names if word in _forms(name) and (means_press or not _PRESS.search(name))}
        # A number that several kinds of event use means the bare one, or else the stimulus.
        narrowed = [
            {name for name in matching if _squeeze(name) == word},
            {name for name in matching if _STIMULUS.search(name)},
        ]
        found |= next(filter(None, narrowed), matching) if word.isdecimal() else matching
    return found


def _named_events(events: pd.DataFrame, wanted: Iterable[str]) -> set[str]:
    """`named`, where a word that is no event's name may be the value that a trigger line stores for one."""
    names, found = set(events["name"]), set()
    for word in wanted:
        if "stored" in events:
            as_stored = events.loc[events["stored"] == code_name(word), "name"]
        else:
            as_stored = []
        found |= named(names, [word]) or set(as_stored)
    return found


def code_in(name: str) -> int:
    """The stimulus code in a name such as '7' or 'Target/7'; 0 without one."""
    return min((int(form) for form in _forms(name) if re.fullmatch(r"[0-9]{1,6}", form)), default=0)


def describe_events(events: pd.DataFrame) -> str:
    return listing((f"'{name}' ({n})" for name, n in events["name"].value_counts().items()), 20)


def may_be_flash(name: str) -> bool:
    return not (_BOOKKEEPING.match(name) or _PRESS.search(name))


def _idle(events: pd.DataFrame, data: Data) -> np.ndarray:
    """Which events are flashes that nobody attended to. One without a code only marks a pause."""
    if not data.idle or events.empty:
        return np.zeros(len(events), bool)
    code = events["stimulus"] if "stimulus" in events else events["name"].map(code_in)
    return (events["name"].isin(_named_events(events, data.idle)) & (code > 0)).to_numpy(bool)


def _label_by_name(recording: Recording, data: Data, idle: np.ndarray) -> pd.Series:
    events = recording.events[~idle]
    names = set(events["name"])
    targets, others = _named_events(events, data.target or _TARGET), _named_events(events, data.nontarget or _NONTARGET)
    if data.variables.marker and not (data.target or data.nontarget) and names in ({"0", "1"}, {"-1", "1"}):
        targets, others = {"1"}, names - {"1"}
        recording.notes += [note for note in ["the label 1 is taken as target"] if note not in recording.notes]
    if data.target and not data.nontarget:
        others -= targets
    if data.nontarget and not data.target:
        targets -= others
    both = targets & others
    if both:
        raise UserError(f"the event '{min(both)}' matches both target and nontarget. Name it in full.")
    rest = {name for name in names - targets - others if may_be_flash(name)}
    if data.target and targets and not data.nontarget and not others and len(rest) == 1:
        others = rest
        recording.notes.append(f"'{min(rest)}', the only other event, is taken as non-target")
    elif rest and not ((targets or data.target) and (others or data.nontarget)):
        places = [*recording.fields, *recording.lists]
        problem = (
            f"its events are {describe_events(events)}. Say which are targets and which are not, with "
            "--target and --nontarget (in a study: data.target and data.nontarget)."
        )
        if len(places) > 1:
            problem += f" --marker takes the names from another place: {listing(places)}."
        raise LabelsUnclear(problem)
    elif rest and targets and others:
        recording.notes.append(
            f"neither targets nor non-targets, and so left out: {listing(sorted(rest, key=natural))}"
        )
    return recording.events["name"].map(dict.fromkeys(others, 0) | dict.fromkeys(targets, 1))


def flashes(recording: Recording, data: Data, *, need_labels: bool = True) -> pd.DataFrame:
    """The recording's flashes in time order, with label, stimulus, character and repetition."""
    events = recording.events.copy()
    events["idle"] = idle = _idle(events, data)
    if data.speller:
        recording.speller = Speller.of(data.speller.rows, data.speller.codes)
        recording.text = data.speller.text or recording.text
    if "stimulus" not in events:
        coded = recording.speller is not None
        events["stimulus"] = events["name"].map(code_in) if coded else 0
    if "label" not in events or data.target:
        try:
            events["label"] = _label_by_name(recording, data, idle)
        except LabelsUnclear:
            if recording.speller:
                shown = events["stimulus"].between(1, len(recording.speller.lit))
            elif need_labels:
                raise
            else:
                shown = events["name"].map(may_be_flash).astype(bool)
            events["label"] = np.where(shown, UNLABELLED, np.nan)
    events["label"] = events["label"].mask(idle, 0)
    events = events[events["label"].notna()].astype({"label": int, "stimulus": int})
    if recording.signal.ndim == 2:
        events = events.sort_values("sample", kind="stable")
    events["duplicate"] = _duplicates(events) if recording.signal.ndim == 2 else False
    events["repetition"] = 0
    recording.speller = recording.speller or _single_items(events, recording)
    if data.idle and not recording.speller and recording.signal.ndim == 2 and len(events):
        recording.speller = _items_between_pauses(events, recording)
    if recording.speller and len(events):
        _number_characters(events, recording, recording.speller, data)
    else:
        events["character"] = -1
        _point_to_codes(events, recording)
    return events


def _point_to_codes(events: pd.DataFrame, recording: Recording) -> None:
    """Names such as 'Target/3' and 'NonTarget/3' carry codes, which only a stated speller gives a meaning."""
    codes = [{code_in(name) for name in set(events.loc[events["label"] == label, "name"])} for label in (0, 1)]
    if len(codes[0]) > 2 and codes[0] == set(range(1, len(codes[0]) + 1)) and codes[1] and codes[1] <= codes[0]:
        recording.notes.append(
            f"the flashes' names carry the codes 1 to {len(codes[0])}; to score selections, give their symbols "
            "with --matrix and --codes (data.speller)"
        )


def _selections(events: pd.DataFrame) -> pd.Series:
    """A number for each character. Ready-cut epochs can hold several subjects and runs."""
    keys = [key for key in ("subject", "session", "run", "character") if key in events]
    if keys:
        return events.groupby(keys, sort=False).ngroup()
    return pd.Series(0, events.index)


def _single_items(events: pd.DataFrame, recording: Recording) -> Speller | None:
    """A speller with one item for each code, if each selection has one target code and it is not always the same."""
    if events.empty or not 1 <= events["stimulus"].min() < events["stimulus"].max() <= 100:
        return None
    speller = Speller.of([map(str, range(1, events["stimulus"].max() + 1))], "items")
    attended = {
        speller.attended(selection["stimulus"].to_numpy(), selection["label"].to_numpy())
        for _, selection in events.groupby(_selections(events))
        if not selection["idle"].all()
    }
    if None in attended or len(attended) < 2:
        return None
    events["character"] = _selections(events)
    recording.notes.append(f"{AS_ITEMS} {len(speller.symbols)} items, one of which is attended")
    return speller


def _items_between_pauses(events: pd.DataFrame, recording: Recording) -> Speller | None:
    """`_single_items`, with codes from names such as 'Target/3', and with selections that pauses set apart."""
    if events["stimulus"].any():
        code = events["stimulus"]
    else:
        code = events["name"].map(code_in)
    trial = events.assign(stimulus=code, character=split_characters(events["onset"].to_numpy(), max(code.max(), 1)))
    speller = _single_items(trial, recording)
    if speller:
        events["stimulus"], events["character"] = trial["stimulus"], trial["character"]
    return speller


def _duplicates(events: pd.DataFrame) -> pd.Series:
    """Later copies of an event, and all events at a sample whose labels disagree."""
    disagree = events.groupby("sample")["label"].transform("nunique") > 1
    return events.duplicated("sample") | disagree


def _number_characters(events: pd.DataFrame, recording: Recording, speller: Speller, data: Data) -> None:
    stimulus, n_codes = events["stimulus"].to_numpy(), len(speller.lit)
    if stimulus.min() < 1 or stimulus.max() > n_codes:
        raise UserError(
            f"the speller has the codes 1 to {n_codes}, but the flashes have {stimulus.min()} to "
            f"{stimulus.max()}. Check data.speller and data.variables.stimulus."
        )
    single = events[~events["duplicate"]]
    if "character" not in events:
        repetitions = data.speller.repetitions if data.speller else None
        numbers = split_characters(single["onset"].to_numpy(), n_codes, repetitions)
        events["character"] = pd.Series(numbers, single.index).reindex(events.index).ffill().fillna(0)
    events["character"] = _selections(events)
    events.loc[single.index, "repetition"] = events.loc[single.index].groupby(["character", "stimulus"]).cumcount() + 1
    attended = ~events["idle"].to_numpy()
    if recording.text and attended.any() and (events["label"][attended] == UNLABELLED).all():
        character = pd.factorize(events["character"][attended])[0]
        events.loc[attended, "label"] = speller.labels(recording.text, character, stimulus[attended])
    elif (events["label"] == 1).any():
        check_layout(recording, events[~events["duplicate"] & attended], is_users=data.speller is not None)
