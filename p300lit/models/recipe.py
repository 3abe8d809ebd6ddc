"""How a model is trained, and the defaults that each model brings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt

from p300lit.models.devices import Device
from p300lit.protocols.settings import Balance
from p300lit.settings import Fraction, Settings


@dataclass(frozen=True)
class ModelDefaults:
    """A model's source, and its defaults where they differ from the general ones."""

    source: str
    preprocess: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)
    finetune: dict[str, Any] = field(default_factory=dict)  # training that follows pretraining
    space: dict[str, Any] = field(default_factory=dict)  # what `search: default` searches
    promising: dict[str, Any] = field(default_factory=dict)  # where that search looks first, if far from the defaults
    arithmetic: int = 0  # raise it when the same fit of this model would give another result
    added: dict[str, Any] = field(default_factory=dict)  # newer parameters, with the value that their absence means
    published: dict[str, Any] = field(default_factory=dict)  # the source's settings, under the keys of a definition

    def preprocessing(self, stated: Mapping[str, Any]) -> dict[str, Any]:
        """The stated settings over the model's own, whose stop band means nothing for another band."""
        usual = {key: v for key, v in self.preprocess.items() if key != "stopband" or "band" not in stated}
        return usual | dict(stated)


class Balancing(Settings):
    """The one training setting that every model has."""

    balance: Balance = "none"


class Recipe(Balancing):
    """The training settings of a network."""

    optimizer: Literal["adam", "adamw", "sgd", "adadelta"] = "adam"
    lr: PositiveFloat = 1e-3
    momentum: Fraction = 0.9
    weight_decay: NonNegativeFloat = 0.0
    l2: NonNegativeFloat = 0.0
    batch_size: int = Field(default=32, ge=2)
    max_epochs: PositiveInt = 30
    patience: PositiveInt | None = 5
    monitor: Literal["loss", "auc"] = "loss"
    lr_steps: list[PositiveInt] = Field(default_factory=list)
    lr_gamma: PositiveFloat = 0.5
    cosine: bool = False
    shift: NonNegativeFloat = 0.0
    channel_dropout: Fraction = 0.0
    mixup: NonNegativeFloat = 0.0
    average_weights: Fraction = 0.0
    precision: Literal["float32", "bfloat16"] = "float32"
    threads: PositiveInt = 1
    device: Device = "auto"

    def lr_factor(self, epoch: int) -> float:
        factor = self.lr_gamma ** sum(epoch >= step for step in self.lr_steps)
        if not self.cosine:
            return factor
        return factor * (1 + math.cos(math.pi * epoch / self.max_epochs)) / 2

    @property
    def augments(self) -> bool:
        return bool(self.shift or self.channel_dropout or self.mixup)
