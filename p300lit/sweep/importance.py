"""Which searched parameters matter, by how much, and where the trials cannot tell."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import stats

from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import ImportanceRow, TrialEntry
from p300lit.errors import UserError, counted
from p300lit.scoring.effects import Contrast, Effects, Parameter, Sample, Shape
from p300lit.study.schema import Sweep
from p300lit.sweep.adjusted_scores import AdjustedTrial, adjusted_trials, distinct, trials_of

MATTERS, CANNOT_TELL = "matters", "cannot tell"
FEWEST_TRIALS = 6
TRIED_ONCE = "was tried once, in a pruned trial"
_NEAR = 0.2  # of a range
_LEAST_SHARE = 0.02
_PROJECTION_ERROR = 0.25  # the part of an effect that projecting pruned curves is allowed to get wrong


def choice_index(value: Any, choices: Sequence[Any]) -> int:
    """By JSON text where possible, since Python takes 1 for True."""
    texts = [json.dumps(choice) for choice in choices]
    text = json.dumps(value)
    if text in texts:
        return texts.index(text)
    return list(choices).index(value)


def _parameter(values: Sequence[Any], span: Any) -> Parameter:
    if isinstance(span, list):
        ordered = all(type(choice) in (int, float) for choice in span)
        places = [choice_index(value, sorted(span) if ordered else span) for value in values]
        return Parameter(np.array(places) / max(len(span) - 1, 1), True, ordered)
    scale: Any = np.log if span["log"] else np.asarray
    low, high = scale([span["low"], span["high"]])
    return Parameter((scale(values) - low) / (high - low or 1), False, True)


@dataclass(frozen=True)
class Searched:
    """One model's searches. `space` holds each parameter's list of choices, or its range."""

    model: str
    trials: list[TrialEntry]
    space: Mapping[str, Any]
    sweep: Sweep
    alpha: float

    @classmethod
    def all(cls, stored: StoredStudy) -> list[Self]:
        found, alpha = [], stored.facts["study"]["compare"]["alpha"]
        sweep = Sweep(**stored.facts["study"]["sweep"])
        for model in stored.facts["models"]:
            definition = stored.definition(model).items()
            space = {key.removeprefix("search."): v for key, v in definition if key.startswith("search.")}
            if space:
                found.append(cls(model, trials_of(stored, model), space, sweep, alpha))
        return found

    def adjusted_trials(self) -> list[AdjustedTrial]:
        return adjusted_trials(self.trials, self.sweep.metric)

    def notes(self) -> list[str]:
        """Which trials the rows do not rest on."""
        found, notes = self.adjusted_trials(), []
        lost = sum(t["state"] == "pruned" and not (t["scores"] or t["curve"]) for t in self.trials)
        if lost:
            notes.append(
                f"{self.model}: the scores of {counted(lost, 'pruned trial')} are not in the workspace's optuna.db. "
                "Without them, effects can look smaller than they are."
            )
        failed = sum(trial["state"] == "failed" for trial in self.trials)
        if failed:
            notes.append(f"{self.model}: importance leaves out {counted(failed, 'failed trial')}, for lack of a score.")
        repeats = len(found) - len(distinct(found))
        if repeats:
            notes.append(f"{self.model}: importance leaves out {counted(repeats, 'trial')} that repeated another.")
        if any(one.trial["params"].keys() != self.space.keys() for one in found):
            notes.append(
                f"{self.model}: a parameter that only some architectures have is judged on their trials alone, and its "
                "share is of the variation between those."
            )
        return notes

    def rows(self) -> list[ImportanceRow]:
        """One for each parameter, the most important first. Those that only some architectures have follow."""
        found, groups = distinct(self.adjusted_trials()), dict[tuple[int, ...], list[str]]()
        for name in self.space:
            groups.setdefault(tuple(i for i, one in enumerate(found) if name in one.trial["params"]), []).append(name)
        tried = [[one.trial["params"][name] for one in found if name in one.trial["params"]] for name in self.space]
        tests, rows = sum(len(set(map(json.dumps, values))) > 1 for values in tried), []
        for having, names in groups.items():
            evidence = _Evidence(self, [found[i] for i in having], tests)
            rows += [self._without_lone_pruned(evidence, name) for name in names]
        # A parameter that could be the cause of another's effect must not be shown as having none.
        doubtful = [(row["parameter"], row["rivals"]) for row in rows if is_doubtful(row, self.alpha)]
        for row in rows:
            others = [name for name, rivals in doubtful if row["parameter"] in rivals]
            if others and row["verdict"] != MATTERS and not row["rivals"]:
                row |= _confounded(row, others)
        return sorted(rows, key=lambda row: (row["n_trials"] < len(found), -row["share"]))

    def _without_lone_pruned(self, evidence: "_Evidence", name: str) -> ImportanceRow:
        """The parameter's row, which speaks of no value that only one pruned trial has tried."""
        row = evidence.row(name)
        lone = evidence.lone_pruned(row)
        if lone is None:
            return row
        rest = [one for one in evidence.found if one is not lone]
        without = self._without_lone_pruned(_Evidence(self, rest, evidence.tests), name)
        without |= {"n_trials": row["n_trials"], "n_pruned": row["n_pruned"]}
        if without["verdict"] == MATTERS or without["rivals"]:
            return without
        return without | {"reason": f"{value_text(lone.trial['params'][name])} {TRIED_ONCE}"}


def value_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.3g}"
    if isinstance(value, str):
        return value
    return json.dumps(value, ensure_ascii=False)


def is_doubtful(row: ImportanceRow, alpha: float) -> bool:
    """Whether the scores follow the parameter, but others could be the cause."""
    return bool(row["rivals"]) and row["p"] is not None and row["p"] <= alpha


def _confounded(row: ImportanceRow, rivals: Sequence[str]) -> ImportanceRow:
    row = row | {"effect": None, "low": None, "high": None, "better": None, "worse": None, "basis": None}
    return row | {"reason": f"confounded with {' and '.join(rivals)}", "rivals": list(rivals)}


def _disagree(one: Contrast, other: Contrast) -> bool:
    return bool(abs(one.size - other.size) > np.hypot(one.margin, other.margin))


class _Evidence:
    """Two views of the trials: those with a score, and with pruned curves also all of them by AUC.

    Both are turned so that higher is better. They allow for the parameters that all of these trials have. `tests` is
    the number of parameters that varied in the whole search.
    """

    def __init__(self, searched: Searched, found: Sequence[AdjustedTrial], tests: int) -> None:
        self.model, self.metric = searched.model, searched.sweep.metric
        self.alpha, self.found, self.tests = searched.alpha, found, tests
        shared = [name for name in searched.space if all(name in one.trial["params"] for one in found)]
        self.values = {name: [one.trial["params"][name] for one in found] for name in shared}
        self.parameters = {name: _parameter(self.values[name], searched.space[name]) for name in shared}
        self.search = np.unique([one.trial["unit"] for one in self.found], return_inverse=True)[1]
        scores = np.array([one.score for one in self.found], float)
        scores *= -1 if searched.sweep.direction == "minimize" else 1
        aucs = np.array([one.auc for one in self.found], float)
        self.views: dict[str, Effects] = {}
        self.weights = {"scores": 1.0}  # each view's part of the error rate
        if np.isnan(scores).any():
            part = 0.8 if searched.sweep.metric == "auc" else 0.5
            self.weights = {"scores": 1 - part, "curves": part}
            self.views["curves"] = self._view(aucs, {})
            self.rate = Contrast(1, 0) if searched.sweep.metric == "auc" else self._rate(scores, aucs)
        if self.found:
            self.views["scores"] = self._view(scores, self.views["curves"].terms if self.views else {})

    def _view(self, y: np.ndarray, known: Mapping[str, Shape]) -> Effects:
        return Effects(Sample(y, self.search, self.parameters).subset(np.isfinite(y)), known)

    def _rate(self, scores: np.ndarray, aucs: np.ndarray) -> Contrast | None:
        """How much the metric gains with a unit of AUC, among the trials that have both."""
        both = np.isfinite(scores + aucs)
        sample = Sample(scores[both], self.search[both], {})
        spare = sample.freedom - 1
        if spare < 1 or not (x := sample.centred(aucs[both])).any():
            return None
        y = sample.centred(sample.y)
        slope = float(x @ y / (x @ x))
        error = np.sqrt(np.sum((y - slope * x) ** 2) / spare / (x @ x))
        return Contrast(slope, float(error * stats.t.isf(self.alpha / 2, spare)))

    def _in_metric(self, gain: Contrast | None) -> Contrast | None:
        if gain is None or self.rate is None:
            return None
        size = gain.size * self.rate.size
        doubts = gain.margin * (abs(self.rate.size) + self.rate.margin), gain.size * self.rate.margin
        return Contrast(size, float(np.linalg.norm([*doubts, _PROJECTION_ERROR * size])))

    def _gains(self, name: str, shape: Shape, ends: tuple[float, float]) -> dict[str, Contrast]:
        """What each view makes of the difference between two values, in the metric's units."""
        alpha = self.alpha / len(self.views)
        gains = {
            key: view.contrast(name, shape, *ends, alpha) for key, view in self.views.items() if name in view.findings
        }
        if len(gains) == 2 and self.views["scores"].rival(name, self.alpha):
            del gains["scores"]
        if "curves" in gains:
            gains["curves"] = self._in_metric(gains["curves"])
        return {key: gain for key, gain in gains.items() if gain}

    def lone_pruned(self, row: ImportanceRow) -> AdjustedTrial | None:
        """A pruned trial that is the only one at the row's better or worse value, or in a range the only one near."""
        if row["effect"] is None:
            return None
        name = row["parameter"]
        places = self.parameters[name].x
        reach = 0.0 if self.parameters[name].is_list else _NEAR
        for value in (row["worse"], row["better"]):
            place = places[choice_index(value, self.values[name])]
            near = [one for one, at in zip(self.found, places, strict=True) if abs(at - place) <= reach]
            if len(near) == 1 and near[0].trial["state"] == "pruned":
                return near[0]
        return None

    def row(self, name: str) -> ImportanceRow:
        row: ImportanceRow = {
            "model": self.model,
            "parameter": name,
            "share": 0.0,
            "verdict": CANNOT_TELL,
            "reason": None,
            "effect": None,
            "low": None,
            "high": None,
            "better": None,
            "worse": None,
            "basis": None,
            "p": None,
            "rivals": [],
            "metric": f"val_{self.metric}",
            "n_trials": len(self.found),
            "n_pruned": sum(one.trial["state"] == "pruned" for one in self.found),
        }
        findings = {key: view.findings[name] for key, view in self.views.items() if name in view.findings}
        if not findings:
            return row | {"reason": "only one value was tried" if len(self.found) > 1 else "too few trials"}
        chances = {key: self.tests * found.p / self.weights[key] for key, found in findings.items()}
        shares = {key: found.explained * self.alpha / (self.alpha + chances[key]) for key, found in findings.items()}
        lead = max(shares, key=shares.__getitem__)
        ends = self.views[lead].extremes(name)
        known = self._gains(name, findings[lead].shape, ends)
        basis = min(known, key=lambda key: known[key].margin, default=None)
        if len(known) == 2 and _disagree(*known.values()):
            basis = "scores"
            if abs(known["scores"].size) < known["scores"].margin:  # the slow starters caught up
                lead, chances = "scores", {"scores": chances["scores"]}
        p = min(1.0, *chances.values())
        row |= {"share": shares[lead], "p": p}
        enough = len(self.found) - self.search.max() >= FEWEST_TRIALS
        if basis and enough and np.isfinite((gain := known[basis]).margin):
            places, size = self.parameters[name].x.tolist(), abs(gain.size)
            better, worse = (self.values[name][places.index(end)] for end in ends[:: -1 if gain.size < 0 else 1])
            row |= {"effect": size, "low": size - gain.margin, "high": size + gain.margin}
            row |= {"better": better, "worse": worse, "basis": basis}
        if not enough:
            return row | {"reason": "too few trials"}
        rival = self.views[lead].rival(name, self.alpha)
        if rival and (p <= self.alpha or row["low"] is None or row["low"] > 0):
            return _confounded(row, [rival])
        if p > self.alpha:
            return row | {"reason": "could be chance" if (row["low"] or 0) > 0 else "within noise"}
        pair = self.views[lead].rival_pair(name, self.alpha)
        if pair:
            return _confounded(row, pair)
        if row["low"] is None or row["low"] <= 0:
            return row | {"reason": "seen in learning curves only" if lead == "curves" else "within noise"}
        if row["share"] < _LEAST_SHARE:  # a slight misfit of a dominant parameter's shape can look like this
            return row | {"reason": "too small beside the others"}
        return row | {"verdict": MATTERS}


def searched_models(stored: StoredStudy) -> list[Searched]:
    found = Searched.all(stored)
    if found:
        return found
    raise UserError(
        f"The study '{stored.name}' searched no parameters, so none can be ranked. Give a model a `search`, such as "
        "`search: default`, and run the study again."
    )
