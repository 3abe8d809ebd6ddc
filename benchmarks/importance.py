"""How well importance finds planted parameters. All scores are simulated; the sampler and the pruners are real.

python benchmarks/importance.py [--sweeps 100] [--trials 12 20 40] [--peers] [--cache FOLDER] [TRUTH ...]
"""

import argparse
import json
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import optuna
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.importance import FanovaImportanceEvaluator, PedAnovaImportanceEvaluator
from optuna.trial import TrialState, create_trial

from p300lit.files import seed_from
from p300lit.study.schema import Sweep
from p300lit.study.space import Dimension, Space
from p300lit.sweep.adjusted_scores import best_so_far
from p300lit.sweep.importance import MATTERS, Searched
from p300lit.sweep.pruners import PruningRules
from p300lit.sweep.samplers import RepeatableSampler
from p300lit.sweep.steps import Steps
from p300lit.sweep.trial import ATTRIBUTE, Trial

EFFECT, NOISE, EPOCHS = 0.06, 0.005, 15
DISTRIBUTIONS: dict[str, Any] = {
    "pooling": CategoricalDistribution(["avg", "max"]),
    "activation": CategoricalDistribution(["elu", "relu", "tanh"]),
    "kernel": CategoricalDistribution([3, 5, 9, 15, 25]),
    "dropout": FloatDistribution(0, 0.8),
    "lr": FloatDistribution(1e-4, 1e-2, log=True),
    "units": IntDistribution(4, 32),
    "filters": CategoricalDistribution([4, 8]),
}
Loss = Callable[[Any], float]  # from 0 at a parameter's best value to 1 at its worst


@dataclass(frozen=True)
class Truth:
    losses: dict[str, Loss]
    combine: Callable[[list[float]], float] = sum
    metric: str = "auc"
    wild: bool = False  # Student's t noise with 3 degrees of freedom, and one trial in ten at chance
    onset: int = 0  # the epoch after which the effect begins to show
    slow: str = ""  # a list whose last value learns slowly and ends as well
    searches: int = 1


POOLING: dict[str, Loss] = {"pooling": lambda value: value == "max"}
DROPOUT: dict[str, Loss] = {"dropout": lambda value: value / 0.8}
TRUTHS = {
    "list of 2": Truth(POOLING),
    "list of 3": Truth({"activation": lambda value: value == "tanh"}),
    "list of 5": Truth({"kernel": lambda value: {3: 1, 5: 0.3, 9: 0, 15: 0.8, 25: 0.5}[value]}),
    "range": Truth(DROPOUT),
    "log range": Truth({"lr": lambda value: -np.log10(value) / 2 - 1}),
    "integer range": Truth({"units": lambda value: (32 - value) / 28}),
    "interior optimum": Truth({"dropout": lambda value: ((value - 0.35) / 0.45) ** 2}),
    "threshold": Truth({"lr": lambda value: value > 2e-3}),
    "two parameters": Truth(POOLING | DROPOUT),
    "interaction": Truth(POOLING | {"filters": lambda value: value == 4}, combine=max),
    "diverging trials": Truth(POOLING, wild=True),
    "minimised metric": Truth(POOLING, metric="stop_flashes"),
    "late effect": Truth(POOLING, onset=5),
    "five searches": Truth(DROPOUT, searches=5),
    "none": Truth({}),
    "none, diverging trials": Truth({}, wild=True),
    "none, five searches": Truth({}, searches=5),
    "none, slow starters": Truth({}, slow="pooling"),
}


def in_metric(auc: Any, metric: str) -> Any:
    return auc if metric == "auc" else 260 - 250 * auc


def search(truth: Truth, space: Space, sweep: Sweep, n_splits: int, curves: bool, seed: int) -> list[dict]:
    """The steps of a real search, with planted scores in the place of fits."""
    rng, trials, kept = np.random.default_rng(seed), [], []
    pruner, steps = PruningRules(sweep, n_splits), Steps.of(sweep, n_splits, optuna.pruners.NopPruner())
    sampler = RepeatableSampler(space, sweep, seed, lambda: trials)
    study = optuna.create_study(direction=sweep.direction, sampler=sampler)
    levels, pace, epochs = rng.normal(0.8, 0.02, n_splits), rng.uniform(1.5, 4), np.arange(1, EPOCHS + 1)
    for slot in range(sweep.trials):
        pruner.learn(trials)
        study.add_trial(create_trial(state=TrialState.WAITING, system_attrs={ATTRIBUTE: {"slot": slot}}))
        params = space.suggest(asked := study.ask())
        trial = Trial(slot, "", {}, "complete", number=slot, params=params)
        own = np.random.default_rng(seed_from(seed, params))  # the same parameters give the same fits
        loss = EFFECT * truth.combine([float(of(params[name])) for name, of in truth.losses.items()])
        aucs = levels + NOISE * (own.standard_t(3, n_splits) if truth.wild else own.normal(size=n_splits))
        if truth.wild and own.random() < 0.1:
            aucs, loss = own.normal(0.5, 0.02, n_splits), 0
        slow = truth.slow and params[truth.slow] == DISTRIBUTIONS[truth.slow].choices[-1]
        learnt = 1 - np.exp(-epochs / (pace * own.lognormal(0, 0.05) * (1.5 if slow else 1)))
        shown = np.clip((epochs - truth.onset) / 5, 0, 1) if truth.onset else 1
        curve = 0.5 + (aucs[0] - loss * shown - 0.5) * learnt / learnt[-1] + own.normal(0, NOISE, EPOCHS)
        for auc in curve if curves else ():
            trial.curve.append({"val_auc": float(auc)})
            if pruner.poor_curve(trial.curve):
                trial.state = "pruned"
                break
        for auc in aucs - loss if trial.state == "complete" else ():
            trial.scores.append(float(in_metric(auc, sweep.metric)))
            if len(trial.scores) < n_splits and pruner.poor_scores(trial.scores):
                trial.state = "pruned"
                break
        trials.append(trial)
        for step, value in steps.values(trial.curve, trial.scores).items():
            asked.report(value, step)
        study.tell(asked, trial.objectives(None), trial.optuna_state)
        score = trial.value if trial.state == "complete" else None
        kept.append({"number": slot, "state": trial.state, "params": params, "score": score, "scores": trial.scores})
        kept[-1]["curve"] = best_so_far(trial.curve)
    return kept


def simulate(truth: Truth, n_trials: int, seed: int, cache: Path | None = None) -> Searched:
    """4 to 7 parameters and 1, 3 or 5 splits. Three sweeps in four have learning curves, as networks do."""
    rng, sweep = np.random.default_rng(seed), Sweep.model_validate({"trials": n_trials, "metric": truth.metric})
    needed = [*truth.losses, *filter(None, [truth.slow])]
    names = [*needed, *(str(name) for name in rng.permutation(list(DISTRIBUTIONS)) if name not in needed)]
    space = Space({name: Dimension((name,), DISTRIBUTIONS[name], {}) for name in sorted(names[: rng.integers(4, 8)])})
    if cache and cache.exists():
        trials = json.loads(cache.read_text())
    else:
        trials = [
            trial | {"unit": str(unit)}
            for unit in range(truth.searches)
            for trial in search(truth, space, sweep, (1, 3, 5)[seed % 3], seed % 4 > 0, seed_from(seed, unit))
        ]
        if cache:
            cache.write_text(json.dumps(trials))
    return Searched("simulated", trials, {name: own.plain() for name, own in space.dimensions.items()}, sweep, 0.05)


def true_effect(truth: Truth, row: dict) -> float:
    loss = truth.losses.get(row["parameter"], lambda _: 0)
    gain = EFFECT * (float(loss(row["worse"])) - float(loss(row["better"])))
    return gain * abs(in_metric(1, truth.metric) - in_metric(0, truth.metric))


def optuna_order(searched: Searched, evaluator: Any, *, pruned: bool) -> list[str]:
    """On complete trials, or on all with the adjusted scores that we give pruned ones."""
    study = optuna.create_study(direction="maximize")
    distributions = {name: DISTRIBUTIONS[name] for name in searched.space}
    for one in searched.adjusted_trials():
        if pruned or one.trial["state"] == "complete":
            study.add_trial(optuna.create_trial(params=one.trial["params"], distributions=distributions, value=one.auc))
    return list(optuna.importance.get_param_importances(study, evaluator=evaluator))


def our_order(searched: Searched, *, pruned: bool) -> list[str]:
    trials = [trial for trial in searched.trials if pruned or trial["state"] == "complete"]
    return [row["parameter"] for row in replace(searched, trials=trials).rows()]


ESTIMATORS: dict[str, Callable[..., list[str]]] = {
    "PED-ANOVA": lambda searched, pruned: optuna_order(searched, PedAnovaImportanceEvaluator(), pruned=pruned),
    "fANOVA": lambda searched, pruned: optuna_order(
        searched, FanovaImportanceEvaluator(n_trees=16, seed=0), pruned=pruned
    ),
    "Additive regression": our_order,
}


def measure(truth: Truth, sweeps: list[Searched]) -> list[float | None]:
    """Shares of sweeps with the planted first, all of it named, and another named; and the intervals' coverage."""
    results, planted = [searched.rows() for searched in sweeps], set(truth.losses)
    named = [{row["parameter"] for row in rows if row["verdict"] == MATTERS} for rows in results]
    first = [{row["parameter"] for row in rows[: len(planted)]} == planted for rows in results]
    covered = [
        row["low"] <= true_effect(truth, row) <= row["high"]
        for rows in results
        for row in rows
        if row["effect"] is not None and (row["parameter"] in planted or not planted)
    ]
    return [
        fmean(first) if planted else None,
        fmean(planted <= own for own in named) if planted else None,
        fmean(bool(own - planted) for own in named),
        fmean(covered) if covered and truth.combine is sum else None,
    ]


def main() -> None:
    from common import print_table

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("truths", nargs="*", default=list(TRUTHS))
    parser.add_argument("--sweeps", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--trials", type=int, nargs="+", default=[12, 20, 40])
    parser.add_argument("--peers", action="store_true", help="compare estimators on the truths with one parameter")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the simulated sweeps")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)

    def sweeps(name: str, size: int) -> list[Searched]:
        """A sweep's first trials are the same however many follow."""
        most = max(given.trials)
        for seed in range(given.first_seed, given.first_seed + given.sweeps):
            if (name, seed) not in made:
                cache = given.cache and given.cache / f"{name}-{most}-{seed}.json"
                made[name, seed] = simulate(TRUTHS[name], most, seed_from(name) % 10**6 * 1200 + seed, cache)
        own = [searched for (truth, _), searched in made.items() if truth == name]
        return [replace(one, trials=[t for t in one.trials if t["number"] < size]) for one in own]

    made: dict[tuple[str, int], Searched] = {}
    if given.cache:
        given.cache.mkdir(parents=True, exist_ok=True)
    rows: list[list[Any]] = []
    if given.peers:
        names = [name for name in given.truths if name in list(TRUTHS)[:8]]
        for (title, order), pruned in ((one, pruned) for one in ESTIMATORS.items() for pruned in (False, True)):
            hits = [
                [order(one, pruned=pruned)[0] in TRUTHS[name].losses for name in names for one in sweeps(name, size)]
                for size in given.trials
            ]
            rows.append([title, "all" if pruned else "complete", *(f"{fmean(own):.0%}" for own in hits)])
        print_table(["Estimator", "Trials used", *(f"{size} trials" for size in given.trials)], rows)
        return
    for name in given.truths:
        columns = zip(*(measure(TRUTHS[name], sweeps(name, size)) for size in given.trials), strict=True)
        rows.append([name, *("-" if None in own else " / ".join(f"{100 * v:.0f}" for v in own) for own in columns)])
    print_table(["Planted (simulated)", "Ranked first", "Named", "Another named", "Interval covers"], rows)


if __name__ == "__main__":
    main()
