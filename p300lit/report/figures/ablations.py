"""A varied model's score against each key that was varied."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p300lit.report.figures.drawing import panels, wrapped
from p300lit.scoring.statistics import Estimate
from p300lit.study.varying import value_label

Values = Mapping[str, Mapping[str, Any]]  # by cell and key
_MOST_NAMED = 10  # lines in a legend
_SHIFT = 0.3  # of the distance between two values, over which the lines are spread


def ablation(cells: Values, scores: Mapping[str, Estimate], metric: str) -> Figure:
    """A panel for each key, with a line for each combination of the other keys."""
    keys = list(next(iter(cells.values())))
    figure, axes = panels(len(keys), columns=2, height=3.0, sharey=True)
    for panel, key in zip(axes, keys, strict=True):
        _draw_against(panel, key, cells, scores)
    for panel in axes[::2]:
        panel.set_ylabel(f"Test {metric}")
    return figure


def _draw_against(axes: Axes, key: str, cells: Values, scores: Mapping[str, Estimate]) -> None:
    labels = list(dict.fromkeys(value_label(values[key]) for values in cells.values()))
    lines: dict[str, list[str]] = {}
    for cell, values in cells.items():
        others = ", ".join(value_label(value) for name, value in values.items() if name != key)
        if cell in scores:
            lines.setdefault(others, []).append(cell)
    handles = []
    for number, of_line in enumerate(lines.values()):
        shift = _SHIFT * ((number + 0.5) / len(lines) - 0.5)
        places = np.array([labels.index(value_label(cells[cell][key])) for cell in of_line]) + shift
        (line,) = axes.plot(places, [scores[cell].mean for cell in of_line], marker="o")
        low, high = np.array([(scores[cell].low, scores[cell].high) for cell in of_line], float).T
        axes.vlines(places, low, high, color=line.get_color(), alpha=0.5)
        handles.append(line)
    is_crowded = sum(map(len, labels)) > 45
    axes.set_xticks(
        range(len(labels)), list(map(wrapped, labels)), rotation=30 * is_crowded, ha="right" if is_crowded else "center"
    )
    axes.set(xlabel=wrapped(key), xlim=(-0.5, len(labels) - 0.5))
    if 1 < len(lines) <= _MOST_NAMED:
        title = ", ".join(name for name in next(iter(cells.values())) if name != key)
        axes.legend(handles, list(map(wrapped, lines)), title=wrapped(title))
