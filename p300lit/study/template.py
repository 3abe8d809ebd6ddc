"""A first study file for a user's recordings."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from p300lit.data.opening import announce, temporary_dataset
from p300lit.data.settings import Preprocess
from p300lit.errors import UserError
from p300lit.files import write_text
from p300lit.protocols.settings import Protocol
from p300lit.protocols.splits import Split, make_splits

_TEMPLATE = """\
# Run it with `p300lit run {name}`; run it again to resume or extend it.
seed: 0

data:  # paths are relative to this file
{data}

preprocess:  # for all models; a key that is left out takes each model's default, and `search: default` may search it
  window: {window}  # seconds from the flash
  sfreq: 80
  {reject}

protocol:  # {why}
{protocol}

models:  # `p300lit list` shows all kinds
  lda: {{kind: shrinkage-lda, preprocess: {{scale: robust}}}}  # robust scaling keeps blinks and pops from dominating
  xdawn-ts: {{kind: xdawn-ts, preprocess: {{band: [1, 24], scale: robust}}}}
{models}
  # auto: {{kind: auto}}  # our best general recipe
{sweep}"""
_SEARCHED = """\
  prior-lda: {{kind: prior-lda, search: default}}  # searches its own parameters, the band and whitening
  # eegnet: {{kind: eegnet, search: default}}  # trains up to {fits:,} networks, each for seconds to minutes"""
_SWEEP = """
sweep:  # for models with a `search`; `p300lit trials {name}` lists what was tried
  trials: {trials}  # the first is the model's defaults; raise this and run again to search further
  metric: auc  # on validation data
  share: subjects  # one search for all subjects, since one person's validation set is mostly noise
  keep: {keep}  # the result is the average of so many best trials
  confirm: {confirm}  # further validation sets on which the leaders are compared again{idle}
"""
_FIXED = "  prior-lda: {kind: prior-lda}  # nothing is searched, since the data are too few for a validation set"
_KEEP, _CONFIRM, _LEADERS = 3, 2, 6
_BUDGET = 120  # seconds of one core for the search


def _protocols(events: pd.DataFrame) -> Iterator[tuple[dict[str, Any], str]]:
    """Protocols with their reasons, the most telling first."""
    by_subject = events[events["dropped"] == ""].groupby("subject")
    purge = {"purge": True} if events["onset"].notna().any() else {}
    if (events["part"] == "test").any():
        yield {"kind": "holdout"}, "each subject's own training and test parts"
    if by_subject["label"].sum().median() >= 50:
        if by_subject["session"].nunique().between(2, 10).all():
            yield {"kind": "cross-session"}, "each session is tested on a model of the others"
        k_fold = {"kind": "k-fold", "folds": 4, "repeats": 1, "validation": 0.2, "balance": "none"} | purge
        yield k_fold | {"group": "run"}, "a model for each subject, tested on runs that it has not seen"
        yield (
            {"kind": "chronological", "test": 0.25, "balance": "none"} | purge,
            "each subject's last quarter is tested",
        )
    if by_subject.ngroups >= 5:
        yield ({"kind": "cross-subject", "folds": 5}, "one model for all, tested on subjects that it has not seen")
    at_random = {"kind": "monte-carlo", "repeats": 5, "group": "epoch"}
    for extra in (purge, {}, {"validation": 0} | purge, {"validation": 0}):
        yield at_random | extra, "a random quarter is tested"


def _sweep(
    events: pd.DataFrame, protocol: Protocol, splits: list[Split], gap: float, n_channels: int
) -> dict[str, Any]:
    """As many trials as fit the budget, by a rough estimate of what one fit of prior-lda takes."""
    each = 0.05 + 0.55 * (n_channels / 64) ** 2
    affordable = _BUDGET / sum(each * max(len(split.train) / 900, 1) for split in splits)
    trials, confirm = min(max(int(0.6 * affordable), 6), 20), 0
    with suppress(UserError):
        further = make_splits(events, protocol.model_copy(update={"repeats": protocol.repeats + _CONFIRM}), 0, gap)
        # An LDA gives the same score on the same rows, whatever its seed.
        differ = protocol.kind != "k-fold" and len({split.val.tobytes() for split in further}) > len(splits)
        confirm = _CONFIRM * (differ and affordable >= trials + _LEADERS * _CONFIRM / protocol.repeats)
    idle = "" if confirm else "; here they would repeat the first, or take long"
    fits = (trials + _LEADERS * confirm // protocol.repeats) * len(splits)
    return {"trials": trials, "keep": _KEEP, "confirm": confirm, "idle": idle, "fits": fits}


def _seen_from(folder: Path, word: str) -> str:
    """With slashes, which every system reads. On Windows no relative path leads to another drive."""
    path = Path(word).expanduser().absolute()
    if Path(word).is_absolute() or path.drive.lower() != folder.drive.lower():
        return path.as_posix()
    return Path(os.path.relpath(path, folder)).as_posix()


def _lines(settings: Mapping[str, Any]) -> str:
    # JSON is YAML, and quotes whatever a name holds.
    return "\n".join(f"  {key}: {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items())


def write_study(paths: Any, options: Mapping[str, Any], out: Path, force: bool) -> Path:
    if out.exists() and not force:
        raise UserError(f"{out} exists. Choose another name with --out, or replace it with --force.")
    with temporary_dataset(paths, options) as dataset:
        events, window = dataset.usable_events(Preprocess()), dataset.adapt(Preprocess().epoching).window
        announce(dataset, Preprocess())
    failure, gap = UserError(), window[1] - window[0]
    for protocol, why in _protocols(events):  # noqa: B007
        try:
            splits = make_splits(events, Protocol(**protocol), 0, gap)
            break
        except UserError as error:
            failure = error
    else:
        raise failure
    data = dataset.data.stated()
    folder = out.absolute().parent.resolve()
    for key in {"path", "events"} & set(data):
        data[key] = [_seen_from(folder, word) for word in data[key]]
    reject = (
        "# reject_uv needs data.unit, which is unknown"
        if dataset.survey.unknown_unit
        else "# reject_uv: 100  # drops epochs above this"
    )
    name = "".join(c for c in out.name if c.isprintable())
    fields = {"data": _lines(data), "protocol": _lines(protocol), "window": list(window), "reject": reject, "why": why}
    if all(len(split.val) for split in splits):
        sweep = _sweep(events, Protocol(**protocol), splits, gap, len(dataset.survey.channels))
        fields |= {"models": _SEARCHED.format(**sweep), "sweep": _SWEEP.format(name=name, **sweep)}
    else:
        fields |= {"models": _FIXED, "sweep": ""}
    write_text(out, _TEMPLATE.format(name=name, **fields))
    return out
