"""What a search gained over its model's defaults, with a paired interval and a verdict."""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from p300lit.analysis.rows import result_row
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import Metrics, ResultRow, ScoredSplit, Size
from p300lit.files import DamagedFile
from p300lit.protocols import POOLED

if TYPE_CHECKING:
    from p300lit.analysis.comparison import Sample

BETTER, WORSE, NO_GAIN = "better than the defaults", "worse than the defaults", "cannot be told from none"
SAME, ONE_TRAINING = "the defaults were kept", "no verdict: needs repeats"


def with_gains(stored: StoredStudy, rows: Sequence[ResultRow]) -> list[ResultRow]:
    """The rows, with `auc_gain_low`, `auc_gain_high` and `auc_gain_verdict` wherever a gain can be judged."""
    judged = {}
    for model in {row["model"] for row in rows if "auc_gain" in row}:
        with suppress(DamagedFile):  # the scores can be shown without the predictions
            judged[model] = _judged_gains(stored, model)
    completed = []
    for row in rows:
        gains = judged.get(row["model"], {})
        is_alone = all(subject == POOLED for _, subject in gains)
        key = row["calibration"], POOLED if is_alone else row["subject"]
        completed.append(result_row({**row, **gains.get(key, {})}))
    return completed


def _judged_gains(stored: StoredStudy, model: str) -> dict[tuple[Size, str], Metrics]:
    # These load SciPy's tests, which a study without a search can do without.
    from p300lit.analysis.comparison import samples_of
    from p300lit.analysis.dependence import Traits

    splits = stored.scored_splits(model)
    if not all("score_of_defaults" in split and "auc_of_defaults" in split["test"] for split in splits):
        return {}
    traits, alpha = Traits.of(stored, model), stored.facts["study"]["compare"]["alpha"]
    searched = samples_of(stored, splits, traits)
    plain = samples_of(stored, [_of_defaults(split) for split in splits], traits)
    return {key: _judge(sample.minus(plain[key]), alpha) for key, sample in searched.items()}


def _of_defaults(split: ScoredSplit) -> ScoredSplit:
    return split | {"score": split["score_of_defaults"], "test": {"auc": split["test"]["auc_of_defaults"]}}


def _judge(difference: "Sample", alpha: float) -> Metrics:
    gain = difference.estimate(alpha)
    if gain.low is None or gain.high is None:
        return {}
    if gain.low == gain.high == 0:
        verdict = SAME
    elif gain.low <= 0 <= gain.high:
        verdict = NO_GAIN
    elif difference.lacks:  # the interval covers the test set, and not another seed
        verdict = ONE_TRAINING
    else:
        verdict = BETTER if gain.mean > 0 else WORSE
    return {"auc_gain_low": gain.low, "auc_gain_high": gain.high, "auc_gain_verdict": verdict}
