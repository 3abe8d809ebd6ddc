"""What goes into a study's report, section by section."""

from matplotlib.figure import Figure

from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.notes import study_notes
from p300lit.analysis.results import with_gains
from p300lit.analysis.rows import group_by, metric_of, pooled_rows, size_order
from p300lit.analysis.savings import Savings
from p300lit.analysis.selection import disagreement
from p300lit.analysis.stored_study import StoredStudy
from p300lit.data.speller import Speller
from p300lit.errors import listing
from p300lit.files import safe_name
from p300lit.protocols import POOLED
from p300lit.report.figures import scores as score_figures
from p300lit.report.figures.ablations import ablation
from p300lit.report.figures.calibration import calibration_curves
from p300lit.report.figures.reliance import reliance
from p300lit.report.methods.paragraph import methods_sections
from p300lit.report.sections.data_sets import data_sets_section
from p300lit.report.sections.label_free import label_free_section
from p300lit.report.sections.responses import responses_section
from p300lit.report.sections.section import MOST_OPEN_ROWS, Exhibit, Section
from p300lit.report.sections.sweeps import sweep_sections
from p300lit.report.text.choices import chosen_table
from p300lit.report.text.conclusions import verdict_of
from p300lit.report.text.inspection import fact_lines, subject_counts
from p300lit.report.text.tables import (
    Table,
    comparison_table,
    level_text,
    results_table,
    speller_table,
    spelling_table,
    status_table,
)
from p300lit.scoring.metrics import metric_name


class Contents:
    """The sections of one study's report. Its `final` results are those at the largest calibration size."""

    def __init__(self, stored: StoredStudy) -> None:
        self.stored, self.facts, self.rows = stored, stored.facts, with_gains(stored, stored.rows())
        self.colours, self.comparisons = stored.colours(), Comparisons(stored)
        self.metric = metric_name(self.comparisons.metric)
        self.sizes = sorted({row["calibration"] for row in self.rows}, key=size_order)
        self.size = self.sizes[-1] if self.sizes else "all"
        self.final = [row for row in self.rows if row["calibration"] == self.size]
        self.pooled = {model: row for (model, _), row in pooled_rows(self.final).items()}
        self.intervals = self.comparisons.intervals(self.size)
        self.pairs = self.comparisons.pairs(subjects=len({row["subject"] for row in self.final} - {POOLED}) <= 12)

    def sections(self) -> list[Section]:
        tests = list(dict.fromkeys(pair["test"] for pair in self.pairs if pair["p"] is not None))
        if None in self.stored.sets:
            recordings, details = self._recordings(), self._details()
        else:
            of_sets = {str(name): Contents(one) for name, one in self.stored.sets.items()}
            recordings = [section.of(name) for name, one in of_sets.items() for section in one._recordings()]
            details = [section.of(name) for name, one in of_sets.items() for section in one._details()]
        sections = [
            self._answer(),
            data_sets_section(self.comparisons, self.size),
            *recordings,
            self._scores(),
            self._ablations(),
            *details,
            *methods_sections(self.stored, tests),
        ]
        return [s for s in sections if s.paragraphs or s.exhibits or s.notes]

    def _recordings(self) -> list[Section]:
        return [self._data(), responses_section(self.stored.parts[0])]

    def _details(self) -> list[Section]:
        """Searches and what the models rely on are shown for the first seed."""
        first = self.stored.parts[0]
        sweeps, relied_on = list(sweep_sections(first)), self._reliance(first)
        for section in (*sweeps, relied_on):
            if section.exhibits and len(self.stored.seeds) > 1:
                section.notes.append(f"This shows the seed {self.stored.seeds[0]}.")
        return [*sweeps, self._speller(), label_free_section(self.stored, self.rows, self.colours), relied_on]

    def _at_size(self, figure: Figure | None) -> Figure | None:
        """A figure of the final results. Where there are several sizes, its title says which it shows."""
        if figure and len(self.sizes) > 1:
            size = "All calibration flashes" if self.size == "all" else f"{self.size} calibration flashes"
            figure.suptitle(". ".join(filter(None, [figure.get_suptitle(), size])), fontsize=10)
        return figure

    def _answer(self) -> Section:
        verdict, alpha = verdict_of(self.comparisons, self.rows), self.comparisons.alpha
        section = Section("The answer", verdict.answer, notes=study_notes(self.stored))
        if verdict.curves:
            section.lead = Exhibit("saving", self._saving_caption(), table=verdict.curves)
            self._show_curves(section)
        if verdict.chosen:
            caption = " ".join(["Each size's chosen settings, and their gain.", *verdict.choices.values()])
            section.show("chosen-by-size", caption, verdict.chosen)
        else:
            section.paragraphs += verdict.choices.values()
        if self.intervals:
            pairs = self.comparisons.family(self.size)
            section.notes += [*self.comparisons.notes(pairs), *filter(None, [disagreement(self.stored)])]
            key = f"published_{self.comparisons.metric}"
            published = {model: metric_of(row, key) for model, row in self.pooled.items() if key in row}
            figure = score_figures.ranking(self.intervals, published, self.colours, alpha, self.comparisons.metric)
            section.show("ranking", self._ranking_caption(), self._at_size(figure))
        status = self.stored.status()
        if any(row["state"] != "finished" for row in status):
            section.show("status", "The study is not finished.", status_table(status))
        return section

    def _saving_caption(self) -> str:
        caption = f"Test {self.metric} by calibration flashes."
        if 0 in self.sizes:
            caption += " 0 is the pretrained model untouched."
        return f"{caption} In brackets, the {level_text(self.comparisons.alpha)} interval of the flashes to match."

    def _show_curves(self, section: Section) -> None:
        savings = Savings(self.comparisons)
        caption = (
            "Training on the first flashes only; every size meets the same test flashes. Bars are "
            f"{level_text(self.comparisons.alpha)} intervals. Paired tests can tell models apart whose bars overlap."
        )
        if savings.baseline:
            caption += (
                f" The dashed line is {savings.baseline}'s final score, and a diamond marks where a model reaches it."
            )
        by_size = {size: self.comparisons.intervals(size) for size in savings.flashes}
        section.show("calibration", caption, calibration_curves(savings, by_size, self.colours, self.metric))

    def _ranking_caption(self) -> str:
        samples = self.comparisons.samples[self.size, POOLED]
        caption = f"The models by test {self.metric}"
        if len(self.sizes) > 1:
            caption += f", at calibration {self.size}"
        caption += ". Paired tests can tell models apart whose intervals overlap."
        once = [
            model for model, of_model in samples.items() if of_model.lacks and self.intervals[model].low is not None
        ]
        if once:
            caption += f" For {listing(once)} the interval is that of one training, and another seed may fall outside."
        return caption

    def _data(self) -> Section:
        data = self.facts["data"]
        section = Section("The data", notes=data["warnings"])
        lines = [[name, text.replace("\n", "; ")] for name, text in fact_lines(data)]
        if self.final and self.facts.get("timed", True):
            shares = [row["overlap"] for row in self.pooled.values()]
            span = " to ".join(dict.fromkeys(f"{share:.0%}" for share in (min(shares), max(shares))))
            text = f"{span} of test epochs share samples with a training or validation epoch"
            if " to " in span:
                text += ", depending on the model's window"
            lines.append(["Across splits", text])
        section.show("data", "What was read.", Table(["Fact", "Value"], lines))
        section.show(
            "subjects",
            "Flashes by subject. The first three counts include those dropped.",
            Table(*subject_counts(data)),
        )
        return section

    def _scores(self) -> Section:
        section = Section("Scores")
        if not self.rows:
            return section
        caption = (
            "Test scores: mean ± standard deviation over splits, or over subjects where those are averaged. "
            "Validation scores (Val.) are optimistic for models that stop early or are searched. "
            "Where targets are rare, never answering 'target' has a high accuracy, but a balanced accuracy of 0.5."
        )
        said = self.comparisons.notes(self.comparisons.family(self.size))
        section.notes = [note for note in self.comparisons.notes(self.pairs) if note not in said]
        table = results_table(self.rows)
        pooled = results_table([row for row in self.rows if row["subject"] == POOLED])
        if len(table.rows) > MOST_OPEN_ROWS and len(pooled.rows) < len(table.rows):
            section.show("results-of-all-subjects", caption, pooled, stays_open=True)
            section.show("results", "The same for each subject.", table)
        else:
            section.show("results", caption, table, stays_open=True)
        caption = "What the searches chose."
        if any("averaged_params" in row for row in self.rows):
            caption += " The values of averaged trials stand in turn, the best first."
        section.show("chosen", caption, chosen_table(self.stored, self.rows))
        section.show(
            "by-subject", "Test AUC by subject.", self._at_size(score_figures.by_subject(self.final, self.colours))
        )
        caption = (
            f"Paired tests of test {self.metric} on identical splits. "
            f"The {level_text(self.comparisons.alpha)} intervals are widened by Holm's correction, like the verdicts. "
            "The effect size is the mean difference over its "
            "standard deviation between subjects, or else between splits."
        )
        section.show("comparisons", caption, comparison_table([p for p in self.pairs if p["subject"] == POOLED]))
        section.show(
            "comparisons-by-subject",
            "The same within each subject. Holm's correction covers one subject's pairs, and not the subjects.",
            comparison_table([p for p in self.pairs if p["subject"] != POOLED]),
        )
        splits = {m: [s for s in self.stored.scored_splits(m) if s["calibration"] == self.size] for m in self.intervals}
        if splits:
            section.show(
                "roc",
                "Test curves, averaged over splits and then over subjects (dotted: chance).",
                self._at_size(score_figures.roc_and_precision(splits, self.colours)),
            )
        units = {model: self.stored.units(model) for model in self.pooled}
        curves = {
            m: next((u["curve"] for u in of_model if u["calibration"] == self.size != 0), [])
            for m, of_model in units.items()
        }
        has_subjects = len(self.final) > 2 * len(self.pooled)
        where = "the first split of the first subject" if has_subjects else "the first split"
        caption = f"Learning curves on {where}."
        if any(len(unit.get("kept", [])) > 1 for of_model in units.values() for unit in of_model):
            caption += " Of trials that are averaged, they are the best one's."
        section.show("learning-curves", caption, self._at_size(score_figures.learning_curves(curves, self.colours)))
        return section

    def _ablations(self) -> Section:
        section, cells = Section("Ablations"), self.facts.get("cells", {})
        at_size = f" at calibration {self.size}" if len(self.sizes) > 1 else ""
        for model in dict.fromkeys(cell["model"] for name, cell in cells.items() if name in self.intervals):
            values = {name: cell["values"] for name, cell in cells.items() if cell["model"] == model}
            caption = (
                f"Test {self.metric} of {model}{at_size} against what was varied, with "
                f"{level_text(self.comparisons.alpha)} intervals. The paired tests can tell apart values whose bars "
                "overlap. A value that is chosen by these scores will do less well on new data."
            )
            section.show(
                f"ablation-{safe_name(model)}", caption, self._at_size(ablation(values, self.intervals, self.metric))
            )
        return section

    def _speller(self) -> Section:
        section = Section("Spelling")
        layout = self.facts["data"]["speller"]
        if not layout:
            return section
        stops = score_figures.stop_repetitions(self.final, len(Speller.of(**layout).lit))
        caption = "Characters right, and the transfer rate where flashes are timed, by repetitions."
        if stops:
            caption += " A star is dynamic stopping, at its mean."
        section.show(
            "spelling",
            caption,
            self._at_size(score_figures.speller_curves(list(self.pooled.values()), self.colours, stops)),
        )
        of_subjects = [row for row in self.final if row["subject"] != POOLED and "char_accuracy" in row]
        if 1 < len(group_by(of_subjects, "subject")) <= 12:
            rows = of_subjects
        else:
            rows = [r for r in self.pooled.values() if "char_accuracy" in r]
        section.show("repetitions", "Characters right (%) after each number of repetitions.", speller_table(rows))
        section.show(
            "stopping",
            "With all repetitions" + (", and with dynamic stopping." if stops else "."),
            spelling_table(self.final, brief=True),
        )
        return section

    def _reliance(self, stored: StoredStudy) -> Section:
        section, lacking = Section("What the models rely on"), []
        for rank, model in enumerate(self.intervals):
            found = reliance(stored, model, self.size)
            if not found:
                lacking.append(model)
                continue
            caption = f"{model}."
            if any(len(unit.get("kept", [])) > 1 for unit in stored.units(model)):
                caption += " It averages several trials, and this shows the best of them alone."
            name = f"reliance-{safe_name(model)}" if rank else "reliance"
            section.show(name, caption, self._at_size(score_figures.reliance_bars(found, model)))
        if section.exhibits:
            section.paragraphs.append(
                "Each figure shows the share of the gap between a model's mean class scores that is lost when a "
                "channel or a stretch of time is blanked, for the (up to twelve) channels that lose most. The gap is "
                "not the AUC: a channel that only cancels noise in others can help without showing here."
            )
        if lacking:
            section.paragraphs.append(
                f"There is no figure for {listing(lacking)}. It needs a model that is clearly above chance on its "
                "first split, and the cached epochs, which running the study restores. A class of your own must be "
                "imported already, and unchanged."
            )
        return section
