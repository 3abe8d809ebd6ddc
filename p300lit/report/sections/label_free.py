"""The report's section on the models that spell without labels."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from p300lit.analysis.rows import group_by, metric_of
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ResultRow, SplitResult
from p300lit.errors import counted, listing
from p300lit.protocols import POOLED
from p300lit.report.figures.drawing import entry, legend, panels
from p300lit.report.figures.scores import Colours
from p300lit.report.sections.section import Section
from p300lit.report.text.tables import Table, percent

_FEW = 5  # repetitions that are drawn beside the full number


def _spelled(stored: StoredStudy) -> dict[str, list[SplitResult]]:
    by_model = {m: [s for s in stored.splits(m) if "right_by_character" in s["test"]] for m in stored.facts["models"]}
    return {model: splits for model, splits in by_model.items() if splits}


def label_free_method(stored: StoredStudy) -> str:
    """For the methods paragraph; empty if every model learnt from labels."""
    models = _spelled(stored)
    if not models:
        return ""
    return (
        f"{listing(models)} saw no label of the tested subject, and inferred each character when it ended, "
        "from the test flashes up to then."
    )


def label_free_section(stored: StoredStudy, rows: Sequence[ResultRow], colours: Colours) -> Section:
    section = Section("Spelling without labels")
    models = _spelled(stored)
    if not models:
        return section
    section.paragraphs = [
        f"{label_free_method(stored)} That is the text as spelled. The revised text is inferred again after the last "
        "character. The AUC scores each flash by what earlier characters taught, so it includes the start, when "
        "little is known."
    ]
    caption = (
        "The share of the characters so far that were right as spelled: the mean of the subjects who spelled that many."
    )
    section.show("characters-so-far", caption, _curves(models, colours))
    pooled = [row for row in rows if row["model"] in models and row["subject"] == POOLED]
    section.show("label-free", "Characters right (%) by repetitions, without labels.", _table(pooled))
    return section


def accuracy_so_far(splits: Sequence[SplitResult], repetitions: int) -> pd.Series:
    """By the number of characters, from 1. Each subject counts once, and characters without a label do not."""

    def so_far(split: SplitResult) -> pd.Series:
        right = pd.Series(split["test"]["right_by_character"].get(str(repetitions), []), dtype=float)
        return right.expanding().mean().set_axis(right.index + 1)

    subjects = [
        pd.concat(map(so_far, of_subject), axis=1).mean(axis=1) for of_subject in group_by(splits, "subject").values()
    ]
    return pd.concat(subjects, axis=1).mean(axis=1)


def _curves(models: Mapping[str, Sequence[SplitResult]], colours: Colours) -> Figure:
    tests = [split["test"] for splits in models.values() for split in splits]
    tried = {int(count) for test in tests for count in test["right_by_character"]}
    counts = sorted({min(tried, key=lambda count: abs(count - _FEW)), max(tried)})
    figure, axes = panels(len(counts), height=3)
    for panel, count in zip(axes, counts, strict=True):
        for model, splits in models.items():
            curve = accuracy_so_far(splits, count)
            entry(panel, np.asarray(curve.index), 100 * curve.to_numpy(), label=model, marker=".", color=colours[model])
        panel.set(title=counted(count, "repetition"), ylim=(-2, 104))
        panel.set(xlabel="Characters spelled so far", ylabel="Characters right (%)")
        panel.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    legend(figure, axes[0])
    return figure


def _table(rows: Sequence[ResultRow]) -> Table:
    lines = []
    for row in rows:
        for name, key in (("as spelled", "char_accuracy"), ("revised", "revised_accuracy")):
            values = metric_of(row, f"{key}_by_repetition")
            if values:
                lines.append([row["model"], name, *map(percent, values)])
    width = max(map(len, lines))
    header = ["Model", "Text", *map(str, range(1, width - 1))]
    return Table(header, [line + ["-"] * (width - len(line)) for line in lines])
