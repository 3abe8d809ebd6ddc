"""The one epochs container."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from p300lit.data.settings import Epoching
from p300lit.data.speller import Speller
from p300lit.errors import WrongInput, counted

EVENT_COLUMNS = [
    *("subject", "session", "run", "part", "file", "recording"),
    *("onset", "label", "stimulus", "character", "repetition", "dropped"),
]
DROP_REASONS = {
    "edge": "too near the start or end of the recording",
    "nan": "holds NaN samples, or a stretch of zeros",
    "bad": "in a stretch that the file marks as bad",
    "gap": "across a gap in the recording",
    "duplicate": "duplicate event",
    "amplitude": "above the amplitude threshold",
    "idle": "in a selection with nothing attended, which only tests abstaining",
}


def with_idle(events: pd.DataFrame) -> pd.DataFrame:
    """The event table with its idle flashes in use, for scoring."""
    return events.assign(dropped=events["dropped"].replace("idle", ""))


def idle_rows(events: pd.DataFrame, tested: np.ndarray) -> np.ndarray:
    """The idle flashes that go with these rows: an idle selection is tested with the next flash that is used.

    At the end of a recording, it goes with the last one. So rotating test sets meet each idle selection once.
    """
    idle = events["dropped"] == "idle"
    if not idle.any():
        return tested[:0]
    near = pd.Series(np.arange(len(events)), events.index).where(events["dropped"] == "")
    for keys in (["subject", "recording"], ["subject", "session"], ["subject"]):
        within = [events[key] for key in keys]
        near = near.groupby(within).bfill().groupby(within).ffill()
    near = near.groupby([events[key] for key in ("subject", "recording", "character")]).transform("first")
    return np.flatnonzero(idle & near.isin(tested))


@dataclass(frozen=True)
class Geometry:
    """What a model must know about its input."""

    channels: tuple[str, ...]
    n_times: int
    sfreq: float
    tmin: float

    @property
    def times(self) -> np.ndarray:
        return self.tmin + np.arange(self.n_times) / self.sfreq


@dataclass(frozen=True)
class Provenance:
    """Where epochs come from, as far as a decoder must know."""

    in_microvolts: bool
    reading: dict[str, Any]  # `data` settings that new recordings may share
    contents: list[str]  # each recording's hash

    def identify(self, events: pd.DataFrame) -> list[list[str]]:
        """[content hash, subject] for the recordings that these flashes come from."""
        pairs = events[["recording", "subject"]].drop_duplicates().itertuples(index=False)
        return [list(pair) for pair in sorted({(self.contents[n], name) for n, name in pairs})]


@dataclass(frozen=True)
class Epochs:
    """Epochs `X` (flashes, channels, times), with one row of `events` each.

    The columns of `events`: `subject`, `session`, `run` and `file` are names; `part` is the data set's own
    'train' or 'test'; `recording` numbers the runs; `onset` is in seconds; `label` is 1, 0, or -1 where it
    is unknown; `stimulus` is the flashed code or 0; `character` (from 0, else -1) and `repetition` (from 1)
    place a speller's flash; `dropped` is a key of `DROP_REASONS`, or '' for a flash that is used.
    """

    X: np.ndarray
    events: pd.DataFrame
    geometry: Geometry
    spellers: dict[int, Speller] = field(default_factory=dict)  # by recording
    eog: np.ndarray | None = None  # (flashes, times)
    epoching: Epoching | None = None  # with `provenance`: set by `p300lit.read`
    provenance: Provenance | None = None

    @classmethod
    def from_arrays(cls, X: np.ndarray, label: np.ndarray, geometry: Geometry) -> Self:
        """One subject's epochs, of which only the order and the labels are known."""
        names = dict.fromkeys(("subject", "session", "run"), "1") | {"part": "", "file": "", "dropped": ""}
        numbers = {"recording": 0, "stimulus": 0, "character": -1, "repetition": 0}
        events = pd.DataFrame({"label": label, "onset": np.nan, **names, **numbers})
        return cls(X, events[EVENT_COLUMNS], geometry)

    def __repr__(self) -> str:
        geometry, people = self.geometry, counted(self.events["subject"].nunique(), "subject")
        flashes = f"{len(self):,} flashes ({counted(int((self.y == 1).sum()), 'target')}) of {people}"
        times = f"{geometry.tmin:g} to {geometry.times[-1]:.3g} s at {geometry.sfreq:g} Hz"
        return f"<Epochs: {flashes}, {counted(len(geometry.channels), 'channel')}, {times}>"

    def __len__(self) -> int:
        return len(self.events)

    @property
    def y(self) -> np.ndarray:
        return self.events["label"].to_numpy()

    def identify(self, rows: np.ndarray) -> list[list[str]]:
        if not self.provenance:
            return []
        return self.provenance.identify(self.events.iloc[rows])

    def take(self, rows: np.ndarray) -> Self:
        """A copy of these rows, in memory."""
        eog = None if self.eog is None else self.eog[rows]
        return replace(self, X=self.X[rows], events=self.events.iloc[rows].reset_index(drop=True), eog=eog)


def require_epochs(given: object) -> Epochs:
    if not isinstance(given, Epochs):
        raise WrongInput(f"Expected epochs from p300lit.read, which takes MNE objects, not {type(given).__name__}.")
    return given
