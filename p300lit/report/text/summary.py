"""A study's results in a few lines for the terminal. Needs neither torch nor matplotlib."""

from collections.abc import Sequence

from p300lit import __version__
from p300lit.analysis.rows import metric_of, pooled_rows, size_order
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ResultRow
from p300lit.errors import UserError
from p300lit.files import digest, read_json, write_json
from p300lit.report.text.tables import Table, count_text, gain_with_interval, number, seed_column, title, with_spread
from p300lit.report.text.verdict import Verdict


class Summary:
    """The terminal's view of a study. `leading` has each model's row at its largest size, the best first."""

    def __init__(self, stored: StoredStudy, rows: Sequence[ResultRow]) -> None:
        self.stored, self.rows, self.metric = stored, rows, stored.compare.metric
        self.pooled = dict(sorted(pooled_rows(rows).items(), key=lambda item: size_order(item[0][1])))
        self.sizes = list(dict.fromkeys(size for _, size in self.pooled))
        last = {model: row for (model, _), row in self.pooled.items()}.values()
        self.leading = sorted(
            last, key=lambda row: (-size_order(row["calibration"]), -(metric_of(row, self.metric) or 0))
        )

    def table(self) -> Table:
        """Each model's main scores at its largest size."""
        rows, columns = self.leading, {"Model": [row["model"] for row in self.leading]}
        has_sizes = self.sizes != ["all"]
        if has_sizes:
            columns["Calibration"] = [str(row["calibration"]) for row in rows]
        columns["AUC"] = [with_spread(row, "auc") for row in rows]
        columns |= seed_column(rows, self.metric)
        if len(self.sizes) == 1:
            columns["Gain over defaults"] = [gain_with_interval(row) for row in rows]
        published = [key[10:] for row in rows for key in row if key.startswith("published_") and "_by_" not in key]
        published = [key for key in published if not key.endswith(("precision", "recall"))]
        flashes = [] if published else ["balanced_accuracy"]
        metrics = ["auc", self.metric, *flashes, "val_auc", *published, "char_accuracy", "itr", "stop_itr"]
        for metric in dict.fromkeys(metrics):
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

    def verdict(self, *, keep: bool = False) -> Verdict:
        """Loading SciPy's tests takes longer than all the rest of `results`, so `run` asks to `keep` it."""
        path, state = self.stored.folder / "verdict.json", digest(__version__, self.stored.facts, self.leading)
        kept = None if keep else (read_json(path) or {}).get(state)
        if kept:
            return Verdict.from_plain(kept)
        from p300lit.analysis.comparison import Comparisons
        from p300lit.report.text.conclusions import verdict_of

        try:
            verdict = verdict_of(Comparisons(self.stored), self.rows)
        except UserError:  # the scores can still be shown if the predictions are damaged
            return Verdict()
        if keep:
            write_json(path, {state: verdict.plain()})
        return verdict
