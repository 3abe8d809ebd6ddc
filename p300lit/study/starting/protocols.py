"""A protocol, and calibration sizes, that suit a user's recordings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from p300lit.errors import UserError
from p300lit.protocols.settings import Protocol
from p300lit.protocols.splits import Split, make_splits

_TARGETS_ALONE = 50  # that a subject needs for a model of their own
_FEWEST_TARGETS = 20  # in the smallest calibration


@dataclass(frozen=True)
class Suited:
    settings: dict[str, Any]
    why: str
    splits: list[Split]

    @property
    def protocol(self) -> Protocol:
        return Protocol(**self.settings)


def suited_protocol(
    events: pd.DataFrame, gap: float, *, for_networks: bool = False, stated: dict[str, Any] | None = None
) -> Suited:
    """The most telling one that the flashes allow, with the `stated` keys.

    Test sets that rotate multiply the fits of a search, so they are not used `for_networks`.
    """
    failure = UserError()
    for settings, why in _protocols(events, for_networks):
        settings = settings | (stated or {})
        try:
            return Suited(settings, why, make_splits(events, Protocol(**settings), 0, gap))
        except UserError as error:
            failure = error
    raise failure


def _protocols(events: pd.DataFrame, for_networks: bool) -> Iterator[tuple[dict[str, Any], str]]:
    by_subject = events[events["dropped"] == ""].groupby("subject")
    purge = {"purge": True} if events["onset"].notna().any() else {}
    if (events["part"] == "test").any():
        yield {"kind": "holdout"}, "each subject's own training and test parts"
    if by_subject["label"].sum().median() >= _TARGETS_ALONE:
        if not for_networks:
            if by_subject["session"].nunique().between(2, 10).all():
                yield {"kind": "cross-session"}, "each session is tested on a model of the others"
            k_fold = {"kind": "k-fold", "folds": 4, "repeats": 1, "validation": 0.2, "balance": "none"} | purge
            yield k_fold | {"group": "run"}, "a model for each subject, tested on runs that it has not seen"
        in_time = {"kind": "chronological", "test": 0.25, "balance": "none"} | purge
        refit = {"refit": True} if for_networks else {}
        yield in_time | refit, "each subject's last quarter is tested"
    if by_subject.ngroups >= 5:
        why = "one model for all, tested on subjects that it has not seen"
        if for_networks:
            yield {"kind": "monte-carlo", "repeats": 3, "group": "subject", "refit": True}, why
        else:
            yield {"kind": "cross-subject", "folds": 5}, why
    at_random = {"kind": "monte-carlo", "repeats": 3 if for_networks else 5, "group": "epoch"}
    for extra in (purge, {}, {"validation": 0} | purge, {"validation": 0}):
        yield at_random | extra, "a random quarter is tested"


def calibration_sizes(events: pd.DataFrame, splits: list[Split], n_between: int = 2) -> list[int | str]:
    """None, all, and between them enough flashes for some twenty targets, doubled as long as every subject has them."""
    pools = [np.union1d(split.train, split.val) for split in splits]
    share_of_targets = events["label"].to_numpy()[np.concatenate(pools)].mean()
    smallest = 20 * int(np.ceil(_FEWEST_TARGETS / share_of_targets / 20))
    fewest = min(map(len, pools))
    doubled = (smallest * 2**times for times in range(n_between))
    return [0, *(size for size in doubled if size <= 0.7 * fewest), "all"]
