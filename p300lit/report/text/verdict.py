"""The report's opening sentences: who won, by how much and how surely."""

from collections.abc import Mapping, Sequence

from p300lit.analysis.comparison import NOISE, TOO_FEW
from p300lit.analysis.types import ComparisonRow, ResultRow
from p300lit.errors import listing
from p300lit.report.text.tables import level_text, number, p_text, title
from p300lit.scoring.statistics import Estimate

TESTS = {
    "paired-t": "paired t-test",
    "corrected-t": "paired t-test with the Nadeau-Bengio correction",
    "wilcoxon": "Wilcoxon signed-rank test",
    "permutation": "sign-flip permutation test",
    "DeLong": "DeLong test",
}


def answer(
    intervals: Mapping[str, Estimate], pairs: Sequence[ComparisonRow], best: ResultRow, alpha: float
) -> list[str]:
    """Who won, by how much and how surely. `pairs` and `best`, the winner's row, are those of all subjects."""
    name, leading = next(iter(intervals.items()))
    rivals = [pair for pair in pairs if pair["model"] == name]
    if leading.low is None:
        interval = ""
    else:
        interval = f" ({level_text(alpha)} interval {leading.low:.3f} to {leading.high:.3f})"
    lines = [f"{name} has {'the highest test AUC,' if rivals else 'a test AUC of'} {leading.mean:.3f}{interval}."]
    if rivals:
        lines += _lead(rivals[0], alpha)
        beaten = [pair["against"] for pair in rivals[1:] if pair["significant"]]
        if beaten:
            lines.append(f"It is reliably better than {listing(beaten)}.")
        lines.append(
            f"The best of {len(intervals)} test scores is biased upwards, most where the models are close: expect "
            "less on new data."
        )
    published = [
        f"{title(key)} {number(value, key)} (here {number(best.get(key), key)})"
        for full, value in best.items()
        if (key := full.removeprefix("published_")) != full and "_by_" not in key
    ]
    return lines + ([f"Published for {name}: {listing(published)}."] if published else [])


def _lead(pair: ComparisonRow, alpha: float) -> list[str]:
    """The winner against the runner-up."""
    if pair["difference"] >= 0.0005:
        gap = f"{pair['difference']:.3f}"
    else:
        gap = "less than 0.001"
    if pair["difference"]:
        start = f"It leads {pair['against']} by {gap}"
    else:
        start = f"It ties with {pair['against']}"
    if pair["p"] is None:
        return [f"{start}.", f"There is no verdict: a test {pair['verdict'].removeprefix('no test: ')}."]
    counts = []
    if pair["n"] > 1:
        counts.append(f"{pair['n']} {pair['over']}")
    if pair["observations"]:
        counts.append(pair["observations"])
    verdict = {
        NOISE: "This difference cannot be told from noise.",
        TOO_FEW: f"With so few {pair['over']}, even a large difference cannot be told from noise.",
    }.get(pair["verdict"], "That is unlikely to be noise.")
    return [
        f"{start} ({level_text(alpha)} interval {pair['low']:.3f} to {pair['high']:.3f}; {TESTS[pair['test']]} over "
        f"{' and '.join(counts)}, p {_equals(p_text(pair['p_holm']))} after Holm's correction).",
        verdict,
        *(
            [f"The interval suggests otherwise, but {pair['remark'].replace('the interval', 'it')}."]
            if pair["remark"]
            else []
        ),
    ]


def _equals(p: str) -> str:
    return p.replace("<", "< ") if p.startswith("<") else f"= {p}"
