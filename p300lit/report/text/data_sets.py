"""Scores and differences by data set, as tables."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from p300lit.analysis.rows import size_order
from p300lit.analysis.types import ResultRow
from p300lit.report.text.tables import Table, gain_text, number, p_text, rows_table, seed_column, title, with_spread

if TYPE_CHECKING:
    from p300lit.analysis.set_effects import EffectRow

SPREAD_NOTE = "± is the standard deviation between a set's subjects, or for a single one over their splits."
EFFECTS_NOTE = (
    "Each set's interval is over its subjects, and uncorrected. The row 'all' is their random-effects mean, with "
    "Holm's correction over the pairs. It speaks of such data sets at large, so with few sets it is wide. Tau is the "
    "standard deviation of the sets' true differences, and I² the share of their spread that is not sampling error."
)


def scores_by_set(rows: Sequence[ResultRow], metric: str) -> Table:
    """Models by data sets, at the largest calibration size."""
    size = max((row["calibration"] for row in rows), key=size_order, default="all")
    cells = {(row["model"], row["dataset"]): with_spread(row, metric) for row in rows if row["calibration"] == size}
    models, sets = (list(dict.fromkeys(key[place] for key in cells)) for place in (0, 1))
    lines = [[str(model), *(cells.get((str(model), name), "-") for name in sets)] for model in models]
    return Table(["Model", *(f"{title(metric)} on {name}" for name in sets)], lines)


def sets_table(rows: Sequence[ResultRow], metric: str) -> Table:
    columns = {"Data set": [row["dataset"] or "-" for row in rows]}
    for name in dict.fromkeys([metric, "auc", "balanced_accuracy"]):
        columns[title(name)] = [with_spread(row, name) for row in rows]
    return rows_table(rows, columns | seed_column(rows, metric))


def effects_table(rows: Sequence["EffectRow"]) -> Table:
    def share(value: float | None) -> str:
        return "-" if value is None else f"{value:.0%}"

    columns = {
        "Calibration": [str(row["calibration"]) for row in rows],
        "Model": [row["model"] for row in rows],
        "Against": [row["against"] for row in rows],
        "Data set": [row["dataset"] for row in rows],
        "Subjects": [str(row["n"]) for row in rows],
        "Difference": [gain_text(row["difference"]) for row in rows],
        "Interval": ["-" if row["low"] is None else f"[{row['low']:.3f}, {row['high']:.3f}]" for row in rows],
        "Weight": [share(row.get("weight")) for row in rows],
        "Tau": [number(row.get("tau")) for row in rows],
        "I²": [share(row.get("i_squared")) for row in rows],
        "Holm's p": [p_text(row.get("p_holm")) for row in rows],
        "Verdict": [row.get("verdict", "-") for row in rows],
    }
    if set(columns["Calibration"]) <= {"all"}:
        del columns["Calibration"]
    return Table(list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)])
