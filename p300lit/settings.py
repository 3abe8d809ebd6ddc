"""The base of all validated settings, and errors that know their place in the study file."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from p300lit.errors import UserError, suggest
from p300lit.limits import over_limit

Place = tuple[str | int, ...]
S = TypeVar("S", bound=BaseModel)


def as_list(value: Any) -> Any:
    """Let a single item stand for a list of one."""
    if value is None:
        return []
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


def _as_names(value: Any) -> list[str]:
    if any(isinstance(item, Mapping | list) for item in as_list(value)):
        raise ValueError("expected a name, or a list of names.")
    return [str(item).strip() for item in as_list(value)]


Names = Annotated[list[str], BeforeValidator(_as_names)]
Fraction = Annotated[float, Field(ge=0, lt=1)]


class SettingError(UserError):
    """A wrong setting, with the keys that lead to it."""

    def __init__(self, place: Sequence[str | int], problem: str) -> None:
        super().__init__(tuple(place), problem)
        self.place: Place = tuple(place)
        self.problem = problem

    def __str__(self) -> str:
        if self.place:
            return f"{'.'.join(map(str, self.place))}: {self.problem}"
        return self.problem


@contextmanager
def under(*keys: str | int) -> Iterator[None]:
    """Put `keys` in front of the place of any error in the block."""
    try:
        yield
    except SettingError as error:
        raise SettingError((*keys, *error.place), error.problem) from None
    except UserError as error:
        raise SettingError(keys, str(error)) from None


class Misplaced(ValueError):
    """Raised by a validator that knows which of its keys is wrong."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def check_limit(key: str, count: float | None, limit: float) -> None:
    """For validators."""
    if count is not None and count > limit:
        raise Misplaced(key, over_limit(count, limit))


class Settings(BaseModel):
    """Immutable settings that refuse unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and cls.model_config["extra"] == "forbid":
            for key in given:
                if key not in cls.model_fields:
                    raise Misplaced(str(key), f"unknown key '{key}'. {suggest(key, cls.model_fields)}")
        return given

    def plain(self) -> dict[str, Any]:
        """Every setting, as JSON data."""
        return self.model_dump(mode="json")

    def stated(self) -> dict[str, Any]:
        """The settings that were given and not left to their defaults."""
        return self.model_dump(mode="json", exclude_unset=True)

    def identity(self) -> dict[str, Any]:
        """What goes into hashes. Defaults stay out, so that a new setting renames no stored work."""
        return self.model_dump(mode="json", exclude_defaults=True)


def validate(schema: type[S], given: Any) -> S:
    """Check `given` against `schema`; the first fault becomes a `SettingError`."""
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        faults = error.errors()
        fault = next((f for f in faults if f["type"] == "value_error"), faults[0])
        place, cause = _real_keys(fault["loc"], given), fault.get("ctx", {}).get("error")
        if isinstance(cause, Misplaced):
            raise SettingError((*place, cause.key), str(cause)) from None
        if cause is not None:
            problem = str(cause)
        elif fault["type"] == "missing" and isinstance(fault["loc"][-1], str):
            problem = f"'{fault['loc'][-1]}' is missing. Add it."
        elif fault["type"] == "literal_error":
            options = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
            problem = f"{fault['input']!r} is not a choice. {suggest(fault['input'], options)}"
        elif fault["type"] in ("model_type", "dict_type"):
            problem = f"expected keys with values, not {fault['input']!r:.60}."
        else:
            problem = f"{fault['msg']}; it is {fault['input']!r:.60}."
        raise SettingError(place, problem) from None


def _real_keys(location: Place, given: Any) -> Place:
    """Pydantic's location without the steps that name a union's member."""
    keys = []
    for key in location:
        in_list = isinstance(given, list) and isinstance(key, int) and key < len(given)
        if in_list or (isinstance(given, Mapping) and key in given):
            keys.append(key)
            given = given[key]
    return tuple(keys)
