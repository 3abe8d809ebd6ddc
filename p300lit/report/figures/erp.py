"""Figures of the data: waveforms and scalp maps."""

from collections.abc import Mapping, Sequence

import mne
import numpy as np
from matplotlib.figure import Figure

from p300lit.data.uniform.channels import has_position, project
from p300lit.report.figures.drawing import entry, legend, panels, wrapped

Averages = Mapping[str, np.ndarray]  # see `class_averages`
CLASSES = ((1, "Target", "#c0392b"), (0, "Non-target", "#2c6fad"))  # the label, the name and the colour


def unit_name(unit: str) -> str:
    return "µV" if unit == "µV" else "unknown unit"


def label_axes(figure: Figure, unit: str) -> None:
    figure.supxlabel("Time after the flash (ms)", fontsize=9)
    figure.supylabel(f"Amplitude ({unit_name(unit)})", fontsize=9)


def strongest(averages: Averages, most: int) -> list[int]:
    """The channels whose classes differ most, in the recording's order."""
    power = (np.diff(averages["mean"], axis=0)[0] ** 2).mean(axis=1)
    return sorted(np.argsort(-power, kind="stable")[:most].tolist())


def waveforms(averages: Averages, channels: Sequence[str], unit: str, most: int = 8) -> Figure:
    shown = strongest(averages, most)
    n_columns = 4 if len(shown) <= 16 else 6
    height = 2.3 if len(shown) <= 4 else 1.8
    figure, axes = panels(len(shown), n_columns, height, sharey=True)
    ms = averages["times"] * 1000
    for panel, channel in zip(axes, shown, strict=True):
        for label, name, colour in CLASSES:
            mean, error = averages["mean"][label, channel], averages["error"][label, channel]
            entry(panel, ms, mean, label=name, color=colour, linewidth=1.2)
            panel.fill_between(ms, mean - error, mean + error, color=colour, alpha=0.2, linewidth=0)
        panel.axhline(0, color="0.7", linewidth=0.5)
        panel.set_title(wrapped(channels[channel]))
    label_axes(figure, unit)
    legend(figure, axes[0])
    return figure


def scalp_maps(averages: Averages, channels: Sequence[str], unit: str) -> Figure | None:
    """Target less non-target in six stretches of time; None with too few electrodes for a map."""
    placed = [i for i, name in enumerate(channels) if has_position(name)]
    if len(placed) > 4:
        points = project([channels[i] for i in placed]) * 0.095 / (np.pi / 2)
    else:
        points = np.zeros((1, 2))
    if len(np.unique(points.round(6), axis=0)) < len(placed) or np.linalg.matrix_rank(points - points[0], tol=1e-3) < 2:
        return None
    difference, ms = np.diff(averages["mean"], axis=0)[0, placed], averages["times"] * 1000
    stretches = [stretch for stretch in np.array_split(np.flatnonzero(ms >= min(0, ms[-1])), 6) if len(stretch)]
    maps = [difference[:, stretch].mean(axis=1) for stretch in stretches]
    limit = float(np.abs(maps).max()) or 1.0
    figure, axes = panels(len(maps), 6, 1.5)
    for panel, stretch, values in zip(axes, stretches, maps, strict=True):
        style = {"vlim": (-limit, limit), "cmap": "RdBu_r", "contours": 0, "extrapolate": "local", "sphere": 0.095}
        image, _ = mne.viz.plot_topomap(values, points, axes=panel, show=False, **style)
        panel.set_title(f"{ms[stretch[0]]:.0f} to {ms[stretch[-1]]:.0f} ms", fontsize=9)
    figure.colorbar(image, ax=axes, shrink=0.8, label=unit_name(unit))
    return figure
