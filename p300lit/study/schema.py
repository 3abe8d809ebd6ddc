"""What a study file may say. Checks that need the models themselves are in `candidate`."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    PrivateAttr,
    model_validator,
)

from p300lit.data.settings import USUAL_IDLE, Data, Preprocess, as_one_section
from p300lit.errors import suggest
from p300lit.migrations import CURRENT, Edition
from p300lit.protocols.settings import Protocol
from p300lit.scoring.metrics import METRICS
from p300lit.settings import Names, Settings, as_list, validate
from p300lit.study.optuna_choices import PrunerChoice, SamplerChoice
from p300lit.transfer.settings import Transfer

LONGEST_NAME = 100


def _known_metric(name: str) -> str:
    if name not in METRICS:
        raise ValueError(f"'{name}' is not a choice. {suggest(name, METRICS)}")
    return name


def _higher_is_better(metric: str) -> str:
    if metric == "stop_flashes":
        raise ValueError("a model that stops early and is wrong would win by 'stop_flashes'. Use stop_itr.")
    return metric


def _printable(name: str) -> str:
    if not (name.strip() and not re.search(r"[\x00-\x1f\x7f]", name) and len(name) <= LONGEST_NAME):
        raise ValueError(f"a name is 1 to {LONGEST_NAME} characters, on one line.")
    return name


Name = Annotated[str, AfterValidator(_printable)]


class ModelEntry(Settings):
    kind: str
    params: dict[str, Any] = Field(default_factory=dict)
    preprocess: dict[str, Any] = Field(default_factory=dict)
    search: dict[str, Any] | Literal["default"] = Field(default_factory=dict)
    vary: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    transfer: Transfer | bool | None = None
    adapt: bool = False
    trainer: dict[str, Any] = Field(default_factory=dict)
    _edition: Edition = PrivateAttr(CURRENT)

    @property
    def edition(self) -> Edition:
        """Whose defaults it has. That comes from the workspace, and no study can state it."""
        return self._edition

    def in_edition(self, edition: Edition) -> Self:
        entry = self.model_copy()
        entry._edition = edition
        return entry

    def restated(self, stated: dict[str, Any]) -> Self:
        """The same model with other keys."""
        return validate(type(self), stated).in_edition(self.edition)

    @model_validator(mode="before")
    @classmethod
    def _kind_alone(cls, given: Any) -> Any:
        search = given.get("search") if isinstance(given, dict) else None
        if isinstance(search, dict) and isinstance(kinds := search.get("kind"), list | dict) and kinds:
            return {"kind": next(iter(kinds))} | given  # where the architecture is searched, the first is the default
        return {"kind": given} if isinstance(given, str) else given


class Sweep(Settings):
    trials: PositiveInt = 20
    timeout: PositiveFloat | None = None
    sampler: SamplerChoice = "tpe"
    pruner: PrunerChoice = "auto"
    metric: Annotated[str, AfterValidator(_known_metric)] = "auc"
    against: Literal["parameters", "seconds", "electrodes"] | None = None
    repeats: PositiveInt | None = None
    tune_on: Names = Field(default_factory=list)
    share: Literal["none", "subjects"] = "none"
    keep: PositiveInt = 1
    confirm: NonNegativeInt = 0
    start_with: Annotated[list[dict[str, Any]], BeforeValidator(as_list)] = Field(default_factory=list)

    @property
    def direction(self) -> Literal["minimize", "maximize"]:
        if self.metric == "stop_flashes":
            return "minimize"
        return "maximize"

    @property
    def directions(self) -> list[Literal["minimize", "maximize"]]:
        if self.against:
            return [self.direction, "minimize"]
        return [self.direction]

    def rank_key(self, trial: Any) -> tuple[float, int]:
        """Sorts complete trials with the best first, and of equals the earliest."""
        return (trial.value if self.direction == "minimize" else -trial.value), trial.slot


class Spelling(Settings):
    """How a speller's flashes become characters."""

    sum: Literal["scores", "probabilities"] = "scores"
    stopping: bool = True
    abstain: bool = False
    language: str | None = None


class Compare(Settings):
    """How models are compared. `auto` picks the test that suits the protocol."""

    test: Literal["auto", "paired-t", "corrected-t", "wilcoxon", "permutation"] = "auto"
    alpha: float = Field(default=0.05, gt=0, lt=1)
    baseline: str | None = None
    metric: Annotated[str, AfterValidator(_known_metric), AfterValidator(_higher_is_better)] = "auc"


class Published(Settings):
    """A paper's figures: by model and metric, or by model, subject and metric."""

    source: str
    flashes: Annotated[list[PositiveInt], BeforeValidator(as_list)] = Field(default_factory=list)
    figures: dict[str, dict[str, float | list[float | None] | dict[str, float | list[float | None]]]]


class DataSet(Settings):
    """The keys in which one of a study's `datasets` differs from the study."""

    data: Annotated[dict[str, Any], BeforeValidator(as_one_section)] = Field(default_factory=dict)
    preprocess: dict[str, Any] = Field(default_factory=dict)
    protocol: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _empty_or_path(cls, given: Any) -> Any:
        if isinstance(given, str):
            return {"data": given}
        return {} if given is None else given


class Study(Settings):
    """One seed of a study on one `data` section. `parts` divides a study file that has more."""

    name: Name = "study"
    description: str = ""
    seed: NonNegativeInt = 0
    data: Data = Data()
    datasets: dict[str, DataSet] = Field(default_factory=dict, exclude=True)
    preprocess: Preprocess = Preprocess()
    protocol: Protocol = Protocol.model_validate({})
    models: dict[Name, ModelEntry] = Field(min_length=1)
    sweep: Sweep = Sweep()
    spelling: Spelling = Spelling()
    compare: Compare = Compare()
    published: Published | None = None

    @model_validator(mode="before")
    @classmethod
    def _empty_sections(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {key: value for key, value in given.items() if value is not None}

    def naming_idle(self) -> Self:
        """The study with the usual name for idle flashes, if it abstains and gives none."""

        def named(data: Data) -> Data:
            more = {"more": list(map(named, data.more))} if data.more else {}
            return data.model_copy(update={"idle": data.idle or USUAL_IDLE, **more})

        if not self.spelling.abstain:
            return self
        return self.model_copy(update={"data": named(self.data)})

    def resolved(self) -> dict[str, Any]:
        """A study file that gives the same results. Defaults are spelt out wherever stating them changes nothing."""
        stated = self.stated()
        return self.plain() | {key: stated.get(key, {}) for key in ("preprocess", "models", "sweep")}
