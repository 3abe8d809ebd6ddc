"""Figures of the results."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from p300lit.analysis.rows import group_by, metric_of
from p300lit.analysis.types import ResultRow, ScoredSplit
from p300lit.protocols import POOLED
from p300lit.report.figures.drawing import entry, legend, panels, wrapped
from p300lit.report.figures.reliance import Reliance
from p300lit.report.text.tables import level_text
from p300lit.scoring.metrics import metric_name, ranked_counts
from p300lit.scoring.statistics import Estimate

Colours = Mapping[str, Any]
_GRID = np.linspace(0, 1, 201)


def ranking(
    intervals: Mapping[str, Estimate], published: Mapping[str, float], colours: Colours, alpha: float, metric: str
) -> Figure:
    n_lines = max(len(wrapped(model).splitlines()) for model in intervals)
    figure, (axes,) = panels(1, height=0.8 + (0.13 + 0.15 * n_lines) * len(intervals))
    longest = max(len(line) for model in intervals for line in wrapped(model).splitlines())
    figure.set_figwidth(4.2 + 0.07 * longest)  # with short names, it fits a phone
    for i, (model, estimate) in enumerate(intervals.items()):
        if estimate.low is not None and estimate.high is not None:
            axes.plot([estimate.low, estimate.high], [i, i], color=colours[model], linewidth=2)
        axes.plot(estimate.mean, i, "o", color=colours[model])
    figures = [(published[model], i) for i, model in enumerate(intervals) if model in published]
    if figures:
        entry(axes, *zip(*figures, strict=True), label="Published", marker="x", color="black", linestyle="")
        legend(figure, axes)
    label = f"Test {metric_name(metric)} with its {level_text(alpha)} interval"
    if metric in ("auc", "balanced_accuracy"):
        axes.axvline(0.5, color="0.6", linestyle=":")
        label += " (dotted: chance)"
    axes.set_yticks(range(len(intervals)), list(map(wrapped, intervals)))
    axes.set(ylim=(len(intervals) - 0.5, -0.5), xlabel=label)
    return figure


def by_subject(rows: Sequence[ResultRow], colours: Colours) -> Figure | None:
    rows = [row for row in rows if row["subject"] != POOLED and row["auc"] is not None]
    subjects, models = list(group_by(rows, "subject")), group_by(rows, "model")
    if len(subjects) < 2:
        return None
    figure, (axes,) = panels(1, height=3)
    for k, (model, of_model) in enumerate(models.items()):
        x = [subjects.index(row["subject"]) + 0.6 * ((k + 0.5) / len(models) - 0.5) for row in of_model]
        entry(
            axes,
            x,
            [row["auc"] for row in of_model],
            label=model,
            marker="o",
            markersize=4,
            linestyle="",
            color=colours[model],
        )
    step = len(subjects) // 30 + 1
    axes.set_xticks(
        range(0, len(subjects), step), map(wrapped, subjects[::step]), rotation=90 if len(subjects) > 8 else 0
    )
    axes.axhline(0.5, color="0.6", linestyle=":")
    axes.set(xlabel="Subject", ylabel="Test AUC")
    legend(figure, axes)
    return figure


def _subject_mean(splits: Sequence[ScoredSplit], measure: Callable[[ScoredSplit], Any]) -> Any:
    """As in the tables, each subject counts once however many splits it has."""
    return np.mean(
        [np.mean(list(map(measure, of_subject)), axis=0) for of_subject in group_by(splits, "subject").values()], axis=0
    )


def _curves(split: ScoredSplit) -> np.ndarray:
    """The true-positive rate at each false-positive rate of `_GRID`, and the precision at each recall."""
    hits, alarms = ranked_counts(split["label"], split["score"])
    reached = np.searchsorted(hits / hits[-1], np.maximum(_GRID - 1e-9, 1e-9))
    true = np.interp(_GRID, np.r_[0, alarms] / alarms[-1], np.r_[0, hits] / hits[-1])
    return np.array([true, (hits / (hits + alarms))[reached]])


def roc_and_precision(splits: Mapping[str, Sequence[ScoredSplit]], colours: Colours) -> Figure:
    """Each model's curves, averaged over splits and then over subjects."""
    figure, (roc, precision) = panels(2, height=3.4)
    for model, of_model in splits.items():
        true, precise = _subject_mean(of_model, _curves)
        entry(roc, np.r_[0, _GRID], np.r_[0, true], label=model, color=colours[model])
        precision.plot(_GRID[1:], precise[1:], color=colours[model])
    roc.plot([0, 1], [0, 1], color="0.6", linestyle=":")
    precision.axhline(_subject_mean(of_model, lambda split: split["label"].mean()), color="0.6", linestyle=":")
    roc.set(title="ROC", xlabel="False-positive rate", ylabel="True-positive rate")
    precision.set(title="Precision and recall", xlabel="Recall", ylabel="Precision", ylim=(0, 1.02))
    legend(figure, roc)
    return figure


def learning_curves(curves: Mapping[str, Sequence[Mapping[str, float]]], colours: Colours) -> Figure | None:
    names = {"train_loss": "Training loss", "val_loss": "Validation loss", "val_auc": "Validation AUC"}
    names = {key: name for key, name in names.items() if any(curve and key in curve[0] for curve in curves.values())}
    if not names:
        return None
    figure, axes = panels(len(names), height=max(2.6, 0.2 * len(curves)))
    for panel, (key, name) in zip(axes, names.items(), strict=True):
        for model, curve in curves.items():
            if curve and key in curve[0]:
                style = {"color": colours[model], "marker": "." if len(curve) < 3 else ""}
                entry(panel, range(1, len(curve) + 1), [point[key] for point in curve], label=model, **style)
        panel.set(xlabel="Training epoch", ylabel=name)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    legend(figure, axes[0])
    return figure


def stop_repetitions(rows: Sequence[ResultRow], n_codes: int) -> dict[str, float]:
    """By model, the mean number of repetitions after which dynamic stopping ends.

    Subjects may have spellers with other numbers of codes than `n_codes`, which their flashes then tell.
    """

    def repetitions(row: ResultRow) -> float:
        codes = row["flashes"] / len(row["char_accuracy_by_repetition"])
        return row["stop_flashes"] / (codes if codes > n_codes or codes.is_integer() else n_codes)

    models = group_by((row for row in rows if row.get("stop_flashes") is not None), "model")
    return {
        model: float(np.mean([repetitions(row) for row in of_model if row["subject"] != POOLED or len(of_model) == 1]))
        for model, of_model in models.items()
    }


def speller_curves(rows: Sequence[ResultRow], colours: Colours, stops: Mapping[str, float]) -> Figure | None:
    """`rows` has one row for each model, and `stops` is from `stop_repetitions`."""
    names = {"char_accuracy": "Characters right (%)", "itr": "Transfer rate (bits/min)"}
    names = {
        key: name
        for key, name in names.items()
        if any(len(metric_of(row, f"{key}_by_repetition") or []) > 1 for row in rows)
    }
    if not names:
        return None
    figure, axes = panels(len(names), height=3)
    for panel, (key, name) in zip(axes, names.items(), strict=True):
        scale, stop = (100, "stop_accuracy") if key == "char_accuracy" else (1, "stop_itr")
        for row in rows:
            values, colour = (metric_of(row, f"{key}_by_repetition") or []), colours[row["model"]]
            points = [(k, scale * value) for k, value in enumerate(values, 1) if value is not None]
            if points:
                entry(panel, *zip(*points, strict=True), label=row["model"], marker=".", color=colour)
            stopped = metric_of(row, stop)
            if stopped is not None and row["model"] in stops:
                panel.plot(stops[row["model"]], scale * stopped, "*", color=colour, markersize=11)
        panel.set(xlabel="Repetitions", ylabel=name, ylim=(0, 104 if scale == 100 else None))
        panel.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    legend(figure, axes[0])
    return figure


def reliance_bars(reliance: Reliance, model: str) -> Figure:
    figure, (channels, times) = panels(2, height=2.6)
    figure.suptitle(wrapped(model), fontsize=10)
    top = sorted(reliance["channels"].items(), key=lambda item: -item[1])[:12]
    channels.bar(range(len(top)), [100 * share for _, share in top], color="#2c6fad")
    channels.set_xticks(range(len(top)), [wrapped(name) for name, _ in top], rotation=45)
    channels.set(xlabel="Channel blanked", ylabel="Separation of the classes lost (%)")
    edges = 1000 * np.array(reliance["edges"])
    times.bar(edges[:-1], 100 * np.array(reliance["times"]), 0.95 * np.diff(edges), align="edge", color="#2c6fad")
    times.set(xlabel="Time blanked (ms after the flash)", ylabel="Separation of the classes lost (%)")
    return figure
