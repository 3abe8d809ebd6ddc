"""The rows of `p300lit.results`: the stored scores, with what the paired tests add to them.

Those tests load SciPy's, which a study without a search or calibration sizes can do without.
"""

from collections.abc import Sequence
from contextlib import suppress

from p300lit.analysis.data_sets import set_of_subjects, set_rows
from p300lit.analysis.rows import result_row
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ResultRow
from p300lit.files import DamagedFile
from p300lit.protocols import POOLED


def result_rows(stored: StoredStudy, *, datasets: bool = False) -> list[ResultRow]:
    """Where predictions are damaged, the scores come without what rests on them."""
    if datasets:
        return [_with_varied(stored, row) for row in set_rows(stored)]
    sets = set_of_subjects(stored)
    rows = [result_row({**row, "dataset": sets[row["subject"]]}) for row in with_gains(stored, stored.rows())]
    rows = [_with_varied(stored, row) for row in rows]
    with suppress(DamagedFile):
        return _with_savings(stored, rows)
    return rows


def with_gains(stored: StoredStudy, rows: Sequence[ResultRow]) -> list[ResultRow]:
    """The rows, with the interval and the verdict of each search's gain."""
    judged = {}
    for model in {row["model"] for row in rows if "auc_gain" in row}:
        from p300lit.analysis.gains import judged_gains

        with suppress(DamagedFile):
            judged[model] = judged_gains(stored, model)
    completed = []
    for row in rows:
        gains = judged.get(row["model"], {})
        is_alone = all(subject == POOLED for _, subject in gains)
        key = row["calibration"], POOLED if is_alone else row["subject"]
        completed.append(result_row({**row, **gains.get(key, {})}))
    return completed


def _with_varied(stored: StoredStudy, row: ResultRow) -> ResultRow:
    """A key that is also a metric's name, such as `precision`, becomes `params.precision`."""
    cell = stored.facts.get("cells", {}).get(row["model"])
    if cell is None:
        return row
    values = {f"params.{key}" if key in row else key: value for key, value in cell["values"].items()}
    return result_row({**row, "varied_model": cell["model"], **values})


def _with_savings(stored: StoredStudy, rows: list[ResultRow]) -> list[ResultRow]:
    if len({row["calibration"] for row in rows}) < 2:
        return rows
    from p300lit.analysis.comparison import Comparisons
    from p300lit.analysis.savings import Savings

    savings = Savings(Comparisons(stored))
    return [
        result_row({**row, **savings.fields(row["model"], row["calibration"])}) if row["subject"] == POOLED else row
        for row in rows
    ]
