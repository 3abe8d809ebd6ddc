"""One trial of a search, as it is kept in Optuna's system attributes."""

from dataclasses import dataclass, field
from typing import Any, Self

from optuna.trial import FrozenTrial, TrialState

from p300lit.training.hooks import Curve

ATTRIBUTE = "p300lit"
OPTUNA_STATE = {"complete": TrialState.COMPLETE, "pruned": TrialState.PRUNED}
INTERRUPTED, ABANDONED = "it was interrupted", "its process was killed"
DEFAULTS, ASKED, QUEUED, KEPT = "defaults", "start_with", "queued", "kept"
NEAR_DEFAULTS = "near defaults"  # where the searched values do not hold all of the defaults


@dataclass
class Trial:
    """A sweep has `trials` slots. A trial that is cut short is followed by another in the same slot."""

    slot: int
    owner: str
    settings: dict[str, Any]
    state: str = "running"  # then complete, pruned, failed or killed
    reason: str = ""
    scores: list[float] = field(default_factory=list)  # the objective on each split
    metrics: dict[str, float] = field(default_factory=dict)
    curve: Curve = field(default_factory=list)
    pretraining: list[str] = field(default_factory=list)  # MLflow run ids
    pooled: float | None = None  # the objective, where it is not the mean over splits
    origin: str = ""  # one of the five above, unless the sampler proposed it
    costs: dict[str, float] = field(default_factory=dict)  # parameters, seconds and electrodes of one fit
    passing: bool = False  # whether it failed for a reason that may pass, such as a lack of memory
    trained_by: str = ""  # what trained its fits: see `Trained`
    number: int = -1
    params: dict[str, Any] = field(default_factory=dict)

    @property
    def value(self) -> float:
        return sum(self.scores) / len(self.scores) if self.pooled is None else self.pooled

    @classmethod
    def of(cls, frozen: FrozenTrial) -> Self:
        trial = cls(**frozen.system_attrs[ATTRIBUTE] | {"number": frozen.number})
        trial.params = trial.params | frozen.params
        trial.state = trial.state if frozen.state.is_finished() else "running"
        if frozen.state.is_finished() and trial.state == "running":  # ended by someone else's tool
            trial.state, trial.reason = "killed", INTERRUPTED
        return trial
