"""One trial of a search, as it is kept in Optuna's system attributes."""

from dataclasses import asdict, dataclass, field
from typing import Any, Self

from optuna.trial import FrozenTrial, TrialState

from p300lit.training.hooks import Curve

ATTRIBUTE = "p300lit"
FIXED = "fixed_params"  # the attribute in which Optuna keeps the values that a trial was queued with
_OPTUNA_STATE = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED}
INTERRUPTED, ABANDONED = "it was interrupted", "its process was killed"
DEFAULTS, ASKED, QUEUED, KEPT = "defaults", "start_with", "queued", "kept"
NEAR_DEFAULTS = "near defaults"  # where the searched values do not hold all of the defaults
_STORED_NAMES = {"is_transient": "passing"}


@dataclass
class Trial:
    """One attempt at one of a search's `trials` slots. One that is cut short is followed by another in that slot."""

    slot: int
    owner: str
    settings: dict[str, Any]
    state: str = "running"  # waiting until it has its parameters; at the end complete, pruned, failed or killed
    reason: str = ""
    scores: list[float] = field(default_factory=list)  # the objective on each split
    metrics: dict[str, float] = field(default_factory=dict)
    curve: Curve = field(default_factory=list)
    pretraining: list[str] = field(default_factory=list)  # MLflow run ids
    pooled: float | None = None  # the objective, where it is not the mean over splits
    origin: str = ""  # one of the five above, unless the sampler proposed it
    costs: dict[str, float] = field(default_factory=dict)  # parameters, seconds and electrodes of one fit
    is_transient: bool = False  # whether it failed for a reason that may pass, such as a lack of memory
    trained_by: str = ""  # what trained its fits: see `Trained`
    number: int = -1
    params: dict[str, Any] = field(default_factory=dict)

    @property
    def value(self) -> float:
        if self.pooled is None:
            return sum(self.scores) / len(self.scores)
        return self.pooled

    @property
    def optuna_state(self) -> TrialState:
        """Of a trial that has ended."""
        return _OPTUNA_STATE.get(self.state, TrialState.FAIL)

    def objectives(self, against: str | None) -> list[float] | None:
        """What Optuna is told."""
        if self.state != "complete":
            return None
        if against:
            return [self.value, self.costs.get(against, 0.0)]
        return [self.value]

    def record(self) -> dict[str, Any]:
        """The trial as Optuna's storage holds it."""
        return {_STORED_NAMES.get(name, name): value for name, value in asdict(self).items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        fields = {stored: name for name, stored in _STORED_NAMES.items()}
        return cls(**{fields.get(key, key): value for key, value in record.items()})

    @classmethod
    def of(cls, frozen: FrozenTrial) -> Self:
        trial = cls.from_record(frozen.system_attrs[ATTRIBUTE] | {"number": frozen.number})
        trial.params = trial.params | frozen.params
        has_ended = trial.state not in ("waiting", "running")
        if has_ended and not frozen.state.is_finished():  # Optuna has yet to be told
            trial.state = "running"
        elif frozen.state.is_finished() and not has_ended:  # someone else's tool has ended it
            trial.state, trial.reason = "killed", INTERRUPTED
        return trial
