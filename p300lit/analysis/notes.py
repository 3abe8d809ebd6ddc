"""What a reader of a study's results must be told beside them."""

from statistics import fmean

from p300lit.analysis.rows import group_by
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import SplitResult
from p300lit.errors import listing
from p300lit.migrations import notes_on
from p300lit.protocols import POOLED
from p300lit.scoring.repairs import OFTEN, as_shares, mean_shares
from p300lit.text import same_name


def study_notes(stored: StoredStudy) -> list[str]:
    """A note that does not hold for all `datasets` begins with the name of its own."""
    by_set = {name: _notes_of_set(one) for name, one in stored.sets.items()}
    notes = [
        note if all(note in others for others in by_set.values()) else f"{name}: {note}"
        for name, own in by_set.items()
        for note in own
    ]
    spellers = [name for name, one in stored.sets.items() if one.facts["data"]["speller"]]
    if 0 < len(spellers) < len(by_set):
        notes.append(f"The figures of spelling are of {listing(spellers)} alone, since the other sets have no speller.")
    if len(stored.seeds) > 1:
        notes.insert(
            0, f"Scores are means over the seeds {listing(stored.seeds)}, which count as no further observations."
        )
    return list(dict.fromkeys(notes))


def _notes_of_set(stored: StoredStudy) -> list[str]:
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
    results = stored.results()
    missing = [model for model in stored.facts["models"] if model not in results]
    if missing:
        notes.append(f"No results yet for {listing(missing)}; see `p300lit status`.")
    splits = [split for result in results.values() for split in result["splits"]]
    notes += [*_left_out(stored, splits), *_often_repaired(splits)]
    of_keys = [key["warning"] for model in results for key in stored.searched_keys(model).values()]
    of_upgrade = notes_on(stored.workspace.root, stored.folder, stored.facts, results)
    return [*of_upgrade, *notes, *filter(None, of_keys), *_pretraining_notes(stored, list(results))]


def _left_out(stored: StoredStudy, splits: list[SplitResult]) -> list[str]:
    """Of the people who are missing from the mean."""
    notes, study = [], stored.facts["study"]
    of_one_class = [split for split in splits if split["n_test"] and split["n_target"] in (0, split["n_test"])]
    if of_one_class:
        names = dict.fromkeys(split["subject"] for split in of_one_class)
        notes.append(
            f"A test set of {listing(names)} has no target, or nothing else. It has no AUC, and the mean leaves it out."
        )
    tested = {split["subject"] for split in splits}
    if tested and study["protocol"]["kind"] == "cross-session" and study["protocol"]["per_subject"]:
        others = [name for name in stored.facts["data"]["subjects"] if name not in tested]
        untested = [name for name in others if not any(same_name(word, name) for word in study["sweep"]["tune_on"])]
        if untested:
            notes.append(f"Left out, since they do not have two sessions: {listing(untested)}.")
    return notes


def _often_repaired(splits: list[SplitResult]) -> list[str]:
    often = []
    for subject, of_subject in group_by((split for split in splits if "repaired" in split), "subject").items():
        shares = mean_shares([split["repaired"] for split in of_subject])
        if named := {name: share for name, share in shares.items() if share >= OFTEN}:
            often.append(f"{'all subjects' if subject == POOLED else subject} ({as_shares(named)})")
    if not often:
        return []
    return [f"Channels were repaired in many test flashes of {listing(often)}. The result field `repaired` has all."]


def _pretraining_notes(stored: StoredStudy, models: list[str]) -> list[str]:
    coverage = stored.facts.get("coverage", {})
    notes = [f"For pretraining, {sentence}" for sentence in dict.fromkeys(coverage[m] for m in models if m in coverage)]
    for model in models:
        compared = group_by((split for split in stored.splits(model) if "pretraining_gain" in split), "subject")
        useless = []
        for subject, splits in compared.items():
            if fmean(split["pretraining_gain"] for split in splits) <= 0:
                who = "all subjects" if subject == POOLED else subject
                useless.append(f"{who} ({_pretraining_gain(splits)})")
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
