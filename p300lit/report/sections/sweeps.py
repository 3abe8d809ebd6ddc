"""The report's section for each model that was searched."""

from collections import Counter
from collections.abc import Iterator, Sequence

from p300lit.analysis.results import with_gains
from p300lit.analysis.rows import metric_of, size_order
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ResultRow
from p300lit.errors import listing
from p300lit.files import safe_name
from p300lit.protocols import POOLED
from p300lit.report.figures import sweeps as sweep_figures
from p300lit.report.sections.section import Section
from p300lit.report.text.choices import choice_sentence
from p300lit.report.text.conclusions import gain_sentence
from p300lit.report.text.importance import conclusion, importance_table
from p300lit.report.text.tables import gain_table, level_text
from p300lit.report.text.trial_tables import trials_table
from p300lit.sweep.importance import Searched
from p300lit.sweep.listing import trial_rows

_MOST_REASONS = 5


def sweep_sections(stored: StoredStudy) -> Iterator[Section]:
    states = {row["model"]: row["trials"] for row in stored.status()}
    rows = with_gains(stored, stored.rows())
    for searched in Searched.all(stored):
        if searched.trials:
            section = _section(searched, states[searched.model])
            _add_gain(section, [row for row in rows if row["model"] == searched.model], searched.alpha)
            section.paragraphs += filter(None, [choice_sentence(stored, searched.model, None)])
            _add_front(section, stored, searched)
            yield section


def _add_gain(section: Section, rows: Sequence[ResultRow], alpha: float) -> None:
    pooled = [row for row in rows if row["subject"] == POOLED and "auc_gain" in row]
    if not pooled:
        return
    row = max(pooled, key=lambda row: size_order(row["calibration"]))
    size = f" at calibration {row['calibration']}" if len(pooled) > 1 else ""
    section.paragraphs.insert(
        0,
        f"The test AUC{size} is {row['auc']:.3f} after the search, and {metric_of(row, 'auc_of_defaults'):.3f} with "
        f"the model's defaults. {gain_sentence(row, alpha)}",
    )
    caption = "What the search gained in test AUC over the same model without it, on the same splits. "
    caption += f"Low and High bound its paired {level_text(alpha)} interval."
    section.show(f"gain-{safe_name(row['model'])}", caption, gain_table(rows))


def _add_front(section: Section, stored: StoredStudy, searched: Searched) -> None:
    cost = searched.sweep.against
    if not cost:
        return
    trials = [row for row in trial_rows(stored, searched.model) if row["front"] is not None]
    if not trials:
        return
    name, most = safe_name(searched.model), sweep_figures.MOST_FRONTS
    caption = f"Validation scores against the {cost} of one fit. A trial is on the front if none beats it in one of "
    caption += "these without losing in the other. The choice of trials to test went by the score alone."
    if len({row["search"] for row in trials}) > most:
        caption += f" These are the first {most} searches."
    section.show(f"front-{name}", caption, sweep_figures.front(trials, cost))
    on_front = trials_table([row for row in trials if row["front"]])
    section.show(f"front-trials-{name}", "The trials on the front.", on_front)


def _section(searched: Searched, states: dict[str, int]) -> Section:
    """`states` are those of `status`, which knows a running trial from one whose command has died."""
    searches = len({trial["unit"] for trial in searched.trials})
    counts = listing(f"{n} {state}" for state, n in states.items())
    pooled = f" of {searches} searches, whose effects are averaged" if searches > 1 else ""
    section = Section(f"The sweep of {searched.model}", [f"Trials{pooled}: {counts}."])
    reasons = Counter(trial["reason"] for trial in searched.trials if trial["state"] == "failed")
    section.notes = [f"{n} failed: {reason}" for reason, n in reasons.most_common(_MOST_REASONS)]
    rest = sum(n for _, n in reasons.most_common()[_MOST_REASONS:])
    if rest:
        section.notes.append(f"{rest} failed for other reasons.")
    if not searched.adjusted_trials():
        return section
    rows, points, name = searched.rows(), sweep_figures.Points(searched), safe_name(searched.model)
    section.paragraphs.insert(0, conclusion(rows, searched.alpha))
    section.notes += searched.notes()
    section.show(
        f"importance-{name}",
        "The effect is what the better value gains over the worse. The share is the part of the variation between "
        "trials that a parameter explains, discounted where it could be chance. Each interval stands alone; "
        "the verdicts allow for all parameters together.",
        importance_table(rows, searched.alpha),
    )
    caption = "The trials in order, and the best complete one so far."
    if any(row["effect"] is not None for row in rows):
        caption += " Beside them, each parameter's effect (grey: cannot tell)."
    section.show(f"sweep-{name}", caption, sweep_figures.history(points, rows))
    caption = "The trials by each parameter."
    if "pruned" in states:
        caption += " A pruned trial has no final score: any height is estimated from how far it lay behind."
    section.show(f"slices-{name}", caption, sweep_figures.slices(points, rows))
    return section
