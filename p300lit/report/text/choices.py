"""What the searches chose, where each value acted, and what it gained."""

from collections.abc import Mapping, Sequence

from p300lit.analysis.rows import size_order
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ResultRow, SearchedKey
from p300lit.errors import counted
from p300lit.protocols import POOLED
from p300lit.report.text.tables import Table, gain_with_interval, rows_table, setting_text, shown_rows


def chosen_text(row: ResultRow, keys: Mapping[str, SearchedKey]) -> str:
    """The values of the row's search, grouped by where they acted. Those of averaged trials stand in their order."""
    trials = row.get("averaged_params", [row["params"]])
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(name for params in trials for name in params):
        values = [setting_text(params.get(name, "-")) for params in trials]
        shown = values[0] if len(set(values)) == 1 else "/".join(values)
        groups.setdefault(where_it_acts(keys.get(name)), []).append(f"{name}={shown}")
    return "; ".join(", ".join(values) + (f" ({where})" if where else "") for where, values in groups.items())


def where_it_acts(key: SearchedKey | None) -> str:
    """Empty for a key that acts in a model without transfer."""
    if key is None:
        return ""
    if not key["acts"]:
        return "no effect"
    if len(key["stages"]) == 1:
        return f"{key['stages'][0]} only"
    return " and ".join(key["stages"])


def _keys_at(row: ResultRow, keys: Mapping[str, SearchedKey]) -> Mapping[str, SearchedKey]:
    """Nothing is fine-tuned at calibration 0."""
    if row["calibration"] != 0:
        return keys
    uncalibrated = dict(keys)
    for name, key in keys.items():
        if "fine-tuning" in key["stages"]:
            stages = [stage for stage in key["stages"] if stage != "fine-tuning"]
            uncalibrated[name] = {"stages": stages, "acts": bool(stages), "warning": key["warning"]}
    return uncalibrated


def chosen_table(stored: StoredStudy, rows: Sequence[ResultRow], *, pooled: bool = False) -> Table:
    """Each search's values. With `pooled`, the rows over all subjects, each with its gain over the defaults."""
    if pooled:
        rows = [row for row in rows if row["subject"] == POOLED and ("params" in row or "auc_gain" in row)]
        models = list(dict.fromkeys(row["model"] for row in rows))
        rows = sorted(rows, key=lambda row: (models.index(row["model"]), size_order(row["calibration"])))
    else:
        rows = [row for row in shown_rows(rows) if "params" in row]
    keys = {model: stored.searched_keys(model) for model in {row["model"] for row in rows}}
    columns = {}
    if pooled and any("auc_gain" in row for row in rows):
        columns["AUC gain over defaults"] = [gain_with_interval(row) for row in rows]
        columns["Verdict"] = [row.get("auc_gain_verdict", "-") for row in rows]
    if any("averaged_params" in row for row in rows):
        columns["Averages"] = [counted(len(row.get("averaged_params", [{}])), "trial") for row in rows]
    columns["Chosen by the search"] = [
        chosen_text(row, _keys_at(row, keys[row["model"]])) if "params" in row else _varies_by(row) for row in rows
    ]
    return rows_table(rows, columns)


def _varies_by(row: ResultRow) -> str:
    return "by seed" if "n_seeds" in row else "by subject"


def choice_sentence(stored: StoredStudy, model: str, row: ResultRow | None) -> str:
    """What the model's result rests on. `row` is the one whose values are to be named, if any."""
    count = max(map(len, stored.kept_params(model).values()), default=0)
    values = chosen_text(row, _keys_at(row, stored.searched_keys(model))) if row and "params" in row else ""
    if count <= 1:
        return f"The search of {model} chose {values}." if values else ""
    averages = f"The result of {model} averages the predictions of {count} trials"
    return f"{averages}, with {values}." if values else f"{averages}."
