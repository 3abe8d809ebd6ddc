"""What a data set holds, for `inspect`, `run` and the report."""

from collections.abc import Mapping

import numpy as np

from p300lit.data.description.plausibility import separation
from p300lit.data.description.responses import without_pops
from p300lit.data.description.types import Description, FlashCounts
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.epoching.epochs import DROP_REASONS
from p300lit.data.epoching.overlap import share_overlapping
from p300lit.data.settings import Preprocess
from p300lit.data.uniform.labels import SPELLER_HINT
from p300lit.errors import counted, listing
from p300lit.files import Arrays


def describe(dataset: Dataset, preprocess: Preprocess) -> Description:
    """Plain data. The counts of targets and non-targets are those in the files, before any is dropped."""
    survey, events = dataset.survey, dataset.events(preprocess)
    label, kept = events["label"], events["dropped"] == ""
    start, stop = dataset.adapt(preprocess.epoching).window
    counts = events.assign(
        n_target=label == 1,
        n_nontarget=label == 0,
        n_unlabelled=label < 0,
        n_dropped=~kept,
        n_kept_target=kept & (label == 1),
    ).filter(regex="^n_|^subject$")
    by_subject = counts.groupby("subject", sort=False).sum()
    return {
        "subjects": list(by_subject.index),
        "channels": survey.channels,
        "sfreq": survey.rates[0],
        "rates": survey.rates,
        "unit": "unknown" if survey.unknown_unit else "µV",
        "unit_origin": "; ".join(survey.unit_origins).replace("uV", "µV"),
        "simulated": dataset.data.source == "simulated" or any("simulated" in origin for origin in survey.unit_origins),
        "n_recordings": len(survey.files),
        "n_flashes": len(events),
        **_flash_counts(by_subject.sum()),
        "events": survey.event_counts,
        "dropped": {why: int(n) for why, n in events.loc[~kept, "dropped"].value_counts().items()},
        "reject_uv": preprocess.reject_uv,
        "window": [start, stop],
        "overlap": share_overlapping(events, stop - start),
        "sessions": list(events["session"].unique()),
        "runs": list(events["run"].unique()),
        "speller": next((speller for speller in survey.spellers if speller), None),
        "by_subject": {
            subject: _flash_counts(counts_of_subject)
            for subject, counts_of_subject in by_subject.to_dict("index").items()
        },
        "notes": survey.notes,
        "warnings": [*survey.warnings, *separation(dataset)["warnings"]],
    }


def _flash_counts(sums: Mapping[str, int]) -> FlashCounts:
    return {
        "n_target": int(sums["n_target"]),
        "n_nontarget": int(sums["n_nontarget"]),
        "n_unlabelled": int(sums["n_unlabelled"]),
        "n_dropped": int(sums["n_dropped"]),
        "n_kept_target": int(sums["n_kept_target"]),
    }


def summary_lines(description: Description) -> list[str]:
    """The counts, and all that was inferred, in a few sentences."""
    d = description
    dropped = listing(f"{n:,} {DROP_REASONS[why]}" for why, n in d["dropped"].items()) or "none"
    unlabelled = f", {d['n_unlabelled']:,} unlabelled" if d["n_unlabelled"] else ""
    return [
        f"{'Simulated data' if d['simulated'] else 'Data'}: {counted(len(d['subjects']), 'subject')}, "
        f"{counted(len(d['channels']), 'channel')}, {d['n_target']:,} targets, {d['n_nontarget']:,} non-targets"
        f"{unlabelled}. Unit: {d['unit_origin']}. Dropped: {dropped}.",
        *(note for note in d["notes"] if not note.endswith(SPELLER_HINT)),  # `inspect` gives that
    ]


def class_averages(dataset: Dataset, preprocess: Preprocess) -> Arrays:
    """The mean and the standard error of the non-target and the target epochs: each (2, channels, times)."""
    events, epochs = dataset.events(preprocess), dataset.epochs(preprocess.epoching).epochs
    peak = dataset.epochs(preprocess.epoching).peak
    usable = without_pops((events["dropped"] == "").to_numpy(), peak)
    mean, error = np.zeros((2, 2, *epochs.X.shape[1:]))
    for label in (0, 1):
        rows = np.flatnonzero(usable & (epochs.y == label))
        for some in np.array_split(rows, len(rows) // 256 + 1):
            mean[label] += epochs.X[some].sum(axis=0, dtype=float) / max(len(rows), 1)
            error[label] += np.square(epochs.X[some], dtype=float).sum(axis=0) / max(len(rows), 1)
        error[label] = np.sqrt(np.maximum(error[label] - mean[label] ** 2, 0) / max(len(rows) - 1, 1))
    return {"mean": mean, "error": error, "times": epochs.geometry.times}
