"""The protocols: which flashes train, validate and test."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from p300lit import limits
from p300lit.data.description.survey import match_names
from p300lit.data.epoching.overlap import overlaps, share_overlapping, timeline
from p300lit.errors import UserError, listing
from p300lit.files import seed_from
from p300lit.protocols import POOLED
from p300lit.protocols.groups import Groups
from p300lit.protocols.settings import Protocol, Selection

SPLITTING = 2  # the version of the protocols; version 1 drew validation rows at random where a block was due
# Where a greater share of flashes overlap, purging around scattered validation rows would take too many training rows.
MOST_OVERLAPPING = 0.25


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
    n_purged: int = 0  # the rows that would have trained but for `purge`
    val_in_block: bool = False  # whether a block in time took the place of a random draw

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
    _require_room(events, protocol)
    return list(_Splitter(events, protocol, seed, window).splits())


def _require_room(events: pd.DataFrame, protocol: Protocol) -> None:
    """Every split holds the numbers of its rows."""
    folds = protocol.folds or 1
    if protocol.rotates and not protocol.folds:
        folds = events[protocol.kind.removeprefix("cross-")].nunique()
    passes = protocol.repeats * folds * len(protocol.calibration)
    count = passes * (events["subject"].nunique() if protocol.per_subject else 1)
    advice = "Lower protocol.repeats or protocol.folds."
    if count > limits.SPLITS:
        raise UserError(f"protocol: it makes too many splits: {limits.over_limit(count, limits.SPLITS)} {advice}")
    limits.require_memory(8 * passes * len(events), f"protocol: its {count:,} splits", advice)


class _Splitter:
    def __init__(self, events: pd.DataFrame, protocol: Protocol, seed: int, window: float) -> None:
        self.events, self.protocol, self.seed = events, protocol, seed
        self.gap = window if protocol.purge is True else float(protocol.purge)
        self.time = timeline(events)
        self.label, self.subject = events["label"].to_numpy(), events["subject"].to_numpy()
        self.used = (events["dropped"] == "").to_numpy()
        self.groups, self.by_epoch = Groups(events, grouping(events, protocol)), Groups(events, "epoch")
        is_crowded = self.gap > 0 and share_overlapping(events, self.gap) > MOST_OVERLAPPING
        self.needs_blocks = protocol.kind == "chronological" or (is_crowded and self.groups.unit == "epoch")

    def splits(self) -> Iterator[Split]:
        # Unlabelled flashes can only be spelled, and only a holdout knows them for test data.
        usable = self.used & ((self.label >= 0) | (self.protocol.kind == "holdout"))
        subjects = pd.unique(self.subject[usable]) if self.protocol.per_subject else [POOLED]
        if self.protocol.kind == "cross-session" and self.protocol.per_subject:
            n_sessions = self.events[usable].groupby("subject")["session"].nunique()
            subjects = [name for name in subjects if n_sessions[name] > 1] or subjects
        for subject in subjects:
            rows = np.flatnonzero(usable & ((self.subject == subject) | (not self.protocol.per_subject)))
            try:
                yield from self._splits_of(subject, rows)
            except UserError as error:
                if not self.protocol.per_subject:
                    raise UserError(f"protocol: {error}.") from None
                raise UserError(f"subject {subject}: {error}. data.subjects can leave a subject out.") from None

    def _splits_of(self, subject: str, rows: np.ndarray) -> Iterator[Split]:
        for fold, repeat, rest, test, fixed_val in self._outer(subject, rows):
            labelled = rest[self.label[rest] >= 0]
            pool = self._purged(labelled, test)
            tested = pd.unique(self.subject[test])
            if self.protocol.kind == "cross-subject" and not self.protocol.folds:
                owner = tested[0]
            else:
                owner = subject
            for size in self.protocol.calibration:
                offered = labelled if size == "all" else self._first(pool, size)
                usable = np.intersect1d(offered, pool)
                if fixed_val is not None and size == "all":
                    val, in_block = np.intersect1d(fixed_val, usable), False
                else:
                    val, in_block = self._validation(usable, repeat, self._rng(subject, fold, repeat, "validation"))
                train = self._purged(np.setdiff1d(usable, val), val)
                if size != 0:
                    self._check_classes(train, val)
                n_purged = len(offered) - len(train) - len(val)
                yield Split(owner, size, fold, repeat, train, val, test, n_purged, in_block)

    def _purged(self, rows: np.ndarray, held_out: np.ndarray) -> np.ndarray:
        if not self.gap:
            return rows
        return rows[~overlaps(self.time, rows, held_out, self.gap)]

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
            test = np.concatenate([self.groups.last(of_recording, p.test) for of_recording in each])
            share = (p.validation or 0) / (1 - p.test)
            val = np.concatenate([self.groups.last(np.setdiff1d(of_recording, test), share) for of_recording in each])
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
        is_of_pool = np.isin(recordings, recordings[pool]) & np.isin(self.subject, self.subject[pool])
        shown = np.union1d(pool, np.flatnonzero(is_of_pool & ~self.used & (self.events["dropped"] != "idle")))
        if size > len(shown):
            raise UserError(f"too small for a calibration of {size} flashes: it has {len(shown)} to learn from")
        return np.intersect1d(pool, shown[:size])

    def _validation(self, pool: np.ndarray, repeat: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
        """The validation rows, and whether they are a block in the place of a random draw."""
        share = 0.2 if self.protocol.validation is None else self.protocol.validation
        if not len(pool) or share == 0:
            return pool[:0], False
        if self.groups.count(pool) < 3:  # too few to spare a whole one, and the end in time overlaps least
            return self.by_epoch.block(pool, share), False
        if not self.needs_blocks:
            return self.groups.draw(pool, share, rng), False
        # The end has only one edge to purge. Later repeats need other rows, unless the protocol fixes the order.
        at_end = repeat == 0 or self.protocol.kind == "chronological"
        place = 1.0 if at_end else rng.random()
        by_subject = [pool[self.subject[pool] == name] for name in pd.unique(self.subject[pool])]
        blocks = [self.groups.block(rows, share, place) for rows in by_subject if self.groups.count(rows) > 1]
        return np.sort(np.concatenate([pool[:0], *blocks])), True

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
    events: pd.DataFrame, targets: list[str], sources: Sequence[str] | None, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Training and validation rows of the sources (by default all) but the targets. The last 15% of each validate."""
    usable = events[(events["dropped"] == "") & (events["label"] >= 0)]
    present = list(usable["subject"].unique())
    names = set(match_names(sources, present, "subject") if sources else present) - set(targets)
    if not names:
        raise UserError(f"there is no subject but {listing(targets)} to pretrain on.")
    rows = usable.index[usable["subject"].isin(names)].to_numpy()
    subject, groups = events["subject"].to_numpy(), Groups(events, "epoch")
    each = [rows[subject[rows] == name] for name in pd.unique(subject[rows])]
    val = np.concatenate([groups.last(of_subject, 0.15) for of_subject in each])
    if len(set(groups.label[val])) < 2:  # epochs that are sorted by class have no meaningful end
        val = groups.draw(rows, 0.15, np.random.default_rng(seed))
    return np.setdiff1d(rows, val), val
