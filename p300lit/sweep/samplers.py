"""The samplers that a study can name: Optuna's, arranged so that a resumed search repeats exactly."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, CmaEsSampler, GPSampler, NSGAIISampler, QMCSampler, RandomSampler, TPESampler
from optuna.trial import FrozenTrial, TrialState, create_trial

from p300lit.files import seed_from
from p300lit.study.schema import Sweep
from p300lit.study.space import Space
from p300lit.sweep.trial import ATTRIBUTE, FIXED, Trial

N_STARTUP_TRIALS = 8  # which TPE and GP draw at random
POPULATION = 10  # of NSGA-II. With Optuna's 50, most sweeps would end in their first generation, which is random.
_N_GUIDED_DRAWS, _N_DRAWS = 2, 30  # for a point that has not been tried; the later ones are random
Params = dict[str, Any]


class RepeatableSampler(BaseSampler):
    """Asks a new sampler of Optuna's for each trial, seeded by the trial's slot.

    Those keep all that they learn in the Optuna study, so a proposal depends on the finished trials alone, and not on
    how often the search was resumed. `trials` gives the search's earlier trials.
    """

    def __init__(self, space: Space, sweep: Sweep, seed: int, trials: Callable[[], Sequence[Trial]]) -> None:
        self.space, self.sweep, self.seed, self.trials = space, sweep, seed, trials
        self._sobol_points: list[Params] = []
        self._more_sobol_points = _sobol_sequence(space, seed)

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        return self.space.distributions(self.space.dimensions)

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, search_space: Any) -> Params:
        """A whole point that has not been tried, if one can be found."""
        slot, fixed = trial.system_attrs[ATTRIBUTE]["slot"], trial.system_attrs.get(FIXED, {})
        tried = [earlier.params for earlier in self.trials()]
        if self.sweep.sampler in ("grid", "qmc") and not fixed:
            points = map(self._in_sequence, range(len(tried) + _N_DRAWS))
            return next((point for point in points if point not in tried), None) or self._in_sequence(slot)
        history, trial = self._as_shown(study, trial, slot)
        for draw in range(_N_DRAWS):
            seed = seed_from(self.seed, slot, draw)
            sampler = self._guided_sampler(seed) if draw < _N_GUIDED_DRAWS else RandomSampler(seed)
            params = self._draw(sampler, history, trial, fixed)
            if params not in tried:
                break
        return params

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Optuna comes here only for a value that rounding has put outside its range."""
        sampler = RandomSampler(seed_from(self.seed, trial.system_attrs[ATTRIBUTE]["slot"], param_name))
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def _guided_sampler(self, seed: int) -> BaseSampler:
        if self.sweep.sampler == "gp":
            return GPSampler(seed=seed, n_startup_trials=N_STARTUP_TRIALS)
        if self.sweep.sampler == "nsga2":
            return NSGAIISampler(seed=seed, population_size=POPULATION)
        tpe = TPESampler(seed=seed, n_startup_trials=N_STARTUP_TRIALS)
        if self.sweep.sampler == "tpe":
            return tpe
        if self.sweep.sampler == "cmaes":  # which cannot search among choices, and leaves them to TPE
            return CmaEsSampler(seed=seed, independent_sampler=tpe, consider_pruned_trials=True)
        return RandomSampler(seed)

    def _as_shown(self, study: optuna.Study, trial: FrozenTrial, slot: int) -> tuple[optuna.Study, FrozenTrial]:
        """The stored study and trial themselves, except where they would mislead the sampler."""
        if self.sweep.sampler == "cmaes":  # it adds the trial's number to its seed, and each kill shifts the numbers
            renumbered = copy.copy(trial)
            renumbered.number = slot
            return study, renumbered
        ignores_pruned = self.sweep.sampler == "gp"  # it would go back to where trials are pruned
        meets_seconds = self.sweep.sampler == "tpe" and self.sweep.against == "seconds"
        if not (ignores_pruned or meets_seconds):
            return study, trial
        history = self._corrected_history()
        history.ask()
        return history, history.get_trials(deepcopy=False)[-1]

    def _draw(self, sampler: BaseSampler, study: optuna.Study, trial: FrozenTrial, fixed: Mapping[str, Any]) -> Params:
        """What the trial would get from this sampler."""
        jointly = sampler.sample_relative(study, trial, sampler.infer_relative_search_space(study, trial))

        def value_of(name: str) -> Any:
            dimension = self.space.dimensions[name]
            if name in fixed:
                return fixed[name]
            if dimension.distribution.single():
                return dimension.extremes[0]
            if name in jointly:
                return jointly[name]
            return sampler.sample_independent(study, trial, name, dimension.distribution)

        return self.space.point(value_of)

    def _corrected_history(self) -> optuna.Study:
        """In it, a pruned trial has the values of the worst complete one."""
        complete = [trial for trial in self.trials() if trial.state == "complete"]
        history = optuna.create_study(directions=self.sweep.directions)
        if not complete:
            return history
        worst = max(complete, key=self.sweep.rank_key)
        for trial in self.trials():
            if trial.state in ("complete", "pruned"):
                values = self._values(trial if trial.state == "complete" else worst)
                distributions = self.space.distributions(trial.params)
                history.add_trial(create_trial(values=values, params=trial.params, distributions=distributions))
        return history

    def _values(self, trial: Trial) -> list[float]:
        """Seconds vary from one run to the next, so a search for speed is steered by the number of parameters."""
        if not self.sweep.against:
            return [trial.value]
        cost = "parameters" if self.sweep.against == "seconds" else self.sweep.against
        return [trial.value, trial.costs.get(cost, 0.0)]

    def _in_sequence(self, index: int) -> Params:
        if self.sweep.sampler == "grid":
            return self.space.grid_point(index, self.seed)
        while len(self._sobol_points) <= index:
            self._sobol_points.append(next(self._more_sobol_points))
        return self._sobol_points[index]


def _sobol_sequence(space: Space, seed: int) -> Iterator[Params]:
    """It depends on no trial, so it is drawn in memory, where a kill cannot skip a point."""
    study = optuna.create_study(sampler=RandomSampler(seed))
    first = study.ask()
    space.suggest(first)
    study.tell(first, 0.0)  # Optuna takes the space from a finished trial
    study.sampler = QMCSampler(scramble=True, seed=seed, warn_independent_sampling=False)
    while True:
        asked = study.ask()
        params = space.suggest(asked)
        study.tell(asked, state=TrialState.FAIL)
        yield params


def near_promising(centre: Params, space: Space, slot: int, tried: Sequence[Params], seed: int) -> Params:
    """What to fix in a trial that would be random: first a promising point, and then most of it."""
    if slot >= N_STARTUP_TRIALS:
        return {}
    if not any(centre.items() <= params.items() for params in tried):
        return centre
    # Switches that the point needs stay as they are. Numbers and longer lists are explored.
    rng, fixed = np.random.default_rng(seed_from(seed, slot, "around")), {}
    for name, value in centre.items():
        choices = space.dimensions[name].plain()
        is_switch = isinstance(choices, list) and len(choices) <= 2
        if is_switch or rng.random() < 0.4:
            fixed[name] = value
    return fixed
