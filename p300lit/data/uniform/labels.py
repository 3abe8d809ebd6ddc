"""Which events are flashes, and which flashes are targets."""

import numpy as np
import pandas as pd

from p300lit.data.precedence import Source
from p300lit.data.recording import UNLABELLED, Recording
from p300lit.data.settings import Data
from p300lit.data.speller import Speller, split_characters
from p300lit.data.uniform.event_names import code_in, matching, may_be_flash, named_events
from p300lit.data.uniform.layouts import check_layout
from p300lit.errors import UserError, listing
from p300lit.text import natural

NO_EVENTS = "no events were found among its variables:"  # begins a reader's note, which the later error repeats
AS_ITEMS = "the stimuli are taken as"  # begins the note on a speller that was inferred
SPELLER_HINT = "to score selections, give their symbols with --matrix and --codes (data.speller)"
_FEWEST_FLASHES = 5  # fewer events of unknown names are remarks, as in a run at rest
USUAL_TARGET = {"target", "targets", "deviant", "oddball", "rare"}
USUAL_NONTARGET = {"nontarget", "nontargets", "notarget", "nottarget", "standard", "frequent"}


class LabelsUnclear(UserError):
    """The event names do not say which events are targets."""


def describe_events(events: pd.DataFrame) -> str:
    return listing((f"'{name}' ({n})" for name, n in events["name"].value_counts().items()), 20)


def _idle(events: pd.DataFrame, data: Data) -> np.ndarray:
    """Which events are flashes that nobody attended to. One without a code only marks a pause."""
    if not data.idle or events.empty:
        return np.zeros(len(events), bool)
    code = events["stimulus"] if "stimulus" in events else events["name"].map(code_in)
    return (events["name"].isin(named_events(events, data.idle)) & (code > 0)).to_numpy(bool)


def _classes_by_name(recording: Recording, events: pd.DataFrame, data: Data) -> tuple[set[str], set[str]]:
    """The names of targets and of non-targets: those that the user gives, and else the usual ones."""
    names = set(events["name"])
    is_stated = bool(data.target or data.nontarget)
    if data.variables.marker and not is_stated and names in ({"0", "1"}, {"-1", "1"}):
        take_one_as_target(recording)
        return {"1"}, names - {"1"}
    targets = named_events(events, data.target or USUAL_TARGET, by_user=bool(data.target))
    others = named_events(events, data.nontarget or USUAL_NONTARGET, by_user=bool(data.nontarget))
    if data.target and not data.nontarget:
        others -= targets
    if data.nontarget and not data.target:
        targets -= others
    both = targets & others
    if both:
        raise UserError(f"the event '{min(both)}' matches both target and nontarget. Name it in full.")
    return targets, others


def take_one_as_target(recording: Recording) -> None:
    """Say so, for events that are named 0 and 1."""
    note = "the label 1 is taken as target"
    recording.origins["labels"] = Source.GUESS.origin("1 is the target")
    if note not in recording.notes:
        recording.notes.append(note)


def _label_by_name(recording: Recording, data: Data, idle: np.ndarray) -> pd.Series:
    events = recording.events[~idle]
    targets, others = _classes_by_name(recording, events, data)
    unlabelled = set(events["name"]) - targets - others
    rest = set(filter(may_be_flash, unlabelled))
    knows_targets, knows_others = bool(targets or data.target), bool(others or data.nontarget)
    if len(rest) == 1 and data.target and targets and not knows_others:
        others = rest
        recording.notes.append(f"'{min(rest)}', the only other event, is taken as non-target")
    elif len(rest) == 1 and data.nontarget and others and not knows_targets:
        targets = rest
        recording.notes.append(f"'{min(rest)}', the only other event, is taken as target")
    elif rest and not (knows_targets and knows_others):
        raise _unclear(recording, events)
    elif targets and others:
        # Key presses and remarks are not listed, unless a word fits them.
        for word in (*(data.target or USUAL_TARGET), *(data.nontarget or USUAL_NONTARGET)):
            rest |= matching(unlabelled, word)
        if rest:
            left_out = listing(sorted(rest, key=natural))
            recording.notes.append(f"neither targets nor non-targets, and so left out: {left_out}")
    return recording.events["name"].map(dict.fromkeys(others, 0) | dict.fromkeys(targets, 1))


def _unclear(recording: Recording, events: pd.DataFrame) -> LabelsUnclear:
    places = [*recording.fields, *recording.lists]
    problem = (
        f"its events are {describe_events(events)}. Say which are targets and which are not, with "
        "--target and --nontarget (in a study: data.target and data.nontarget)."
    )
    if len(places) > 1:
        problem += f" --marker takes the names from another place: {listing(places)}."
    return LabelsUnclear(problem)


def _labels(recording: Recording, events: pd.DataFrame, data: Data, need_labels: bool) -> pd.Series:
    """1, 0, `UNLABELLED`, or NaN for events that are no flashes."""
    flags = [f"--{key}" for key in ("target", "nontarget") if getattr(data, key)]
    if "label" in events and not flags:
        recording.origins.setdefault("labels", Source.FILE.origin())
        return events["label"]
    if flags:
        recording.origins["labels"] = Source.USER.origin(", ".join(flags))
    else:
        recording.origins["labels"] = Source.FILE.origin("the events' names")
    if "label" in events and not data.target:  # the file knows the targets, and the user picks the others
        is_picked = events["name"].isin(named_events(events, data.nontarget))
        return events["label"].where(events["label"] == 1).mask(is_picked, 0)
    try:
        return _label_by_name(recording, data, events["idle"].to_numpy())
    except LabelsUnclear:
        is_asked_for = bool(named_events(events, [*data.target, *data.nontarget]))
        has_remarks_alone = recording.is_rest or (need_labels and len(events) < _FEWEST_FLASHES)
        if has_remarks_alone and not (
            is_asked_for or recording.speller or named_events(events, USUAL_TARGET | USUAL_NONTARGET)
        ):
            return pd.Series(np.nan, events.index)
        if need_labels and (is_asked_for or not recording.speller):
            raise
    recording.origins["labels"] = "none"
    if recording.speller:
        is_shown = events["stimulus"].between(1, len(recording.speller.lit))
    else:
        is_shown = events["name"].map(may_be_flash).astype(bool)
    return pd.Series(np.where(is_shown, UNLABELLED, np.nan), events.index)


def flashes(recording: Recording, data: Data, *, need_labels: bool = True) -> pd.DataFrame:
    """The recording's flashes in time order, with label, stimulus, character and repetition."""
    events = recording.events.copy()
    events["idle"] = idle = _idle(events, data)
    events["rejected"] = events.get("rejected", pd.Series(False, events.index)).eq(True)
    if data.speller:
        recording.speller = Speller.of(data.speller.rows, data.speller.codes)
        recording.text = data.speller.text or recording.text
    if "stimulus" not in events:
        coded = recording.speller is not None
        events["stimulus"] = events["name"].map(code_in) if coded else 0
    events["label"] = _labels(recording, events, data, need_labels)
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
        recording.notes.append(f"the flashes' names carry the codes 1 to {len(codes[0])}; {SPELLER_HINT}")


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
    repetitions = data.speller.repetitions if data.speller else None
    if repetitions or "character" not in events:
        numbers = split_characters(single["onset"].to_numpy(), n_codes, repetitions)
        events["character"] = pd.Series(numbers, single.index).reindex(events.index).ffill().fillna(0)
    events["character"] = _selections(events)
    events.loc[single.index, "repetition"] = events.loc[single.index].groupby(["character", "stimulus"]).cumcount() + 1
    attended = ~events["idle"].to_numpy()
    if recording.text and attended.any() and (events["label"][attended] == UNLABELLED).all():
        character = pd.factorize(events["character"][attended])[0]
        events.loc[attended, "label"] = speller.labels(recording.text, character, stimulus[attended])
        source = Source.USER if data.speller and data.speller.text else Source.FILE
        recording.origins["labels"] = source.origin("the text that was spelled")
    elif (events["label"] == 1).any():
        check_layout(recording, events[~events["duplicate"] & attended], is_users=data.speller is not None)
