"""A speller's information transfer rate, and the pooling of its metrics over splits.

The rate is convex in accuracy, so a mean of rates is too high. Accuracy and time are pooled first. For that, the
metrics of a split carry `timing`: the number of `symbols`, and a character's mean `seconds` after each number of
repetitions and (`stop_seconds`) with dynamic stopping.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

Metrics = Mapping[str, Any]


def transfer_rate(accuracy: float, n_symbols: int, seconds: float) -> float:
    """Wolpaw's information transfer rate in bits a minute; 0 at or below chance."""
    if accuracy <= 1 / n_symbols:
        return 0.0
    bits = math.log2(n_symbols) + accuracy * math.log2(accuracy)
    if accuracy < 1:
        bits += (1 - accuracy) * math.log2((1 - accuracy) / (n_symbols - 1))
    return bits * 60 / seconds


def timing_from_rates(metrics: Metrics, n_symbols: int) -> dict[str, Any]:
    """The `timing` of metrics that were stored without it. A rate of 0 does not tell the time."""

    def seconds(accuracy: float, rate: float | None) -> float | None:
        if not rate:
            return None
        return transfer_rate(accuracy, n_symbols, rate) or None

    by_repetition = map(seconds, metrics["char_accuracy_by_repetition"], metrics["itr_by_repetition"])
    stop = seconds(metrics.get("stop_accuracy", 0), metrics.get("stop_itr"))
    return {"symbols": n_symbols, "seconds": list(by_repetition), "stop_seconds": stop}


def pooled_spelling(measured: Sequence[Metrics]) -> dict[str, Any]:
    """The speller metrics of one subject's splits, in which every character counts once."""
    spelled = [metrics for metrics in measured if metrics.get("n_characters")]
    if not spelled:
        return {}

    def mean(values: Sequence[float | None]) -> float | None:
        known = [(v, of_split["n_characters"]) for v, of_split in zip(values, spelled, strict=True) if v is not None]
        if not known:
            return None
        return math.fsum(value * count for value, count in known) / sum(count for _, count in known)

    names = (
        "char_accuracy",
        "mean_char_accuracy",
        "flashes",
        "stop_accuracy",
        "stop_flashes",
        "missed_selections",
        "abstain_accuracy",
    )
    means = {name: mean([of_split.get(name) for of_split in spelled]) for name in names}
    row: dict[str, Any] = {name: value for name, value in means.items() if value is not None}
    idle = [(of_split["false_selections"], of_split["n_idle"]) for of_split in measured if of_split.get("n_idle")]
    if idle:
        row["false_selections"] = math.fsum(share * n for share, n in idle) / sum(n for _, n in idle)
    by_repetition = zip(*(of_split["char_accuracy_by_repetition"] for of_split in spelled), strict=False)
    row["char_accuracy_by_repetition"] = accuracies = list(map(mean, by_repetition))
    if not all("timing" in of_split for of_split in spelled):
        return row
    timings = [of_split["timing"] for of_split in spelled]

    def rate(accuracy: float | None, seconds: Sequence[float | None]) -> float | None:
        # The time is unknown only where every split was at chance, and the rate is then 0.
        if accuracy is None:
            return None
        return transfer_rate(accuracy, timings[0]["symbols"], mean(seconds) or math.inf)

    row["itr"] = rate(row["char_accuracy"], [timing["seconds"][-1] for timing in timings])
    row["itr_by_repetition"] = [rate(a, [t["seconds"][k] for t in timings]) for k, a in enumerate(accuracies)]
    if "stop_accuracy" in row:
        row["stop_itr"] = rate(row["stop_accuracy"], [timing.get("stop_seconds") for timing in timings])
    return row | {f"{name}_sd": None for name in ("itr", "stop_itr") if name in row}
