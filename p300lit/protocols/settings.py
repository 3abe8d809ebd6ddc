"""The `protocol` section of a study."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from p300lit.settings import Fraction, Misplaced, Names, Settings

Balance = Literal["none", "subsample", "replicate", "weights"]
Kind = Literal["monte-carlo", "k-fold", "chronological", "holdout", "cross-session", "cross-subject"]

_OWN_TEST = {"validation": 0.2, "repeats": 1, "per_subject": True, "refit": True}
DEFAULTS: dict[str, dict[str, Any]] = {
    "monte-carlo": {"test": 0.25, "validation": 0.25, "repeats": 30, "per_subject": False, "refit": False},
    "k-fold": {"folds": 10, "repeats": 5, "per_subject": True, "refit": False, "balance": "subsample"},
    "chronological": _OWN_TEST | {"test": 0.15, "validation": 0.15, "refit": False, "balance": "replicate"},
    "holdout": _OWN_TEST,
    "cross-session": _OWN_TEST,
    "cross-subject": _OWN_TEST | {"per_subject": False, "group": "subject"},
}
_ONLY_FOR = {
    "test": ("monte-carlo", "chronological", "holdout"),
    "train": ("holdout",),
    "folds": ("k-fold", "cross-session", "cross-subject"),
}


class Selection(Settings):
    """The flashes of these subjects, sessions and runs."""

    subject: Names = Field(default_factory=list)
    session: Names = Field(default_factory=list)
    run: Names = Field(default_factory=list)

    @model_validator(mode="before")
    @classmethod
    def _plurals(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {key[:-1] if key in ("subjects", "sessions", "runs") else key: v for key, v in given.items()}


class Protocol(Settings):
    """Keys that are left out take the default of the `kind`."""

    kind: Kind = "monte-carlo"
    test: Annotated[float, Field(gt=0, lt=1)] | Selection | None = None
    train: Selection | None = None
    validation: Fraction | None = None
    repeats: PositiveInt = 1
    folds: Annotated[int, Field(ge=2)] | None = None
    per_subject: bool = False
    group: Literal["auto", "epoch", "character", "run", "subject"] = "auto"
    balance: Balance | None = None
    purge: bool | PositiveFloat = False
    refit: bool = False
    calibration: list[NonNegativeInt | Literal["all"]] = Field(default=["all"], min_length=1)

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_kind(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return DEFAULTS.get(str(given.get("kind", "monte-carlo")), {}) | given

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        for key, kinds in _ONLY_FOR.items():
            if getattr(self, key) is not None and self.kind not in kinds:
                raise Misplaced(key, f"'{self.kind}' has no such key; it belongs to {', '.join(kinds)}.")
        if self.kind == "holdout" and isinstance(self.test, float):
            raise Misplaced("test", "'holdout' takes names, such as {session: 2}. For a share, use 'chronological'.")
        if self.kind in ("monte-carlo", "chronological") and not isinstance(self.test, float):
            raise Misplaced("test", f"'{self.kind}' takes a share, such as 0.25. For names, use 'holdout'.")
        if self.kind == "k-fold" and self.folds is None:
            raise Misplaced("folds", "'k-fold' needs a number of folds.")
        if self.per_subject and (self.kind == "cross-subject" or self.group == "subject"):
            raise Misplaced("per_subject", "splits between subjects cannot be per subject. Set it to false.")
        if self.calibration != ["all"] and not self.per_subject:
            raise Misplaced("calibration", "calibration sizes need per_subject: true.")
        if len(set(self.calibration)) < len(self.calibration):
            raise Misplaced("calibration", "a size is listed twice.")
        return self

    @property
    def rotates(self) -> bool:
        """Whether one split's test data is another's training data."""
        return self.kind in _ONLY_FOR["folds"]


def holds_out_subjects(protocol: Mapping[str, Any]) -> bool:
    """Whether the protocol, as plain data, tests on people whom training has not seen."""
    if protocol["kind"] != "holdout":
        return protocol["group"] == "subject"
    named = [{key for key, names in (protocol.get(part) or {}).items() if names} for part in ("train", "test")]
    return {"subject"} in named or all("subject" in keys for keys in named)
