"""From each split's metrics to the rows of the results table."""

from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean, stdev
from typing import Any, Literal, TypeVar, cast

from p300lit.analysis.types import Metrics, ResultRow, Size, SplitScores
from p300lit.protocols import POOLED
from p300lit.scoring.metrics import METRICS
from p300lit.scoring.rates import pooled_spelling
from p300lit.scoring.repairs import mean_shares

Item = TypeVar("Item", bound=Mapping[str, object])
_COUNTS = ("n_learnt", "n_train", "n_val", "n_purged")
_NO_SPREAD = ("n_characters", "n_idle", "flashes", "stop_threshold", *_COUNTS)


def size_order(size: Size) -> float:
    return float("inf") if isinstance(size, str) else size


def metric_of(row: Mapping[str, object], name: str) -> Any:
    """A metric whose name is only known as the program runs. None if the row lacks it."""
    return row.get(name)


def result_row(fields: Mapping[str, object]) -> ResultRow:
    """Metrics have open names, so mypy cannot follow them into a row."""
    return cast(ResultRow, fields)


def mean_and_spread(measured: Sequence[Mapping[str, Any]]) -> Metrics:
    """Each number's mean, with its standard deviation as `<name>_sd` (None for one value); lists by entry."""
    row: Metrics = {}
    for name in dict.fromkeys(name for metrics in measured for name in metrics if not name.endswith("_sd")):
        values = [metrics[name] for metrics in measured if metrics.get(name) is not None]
        if values and isinstance(values[0], list):
            known = ([v for v in entries if v is not None] for entries in zip(*values, strict=False))
            row[name] = [fmean(entries) if entries else None for entries in known]
        elif values and not isinstance(values[0], str | dict):
            row[name] = fmean(values)
            if name not in _NO_SPREAD:
                row[f"{name}_sd"] = stdev(values) if len(values) > 1 else None
    return row


def over_splits(measured: Sequence[Mapping[str, Any]]) -> Metrics:
    """The metrics of one subject's splits together."""
    return mean_and_spread(measured) | pooled_spelling(measured)


def _first_pass(splits: Sequence[SplitScores]) -> list[SplitScores]:
    """Splits that together test each flash once."""
    first = {split["fold"]: split for split in reversed(splits)}
    return [
        split
        for fold, split in reversed(first.items())
        if not fold.startswith("shuffle") or fold.startswith("shuffle 1 ")
    ]


def summarise(splits: Sequence[SplitScores]) -> Metrics:
    """Test metrics, and validation metrics as `val_<name>`, over the splits of one subject and size."""
    once = _first_pass(splits)
    row: Metrics = {"n_splits": len(splits), "n_test": sum(split["n_test"] for split in once)}
    row |= {"auc": None, "auc_sd": None, "accuracy": None} | over_splits([split["test"] for split in splits])
    texts = [split["test"]["text"] for split in once if "text" in split["test"]]
    if texts:
        row |= {"text": " ".join(texts), "n_characters": sum(split["test"].get("n_characters", 0) for split in once)}
    if "n_idle" in row:
        row["n_idle"] = sum(split["test"].get("n_idle", 0) for split in once)
    row |= {
        f"val_{name}": v for name, v in over_splits([split["val"] for split in splits]).items() if "_by_" not in name
    }
    row |= mean_and_spread([split["counts"] for split in splits if "counts" in split])
    if any("repaired" in split for split in splits):
        row["repaired"] = mean_shares([split.get("repaired", {}) for split in splits])
    return row | {
        "overlap": fmean(split["overlap"] for split in splits),
        "fit_seconds": fmean(split["fit_seconds"] for split in splits),
        "n_parameters": fmean(split["n_parameters"] for split in splits),
    }


def across_subjects(rows: Sequence[Metrics]) -> Metrics:
    """The mean of the subjects' rows. The spread is then that between subjects."""
    if len(rows) == 1:
        return rows[0]
    row = {"auc": None, "auc_sd": None, "accuracy": None} | mean_and_spread(rows)
    totals = {}
    for name in ("n_splits", "n_test", "n_characters", "n_idle"):
        if all(name in row for row in rows):
            totals[name] = sum(metric_of(row, name) for row in rows)
    dropped = [f"{name}_sd" for name in (*totals, "overlap", "fit_seconds", "n_parameters")]
    return totals | {name: value for name, value in row.items() if name not in dropped} | totals


def group_by(
    items: Iterable[Item], key: Literal["model", "subject", "calibration", "unit", "seed"]
) -> dict[Any, list[Item]]:
    groups: dict[Any, list[Item]] = {}
    for item in items:
        groups.setdefault(item[key], []).append(item)
    return groups


def model_rows(model: str, splits: Sequence[SplitScores]) -> list[ResultRow]:
    """A row for each calibration size and subject, and one for all subjects."""
    rows = _mean_rows(model, splits)
    if not (splits and "seed" in splits[0]):
        return rows
    of_seeds: dict[tuple[Size, str], list[ResultRow]] = {}
    for of_seed in group_by(splits, "seed").values():
        for row in _mean_rows(model, of_seed):
            of_seeds.setdefault((row["calibration"], row["subject"]), []).append(row)
    return [result_row({**row, **_seed_spread(of_seeds[row["calibration"], row["subject"]])}) for row in rows]


def _seed_spread(of_seeds: Sequence[ResultRow]) -> Metrics:
    """Of one row as each seed alone gives it: how far its test metrics differ between them."""
    spread = mean_and_spread([{name: metric_of(row, name) for name in METRICS} for row in of_seeds])
    return {"n_seeds": len(of_seeds)} | {
        f"{name}_seed_sd": spread[f"{name}_sd"] for name in METRICS if f"{name}_sd" in spread
    }


def _mean_rows(model: str, splits: Sequence[SplitScores]) -> list[ResultRow]:
    rows = []
    for size, sized in group_by(splits, "calibration").items():
        by_subject = {subject: summarise(of_subject) for subject, of_subject in group_by(sized, "subject").items()}
        by_subject.setdefault(POOLED, across_subjects(list(by_subject.values())))
        rows += [
            result_row({"model": model, "subject": subject, "calibration": size, **row})
            for subject, row in by_subject.items()
        ]
    return rows


def pooled_rows(rows: Sequence[ResultRow]) -> dict[tuple[str, Size], ResultRow]:
    """By model and size, the row over all subjects. A lone subject's published figures stand for all."""
    pooled = {(row["model"], row["calibration"]): row for row in rows if row["subject"] == POOLED}
    own = [row for row in rows if row["subject"] != POOLED]
    if len({row["subject"] for row in own}) == 1:
        for row in own:
            key = row["model"], row["calibration"]
            pooled[key] = pooled[key] | row
    return pooled
