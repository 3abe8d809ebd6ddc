"""Asking the stored Optuna study for a trial, and telling it the result, so that a kill between any two calls is safe.

A trial enters Optuna's queue with our record on it, is asked for, and gets its parameters. Only then does the record
say that it runs. Until then a kill just puts it back into the queue.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import optuna
from optuna.pruners import BasePruner
from optuna.samplers import BaseSampler
from optuna.trial import TrialState, create_trial

from p300lit.errors import RetryableError, UserError
from p300lit.files import digest
from p300lit.study.space import Space
from p300lit.sweep.storage import TrialStorage
from p300lit.sweep.trial import ATTRIBUTE, FIXED, Trial

_EXHAUSTED = "exhausted"


class SearchStudy(optuna.Study):
    """Optuna's study of one search. Its methods that ask and tell are called under the storage's lock."""

    def __init__(self, stored: TrialStorage, space: Space, sampler: BaseSampler, pruner: BasePruner) -> None:
        super().__init__(stored.name, stored.stores.storage, sampler, pruner)
        self.stored, self.space, self.sampler_key = stored, space, _key_of(sampler)
        self.is_exhausted = False

    def stop(self) -> None:
        """A sampler calls this when it has run out. Optuna's own serves only `optimize`, and is not stored."""
        self.set_user_attr(_EXHAUSTED, self.sampler_key)
        self.is_exhausted = True

    def read_exhaustion(self) -> None:
        self.is_exhausted = self.user_attrs.get(_EXHAUSTED) == self.sampler_key

    def enqueue(self, trial: Trial, fixed: Mapping[str, Any], earlier_attempt: Trial | None = None) -> None:
        """A second attempt takes over what the sampler noted on the first, such as its generation."""
        attributes: dict[str, Any] = {}
        if earlier_attempt:
            attributes |= self.stored.stores.storage.get_trial_system_attrs(self.stored.id_of(earlier_attempt))
        if fixed:
            attributes[FIXED] = dict(fixed)
        attributes[ATTRIBUTE] = asdict(trial)
        distributions = self.space.distributions(fixed)
        self.add_trial(
            create_trial(
                state=TrialState.WAITING, params=dict(fixed), distributions=distributions, system_attrs=attributes
            )
        )

    def fix(self, trial: Trial, params: Mapping[str, Any]) -> None:
        """Replace the values that a user has queued by the same ones, in the form that the space stores."""
        self.stored.stores.storage.set_trial_system_attr(self.stored.id_of(trial), FIXED, dict(params))

    def suggest(self, asked: optuna.Trial) -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore", category=optuna.exceptions.ExperimentalWarning):
            return self.space.suggest(asked)

    def tell_of(self, trial: Trial, against: str | None) -> None:
        if not trial.params:  # it was refused, and the sampler has had no part in it
            self.stored.fail(trial)
            return
        self.stored.write(trial)
        self.tell(trial.number, trial.objectives(against), trial.optuna_state, skip_if_finished=True)

    @contextmanager
    def blaming_the_sampler(self) -> Iterator[None]:
        try:
            yield
        except (UserError, RetryableError, OSError):
            raise
        except Exception as error:
            if type(self.sampler).__module__.startswith("p300lit."):
                raise
            name = type(self.sampler).__name__
            raise UserError(f"sweep.sampler: {name} raised {type(error).__name__}: {error}") from error


def _key_of(sampler: BaseSampler) -> str:
    """Of its plain attributes, so that an object with a larger grid is not taken for the one that ran out."""
    return digest(json.dumps(vars(sampler), default=lambda _: None, skipkeys=True))
