"""Choosing among a search's best trials, on further splits where `sweep.confirm` asks for them."""

from collections.abc import Mapping, Sequence
from statistics import fmean, stdev

from p300lit.study.schema import Sweep
from p300lit.sweep.trial import Trial

_CHALLENGERS = 2  # beyond those that are kept


def n_leaders(sweep: Sweep) -> int:
    return sweep.keep + _CHALLENGERS if sweep.confirm else sweep.keep


def leaders(trials: Sequence[Trial], sweep: Sweep, defaults: Trial | None) -> list[Trial]:
    """The trials that may be kept, best first. To be confirmed, a few more take part, and the defaults."""
    count = n_leaders(sweep)
    ranked: list[Trial] = []
    for trial in sorted((trial for trial in trials if trial.state == "complete"), key=sweep.rank_key):
        is_repeat = any(trial.params == earlier.params for earlier in ranked)
        if len(ranked) < count and not is_repeat:
            ranked.append(trial)
    if sweep.confirm and defaults and defaults not in ranked:
        return [*ranked, defaults]
    return ranked


def confirmed(
    leading: Sequence[Trial], further: Mapping[int, Sequence[float]], sweep: Sweep, defaults: Trial | None
) -> list[Trial]:
    """The trials to keep, by their mean over all splits. `further` has their further scores, by trial number.

    The defaults come first unless the best leads them by over one standard error of the differences.
    """
    sign = 1 if sweep.direction == "maximize" else -1
    scores = {t.number: [sign * s for s in (*t.scores, *further[t.number])] for t in leading if t.number in further}
    ranked = sorted((t for t in leading if t.number in scores), key=lambda t: (-fmean(scores[t.number]), t.slot))
    if defaults in ranked[1:] and defaults:
        gains = [a - b for a, b in zip(scores[ranked[0].number], scores[defaults.number], strict=False)]
        if fmean(gains) <= stdev(gains) / len(gains) ** 0.5:
            ranked = [defaults, *(trial for trial in ranked if trial != defaults)]
    return (ranked or list(leading))[: sweep.keep]
