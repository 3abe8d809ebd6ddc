"""Putting a study's comparisons into words, as its `Verdict`."""

from collections.abc import Mapping, Sequence

from p300lit.analysis import gains
from p300lit.analysis.comparison import Comparisons
from p300lit.analysis.data_sets import compares_sets, subjects_by_set
from p300lit.analysis.judging import BETTER, NOISE, TOO_FEW, WORSE
from p300lit.analysis.rows import pooled_rows, size_order
from p300lit.analysis.savings import Savings
from p300lit.analysis.set_effects import effect_rows
from p300lit.analysis.types import ComparisonRow, ResultRow, Size
from p300lit.errors import listing
from p300lit.report.text.choices import choice_sentence, chosen_table
from p300lit.report.text.savings import curves_table, ranked, saving_text
from p300lit.report.text.tables import gain_text, level_text, number, p_equals, title
from p300lit.report.text.verdict import Verdict
from p300lit.scoring.metrics import metric_name
from p300lit.scoring.statistics import Estimate

TESTS = {
    "paired-t": "paired t-test",
    "corrected-t": "paired t-test with the Nadeau-Bengio correction",
    "wilcoxon": "Wilcoxon signed-rank test",
    "permutation": "sign-flip permutation test",
    "DeLong": "DeLong test",
    "jackknife": "paired jackknife t-test",
}


def verdict_of(comparisons: Comparisons, rows: Sequence[ResultRow]) -> Verdict:
    """`rows` are the study's, with their gains."""
    stored, metric, alpha = comparisons.stored, comparisons.metric, comparisons.alpha
    pooled = pooled_rows(rows)
    sizes = sorted({size for _, size in pooled}, key=size_order)
    if not sizes:
        return Verdict()
    has_sizes, size = len(sizes) > 1, sizes[-1]
    where = _where(size) if has_sizes else ""
    intervals, savings = comparisons.intervals(size), Savings(comparisons)
    scores = {
        model: where + " ".join(lead_sentences({model: interval}, [], pooled[model, size], alpha, metric))
        for model, interval in intervals.items()
    }
    lead, plain_lead = "", []
    if intervals:
        given = intervals, comparisons.family(size), pooled[next(iter(intervals)), size], alpha, metric
        over_sets = _over_sets(comparisons, size)
        lead = where + " ".join([*lead_sentences(*given), *over_sets])
        result, caveats = plain_sentences(*given)
        plain_lead = list(filter(None, [where + result, " ".join([*caveats, *over_sets])]))
    choices = {}
    for model in stored.results():
        row = None if has_sizes else pooled[model, size]  # each size's values stand in a table
        gain = gain_sentence(row, alpha) if row and "auc_gain" in row else ""
        text = f"{choice_sentence(stored, model, row)} {gain}".strip()
        if text:
            choices[model] = text
    chosen = chosen_table(stored, rows, pooled=True)
    rivals = [model for model in ranked(savings) if savings.baseline not in (None, model)]
    saved = {model: saving_text(savings, model, metric) for model in rivals}
    return Verdict(
        curves=curves_table(savings, metric) if savings.curves else None,
        savings=saved,
        lead=lead,
        plain_lead=plain_lead,
        scores=scores,
        choices=choices,
        chosen=chosen if has_sizes and chosen.rows else None,
    )


def _over_sets(comparisons: Comparisons, size: Size) -> list[str]:
    """Whether the first planned pair's difference holds for such data sets at large."""
    if not compares_sets(comparisons.stored):
        return []
    combined = [row for row in effect_rows(comparisons) if row["calibration"] == size and "verdict" in row]
    if not combined:
        return []
    row = combined[0]
    if row["verdict"] == NOISE and len(subjects_by_set(comparisons.stored)) == 2:  # the interval says nothing
        return ["Two data sets are too few to tell whether the models differ on other data sets too."]
    interval = f"{level_text(comparisons.alpha)} interval {gain_text(row['low'])} to {gain_text(row['high'])}"
    ending = "which cannot be told from none" if row["verdict"] == NOISE else "which is unlikely to be noise"
    return [
        f"With the data sets as the observations, {row['model']} less {row['against']} is "
        f"{gain_text(row['difference'])} ({interval}), {ending}."
    ]


def _where(size: Size) -> str:
    if size == "all":
        return "With all calibration flashes, "
    return f"With {size:,} calibration flashes, "


def lead_sentences(
    intervals: Mapping[str, Estimate],
    pairs: Sequence[ComparisonRow],
    best: ResultRow,
    alpha: float,
    metric: str = "auc",
) -> list[str]:
    """Who won, by how much and how surely. `pairs` and `best`, the winner's row, are those of all subjects."""
    name, leading = next(iter(intervals.items()))
    score = number(leading.mean, metric)
    if leading.low is not None:
        score += f" ({level_text(alpha)} interval {number(leading.low, metric)} to {number(leading.high, metric)})"
    if len(intervals) == 1:
        return [f"{name} has a test {metric_name(metric)} of {score}.", *_published(name, best)]
    sentences = [f"{name} has the highest test {metric_name(metric)}, {score}."]
    own = [_seen_by(name, pair) for pair in pairs if name in (pair["model"], pair["against"])]
    if own:
        sentences += _lead(own[0], alpha)
    beaten = [pair["against"] for pair in own[1:] if pair["significant"]]
    if beaten:
        sentences.append(f"It is reliably better than {listing(beaten)}.")
    if own and all(pair["against"] == own[0]["against"] for pair in pairs):  # a baseline, which did not win
        sentences += _others_against(own[0]["against"], pairs[1:])
    sentences.append(
        f"The best of {len(intervals)} test scores is biased upwards, most where the models are close: expect less on "
        "new data."
    )
    return sentences + _published(name, best)


def plain_sentences(
    intervals: Mapping[str, Estimate], pairs: Sequence[ComparisonRow], best: ResultRow, alpha: float, metric: str
) -> tuple[str, list[str]]:
    """What `lead_sentences` conclude, without the tests that they rest on: the result, and what to add to it."""
    name = next(iter(intervals))
    own = [_seen_by(name, pair) for pair in pairs if name in (pair["model"], pair["against"])]
    sentences = lead_sentences(intervals, [], best, alpha, metric)[:1]
    if own:
        sentences.append(f"{_leads_by(own[0])}, {_how_surely(own[0])}.")
    caveats = [f"As the best of {len(intervals)}, its score is biased upwards."] if len(intervals) > 1 else []
    return " ".join(sentences), caveats + _published(name, best)


def _how_surely(pair: ComparisonRow) -> str:
    if pair["p_holm"] is None:
        return f"without a verdict: a test {pair['verdict'].removeprefix('no test: ')}"
    endings = {NOISE: "which cannot be told from noise", TOO_FEW: f"but {pair['n']} {pair['over']} are too few to tell"}
    return endings.get(pair["verdict"], "which is unlikely to be noise")


def _leads_by(pair: ComparisonRow) -> str:
    if pair["difference"] >= 0.0005:
        return f"It leads {pair['against']} by {pair['difference']:.3f}"
    if pair["difference"]:
        return f"It leads {pair['against']} by less than 0.001"
    return f"It ties with {pair['against']}"


def _seen_by(model: str, pair: ComparisonRow) -> ComparisonRow:
    """The pair with this model as the first of the two."""
    if pair["model"] == model:
        return pair
    turned = pair.copy()
    turned["model"], turned["against"], turned["difference"] = model, pair["model"], -pair["difference"]
    if pair["low"] is not None and pair["high"] is not None:
        turned["low"], turned["high"] = -pair["high"], -pair["low"]
    return turned


def _lead(pair: ComparisonRow, alpha: float) -> list[str]:
    """The winner against the best model that it was compared with."""
    start = _leads_by(pair)
    if pair["p_holm"] is None:
        return [f"{start}.", f"There is no verdict: a test {pair['verdict'].removeprefix('no test: ')}."]
    counts = [f"{pair['n']} {pair['over']}"] if pair["n"] > 1 else []
    counts += [pair["observations"]] if pair["observations"] else []
    details = f"{TESTS[pair['test']]} over {' and '.join(counts)}, p {p_equals(pair['p_holm'])} after Holm's correction"
    if pair["low"] is not None:
        details = f"{level_text(alpha)} interval {pair['low']:.3f} to {pair['high']:.3f}; {details}"
    verdict = {
        NOISE: "This difference cannot be told from noise.",
        TOO_FEW: f"With so few {pair['over']}, even a large difference cannot be told from noise.",
    }.get(pair["verdict"], "That is unlikely to be noise.")
    return [f"{start} ({details}).", verdict]


def _others_against(baseline: str, pairs: Sequence[ComparisonRow]) -> list[str]:
    sentences = []
    for verdict in (BETTER, WORSE):
        models = [pair["model"] for pair in pairs if pair["verdict"] == verdict]
        if models:
            sentences.append(
                f"{listing(models)} {'is' if len(models) == 1 else 'are'} reliably {verdict} than {baseline}."
            )
    return sentences


def _published(model: str, row: ResultRow) -> list[str]:
    metrics = [key.removeprefix("published_") for key in row if key.startswith("published_") and "_by_" not in key]
    figures = [
        f"{title(metric)} {number(row.get(f'published_{metric}'), metric)} (here {number(row.get(metric), metric)})"
        for metric in metrics
    ]
    return [f"Published for {model}: {listing(figures)}."] if figures else []


def gain_sentence(row: ResultRow, alpha: float) -> str:
    """What a reader may conclude from one row's gain over the defaults."""
    model, verdict = row["model"], row.get("auc_gain_verdict")
    if verdict == gains.SAME:
        return f"The search of {model} ended with the scores of its defaults."
    start = f"The gain of {model} over its defaults, {gain_text(row['auc_gain'])} in test AUC"
    if verdict is None:
        return f"{start}, has no interval and may be noise. Running the study again gives it one, if the data allow."
    ending = {
        gains.NO_GAIN: "cannot be told from none",
        gains.ONE_TRAINING: "rests on one training; a verdict needs protocol.repeats",
        TOO_FEW: "has too few observations for the test to tell",
    }.get(verdict, "is unlikely to be noise")
    if row["auc_gain_low"] is None:
        return f"{start}, {ending}."
    interval = f"{gain_text(row['auc_gain_low'])} to {gain_text(row['auc_gain_high'])}"
    return f"{start} (paired {level_text(alpha)} interval {interval}), {ending}."
