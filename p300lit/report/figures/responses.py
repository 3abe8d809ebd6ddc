"""Figures of the ERP over subjects: the classes, their difference, and each subject's own."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p300lit.analysis.responses import Responses, Wave
from p300lit.report.figures.drawing import entry, legend, panels, wrapped
from p300lit.report.figures.erp import CLASSES, label_axes

MOST_CHANNELS, MOST_SUBJECTS = 8, 24
_DIFFERENCE = "#1c2330"


def _shown_channels(responses: Responses) -> list[int]:
    """Those that differ most, and the one at which peaks are measured, in the recording's order."""
    power = np.square(responses.difference().mean).mean(axis=1)
    ranked = dict.fromkeys([responses.site, *np.argsort(-power, kind="stable").tolist()])
    return sorted(list(ranked)[:MOST_CHANNELS])


def _draw(axes: Axes, responses: Responses, wave: Wave, channel: int, alpha: float, label: str, colour: str) -> None:
    ms, mean, half = responses.times * 1000, wave.mean[channel], wave.half_interval(alpha)[channel]
    entry(axes, ms, mean, label=label, color=colour, linewidth=1.2)
    axes.fill_between(ms, mean - half, mean + half, color=colour, alpha=0.18, linewidth=0)


def _panels(responses: Responses, titles: list[str], unit: str, *, sharey: bool = True) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(len(titles), 4, 2.3 if len(titles) <= 4 else 1.8, sharey=sharey)
    for panel, title in zip(axes, titles, strict=True):
        if responses.baseline:
            panel.axvspan(*np.multiply(responses.baseline, 1000), color="0.94", linewidth=0)
        panel.axhline(0, color="0.7", linewidth=0.5)
        panel.set_title(wrapped(title))
    label_axes(figure, unit)
    return figure, axes


def classes(responses: Responses, unit: str, alpha: float) -> Figure:
    shown = _shown_channels(responses)
    figure, axes = _panels(responses, [responses.channels[channel] for channel in shown], unit)
    for label, name, colour in CLASSES:
        wave = responses.of_class(label)
        for panel, channel in zip(axes, shown, strict=True):
            _draw(panel, responses, wave, channel, alpha, name, colour)
    legend(figure, axes[0])
    return figure


def difference(responses: Responses, unit: str, alpha: float) -> Figure:
    shown, wave = _shown_channels(responses), responses.difference()
    figure, axes = _panels(responses, [responses.channels[channel] for channel in shown], unit)
    for panel, channel in zip(axes, shown, strict=True):
        _draw(panel, responses, wave, channel, alpha, "Difference", _DIFFERENCE)
    return figure


def by_subject(responses: Responses, unit: str, alpha: float) -> Figure | None:
    """Each has a scale of their own, so that one noisy recording does not flatten the others."""
    subjects, site = responses.subjects[:MOST_SUBJECTS], responses.site
    if len(subjects) < 2:
        return None
    figure, axes = _panels(responses, subjects, unit, sharey=False)
    for number, panel in enumerate(axes):
        for label, name, colour in CLASSES:
            entry(panel, responses.times * 1000, responses.mean[number, label, site], label=name, color=colour, lw=0.8)
        _draw(panel, responses, responses.difference(number), site, alpha, "Difference", _DIFFERENCE)
    legend(figure, axes[0])
    return figure
