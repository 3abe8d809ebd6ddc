"""Finding the searched keys whose values change nothing, by training briefly with each.

A key has no effect if its values give the same epochs and the same schedule of training, and the models that are
trained with them give the same scores, bit for bit.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args, get_origin

import numpy as np

from p300lit.analysis.rows import size_order
from p300lit.analysis.types import SearchedKey
from p300lit.data.epoching.cache import open_epochs
from p300lit.data.settings import Steps
from p300lit.errors import UserError
from p300lit.files import digest
from p300lit.models import is_users
from p300lit.models.kinds import is_network, schema_of
from p300lit.models.spec import ModelSpec
from p300lit.study.candidate import Candidate
from p300lit.study.model_plan import ModelPlan
from p300lit.sweep.searched_keys import Values, candidates_with, is_comparable, no_effect, other_values, values_of
from p300lit.training.fits import Fit, FitFailed
from p300lit.transfer.files import ImportedWeights
from p300lit.transfer.pretraining import Pretraining
from p300lit.workers.fit_worker import FitWorker

_FEW_OF_A_CLASS, _FEW_EPOCHS = 16, 2


class Probe:
    """Brief fits of one model, on the training and validation rows of one split of its search. None is stored."""

    def __init__(self, model: ModelPlan, worker: FitWorker) -> None:
        self.model, self.worker, self.pretraining = model, worker, Pretraining()
        splits = (unit.tuning[0] for unit in model.searching_units)
        self.split = max(splits, key=lambda split: size_order(split.calibration))
        self._scores: dict[str, str] = {}  # a hash of them, by the key of the fit

    def checked(self, keys: dict[str, SearchedKey]) -> dict[str, SearchedKey]:
        """The keys, with those marked that have no effect. One that cannot be tried is taken to act."""
        checked = dict(keys)
        for name, key in keys.items():
            with suppress(UserError, FitFailed):
                if key["acts"] and is_comparable(self.model, name) and not self._acts(name):
                    checked[name] = no_effect(self.model, name, self._advice(name))
        return checked

    def _acts(self, name: str) -> bool:
        """It may act only beside some values of other keys, or only with more than a few flashes."""
        others = other_values(self.model, name)
        if self._differ(name, others):
            return True
        for other in (other for other in others if is_comparable(self.model, other)):
            if any(self._differ(name, others | {other: value}) for value in values_of(self.model, other)):
                return True
        return self._differ(name, others, in_full=True)

    def _advice(self, name: str) -> str:
        why, others = "its values give the same model and the same training.", other_values(self.model, name)
        for setting, value in self._other_settings(name, others):
            with suppress(UserError, FitFailed):
                if self._differ(name, others | {setting: value}):
                    advice = f"so change or {self.model.section} {setting}, or remove it"
                    return f"{why} It would act with {setting}: {value}, {advice}."
        return f"{why} Remove it."

    def _other_settings(self, name: str, others: Values) -> Iterator[tuple[str, Any]]:
        """Changes to the model's other settings, beginning with those that stand next to the key."""
        (candidate,) = candidates_with(self.model, others, name, values_of(self.model, name)[:1])
        spec = candidate.spec
        if is_users(spec.kind):  # nothing tells which values its arguments take
            return
        fields = schema_of(spec.kind).model_fields | Steps.model_fields
        held = spec.all_params | spec.steps.plain()
        settings, own = list(fields), self.model.space.dimensions[name].place[-1]
        if own not in settings:
            return
        nearest = sorted(settings, key=lambda setting: abs(settings.index(setting) - settings.index(own)))
        for setting in nearest[1:]:
            if setting not in ("threads", "device"):
                yield from ((setting, value) for value in _other_values(fields[setting].annotation, held.get(setting)))

    def _differ(self, name: str, others: Values, *, in_full: bool = False) -> bool:
        first, *rest = candidates_with(self.model, others, name, values_of(self.model, name))
        if any(self._course(candidate) != self._course(first) for candidate in rest):
            return True
        return any(self._trained(candidate, in_full) != self._trained(first, in_full) for candidate in rest)

    def _course(self, candidate: Candidate) -> str:
        """What a brief fit would not show: which epochs it is given, and how training would go on."""
        start, dataset = candidate.start, self.model.plan.dataset
        cut = dataset.adapt(candidate.preprocess.epoching).identity(), list(dataset.channels(candidate.preprocess))
        schedules = [_schedule(spec) for spec in (candidate.first_spec, candidate.spec)]
        return digest(cut, schedules, start and start.settings())

    def _trained(self, candidate: Candidate, in_full: bool) -> str:
        weights = self.model.first_weights(candidate, self.split, tuning=True)
        if isinstance(weights, ImportedWeights):
            self.pretraining.provide(weights, self.split.subject, self.worker)
        fit = self._shortened(self.model.fit(candidate, self.split, tuning=True), in_full)
        if fit.key not in self._scores:
            self._scores[fit.key] = self.worker.worker.call(partial(self.worker.store.rehearse, fit))
        return self._scores[fit.key]

    def _shortened(self, fit: Fit, in_full: bool) -> Fit:
        """`in_full` keeps all rows, and all training epochs of a user's class, whose arguments may act late."""
        spec, start = fit.model, fit.start
        if is_network(spec.kind) and not (in_full and is_users(spec.kind)):
            spec = replace(spec, params=spec.params | {"max_epochs": min(spec.recipe.max_epochs, _FEW_EPOCHS)})
        if isinstance(start, Fit):
            start = self._shortened(start, in_full)
        if in_full:
            return replace(fit, model=spec, start=start)
        label = open_epochs(self.worker.store.cache, fit.data).epochs.y
        return replace(fit, model=spec, start=start, train=_few(fit.train, label), val=_few(fit.val, label))


def _few(rows: np.ndarray, label: np.ndarray) -> np.ndarray:
    """The first of each class. There are more non-targets, as balancing expects."""
    targets, others = rows[label[rows] == 1], rows[label[rows] == 0]
    return np.union1d(targets[:_FEW_OF_A_CLASS], others[: 2 * _FEW_OF_A_CLASS])


def _schedule(spec: ModelSpec) -> list[Any]:
    """How the model's networks are trained from epoch to epoch, and when that stops."""
    schedule: list[Any] = []
    for network in (one for one in spec.members or [spec] if is_network(one.kind)):
        recipe = network.recipe
        rates = [recipe.lr_factor(epoch) for epoch in range(recipe.max_epochs)]
        stopping = recipe.patience and (min(recipe.patience, recipe.max_epochs), recipe.monitor)
        schedule.append([rates, stopping, recipe.average_weights, network.trainer])
    return schedule


def _other_values(annotation: Any, value: Any) -> Sequence[Any]:
    """Values that would switch a setting on, or to another way of working."""
    if get_origin(annotation) is Literal:
        return [choice for choice in get_args(annotation) if choice != value]
    if isinstance(value, bool):
        return [not value]
    if value is None:
        return [2]
    if isinstance(value, int):
        return [value + 1]
    if value == []:
        return [[1]]
    return [0.5] if value == 0 else []
