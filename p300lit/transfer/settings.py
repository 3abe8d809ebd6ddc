"""A model's `transfer` section in the study file."""

from typing import Annotated, Any

from pydantic import Field, model_validator

from p300lit.data.settings import Data
from p300lit.settings import Misplaced, Names, Settings


class Transfer(Settings):
    """Pretraining on other subjects, before a model meets the target's data."""

    sources: dict[str, Names] | Names = Field(default=["others"], union_mode="left_to_right")
    folds: Annotated[int, Field(ge=2)] | None = None
    data: Data | None = None
    pretrained: str | None = None
    freeze: Names = Field(default_factory=list)
    whiten: bool | None = None
    finetune: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _one_origin(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("pretrained") and (both := {"sources", "data"} & set(given)):
            raise Misplaced(min(both), f"give either {min(both)} or a pretrained file, not both.")
        if isinstance(given, dict) and given.get("folds") and (given.get("pretrained") or given.get("data")):
            raise Misplaced("folds", "it divides the study's own subjects, and this model learns from none of them.")
        return given
