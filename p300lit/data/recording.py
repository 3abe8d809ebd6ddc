"""What a reader returns: one run's signal and events, as the file gives them."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from p300lit.data.precedence import Claim, Source, overruled, strongest
from p300lit.data.settings import Data
from p300lit.data.speller import Speller

UNLABELLED = -1
BY_PATH = "the path"
NO_START = (
    "it does not say when its epochs start, so they are taken to start at the flash; state it with --tmin (data.tmin)"
)


class BadSpan(NamedTuple):
    """Samples that a mark of this name calls bad."""

    first: int
    last: int
    name: str


@dataclass
class Recording:
    """One run.

    `signal` is (channels, samples), or (epochs, channels, times) with `tmin` set. `events` are those that the format
    lists as such, or `no_events()`, with the columns `sample` and `name`. A reader that knows more adds `label` (1,
    0, `UNLABELLED`, or NaN for events that are not flashes), `stimulus`, `character`, `rejected` for
    those that the file flags as bad, or per-epoch `subject`, `session` and `run`.

    A reader reports what the file says, and puts what a sidecar says or what it guesses in `claims`. It does not apply
    the user's rate, unit, start or channels: `decide` weighs them all. It adds any other option that it acts on to
    `used`, since one that no recording uses is refused.

    A reader does not choose among the other places that may hold events. It offers them, and `settle_events` chooses
    by `--marker`, `--stimulus` and the usual names:

    - `fields`: further columns of `events`, row by row, under the file's names;
    - `lists`: other lists of events by name, each with the column `sample`, then one of names, then any others;
    - `lines`: a number or a text for each sample, as stored and never scaled by a unit. They include all that
      `data.variables` names. `triggers` are those that the format marks as trigger lines, or None where `events` win
      over every line.
    """

    signal: np.ndarray
    sfreq: float | None
    channels: list[str] | None
    events: pd.DataFrame
    unit: str | None = None  # a key of MICROVOLTS; "counts" for A/D units; None where the file does not say
    unit_origin: str = "stated by the file"
    # Channels with a unit of their own, which the reader has brought to `unit`.
    converted: dict[str, str] = field(default_factory=dict)
    tmin: float | None = None
    roles: dict[str, str] = field(default_factory=dict)  # channels that the file marks: eog, bad, or other
    ids: dict[str, str] = field(default_factory=dict)  # subject, session, run, and part (train or test)
    weak_ids: dict[str, str] = field(default_factory=dict)  # used only where the path gives none
    bad: list[BadSpan] = field(default_factory=list)
    fields: pd.DataFrame = field(default_factory=pd.DataFrame)
    lists: dict[str, pd.DataFrame] = field(default_factory=dict)
    lines: dict[str, np.ndarray] = field(default_factory=dict)
    triggers: list[str] | None = field(default_factory=list)
    # Breaks in time: the first sample after each, and the seconds that the file's clock skips there (0 if unknown).
    gaps: dict[int, float] = field(default_factory=dict)
    clock: np.ndarray | None = None  # each sample's timestamp in seconds, which a separate file of events may refer to
    first_sample: int = 0  # how many were acquired before the first that is stored, as after a crop
    start_date: float | None = None  # of the first sample, in seconds since 1970
    is_rereferenced: bool = False  # whether the file says that its reference was changed after recording
    is_rest: bool = False  # whether the file says that it is of a resting task
    speller: Speller | None = None
    text: str | None = None  # what was spelled, where labels must be worked out from it
    notes: list[str] = field(default_factory=list)  # what was inferred
    warnings: list[str] = field(default_factory=list)
    claims: dict[str, list[Claim]] = field(default_factory=dict)  # for the facts 'rate' and 'unit'
    origins: dict[str, str] = field(default_factory=dict)  # by fact: whose word counted
    used: set[str] = field(default_factory=set)  # keys of `data`, and 'key=word' for the words of a list

    def rate_claims(self, stated: float | None) -> list[Claim]:
        return [Claim(stated, Source.USER, "--sfreq"), Claim(self.sfreq, Source.FILE), *self.claims.get("rate", [])]

    def rate(self, stated: float | None) -> float | None:
        """The sampling rate that counts, given the one that the user has stated."""
        winner = strongest(self.rate_claims(stated))
        return winner.value if winner else None

    def decide(
        self,
        fact: str,
        claims: list[Claim],
        show: Callable[[Any], str] = str,
        agree: Callable[[Any, Any], bool] = operator.eq,
    ) -> Claim | None:
        """The claim that counts. Its origin is noted, and so are those that it overrules."""
        winner = strongest(claims)
        if winner:
            self.origins[fact] = winner.origin
            self.warnings += overruled(winner, claims, show, agree)
        return winner


@dataclass(frozen=True)
class Membership:
    """Of an item in one of several data sets that are read together."""

    prefix: str  # for its subjects' names
    data: Data
    electrodes: Callable[[], list[str]] | None  # those of the first data set, to which the others are brought


@dataclass(frozen=True)
class Item:
    """A file, or another origin of recordings, before it is read."""

    name: str  # stays the same when the data is moved
    origin: str  # for messages: the path as the user gave it
    content: str  # a hash
    load: Callable[[], Iterable[Recording]]
    ids: dict[str, str] = field(default_factory=dict)
    stated_ids: tuple[str, ...] = ()  # the keys of `ids` that the user has given; the others are guesses
    ids_from: str = BY_PATH
    warnings: tuple[str, ...] = ()
    member: Membership | None = None


def onsets(trigger: np.ndarray) -> np.ndarray:
    """The samples at which a clean state, such as a program writes, changes to a value other than zero."""
    values = np.nan_to_num(np.asarray(trigger, float).ravel())
    return np.flatnonzero((np.diff(values, prepend=0) != 0) & (values != 0))


def code_name(value: object) -> str:
    """An event's value as a name: 2.0 and '2' are the same event."""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    text = " ".join(str(value).split())
    try:
        if not float(text).is_integer():
            return text
        return str(int(float(text)))
    except ValueError:
        return text


def no_events() -> pd.DataFrame:
    return pd.DataFrame({"sample": pd.Series(dtype=int), "name": pd.Series(dtype=str)})


def flash_events(sample: np.ndarray, stimulus: np.ndarray, label: np.ndarray | None) -> pd.DataFrame:
    """Events for formats that give each flash a code and, unless it is test data, a target flag."""
    codes = np.asarray(stimulus).astype(int)
    labels = UNLABELLED if label is None else np.asarray(label).astype(int)
    return pd.DataFrame({"sample": sample, "name": codes.astype(str), "stimulus": codes, "label": labels})
