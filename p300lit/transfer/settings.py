"""A model's `transfer` section in the study file."""

from typing import Any

from pydantic import Field, model_validator

from p300lit.data.settings import Data
from p300lit.settings import Misplaced, Names, Settings


class Transfer(Settings):
    """Pretraining on other subjects, before a model meets the target's data."""

    sources: dict[str, Names] | Names = Field(default=["others"], union_mode="left_to_right")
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
        return given
