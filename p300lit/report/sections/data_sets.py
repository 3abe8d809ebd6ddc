"""The report's section for a study of several data sets."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.data_sets import compares_sets, set_rows
from p300lit.analysis.set_effects import EffectRow, effect_rows
from p300lit.analysis.types import Size
from p300lit.protocols import POOLED
from p300lit.report.figures.drawing import panels, wrapped
from p300lit.report.sections.section import Section
from p300lit.report.text.data_sets import EFFECTS_NOTE, SPREAD_NOTE, effects_table, sets_table
from p300lit.report.text.tables import level_text
from p300lit.scoring.metrics import metric_name

_MOST_PAIRS = 6  # in the forest plot


def data_sets_section(comparisons: Comparisons, size: Size) -> Section:
    section, stored = Section("Data sets"), comparisons.stored
    if not compares_sets(stored):
        return section
    section.show(
        "datasets", f"Test scores by data set. {SPREAD_NOTE}", sets_table(set_rows(stored), comparisons.metric)
    )
    effects, metric = effect_rows(comparisons), metric_name(comparisons.metric)
    pairs: dict[tuple[str, str], list[EffectRow]] = {}
    for row in effects:
        if row["calibration"] == size:
            pairs.setdefault((row["model"], row["against"]), []).append(row)
    caption = (
        f"Differences in test {metric} with their {level_text(comparisons.alpha)} intervals, at the largest "
        "calibration size. A square's area is its set's weight, and the diamond is the mean over the sets."
    )
    if len(pairs) > _MOST_PAIRS:
        caption += f" These are the first {_MOST_PAIRS} of the table's pairs."
    if pairs:
        section.show("forest", caption, _forest(list(pairs.values())[:_MOST_PAIRS], metric))
    section.show("dataset-effects", f"Differences in test {metric}. {EFFECTS_NOTE}", effects_table(effects))
    return section


def _forest(pairs: Sequence[Sequence[EffectRow]], metric: str) -> Figure:
    figure, axes = panels(len(pairs), columns=2, height=1.0 + 0.3 * max(map(len, pairs)), sharex=True)
    for panel, rows in zip(axes, pairs, strict=True):
        _draw_pair(panel, rows)
        panel.set_xlabel(f"Difference in test {metric}")
        panel.tick_params(labelbottom=True)
    return figure


def _draw_pair(axes: Axes, rows: Sequence[EffectRow]) -> None:
    axes.axvline(0, color="0.6", linewidth=0.8)
    for place, row in enumerate(rows):
        is_mean = row["dataset"] == POOLED and "verdict" in row
        colour, area = ("black", 60.0) if is_mean else ("tab:blue", 200 * (row.get("weight") or 0.2))
        axes.scatter(row["difference"], place, area, colour, marker="D" if is_mean else "s", zorder=3)
        if row["low"] is not None and row["high"] is not None:
            axes.hlines(place, row["low"], row["high"], color=colour)
    axes.set_yticks(range(len(rows)), [f"{wrapped(row['dataset'])} ({row['n']})" for row in rows])
    axes.set(ylim=(len(rows) - 0.5, -0.5), title=f"{wrapped(rows[0]['model'])} less {wrapped(rows[0]['against'])}")
