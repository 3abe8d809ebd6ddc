"""Parameters' importance as a table and in words."""

from collections.abc import Sequence

from p300lit.analysis.types import ImportanceRow
from p300lit.errors import counted, listing
from p300lit.report.text.tables import Table, number, title
from p300lit.sweep.importance import MATTERS, is_doubtful, value_text


def _interval(row: ImportanceRow) -> str:
    return f"{number(row['low'], row['metric'])} to {number(row['high'], row['metric'])}"


def importance_table(rows: Sequence[ImportanceRow], alpha: float) -> Table:
    header = ["Model", "Parameter", "Share", "Better", "Worse", f"Effect on {title(rows[0]['metric'])}"]
    lines = []
    for row in rows:
        effect = ["-"] * 4
        if row["effect"] is not None:
            effect = [*map(value_text, (row["better"], row["worse"])), number(row["effect"], row["metric"])]
            effect.append(_interval(row))
        verdict = row["verdict"] + (f": {row['reason']}" if row["reason"] else "")
        lines.append([row["model"], row["parameter"], f"{row['share']:.2f}", *effect, verdict])
    return Table([*header, f"{100 * (1 - alpha):g}% interval", "Verdict"], lines)


def conclusion(rows: Sequence[ImportanceRow], alpha: float) -> str:
    """What one model's rows amount to."""
    first, named = rows[0], [row for row in rows if row["verdict"] == MATTERS]
    if not first["n_trials"]:
        return f"No trial of {first['model']} has a score yet, so nothing can be said of its parameters."
    trials = counted(first["n_trials"], "trial") + (f" ({first['n_pruned']} pruned)" if first["n_pruned"] else "")

    def gain(row: ImportanceRow) -> str:
        return (
            f"{value_text(row['better'])} is better than {value_text(row['worse'])} by "
            f"{number(row['effect'], row['metric'])} in {title(row['metric'])} "
            f"({100 * (1 - alpha):g}% interval {_interval(row)})"
        )

    if named:
        lines = [f"In {trials} of {first['model']}, {named[0]['parameter']} matters: {gain(named[0])}."]
        lines += [f"So does {row['parameter']}: {gain(row)}." for row in named[1:]]
        if any(row["basis"] == "curves" for row in named):
            lines.append("Pruned trials are projected from their learning curves, so a slow learner counts as worse.")
        rest = [row["parameter"] for row in rows if row["verdict"] != MATTERS]
        if rest:
            lines.append(f"The trials cannot tell for {listing(rest)}.")
        return " ".join(lines)
    opening = f"From {trials} of {first['model']}, one cannot tell which parameter matters."
    doubtful = [row for row in rows if is_doubtful(row, alpha)]
    if doubtful:
        names = dict.fromkeys(name for row in doubtful for name in (row["parameter"], *row["rivals"]))
        return (
            f"{opening} The scores follow {listing(names)}, but these are confounded: they changed together in the "
            "trials. More trials, or a grid of these alone, would part them."
        )
    if (first["reason"] or "").startswith("seen in"):
        return f"{opening} The learning curves differ by {first['parameter']}, but too few trials ended to say more."
    if first["low"] is not None and first["low"] > 0:
        return (
            f"{opening} The likeliest is {first['parameter']}, where {gain(first)}, but a search of "
            f"{counted(len(rows), 'parameter')} can show that by chance. More trials would tell."
        )
    return f"{opening} This does not show that none does."
