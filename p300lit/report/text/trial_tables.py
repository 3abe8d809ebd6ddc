"""Trials as a table."""

from collections.abc import Sequence

from p300lit.report.text.tables import Table, number, settings_text, title
from p300lit.sweep.listing import TrialRow


def trials_table(rows: Sequence[TrialRow]) -> Table:
    """Columns that say nothing are left out."""
    metric = rows[0]["metric"] if rows else ""
    columns = {
        "Model": [row["model"] for row in rows],
        "Search": [row["search"] for row in rows],
        "Trial": [str(row["trial"]) for row in rows],
        title(metric): [number(row["score"], metric) for row in rows],
        "State": [row["state"] for row in rows],
        "Origin": [row["origin"] for row in rows],
        "Chosen": [str(row["chosen"] or "") for row in rows],
        "Front": ["yes" if row["front"] else "" for row in rows],
        "Parameters": [number(row["parameters"], "n_parameters") for row in rows],
        "Seconds": ["-" if row["seconds"] is None else f"{row['seconds']:.2f}" for row in rows],
        "Electrodes": [number(row["electrodes"], "n_parameters") for row in rows],
        "Settings": [settings_text(row["params"]) for row in rows],
        "Reason": [row["reason"] or "" for row in rows],
    }
    columns = {name: cells for name, cells in columns.items() if set(cells) - {"", "-"}}
    return Table(list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)])
