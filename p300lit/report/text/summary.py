"""A study's results in a few lines for the terminal. Needs neither torch nor matplotlib."""

from collections.abc import Sequence
from contextlib import suppress

from p300lit import __version__
from p300lit.analysis.rows import metric_of
from p300lit.analysis.selection import size_order
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ResultRow, Size
from p300lit.errors import UserError
from p300lit.files import digest, read_json, write_json
from p300lit.protocols import POOLED
from p300lit.report.text.tables import (
    Table,
    count_text,
    gain_sentence,
    gain_with_interval,
    number,
    settings_text,
    title,
    with_spread,
)


class Summary:
    """`leading` has each model's row over all subjects at its largest calibration size, the best first."""

    def __init__(self, stored: StoredStudy, rows: Sequence[ResultRow]) -> None:
        self.stored, self.pooled = stored, dict[tuple[str, Size], ResultRow]()
        alone = len({row["subject"] for row in rows} - {POOLED}) == 1  # whose published figures then stand for all
        for row in sorted(rows, key=lambda row: (size_order(row["calibration"]), row["subject"] != POOLED)):
            if row["subject"] == POOLED or alone:
                key = row["model"], row["calibration"]
                self.pooled[key] = self.pooled.get(key, row) | row
        self.sizes = list(dict.fromkeys(size for _, size in self.pooled))
        last = {model: row for (model, _), row in self.pooled.items()}.values()
        self.leading = sorted(last, key=lambda row: (-size_order(row["calibration"]), -(row["auc"] or 0)))

    def table(self) -> Table:
        rows, columns = self.leading, {"Model": [row["model"] for row in self.leading]}
        for size in self.sizes:
            cells = [with_spread(self.pooled.get((row["model"], size), {}), "auc") for row in rows]
            columns["AUC" if self.sizes == ["all"] else f"AUC at {size}"] = cells
        columns["Gain over defaults"] = [gain_with_interval(row) for row in rows]
        published = [key[10:] for row in rows for key in row if key.startswith("published_") and "_by_" not in key]
        published = [key for key in published if not key.endswith(("precision", "recall"))]
        flashes = [] if published or len(self.sizes) > 1 else ["balanced_accuracy"]
        for metric in dict.fromkeys(["auc", *flashes, "val_auc", *published, "char_accuracy", "itr", "stop_itr"]):
            if metric != "auc":
                columns[title(metric)] = [number(row.get(metric), metric) for row in rows]
            columns[f"Paper's {title(metric)}"] = [number(row.get(f"published_{metric}"), metric) for row in rows]
        columns["Learnt from"] = [self._learnt_from(row["model"]) for row in rows]
        texts = [row.get("text", "-") for row in rows]
        columns["Spelled"] = [text if len(text) <= 24 else text[:23] + "…" for text in texts]
        columns = {name: cells for name, cells in columns.items() if name == "Model" or set(cells) != {"-"}}
        return Table(list(columns), [list(cells) for cells in zip(*columns.values(), strict=True)])

    def _learnt_from(self, model: str) -> str:
        """The flashes that the tested fits learnt from, at each size."""
        counts = [count_text(metric_of(self.pooled.get((model, size), {}), "n_learnt")) for size in self.sizes]
        return "-" if set(counts) <= {"-"} else " / ".join(counts)

    def _answer(self) -> list[str]:
        from p300lit.analysis.comparison import Comparisons
        from p300lit.report.text import verdict as prose

        with suppress(UserError):  # the scores can still be shown if the predictions are damaged
            comparisons = Comparisons(self.stored)
            if self.sizes and (size := self.sizes[-1], POOLED) in comparisons.samples:
                intervals = comparisons.intervals(size)
                pairs = [pair for pair in comparisons.pairs(subjects=False) if pair["calibration"] == size]
                best = self.pooled[next(iter(intervals)), size]
                return [" ".join(prose.answer(intervals, pairs, best, comparisons.alpha))]
        return []

    def verdict(self, *, keep: bool = False) -> list[str]:
        """The report's answer, and what the best of the searched models chose.

        Loading SciPy's tests takes longer than all the rest of `results`, so `run` asks to `keep` the answer.
        """
        path, state = self.stored.folder / "verdict.json", digest(__version__, self.stored.facts, self.leading)
        lines = None if keep else (read_json(path) or {}).get(state)
        if lines is None:
            lines = self._answer()
        if keep:
            write_json(path, {state: lines})
        row = next((row for row in self.leading if row.get("params")), None)
        if row:
            count = max(len(unit.get("kept", [])) for unit in self.stored.units(row["model"]))
            chose = f"averages {count} trials, led by" if count > 1 else "chose"
            lines.append(f"The search of {row['model']} {chose} {settings_text(row['params'])}.")
        alpha = self.stored.facts["study"]["compare"]["alpha"]
        return lines + [gain_sentence(row, alpha) for row in self.leading if "auc_gain" in row]
