"""The figure of scores against calibration flashes."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p300lit.analysis.savings import Savings
from p300lit.analysis.types import Size
from p300lit.report.figures.drawing import entry, legend, panels
from p300lit.scoring.statistics import Estimate


def calibration_curves(
    savings: Savings, by_size: Mapping[Size, Mapping[str, Estimate]], colours: Mapping[str, str], metric: str
) -> Figure:
    """The axis of flashes is to scale, so that a crossing can be read off it. The models' bars stand side by side."""
    figure, (axes,) = panels(1, height=3.2)
    spacing = 0.008 * max(savings.flashes.values())
    for k, (model, curve) in enumerate(savings.curves.items()):
        estimates = [by_size[size][model] for size in curve.samples]
        means = [estimate.mean for estimate in estimates]
        entry(axes, curve.flashes, means, label=model, marker="o", markersize=4, color=colours[model])
        offset = spacing * (k - (len(savings.curves) - 1) / 2)
        for flashes, estimate in zip(curve.flashes, estimates, strict=True):
            if estimate.low is not None and estimate.high is not None:
                axes.vlines(flashes + offset, estimate.low, estimate.high, color=colours[model], linewidth=1, alpha=0.5)
    if savings.baseline:
        _mark_matches(axes, savings, colours)
    labels = [f"{flashes:,}" if size != "all" else f"all ({flashes:,})" for size, flashes in savings.flashes.items()]
    axes.set_xticks(list(savings.flashes.values()), labels)
    is_mean = any(sample.over == "subjects" for curve in savings.curves.values() for sample in curve.samples.values())
    axes.set(xlabel="Calibration flashes", ylabel=f"Test {metric}" + (", mean of the subjects" if is_mean else ""))
    legend(figure, axes)
    return figure


def _mark_matches(axes: Axes, savings: Savings, colours: Mapping[str, str]) -> None:
    goal = float(savings.final.values.mean())
    axes.axhline(goal, color="0.4", linestyle="--", linewidth=0.8, zorder=1)
    for model, saving in savings.by_model.items():
        if model != savings.baseline and saving.flashes is not None:
            axes.plot(saving.flashes, goal, "D", color=colours[model], markeredgecolor="black", markersize=6)
