"""Models made of other models. These classes only declare them; `training.ensemble` trains them."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from pydantic import Field, PositiveFloat, model_validator

from p300lit.data.settings import Steps
from p300lit.models.recipe import ModelDefaults
from p300lit.settings import Settings


class Member(Settings):
    """A member shares the ensemble's epochs, and has its own scaling."""

    kind: str
    params: dict[str, Any] = Field(default_factory=dict)
    preprocess: Steps = Steps()
    finetune: dict[str, Any] = Field(default_factory=dict)
    weight: PositiveFloat = 1.0
    finetuned_weight: PositiveFloat | None = None  # in place of `weight`, after pretraining

    @model_validator(mode="before")
    @classmethod
    def _kind_alone(cls, given: Any) -> Any:
        return {"kind": given} if isinstance(given, str) else given


@dataclass
class Ensemble:
    """The weighted sum of its members' standardised scores. `weights: fitted` learns them out of fold."""

    defaults: ClassVar[ModelDefaults] = ModelDefaults(
        "p300lit", {"scale": "robust"}, space={"weights": ["fixed", "fitted"]}
    )

    members: list[Any] = field(default_factory=lambda: ["toeplitz-lda", "xdawn-ts", "eegnet"])
    weights: Literal["fixed", "fitted"] = "fixed"


@dataclass
class Auto(Ensemble):
    """One recipe for every headset, chosen by cross-validation within training runs."""

    defaults: ClassVar[ModelDefaults] = ModelDefaults(
        "p300lit",
        {"band": [0.25, 20], "order": 2, "repair": True, "scale": "robust", "whiten": True},
        space={"weights": ["fixed", "fitted"]},
    )

    members: list[Any] = field(
        default_factory=lambda: [
            {"kind": "prior-lda", "weight": 2},
            # It cannot use pretraining, so it counts for less when the others can.
            {"kind": "xdawn-ts", "params": {"filters": 3, "C": 0.1}, "finetuned_weight": 0.35},
            # The first network does better on little data, and the second on much.
            {
                "kind": "eegnet",
                "params": {"shift": 0.025, "lr": 3e-3, "weight_decay": 0},
                "finetune": {"lr": 1e-3},
                "finetuned_weight": 0.5,
            },
            {
                "kind": "eegnet",
                "finetune": {"lr": 1e-3, "max_epochs": 40, "dropout": 0.4},
                "weight": 0.4,
                "finetuned_weight": 1.75,
            },
        ]
    )
