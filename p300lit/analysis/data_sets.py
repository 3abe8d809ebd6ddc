"""Data sets as a level of the results: whose each subject is, and each set's rows."""

from p300lit.analysis.part_list import subject_in
from p300lit.analysis.rows import model_rows, result_row
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ResultRow
from p300lit.errors import UserError
from p300lit.protocols import POOLED


def subjects_by_set(stored: StoredStudy) -> dict[str | None, list[str]]:
    """The names under which each set's splits can stand. An only set has the `data.name` of the study, or None."""
    if None not in stored.sets:
        return {
            name: [subject_in(name, subject) for subject in dict.fromkeys([*one.facts["data"]["subjects"], POOLED])]
            for name, one in stored.sets.items()
        }
    stated, data = stored.facts["study"]["data"], stored.facts["data"]
    if not stated.get("more"):
        return {stated.get("name"): data["subjects"]}
    names = list(dict.fromkeys(file.partition("/")[0] for file in data["files"]))  # as their files begin
    sets: dict[str | None, list[str]] = {name: [] for name in names}
    for subject in data["subjects"]:
        sets[max((name for name in names if subject.startswith(f"{name}-")), key=len)].append(subject)
    return sets


def set_of_subjects(stored: StoredStudy) -> dict[str, str | None]:
    """Also of `POOLED`, who is of `POOLED` where there are several sets."""
    sets = subjects_by_set(stored)
    of_all = POOLED if len(sets) > 1 else next(iter(sets))
    return {subject: name for name, subjects in sets.items() for subject in subjects} | {POOLED: of_all}


def compares_sets(stored: StoredStudy) -> bool:
    """Whether the study has several sets, and scores for each."""
    subjects = {split["subject"] for result in stored.results().values() for split in result["splits"]}
    return len(subjects_by_set(stored)) > 1 and POOLED not in subjects


def require_rows_by_set(stored: StoredStudy) -> None:
    if len(subjects_by_set(stored)) > 1 and not compares_sets(stored):
        raise UserError(
            "This study tests the people of all data sets together, so it has no scores for each set. Set "
            "protocol.per_subject: true, use cross-subject without folds, or keep the sets apart with `datasets`."
        )


def set_rows(stored: StoredStudy) -> list[ResultRow]:
    """A row for each model, data set and calibration size: the mean over the set's subjects."""
    require_rows_by_set(stored)
    sets, rows = set_of_subjects(stored), []
    for model, result in stored.results().items():
        for name in subjects_by_set(stored):
            splits = [split for split in result["splits"] if sets[split["subject"]] == name]
            pooled = (row for row in model_rows(model, splits) if row["subject"] == POOLED)
            rows += [result_row({"model": model, "dataset": name, **row}) for row in pooled]
    return rows
