"""What was wrong in the results of earlier releases, and cannot be corrected from their predictions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from p300lit.errors import listing
from p300lit.migrations.unused_steps import unused_steps
from p300lit.protocols.splits import MOST_OVERLAPPING, SPLITTING

Plain = dict[str, Any]
Finished = Mapping[str, tuple[Plain, Plain]]  # by model, its definition and its result


def corrections_for(folder: Path, facts: Plain, finished: Finished) -> list[str]:
    """Warnings for whoever reads the results, or takes a decoder from them."""
    definitions = [definition for definition, _ in finished.values()]
    return list(filter(None, [_scattered_validation(facts), unused_steps(folder, facts, definitions)]))


def _scattered_validation(facts: Plain) -> str | None:
    """A warning for results whose validation flashes lay scattered through the training flashes."""
    protocol = facts["study"]["protocol"]
    if facts.get("splitting", 1) >= SPLITTING or facts["grouping"] != "epoch" or protocol["validation"] == 0:
        return None
    has_sizes = any(size not in (0, "all") for size in protocol["calibration"])
    takes_a_fold = protocol["kind"] == "k-fold" and protocol["validation"] is None and protocol["folds"] > 2
    was_drawn = has_sizes or not (protocol["kind"] == "chronological" or takes_a_fold)
    is_crowded = bool(protocol["purge"]) and facts["data"]["overlap"] > MOST_OVERLAPPING
    if not (was_drawn and (is_crowded or protocol["kind"] == "chronological")):
        return None
    if is_crowded:
        harm = "Purging around them took many of the training flashes, so the scores are too low. "
    else:
        harm = ""
    return (
        "The validation flashes of these results were drawn at random, and not held out as a block in time. "
        f"{harm}Run the study again for corrected results, as a new revision."
    )


def cautions_for(facts: Plain, finished: Finished) -> list[str]:
    """Notes that stand beside the results."""
    metric, purges = facts["study"]["sweep"]["metric"], facts["study"]["protocol"]["purge"] is True
    unaveraged, overlapping, misranked = [], [], []
    for model, (definition, result) in finished.items():
        if definition.get("preprocess.average", 1) > 1 and not facts["has_repetitions"]:
            unaveraged.append(model)
        if purges and any(split["overlap"] for split in result["splits"]):
            overlapping.append(model)
        is_by_rate = "sweep.metric" in definition and metric.startswith(("itr", "stop_"))
        if is_by_rate and "sweep.metric_version" not in definition:
            misranked.append(model)
    notes = []
    if unaveraged:
        notes.append(
            f"preprocess.average did nothing for {listing(unaveraged)}, since these data have no repetitions. The "
            "scores are of single flashes."
        )
    if overlapping:
        notes.append(
            f"protocol.purge was too narrow for the epochs of {listing(overlapping)}, so test and training epochs "
            "still share samples. Run the study again to remove them."
        )
    if misranked:
        notes.append(
            f"The trials of {listing(misranked)} were ranked by a '{metric}' that was too high for some. Run the "
            "study again to rank them anew."
        )
    return notes
