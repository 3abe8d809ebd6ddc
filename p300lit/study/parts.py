"""A study with several seeds or `datasets` runs as parts: an ordinary study for each set and seed."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, NonNegativeInt, field_validator

from p300lit import limits
from p300lit.data.settings import as_one_section
from p300lit.protocols import POOLED
from p300lit.settings import SettingError, Settings, as_list, under, validate
from p300lit.study.schema import DataSet
from p300lit.text import same_name

Plain = dict[str, Any]
SECTIONS = tuple(DataSet.model_fields)  # those that a set can have of its own


@dataclass(frozen=True)
class Part:
    """Which part of a study one is. What the parts do not differ in is None."""

    of: str  # the whole study's name
    dataset: str | None
    seed: int | None

    @property
    def label(self) -> str:
        seed = None if self.seed is None else f"seed-{self.seed}"
        return "/".join(filter(None, [self.dataset, seed]))

    @property
    def name(self) -> str:
        return f"{self.of}/{self.label}"


class _Division(Settings):
    """The keys that divide a study."""

    name: str = "study"
    seed: Annotated[list[NonNegativeInt], BeforeValidator(as_list), Field(min_length=1)] = [0]  # noqa: RUF012
    datasets: dict[str, DataSet] = Field(default_factory=dict)

    @field_validator("seed")
    @classmethod
    def _distinct(cls, seeds: list[int]) -> list[int]:
        if len(set(seeds)) < len(seeds):
            raise ValueError("a seed is listed twice.")
        return seeds

    @field_validator("datasets")
    @classmethod
    def _well_named(cls, sets: dict[str, DataSet]) -> dict[str, DataSet]:
        for name in sets:
            if not (0 < len(name.strip()) <= 40 and name.isprintable()) or "/" in name or same_name(name, POOLED):
                raise ValueError(f"a set's name is 1 to 40 characters without a slash, and not '{POOLED}'.")
        return sets


def divided(study: Plain) -> list[tuple[Part | None, Plain]]:
    """Each part with its study, as plain data. A study that has no parts comes alone, with None."""
    if not isinstance(study.get("seed"), list) and not study.get("datasets"):
        return [(None, study)]
    division = validate(_Division, {key: study[key] for key in _Division.model_fields if study.get(key) is not None})
    seeds, shared = division.seed, {key: value for key, value in study.items() if key != "datasets"}
    if len(seeds) == 1 and not division.datasets:
        return [(None, shared | {"seed": seeds[0]})]
    with under("datasets" if division.datasets else "seed"):
        limits.require_at_most(len(seeds) * max(len(division.datasets), 1), limits.PARTS)

    by_set: dict[str | None, Plain] = {name: _of_set(shared, name, own) for name, own in division.datasets.items()}
    parts: list[tuple[Part | None, Plain]] = []
    for dataset, of_set in (by_set or {None: shared}).items():
        for seed in seeds:
            part = Part(division.name, dataset, seed if len(seeds) > 1 else None)
            parts.append((part, of_set | {"name": part.name, "seed": seed}))
    return parts


def _of_set(study: Plain, name: str, own: DataSet) -> Plain:
    """The set's keys take the place of the study's. Without a path, it is the folder of its name in the study's."""
    study = study | {"data": as_one_section(study.get("data"))}
    for section in SECTIONS:
        if not isinstance(study.get(section) or {}, Mapping):
            raise SettingError([section], f"expected keys with values, not {study[section]!r:.60}.")
    sections = {section: (study.get(section) or {}) | getattr(own, section) for section in SECTIONS}
    data = sections["data"]
    if data.get("more"):
        raise SettingError(
            ["datasets"], "a list under `data` joins sets, and this keeps them apart. Keep one of the two."
        )
    if data.get("path") and "path" not in own.data:
        data["path"] = [str(Path(str(folder), name)) for folder in as_list(data["path"])]
    return study | sections
