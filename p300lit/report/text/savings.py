"""What each model saves in calibration, as a table and in sentences."""

from p300lit.analysis.judging import BETTER, NOISE, TOO_FEW, WORSE, Judgement
from p300lit.analysis.savings import Saving, Savings
from p300lit.report.text.tables import Table, level_text, number, p_equals
from p300lit.scoring.metrics import metric_name

_ENDINGS = {
    BETTER: "which is unlikely to be noise",
    WORSE: "which is unlikely to be noise",
    NOISE: "which cannot be told from noise",
    TOO_FEW: "but the observations are too few for the test to tell",
}


def curves_table(savings: Savings, metric: str) -> Table:
    """Models by calibration sizes, and the flashes that each needs to match the baseline."""
    name = metric_name(metric)
    header = ["Model", *(f"{name[0].upper()}{name[1:]} at {size}" for size in savings.flashes)]
    if "all" in savings.flashes:
        header[-1] += f" ({savings.flashes['all']:,})"
    if savings.baseline:
        header.append(f"Flashes to match {savings.baseline}")
    rows = []
    for model in ranked(savings):
        means = {size: float(sample.values.mean()) for size, sample in savings.curves[model].samples.items()}
        cells = [model, *(number(means.get(size), metric) for size in savings.flashes)]
        if savings.baseline:
            cells.append(_flashes_cell(savings.by_model[model]))
        rows.append(cells)
    return Table(header, rows)


def ranked(savings: Savings) -> list[str]:
    """The models, from the one that needs the fewest flashes to the baseline."""

    def place(model: str) -> tuple[bool, float, float]:
        saving, last = savings.by_model.get(model), list(savings.curves[model].samples.values())[-1]
        flashes = saving.flashes if saving and saving.flashes is not None else float("inf")
        return model == savings.baseline, flashes, -last.values.mean()

    return sorted(savings.curves, key=place)


def _flashes_cell(saving: Saving) -> str:
    if saving.low is None:
        return _count(saving.flashes)
    return f"{_count(saving.flashes)} [{_count(saving.low)}, {_count(saving.high)}]"


def _count(flashes: int | None) -> str:
    return "never" if flashes is None else f"{flashes:,}"


def saving_text(savings: Savings, model: str, metric: str) -> str:
    """How much calibration the model needs, and whether it leads over the whole curve."""
    saving, sentences = savings.by_model[model], [_match_sentence(savings, model, metric)]
    is_sure = saving.high is not None and saving.high < savings.final_flashes
    if saving.flashes is not None and saving.flashes < savings.final_flashes and not is_sure:
        sentences.append("That saving cannot be told from none.")
    if saving.curve_gain:
        sentences.append(_curve_sentence(savings, saving.curve_gain))
    return " ".join(sentences)


def _match_sentence(savings: Savings, model: str, metric: str) -> str:
    saving, level = savings.by_model[model], level_text(savings.rule.alpha)
    goal = f"{savings.baseline}'s final {metric_name(metric)}"
    if saving.flashes is None:
        if saving.low is None:
            return f"{model} does not reach {goal}."
        return f"{model} does not reach {goal}, though from {saving.low:,} flashes on the gap may be noise."
    sentence = f"{model} reaches {goal} with {saving.flashes:,} of {savings.final_flashes:,} flashes"
    if saving.low is not None:
        sentence += f" ({level} interval {_count(saving.low)} to {_count(saving.high)})"
    if savings.seconds_per_flash:
        needed, whole = (savings.seconds_per_flash * n for n in (saving.flashes, savings.final_flashes))
        sentence += f", about {_times(needed, whole)}"
    return f"{sentence}."


def _times(needed: float, whole: float) -> str:
    if whole < 180:
        return f"{needed:.0f} of {whole:.0f} seconds"
    return f"{round(needed / 60, 1):g} of {round(whole / 60, 1):g} minutes"


def _curve_sentence(savings: Savings, gain: Judgement) -> str:
    verb = "leads" if gain.mean >= 0 else "trails"
    start = f"Over the whole curve it {verb} {savings.baseline} by {abs(gain.mean):.3f}"
    if gain.p_holm is None:
        return f"{start}, without a verdict: a test {gain.verdict.removeprefix('no test: ')}."
    (low, high), details = gain.interval, [f"p {p_equals(gain.p_holm)}"]
    if low is not None and high is not None:
        low, high = (low, high) if gain.mean >= 0 else (-high, -low)
        details.insert(0, f"{level_text(savings.rule.alpha)} interval {low:.3f} to {high:.3f}")
    return f"{start} ({'; '.join(details)}), {_ENDINGS[gain.verdict]}."
