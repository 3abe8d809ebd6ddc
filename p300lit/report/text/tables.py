"""Results as tables of text, for the terminal, the page, spreadsheets and LaTeX."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Final

from p300lit.analysis.rows import metric_of, size_order
from p300lit.analysis.types import ComparisonRow, ResultRow, StatusRow
from p300lit.errors import listing
from p300lit.protocols import POOLED
from p300lit.scoring.metrics import FLASH_METRICS, metric_name
from p300lit.text import to_csv

TITLES = {
    "auc": "AUC",
    "average_precision": "Avg. precision",
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced acc.",
    "precision": "Precision",
    "recall": "Recall",
    "f1": "F1",
    "char_accuracy": "Characters right",
    "mean_char_accuracy": "Mean characters right",
    "flashes": "Flashes",
    "n_parameters": "Parameters",
    "itr": "Bits/min",
    "stop_accuracy": "Stopping: right",
    "stop_flashes": "Stopping: flashes",
    "stop_itr": "Stopping: bits/min",
    "false_selections": "False selections",
    "missed_selections": "Missed selections",
}
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "²": "$^2$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_LATEX |= {
    c: rf"\text{name}{{}}"
    for c, name in zip("\\~^<>|", ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"), strict=True)
}
_MOST_SUBJECTS = 12


def title(metric: str) -> str:
    if metric.startswith("val_"):
        return f"Val. {title(metric[4:])}"
    return TITLES.get(metric, metric.replace("_", " "))


def number(value: Any, metric: str = "") -> str:
    if value is None:
        return "-"
    if metric == "n_parameters":
        return f"{value:,.0f}"
    if metric.endswith(("itr", "flashes", "seconds")):
        return f"{value:.1f}"
    return f"{value:.3f}"


def with_spread(row: Mapping[str, object], metric: str) -> str:
    spread = row.get(f"{metric}_sd")
    return number(row.get(metric), metric) + ("" if spread is None else f" ± {number(spread, metric)}")


def seed_column(rows: Sequence[ResultRow], metric: str) -> dict[str, list[str]]:
    """How far the metric differs between seeds, if there are several."""
    if not any("n_seeds" in row for row in rows):
        return {}
    return {f"{title(metric)}: SD of seeds": [number(row.get(f"{metric}_seed_sd"), metric) for row in rows]}


def gain_text(gain: float | None) -> str:
    return "-" if gain is None else f"{round(gain, 3) + 0.0:+.3f}"  # the sum turns -0.0 into 0.0


def gain_with_interval(row: ResultRow) -> str:
    gain = gain_text(row.get("auc_gain"))
    if row.get("auc_gain_low") is None:
        return gain
    return f"{gain} [{gain_text(row['auc_gain_low'])}, {gain_text(row['auc_gain_high'])}]"


def spread_note(rows: Sequence[ResultRow], *, by_subject: bool) -> str:
    """What ± means in a table of these rows. Without `by_subject`, it shows only those of all subjects."""
    if len({row["subject"] for row in rows} - {POOLED}) < 2:
        return "± is the standard deviation over the splits, and no confidence interval."
    if by_subject:
        return "± is the standard deviation over a subject's splits, and for all subjects that between them."
    return "± is the standard deviation between subjects, and no confidence interval."


def count_text(count: float | None) -> str:
    return "-" if count is None else f"{count:,.0f}"


def span_text(counts: Sequence[int]) -> str:
    least, most = min(counts), max(counts)
    if least == most:
        return f"{least:,}"
    return f"{least:,} to {most:,}"


def setting_text(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def settings_text(params: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={setting_text(value)}" for key, value in params.items())


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]

    @property
    def has_spread(self) -> bool:
        return any(" ± " in cell for row in self.rows for cell in row)

    def csv(self) -> str:
        """Cells that are numbers stay numbers."""

        def cell(text: str) -> Any:
            if text == "-":
                return None
            if not re.fullmatch(r"-[0-9]+\.[0-9]+", text):
                return text
            return float(text)

        return to_csv([dict(zip(self.header, map(cell, row), strict=True)) for row in self.rows])

    def latex(self) -> str:
        """A `tabular` for the booktabs package."""
        head, *body = (" & ".join(map(as_latex, row)) + r" \\" for row in (self.header, *self.rows))
        start = rf"\begin{{tabular}}{{{'l' * len(self.header)}}}"
        return "\n".join([start, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""])


def shown_rows(rows: Sequence[ResultRow], brief: bool = False) -> Sequence[ResultRow]:
    """A single subject needs no average, and a brief table no long list of subjects. Sizes go upwards."""
    models = list(dict.fromkeys(row["model"] for row in rows))
    rows = sorted(rows, key=lambda row: (models.index(row["model"]), size_order(row["calibration"])))
    subjects = {row["subject"] for row in rows} - {POOLED}
    if len(subjects) == 1:
        pooled = {(row["model"], row["calibration"]): row for row in rows if row["subject"] == POOLED}
        return [pooled[row["model"], row["calibration"]] | row for row in rows if row["subject"] != POOLED]
    if brief and len(subjects) > _MOST_SUBJECTS:
        return [row for row in rows if row["subject"] == POOLED]
    return rows


def _subjects_and_sizes(rows: Sequence[ResultRow | ComparisonRow]) -> dict[str, list[str]]:
    """As columns, unless they say 'all' throughout."""
    columns = {"Subject": [row["subject"] for row in rows], "Calibration": [str(row["calibration"]) for row in rows]}
    return {name: cells for name, cells in columns.items() if any(cell != "all" for cell in cells)}


def rows_table(rows: Sequence[ResultRow], columns: Mapping[str, list[str]]) -> Table:
    """The columns, after those that say which row is which."""
    columns = {"Model": [row["model"] for row in rows], **_subjects_and_sizes(rows), **columns}
    return Table(list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)])


def results_table(rows: Sequence[ResultRow], *, brief: bool = False) -> Table:
    """Scores with their spread, and beside them the published ones. Empty columns are left out."""
    rows, columns = shown_rows(rows), {}
    published = [key[10:] for row in rows for key in row if key.startswith("published_") and "_by_" not in key]
    if brief:
        published = [key for key in published if not key.endswith(("precision", "recall"))]
    if brief:
        wanted = ["auc", "accuracy", "balanced_accuracy"][: 1 if published else 3]
    else:
        wanted = list(FLASH_METRICS)
    for metric in dict.fromkeys([*wanted, "val_auc", *published]):
        if any(row.get(metric) is not None for row in rows):
            columns[title(metric)] = [with_spread(row, metric) for row in rows]
        if metric in published:
            columns[f"Paper's {title(metric)}"] = [number(row.get(f"published_{metric}"), metric) for row in rows]
    columns |= seed_column(rows, "auc")
    if any("n_learnt" in row for row in rows):
        columns["Learnt from"] = [count_text(row.get("n_learnt")) for row in rows]
    return rows_table(rows, columns)


def spelling_table(rows: Sequence[ResultRow], *, brief: bool = False) -> Table:
    """The fixed schedule beside dynamic stopping."""
    rows = [row for row in shown_rows(rows, brief) if "text" in row or "char_accuracy" in row]
    keys = (
        "char_accuracy",
        "flashes",
        "itr",
        "stop_accuracy",
        "stop_flashes",
        "stop_itr",
        "false_selections",
        "missed_selections",
    )
    known = [key for key in keys if any(row.get(key) is not None for row in rows)]
    columns = {title(key): [number(row.get(key), key) for row in rows] for key in known}
    texts = [row.get("text", "") for row in rows]
    return rows_table(rows, {"Spelled": [text if len(text) <= 24 else text[:23] + "…" for text in texts]} | columns)


def gain_table(rows: Sequence[ResultRow]) -> Table:
    rows = [row for row in shown_rows(rows, brief=True) if "auc_gain" in row]
    columns = {
        "AUC of the defaults": [number(row.get("auc_of_defaults")) for row in rows],
        "AUC after the search": [number(row["auc"]) for row in rows],
        "Gain": [number(row.get("auc_gain")) for row in rows],
        "Low": [number(row.get("auc_gain_low")) for row in rows],
        "High": [number(row.get("auc_gain_high")) for row in rows],
        "Verdict": [row.get("auc_gain_verdict", "-") for row in rows],
    }
    return rows_table(rows, columns)


def speller_table(rows: Sequence[ResultRow]) -> Table:
    """Character accuracy by repetitions, with the published figures below ours."""
    key: Final = "char_accuracy_by_repetition"
    most = max((len(row[key]) for row in rows), default=0)
    lines = []
    for row in rows:
        published = metric_of(row, f"published_{key}")
        for name, values in ((row["model"], row[key]), (f"{row['model']}, published", published)):
            if values:
                padded = [*values, *[None] * most][:most]
                lines.append([name, row["subject"], *map(percent, padded)])
    return Table(["Model", "Subject", *map(str, range(1, most + 1))], lines)


def p_text(p: float | None) -> str:
    if p is None:
        return "-"
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def p_equals(p: float) -> str:
    """What follows "p" in a sentence."""
    return "< 0.001" if p < 0.001 else f"= {p:.3f}"


def level_text(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def interval_text(row: ComparisonRow) -> str:
    if row["low"] is None:
        return "-"
    return f"[{row['low']:.3f}, {row['high']:.3f}]"


def comparison_table(pairs: Sequence[ComparisonRow]) -> Table:
    """Paired tests, which are all by one metric."""
    name = metric_name(pairs[0]["metric"]) if pairs else ""
    columns = _subjects_and_sizes(pairs)
    header = [
        *columns,
        "Model",
        "Against",
        f"{name[:1].upper()}{name[1:]} difference",
        "Interval",
        "Effect size",
        "Test",
    ]
    cells = []
    for i, pair in enumerate(pairs):
        who = [*(column[i] for column in columns.values()), pair["model"], pair["against"]]
        effect = [number(pair["difference"]), interval_text(pair), number(pair["effect_size"])]
        test = "-" if pair["p"] is None else pair["test"]
        cells.append([*who, *effect, test, p_text(pair["p"]), p_text(pair["p_holm"]), pair["verdict"]])
    return Table([*header, "p", "Holm's p", "Verdict"], cells)


def status_table(rows: Sequence[StatusRow]) -> Table:
    def stages(row: StatusRow) -> str:
        subjects = {name: stage for name, stage in (row["subjects"] or {}).items() if name != POOLED}
        if len(subjects) > _MOST_SUBJECTS:
            return listing(f"{n} {stage}" for stage, n in Counter(subjects.values()).items())
        return listing(f"{name}: {stage}" for name, stage in subjects.items())

    cells = []
    for row in rows:
        done = f"{row['done']}/{row['total']}" if row["total"] else ""
        trials = listing(f"{n} {state}" for state, n in row["trials"].items())
        cells.append([row["study"], row["model"], row["state"], done, trials, row["reason"] or stages(row)])
    return Table(["Study", "Model", "State", "Done", "Trials", "Subjects"], cells)


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.0f}"


def as_latex(cell: str) -> str:
    on_one_line = " ".join(cell.split())
    return "".join(_LATEX.get(character, character) for character in on_one_line)
