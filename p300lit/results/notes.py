"""What a reader of a study's results must be told beside them."""

from statistics import fmean

from p300lit.errors import listing
from p300lit.protocols import POOLED
from p300lit.protocols.splits import MOST_OVERLAPPING, SPLITTING
from p300lit.results.rereading import misreading
from p300lit.results.rows import group_by
from p300lit.results.stored_study import StoredStudy
from p300lit.results.types import SplitResult
from p300lit.results.unused_steps import unused_steps


def study_notes(stored: StoredStudy) -> list[str]:
    data, published, notes = stored.facts["data"], stored.facts["study"].get("published"), []
    if data["simulated"]:
        notes.append("The data are simulated: these scores say nothing about accuracy on real EEG.")
    if stored.facts["study"]["data"].get("shuffle_labels"):
        notes.append("The labels were shuffled, so every score should be at chance.")
    if published:
        notes.append(f"Published figures: {published['source']}.")
        if not any(abs(data["n_flashes"] / size - 1) < 0.03 for size in published.get("flashes", [])):
            notes.append(
                f"These data ({data['n_flashes']:,} flashes) are not the paper's full set, so its figures are "
                "not directly comparable."
            )
    finished = [model for model in stored.facts["models"] if stored.result(model)]
    if missing := [model for model in stored.facts["models"] if model not in finished]:
        notes.append(f"No results yet for {listing(missing)}; see `p300lit status`.")
    misread = misreading(stored.workspace, stored.folder, stored.facts)
    return [
        *filter(None, [misread]),
        *corrections(stored),
        *notes,
        *_pretraining_notes(stored, finished),
        *_first_release_notes(stored, finished),
    ]


def corrections(stored: StoredStudy) -> list[str]:
    """Warnings for stored results that a new run would correct."""
    return list(filter(None, [_scattered_validation(stored), unused_steps(stored)]))


def _scattered_validation(stored: StoredStudy) -> str | None:
    """A warning for results whose validation flashes lay scattered through the training flashes."""
    facts, protocol = stored.facts, stored.facts["study"]["protocol"]
    if facts.get("splitting", 1) >= SPLITTING or facts["grouping"] != "epoch" or protocol["validation"] == 0:
        return None
    has_sizes = any(size not in (0, "all") for size in protocol["calibration"])
    takes_a_fold = protocol["kind"] == "k-fold" and protocol["validation"] is None and protocol["folds"] > 2
    was_drawn = has_sizes or not (protocol["kind"] == "chronological" or takes_a_fold)
    is_crowded = bool(protocol["purge"]) and facts["data"]["overlap"] > MOST_OVERLAPPING
    if not (was_drawn and (is_crowded or protocol["kind"] == "chronological")):
        return None
    harm = "Purging around them took many of the training flashes, so the scores are too low. " if is_crowded else ""
    return (
        "The validation flashes of these results were drawn at random, and not held out as a block in time. "
        f"{harm}Run the study again for corrected results, as a new revision."
    )


def _first_release_notes(stored: StoredStudy, models: list[str]) -> list[str]:
    """What was wrong in stored results, and cannot be corrected from their predictions."""
    sweep, purges = stored.facts["study"]["sweep"], stored.facts["study"]["protocol"]["purge"] is True

    def overlaps(model: str) -> bool:
        return any(split["overlap"] for split in stored.splits(model))

    def searched_by_rate(model: str) -> bool:
        return "sweep.metric" in (own := stored.definition(model)) and "sweep.metric_version" not in own

    faults = {
        "The dynamic stopping of {} was set on validation rows alone, and can stop too soon. The stored "
        "predictions cannot correct that; running the study again does.": stored.has_hasty_stopping,
        "preprocess.average did nothing for {}, since these data have no repetitions. The scores are of single "
        "flashes.": lambda m: stored.definition(m).get("preprocess.average", 1) > 1 and not stored.has_repetitions(m),
        "protocol.purge was too narrow for the epochs of {}, so test and training epochs still share samples. "
        "Run the study again to remove them.": lambda model: purges and overlaps(model),
        f"The trials of {{}} were ranked by a '{sweep['metric']}' that was too high for some. Run the study again "
        "to rank them anew.": lambda m: sweep["metric"].startswith(("itr", "stop_")) and searched_by_rate(m),
    }
    found = {text: list(filter(is_affected, models)) for text, is_affected in faults.items()}
    return [text.format(listing(names)) for text, names in found.items() if names]


def _pretraining_notes(stored: StoredStudy, models: list[str]) -> list[str]:
    coverage = stored.facts.get("coverage", {})
    notes = [f"For pretraining, {sentence}" for sentence in dict.fromkeys(coverage[m] for m in models if m in coverage)]
    for model in models:
        compared = group_by((split for split in stored.splits(model) if "pretraining_gain" in split), "subject")
        useless = [
            f"{'all subjects' if subject == POOLED else subject} ({_pretraining_gain(splits)})"
            for subject, splits in compared.items()
            if fmean(split["pretraining_gain"] for split in splits) <= 0
        ]
        if useless:
            notes.append(
                f"Pretraining did not raise the validation AUC of {model} above training from scratch for "
                f"{listing(useless)}. Small validation sets can show that by chance."
            )
    return notes


def _pretraining_gain(splits: list[SplitResult]) -> str:
    """The splits of one subject share flashes, so their mean is taken to be no surer than each of them."""
    gain = f"{fmean(split['pretraining_gain'] for split in splits):+.3f}"
    if not all("pretraining_interval" in split for split in splits):
        return gain
    low, high = (fmean(split["pretraining_interval"][end] for split in splits) for end in (0, 1))
    return f"{gain}, 95% interval {low:+.3f} to {high:+.3f}"
