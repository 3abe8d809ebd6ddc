"""Figures of one model's searches."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from p300lit.analysis.types import ImportanceRow
from p300lit.report.figures.drawing import panels, wrapped
from p300lit.report.text.tables import title
from p300lit.sweep.importance import MATTERS, Searched, choice_index, value_text
from p300lit.sweep.listing import TrialRow

_BLUE, _ORANGE, _GREY = "#2c6fad", "#d9730d", "0.55"
_MARKS: dict[str, dict[str, Any]] = {
    "Complete": {"marker": "o", "color": _BLUE},
    "Pruned after some splits (adjusted)": {"marker": "s", "color": _ORANGE, "markerfacecolor": "none"},
    "Pruned within a fit (projected)": {"marker": "x", "color": _ORANGE},
    "Pruned or failed, no score": {"marker": "|", "color": _GREY},
}
_COMPLETE, _ADJUSTED, _PROJECTED, _UNSCORED = _MARKS
MOST_FRONTS = 9


class Points:
    """Every ended trial with its mark and its height. Several searches are each centred on their own mean."""

    def __init__(self, searched: Searched) -> None:
        self.searched = searched
        self.trials = [trial for trial in searched.trials if trial["state"] in ("complete", "pruned", "failed")]
        placed = {}
        for one in searched.adjusted_trials():
            if one.score is not None:
                placed[id(one.trial)] = (_COMPLETE if one.trial["state"] == "complete" else _ADJUSTED), one.score
            elif searched.sweep.metric == "auc" and one.auc is not None:
                placed[id(one.trial)] = _PROJECTED, one.auc
        marks, heights = zip(*(placed.get(id(trial), (_UNSCORED, np.nan)) for trial in self.trials), strict=True)
        self.marks, self.y = np.array(marks), np.array(heights)
        units = np.array([trial["unit"] for trial in self.trials])
        self.searches = [units == unit for unit in np.unique(units)]
        self.label = title(f"val_{searched.sweep.metric}")
        if len(self.searches) > 1:
            self.label += ", less its search's mean"
            for search in self.searches:
                self.y[search] -= np.nanmean(self.y[search])

    def draw(self, panel: Axes, x: np.ndarray) -> None:
        """Trials without a score stand along the lower edge. Those whose `x` is NaN are left out."""
        for mark, style in _MARKS.items():
            is_marked = (self.marks == mark) & np.isfinite(x)
            if is_marked.any():
                edge: dict[str, Any] = {"transform": panel.get_xaxis_transform()} if mark == _UNSCORED else {}
                y = np.full(is_marked.sum(), 0.02) if edge else self.y[is_marked]
                panel.plot(x[is_marked], y, linestyle="", markersize=4.5, alpha=0.75, label=mark, **style, **edge)


def _legend(figure: Figure, panel: Axes) -> None:
    figure.legend(*panel.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)


def history(points: Points, rows: Sequence[ImportanceRow]) -> Figure:
    """The trials in order, beside each parameter's effect if any has one."""
    effects = any(row["effect"] is not None for row in rows)
    figure, axes = panels(1 + effects, height=max(2.9, 0.3 * len(rows)))
    numbers = np.array([trial["number"] for trial in points.trials])
    points.draw(axes[0], numbers)
    best = np.fmin if points.searched.sweep.direction == "minimize" else np.fmax
    complete = np.where(points.marks == _COMPLETE, points.y, np.nan)
    for i, search in enumerate(points.searches):
        order = np.argsort(numbers[search])
        style: dict[str, Any] = {"color": _BLUE, "linewidth": 1, "alpha": max(len(points.searches) ** -0.5, 0.15)}
        so_far = best.accumulate(complete[search][order])
        axes[0].step(numbers[search][order], so_far, where="post", label=None if i else "Best so far", **style)
    axes[0].set(xlabel="Trial", ylabel=points.label)
    axes[0].xaxis.set_major_locator(MaxNLocator(6, integer=True))
    _legend(figure, axes[0])
    if effects:
        _effects(axes[1], rows, points.searched.alpha)
    return figure


def _effects(panel: Axes, rows: Sequence[ImportanceRow], alpha: float) -> None:
    panel.axvline(0, color="0.8", linewidth=1)
    for i, row in enumerate(rows):
        if row["effect"] is not None and row["high"] is not None:
            colour = _BLUE if row["verdict"] == MATTERS else _GREY
            panel.errorbar(row["effect"], i, xerr=row["high"] - row["effect"], fmt="o", markersize=4, color=colour)
        else:
            place: dict[str, Any] = {"transform": panel.get_yaxis_transform(), "va": "center", "clip_on": True}
            panel.text(0.02, i, row["reason"] or "", fontsize=8, color="0.35", backgroundcolor="white", **place)
    panel.set_yticks(range(len(rows)), [wrapped(row["parameter"]) for row in rows])
    panel.set_ylim(len(rows) - 0.5, -0.5)
    panel.set_xlabel(f"Effect on {title(rows[0]['metric'])}, {100 * (1 - alpha):g}% interval")


def front(trials: Sequence[TrialRow], cost: Literal["parameters", "seconds", "electrodes"]) -> Figure:
    """Score against cost, in a panel for each search."""
    searches = list(dict.fromkeys(trial["search"] for trial in trials))[:MOST_FRONTS]
    figure, axes = panels(len(searches))
    for panel, search in zip(axes, searches, strict=True):
        of_search = [trial for trial in trials if trial["search"] == search]
        points = np.array([(trial[cost], trial["score"]) for trial in of_search], float)
        best = points[[bool(trial["front"]) for trial in of_search]]
        panel.plot(*points.T, "o", color=_GREY, markersize=4, alpha=0.75, label="Complete")
        panel.step(*best[best[:, 0].argsort()].T, "o-", where="post", color=_BLUE, markersize=5, label="The front")
        panel.set(title=wrapped(search), xlabel=cost.capitalize(), ylabel=title(of_search[0]["metric"]))
        if cost == "electrodes":
            panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        elif points[:, 0].max() > 20 * points[:, 0].min() > 0:
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
    _legend(figure, axes[0])
    return figure


def slices(points: Points, rows: Sequence[ImportanceRow]) -> Figure:
    """The trials against each parameter, the most important first."""
    figure, axes = panels(len(rows), 3 if len(rows) in (5, 6, 9) else 4, 2.1, sharey=True)
    for panel, row in zip(axes, rows, strict=True):
        span = points.searched.space[row["parameter"]]
        having = [i for i, trial in enumerate(points.trials) if row["parameter"] in trial["params"]]
        values = [points.trials[i]["params"][row["parameter"]] for i in having]
        if isinstance(span, list):
            apart = 0.3 * (np.arange(len(values)) * 0.618 % 1 - 0.5)  # so that equal scores do not hide each other
            x = np.array([choice_index(value, span) for value in values]) + apart
            labels = [wrapped(value_text(choice)) for choice in span]
            crowded = len(span) * max(map(len, labels)) > 26
            panel.set_xticks(range(len(span)), labels, rotation=30 * crowded, ha="right" if crowded else "center")
            panel.set_xlim(-0.5, len(span) - 0.5)
        elif span["log"]:
            x, ticks = np.log(values), np.geomspace(span["low"], span["high"], 3)
            panel.set_xticks(np.log(ticks), [f"{tick:.2g}" for tick in ticks])
        else:
            x = np.array(values)
        everyone = np.full(len(points.trials), np.nan)
        everyone[having] = x
        points.draw(panel, everyone)
        panel.set_xlabel(f"{wrapped(row['parameter'])}: {row['verdict']}")
    figure.supylabel(points.label, fontsize=9)
    _legend(figure, axes[0])
    return figure
