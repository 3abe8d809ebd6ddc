"""Decoders from results that were stored with less than a decoder now needs. `run` stores them anew."""

from p300lit.decoder.origin import Origin
from p300lit.decoder.scope import Scope
from p300lit.protocols import POOLED
from p300lit.results.dependence import holds_out_subjects
from p300lit.results.stored_study import StoredStudy
from p300lit.results.types import ModelResult, SplitResult, UnitResult

_NOT_CALIBRATED = (
    "The stored result lacks this decoder's calibration, so its probabilities are rough. Its scores are the study's."
)


def scope_of(stored: StoredStudy, model: str, unit: UnitResult, origin: Origin) -> Scope:
    """As far as the result tells. Test recordings are then known by their subjects' names alone."""
    protocol = stored.facts["study"]["protocol"]
    were_new = holds_out_subjects(protocol) or unit["calibration"] == 0
    tested = [unit["subject"]]
    if unit["subject"] == POOLED:
        learnt = {subject for _, subject in origin.seen}
        tested = [name for name in stored.facts["data"]["subjects"] if (name in learnt) != were_new]
    return Scope(
        dict.fromkeys(tested),
        were_new,
        adapts=bool(stored.definition(model).get("adapt")),
        n_splits=sum(split["unit"] == unit["label"] for split in stored.splits(model)) or 1,
        caveats=unit["decoder"].get("caveats", []),
    )


def with_a_unit_for_each_subject(stored: StoredStudy, result: ModelResult) -> ModelResult:
    """A search on `tune_on` subjects used to store one decoder for all others and all sizes, but kept every fit."""
    by_label: dict[str, list[SplitResult]] = {}
    for split in result["splits"]:
        by_label.setdefault(f"{split['subject']}/calibration {split['calibration']}", []).append(split)
    if len(result["units"]) > 1 or len(by_label) == 1:
        return result
    (shared,) = result["units"]
    first, *others = by_label
    units: list[UnitResult] = [shared | {"label": first}]
    units += [_unit_of(stored, shared, label, by_label[label][0]) for label in others]
    splits: list[SplitResult] = [split | {"unit": label} for label, own in by_label.items() for split in own]
    return result | {"units": units, "splits": splits}


def _unit_of(stored: StoredStudy, shared: UnitResult, label: str, split: SplitResult) -> UnitResult:
    facts = shared["decoder"]
    weights, *other_weights = split["fits"][1 : 2 + len(facts.get("other_weights", []))]
    # Which recordings it learnt from is not stored, so all of the study's count as seen.
    data = stored.facts["data"]
    seen = [[content, subject] for content in data["files"].values() for subject in data["subjects"]]
    origin = facts["origin"] | {"seen": seen, "estimate": split["test"], "statistics": []}
    decoder = facts | {"weights": weights, "other_weights": other_weights, "origin": origin}
    decoder |= {"calibration": {}, "caveats": [_NOT_CALIBRATED]}
    return shared | {
        "label": label,
        "decoder": decoder,
        "subject": split["subject"],
        "calibration": split["calibration"],
    }
