"""What a search gained over its model's defaults, with a paired interval and a verdict."""

from dataclasses import replace

from p300lit.analysis import judging
from p300lit.analysis.dependence import Traits
from p300lit.analysis.judging import Rule
from p300lit.analysis.samples import Sample, samples_of
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import Metrics, ScoredSplit, Size

SAME, NO_GAIN, ONE_TRAINING = "the defaults were kept", "cannot be told from none", "no verdict: needs repeats"
_VERDICTS = {
    judging.BETTER: "better than the defaults",
    judging.WORSE: "worse than the defaults",
    judging.NOISE: NO_GAIN,
    judging.TOO_FEW: judging.TOO_FEW,
}


def judged_gains(stored: StoredStudy, model: str) -> dict[tuple[Size, str], Metrics]:
    """By size and subject, `auc_gain_low`, `auc_gain_high` and `auc_gain_verdict`, wherever a gain can be judged."""
    splits = stored.scored_splits(model)
    if not all("score_of_defaults" in split and "auc_of_defaults" in split["test"] for split in splits):
        return {}
    traits, rule = Traits.of(stored, model), Rule(stored.compare.test, stored.compare.alpha)
    searched = samples_of(stored, splits, traits)
    plain = samples_of(stored, [_of_defaults(split) for split in splits], traits)
    return {key: _judge(sample.minus(plain[key]), rule) for key, sample in searched.items()}


def _of_defaults(split: ScoredSplit) -> ScoredSplit:
    return split | {"score": split["score_of_defaults"], "test": {"auc": split["test"]["auc_of_defaults"]}}


def _judge(gain: Sample, rule: Rule) -> Metrics:
    """One training of a network gets no verdict, but the interval of its test set."""
    (judged,) = rule.judge([replace(gain, lacks=None)])
    if judged.p is None:
        return {}
    low, high = judged.interval
    if not gain.values.any():
        verdict = SAME
    elif gain.lacks:
        verdict = ONE_TRAINING
    else:
        verdict = _VERDICTS[judged.verdict]
    return {"auc_gain_low": low, "auc_gain_high": high, "auc_gain_verdict": verdict}
