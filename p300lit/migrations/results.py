"""A model's stored result and predictions, with all that today's hold, as far as it can be had."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from p300lit.data.epoching.cache import open_epochs
from p300lit.files import DamagedFile, read_bundle, write_bundle
from p300lit.migrations.originals import keep_original
from p300lit.protocols import POOLED
from p300lit.protocols.settings import holds_out_subjects
from p300lit.scoring.rates import timing_from_rates

Plain = dict[str, Any]
_NOT_CALIBRATED = (
    "The stored result lacks this decoder's calibration, so its probabilities are rough. Its scores are the study's."
)


def upgraded_result(stored: Plain, facts: Plain, model: str, revision: Plain) -> Plain:
    result = copy.deepcopy(stored)
    _add_timing(result, facts)
    for unit in result["units"]:
        if "trial" in unit:
            unit.setdefault("search", unit["label"])
            unit.setdefault("kept", [unit["trial"]])
    if all("scope" in unit["decoder"] for unit in result["units"]):
        return result
    # A new test would train the first release's networks again, with other rounding.
    result["has_rough_decoders"] = model not in facts["first_release"]
    if revision["signature"] == facts["models"].get(model):  # the facts tell nothing of other revisions' data
        _add_a_unit_for_each_subject(result, facts)
        for unit in result["units"]:
            unit["decoder"]["scope"] = _scope(unit, result, facts, revision["definition"])
    return result


def _add_timing(result: Plain, facts: Plain) -> None:
    """The first release stored rates without the times behind them, and set stopping on validation rows alone."""
    speller = facts["data"]["speller"]
    if not speller:
        return
    n_symbols = sum(map(len, speller["rows"]))
    for split in result["splits"]:
        for metrics in (split["test"], split["val"]):
            if "itr" in metrics and "timing" not in metrics:
                metrics["timing"] = timing_from_rates(metrics, n_symbols)
                if "stop_itr" in metrics:
                    result["hasty_stopping"] = True


def _scope(unit: Plain, result: Plain, facts: Plain, definition: Plain) -> Plain:
    """Test recordings are then known by their subjects' names alone."""
    were_new = holds_out_subjects(facts["study"]["protocol"]) or unit["calibration"] == 0
    tested = [unit["subject"]]
    if unit["subject"] == POOLED:
        learnt = {subject for _, subject in unit["decoder"]["origin"]["seen"]}
        tested = [name for name in facts["data"]["subjects"] if (name in learnt) != were_new]
    return {
        "tested": dict.fromkeys(tested),
        "were_new": were_new,
        "adapts": bool(definition.get("adapt")),
        "n_splits": sum(split["unit"] == unit["label"] for split in result["splits"]),
        "caveats": unit["decoder"].pop("caveats", []),
    }


def _add_a_unit_for_each_subject(result: Plain, facts: Plain) -> None:
    """A search on `tune_on` subjects stored one decoder for all others and all sizes, but kept every fit."""
    by_label: dict[str, list[Plain]] = {}
    for split in result["splits"]:
        by_label.setdefault(f"{split['subject']}/calibration {split['calibration']}", []).append(split)
    if len(result["units"]) > 1 or len(by_label) == 1:
        return
    (shared,) = result["units"]
    first, *others = by_label
    result["units"] = [shared | {"label": first}]
    result["units"] += [_unit_of(shared, label, by_label[label][0], facts["data"]) for label in others]
    for label, splits in by_label.items():
        for split in splits:
            split["unit"] = label


def _unit_of(shared: Plain, label: str, split: Plain, data: Plain) -> Plain:
    decoder = shared["decoder"]
    weights, *other_weights = split["fits"][1 : 2 + len(decoder.get("other_weights", []))]
    # Which recordings it learnt from is not stored, so all of the study's count as seen.
    seen = [[content, subject] for content in data["files"].values() for subject in data["subjects"]]
    origin = decoder["origin"] | {"seen": seen, "estimate": split["test"], "statistics": []}
    decoder = decoder | {"weights": weights, "other_weights": other_weights, "origin": origin}
    decoder |= {"calibration": {}, "caveats": [_NOT_CALIBRATED]}
    place = {"label": label, "subject": split["subject"], "calibration": split["calibration"]}
    return shared | place | {"decoder": decoder}


def upgrade_predictions(path: Path, cache: Path, result: Plain) -> None:
    """The first release's lack each flash's subject and character, which the cached event table may still have."""
    try:
        header, arrays = read_bundle(path)
        if "subject_index" in arrays:
            return
        events = open_epochs(cache, result["splits"][0]["data"]).epochs.events
    except DamagedFile:
        return
    subject = events.groupby("subject").ngroup().to_numpy()
    character = np.where(events["character"] >= 0, events.groupby(["subject", "recording", "character"]).ngroup(), -1)
    keep_original(path)
    write_bundle(
        path, header, arrays | {"subject_index": subject[arrays["row"]], "character": character[arrays["row"]]}
    )
