"""The tables of `p300lit compare`."""

from collections.abc import Sequence

from p300lit.analysis.across_studies import SAME_PEOPLE, Entry, EntryRow, PairRow
from p300lit.analysis.samples import WHY_UNTESTED
from p300lit.errors import listing
from p300lit.migrations import corrections_of
from p300lit.report.text.tables import Table, count_text, gain_text, p_text, setting_text, with_spread

_MOST_SETTINGS = 6


def _table(columns: dict[str, list[str]]) -> Table:
    """Without the column of sizes if it says 'all' throughout."""
    shown = {name: cells for name, cells in columns.items() if name != "Calibration" or set(cells) != {"all"}}
    return Table(list(shown), [list(cells) for cells in zip(*shown.values(), strict=True)])


def entries_table(rows: Sequence[EntryRow]) -> Table:
    def settings(row: EntryRow) -> str:
        texts = (
            f"{key.removeprefix('preprocess.')}={setting_text(value)[:40]}" for key, value in row["differs"].items()
        )
        return listing(texts, _MOST_SETTINGS) or "-"

    return _table(
        {
            "Model": [row["model"] for row in rows],
            "Calibration": [str(row["calibration"]) for row in rows],
            "AUC": [with_spread(row, "auc") for row in rows],
            "Subjects": [str(row["n_subjects"]) for row in rows],
            "What differs": list(map(settings, rows)),
        }
    )


def pairs_table(rows: Sequence[PairRow]) -> Table:
    return _table(
        {
            "Model": [row["model"] for row in rows],
            "Against": [row["against"] for row in rows],
            "Calibration": [str(row["calibration"]) for row in rows],
            "Paired on": [row["paired_on"] or "-" for row in rows],
            "Subjects": [count_text(row["n_subjects"]) for row in rows],
            "AUC difference": [gain_text(row["difference"]) for row in rows],
            "95% interval": ["-" if row["low"] is None else f"[{row['low']:.3f}, {row['high']:.3f}]" for row in rows],
            "Holm's p": [p_text(row["p_holm"]) for row in rows],
            "Verdict": [row["verdict"] for row in rows],
        }
    )


def comparison_notes(entries: Sequence[Entry], pairs: Sequence[PairRow]) -> list[str]:
    bases, verdicts = {pair["paired_on"] for pair in pairs}, {pair["verdict"] for pair in pairs}
    notes = [why for verdict, why in WHY_UNTESTED.items() if verdict in verdicts]
    if None in bases:
        notes.append(
            "Models that are not paired were tested neither on the same flashes nor on two or more of the same people. "
            "Their difference may come from the data."
        )
    if SAME_PEOPLE in bases:
        notes.append(
            "Models that are paired on the same people met other flashes or repeats, which adds to the difference."
        )
    for entry in entries:
        facts = entry.stored.facts
        notes += [f"{entry.stored.name}: {warning}" for warning in corrections_of(facts)]
        if facts["data"]["simulated"]:
            notes.append("Some data are simulated: their scores say nothing about accuracy on real EEG.")
    return list(dict.fromkeys(notes))
