"""The protocols: which flashes train, validate and test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from p300lit.data.description.survey import match_names
from p300lit.data.epoching.overlap import overlaps, timeline
from p300lit.errors import UserError
from p300lit.files import seed_from
from p300lit.protocols import POOLED
from p300lit.protocols.groups import Groups
from p300lit.protocols.settings import Protocol, Selection


@dataclass(frozen=True)
class Split:
    """Rows of the event table. Splits with the same `subject` and `fold` have the same test rows."""

    subject: str  # whose test data it is, or POOLED
    calibration: int | str
    fold: str  # '' where the test set does not rotate
    repeat: int
    train: np.ndarray
    val: np.ndarray
    test: np.ndarray

    @property
    def name(self) -> str:
        return " ".join(filter(None, (self.fold, f"repeat {self.repeat + 1}")))


def grouping(events: pd.DataFrame, protocol: Protocol) -> str:
    """What stays together. By default a speller's characters do, if subjects spell more than one."""
    if protocol.group != "auto":
        if protocol.group == "character" and (events["character"] < 0).any():
            raise UserError("protocol.group: these recordings have no characters. Use 'epoch' or 'run'.")
        return protocol.group
    characters = len(events[["subject", "recording", "character"]].drop_duplicates())
    spells = (events["character"] >= 0).all() and characters >= 2 * events["subject"].nunique()
    return "character" if spells else "epoch"


def make_splits(events: pd.DataFrame, protocol: Protocol, seed: int, window: float) -> list[Split]:
    """All splits. `window` is an epoch's length in seconds, the gap that `purge: true` keeps."""
    return list(_Splitter(events, protocol, seed, window).splits())


class _Splitter:
    def __init__(self, events: pd.DataFrame, protocol: Protocol, seed: int, window: float) -> None:
        self.events, self.protocol, self.seed = events, protocol, seed
        self.gap = window if protocol.purge is True else float(protocol.purge)
        self.time = timeline(events)
        self.label, self.subject = events["label"].to_numpy(), events["subject"].to_numpy()
        self.used = (events["dropped"] == "").to_numpy()
        self.groups, self.by_epoch = Groups(events, grouping(events, protocol)), Groups(events, "epoch")

    def splits(self) -> Iterator[Split]:
        # Unlabelled flashes can only be spelled, and only a holdout knows them for test data.
        usable = self.used & ((self.label >= 0) | (self.protocol.kind == "holdout"))
        subjects = pd.unique(self.subject[usable]) if self.protocol.per_subject else [POOLED]
        for subject in subjects:
            rows = np.flatnonzero(usable & ((self.subject == subject) | (not self.protocol.per_subject)))
            try:
                yield from self._splits_of(subject, rows)
            except UserError as error:
                if not self.protocol.per_subject:
                    raise UserError(f"protocol: {error}.") from None
                raise UserError(f"subject {subject}: {error}. data.subjects can leave a subject out.") from None

    def _splits_of(self, subject: str, rows: np.ndarray) -> Iterator[Split]:
        for fold, repeat, pool, test, val in self._outer(subject, rows):
            pool = pool[self.label[pool] >= 0]
            pool = pool[~overlaps(self.time, pool, test, self.gap)] if self.gap else pool
            tested = pd.unique(self.subject[test])
            owner = tested[0] if self.protocol.kind == "cross-subject" and not self.protocol.folds else subject
            for size in self.protocol.calibration:
                first = pool if isinstance(size, str) else self._first(pool, size)
                rng = self._rng(subject, fold, repeat, "validation")
                held = np.intersect1d(val, first) if val is not None and size == "all" else None
                held = self._validation(first, rng) if held is None else held
                train = np.setdiff1d(first, held)
                train = train[~overlaps(self.time, train, held, self.gap)] if self.gap else train
                if size != 0:
                    self._check_classes(train, held)
                yield Split(owner, size, fold, repeat, train, held, test)

    def _rng(self, *purpose: object) -> np.random.Generator:
        return np.random.default_rng(seed_from(self.seed, *purpose))

    def _outer(
        self, subject: str, rows: np.ndarray
    ) -> Iterator[tuple[str, int, np.ndarray, np.ndarray, np.ndarray | None]]:
        """(fold, repeat, rows to learn from, test rows, validation rows if the protocol fixes them)."""
        p, repeats = self.protocol, range(self.protocol.repeats)
        if p.kind == "k-fold":
            for shuffle in repeats:
                folds = self.groups.folds(rows, p.folds, self._rng(subject, shuffle))
                for k, test in enumerate(folds):
                    val = folds[k - 1] if p.validation is None and len(folds) > 2 else None
                    yield f"shuffle {shuffle + 1} fold {k + 1}", 0, np.setdiff1d(rows, test), test, val
        elif p.rotates:
            unit = p.kind.removeprefix("cross-")
            for k, test in enumerate(Groups(self.events, unit).folds(rows, p.folds, self._rng(subject))):
                fold = f"fold {k + 1}" if p.folds else f"{unit} {self.events[unit].iloc[test[0]]}"
                yield from ((fold, repeat, np.setdiff1d(rows, test), test, None) for repeat in repeats)
        else:
            pool, test, val = self._fixed(subject, rows)
            yield from (("", repeat, pool, test, val) for repeat in repeats)

    def _fixed(self, subject: str, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        p, val = self.protocol, None
        if not isinstance(p.test, float):
            return *self._holdout(rows, p.test), None
        if p.kind == "monte-carlo":
            test = self.groups.draw(rows, p.test, self._rng(subject))
        else:
            each = [rows[self.subject[rows] == name] for name in pd.unique(self.subject[rows])]
            test = np.concatenate([self.groups.last(own, p.test) for own in each])
            share = (p.validation or 0) / (1 - p.test)
            val = np.concatenate([self.groups.last(np.setdiff1d(own, test), share) for own in each])
        return np.setdiff1d(rows, test), test, val

    def _holdout(self, rows: np.ndarray, named: Selection | None) -> tuple[np.ndarray, np.ndarray]:
        train = self.protocol.train
        if named:
            test = rows[self._selected(named)[rows]]
        elif train:
            test = rows[~self._selected(train)[rows]]
        else:
            test = rows[(self.events["part"].to_numpy()[rows] == "test") | (self.label[rows] < 0)]
        if not len(test):
            raise UserError("there is no test data. Name it in protocol.test, such as {session: 2} or {run: [4, 5]}")
        if train and self._selected(train)[test].any():
            raise UserError("protocol.train and protocol.test name the same flashes")
        pool = np.setdiff1d(rows, test)
        return (pool[self._selected(train)[pool]] if train else pool), test

    def _selected(self, selection: Selection) -> np.ndarray:
        chosen = np.ones(len(self.events), bool)
        for key, wanted in selection.identity().items():
            column = self.events[key]
            try:
                chosen &= column.isin(match_names(wanted, list(column.unique()), key)).to_numpy()
            except UserError as error:
                raise UserError(str(error).rstrip(".")) from None
        return chosen

    def _first(self, pool: np.ndarray, size: int) -> np.ndarray:
        """The usable ones among the first `size` flashes: a rejected flash took the user's time too."""
        recordings = self.events["recording"].to_numpy()
        own = np.isin(recordings, recordings[pool]) & np.isin(self.subject, self.subject[pool])
        shown = np.union1d(pool, np.flatnonzero(own & ~self.used & (self.events["dropped"] != "idle")))
        if size > len(shown):
            raise UserError(f"too small for a calibration of {size} flashes: it has {len(shown)} to learn from")
        return np.intersect1d(pool, shown[:size])

    def _validation(self, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        share = 0.2 if self.protocol.validation is None else self.protocol.validation
        if not len(pool):
            return pool
        if self.groups.count(pool) >= 3:
            return self.groups.draw(pool, share, rng)
        # Too few groups to spare a whole one: the end in time overlaps least with the rest.
        return self.by_epoch.last(pool, share)

    def _check_classes(self, train: np.ndarray, val: np.ndarray) -> None:
        for name, rows, least in (("training", train, 2), ("validation", val, int(len(val) > 0))):
            targets = int(self.label[rows].sum())
            if min(targets, len(rows) - targets) < least:
                purged = " after purging" if self.gap else ""
                raise UserError(
                    f"too small for the split: a {name} set has {targets} targets and {len(rows) - targets} "
                    f"non-targets{purged}"
                )


def pretraining_split(
    events: pd.DataFrame, target: str | None, sources: Sequence[str] | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Training and validation rows of the sources (by default all) but the target. The last 15% of each validate."""
    usable = events[(events["dropped"] == "") & (events["label"] >= 0)]
    present = list(usable["subject"].unique())
    names = set(match_names(sources, present, "subject") if sources else present) - {target}
    if not names:
        raise UserError(f"there is no subject but {target} to pretrain on.")
    rows = usable.index[usable["subject"].isin(names)].to_numpy()
    subject, groups = events["subject"].to_numpy(), Groups(events, "epoch")
    each = [rows[subject[rows] == name] for name in pd.unique(subject[rows])]
    val = np.concatenate([groups.last(own, 0.15) for own in each])
    if len(set(groups.label[val])) < 2:  # epochs that are sorted by class have no meaningful end
        val = groups.draw(rows, 0.15, np.random.default_rng(seed))
    return np.setdiff1d(rows, val), val
