"""Which splits are tested with the same parameters, and on which splits those are chosen."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import itemgetter

from p300lit.protocols import POOLED
from p300lit.protocols.splits import Split
from p300lit.study.schema import Study


def _tags(splits: Sequence[Split]) -> dict[str, str]:
    subjects, sizes = {s.subject for s in splits}, {str(s.calibration) for s in splits}
    return {
        "subject": subjects.pop() if len(subjects) == 1 else POOLED,
        "calibration": sizes.pop() if len(sizes) == 1 else "several",
    }


@dataclass(frozen=True)
class Unit:
    """Splits that are tested with the same parameters. Units with the same `search` share its `tuning` splits."""

    label: str  # '' for a model's only unit
    search: str  # '' for its only search
    tested: list[Split]
    tuning: list[Split]

    @property
    def tags(self) -> dict[str, str]:
        return _tags(self.tested)

    @property
    def is_uncalibrated(self) -> bool:
        """Whether its fits are pretraining alone, whose learning curves are the sources' and not the target's."""
        return self.tested[0].calibration == 0

    @property
    def search_at_any_size(self) -> str:
        """The label of its search, without the calibration size."""
        size = f"calibration {self.tested[0].calibration}"
        return "/".join(part for part in self.search.split("/") if part != size)

    @property
    def search_tags(self) -> dict[str, str]:
        return _tags(self.tested if self.search == self.label else self.tuning)


def thinned(splits: list[Split], most: int | None) -> list[Split]:
    count = min(most or len(splits), len(splits))
    return [splits[i * len(splits) // count] for i in range(count)]


def make_units(splits: Sequence[Split], study: Study, *, searched: bool, shared: bool) -> list[Unit]:
    """A search never sees the test rows of a unit that it serves, so rotating test sets get one for each fold."""
    groups: dict[tuple[str, str], list[Split]] = {}
    for split in splits:
        if study.protocol.calibration == ["all"]:
            parts = []
        else:
            parts = [f"calibration {split.calibration}"]
        parts += [split.fold] if searched and split.fold and split.fold != f"subject {split.subject}" else []
        label = "/".join(parts if split.subject == POOLED else [split.subject, *parts])
        groups.setdefault((label, "/".join(parts) if shared else label), []).append(split)
    tuning: dict[str, list[tuple[int, Split]]] = {}
    for (_, search), grouped in groups.items():
        tuning.setdefault(search, []).extend(enumerate(thinned(grouped, study.sweep.repeats)))
    # A shared search meets every subject once before it meets any again, since pruning judges by the first splits.
    ordered = {}
    for search, numbered in tuning.items():
        ordered[search] = [split for _, split in sorted(numbered, key=itemgetter(0))]
    return [
        Unit(label * (len(groups) > 1), search * (len(tuning) > 1), grouped, ordered[search])
        for (label, search), grouped in groups.items()
    ]
