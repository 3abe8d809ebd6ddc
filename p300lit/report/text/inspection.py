"""What `p300lit inspect` shows."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Final

import numpy as np

from p300lit.data.description.plausibility import FEWEST, separation
from p300lit.data.description.summary import class_averages, describe
from p300lit.data.description.types import Description, Inspection
from p300lit.data.epoching.epochs import DROP_REASONS
from p300lit.data.opening import temporary_dataset
from p300lit.data.settings import Preprocess
from p300lit.errors import UserError, counted, listing
from p300lit.files import atomic
from p300lit.report.figures.drawing import styled
from p300lit.report.figures.erp import strongest, waveforms
from p300lit.settings import validate

_BARS = "▁▂▃▄▅▆▇█"


def inspect_recordings(recordings: Any, options: Mapping[str, Any], reject_uv: float, plot: Path | None) -> Inspection:
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UserError(f"{plot}: a plot is written as .png, .svg or .pdf.")
    with temporary_dataset(recordings, options) as dataset:
        preprocess = validate(Preprocess, {"reject_uv": None if dataset.survey.unknown_unit else reject_uv})
        found = describe(dataset, preprocess)
        plain = describe(dataset, Preprocess())
        lda = separation(dataset)
        del lda["warnings"]  # the description has them
        if found["n_dropped"] == found["n_flashes"]:
            found["warnings"].append(f"{dataset.origin}: all epochs would be rejected")
        averages = class_averages(dataset, preprocess if found["n_kept_target"] else Preprocess())
    shown = strongest(averages, 3)
    erp = {found["channels"][i]: averages["mean"][:, i].round(3).tolist() for i in shown}
    if plot:
        with styled(), atomic(plot) as file:
            waveforms(averages, found["channels"], found["unit"], 64).savefig(
                file, format=plot.suffix[1:].lower(), dpi=130
            )
    by_subject = {subject: counts["n_dropped"] for subject, counts in plain["by_subject"].items()}
    return {
        **found,
        "origins": {fact: "; ".join(origins[:5]) for fact, origins in dataset.survey.origins.items()},
        "separation": lda,
        "erp": erp,
        "dropped_by_default": plain["dropped"],
        "n_dropped_by_default": by_subject,
    }


def inspection_lines(found: Inspection) -> list[list[str]]:
    """`fact_lines`, with the epochs that a study drops kept apart from those that only a threshold would."""
    lines = fact_lines(found | {"dropped": found["dropped_by_default"], "reject_uv": None})
    threshold = found["reject_uv"]
    if threshold:
        count = counted(found["dropped"].get("amplitude", 0), "epoch")
        text = f"{count}; a study drops them only with preprocess.reject_uv: {threshold:g}"
        lines.insert([name for name, _ in lines].index("Dropped") + 1, [f"Over {threshold:g} µV", text])
    origins = "\n".join(f"{fact}: {origin}" for fact, origin in found["origins"].items())
    return [*lines, ["Known from", origins], *separation_lines(found)]


def inspection_counts(found: Inspection) -> tuple[list[str], list[list[str]]]:
    """`subject_counts`, with the same distinction."""
    header, rows = subject_counts(found)
    if not found["reject_uv"]:
        return header, rows
    for row, (subject, counts) in zip(rows, found["by_subject"].items(), strict=True):
        always = found["n_dropped_by_default"][subject]
        row[-1:] = [str(always), str(counts["n_dropped"] - always)]
    return [*header, f"Over {found['reject_uv']:g} µV"], rows


def fact_lines(found: Description) -> list[list[str]]:
    """A description of the data as pairs of a heading and a text."""
    dropped = listing(f"{n:,} {DROP_REASONS[why]}" for why, n in found["dropped"].items()) or "none"
    unlabelled = f", {found['n_unlabelled']:,} unlabelled" if found["n_unlabelled"] else ""
    if found.get("reject_uv"):
        threshold = f"; the threshold is {found['reject_uv']:g} µV"
    else:
        threshold = ""
    start, stop = found["window"]
    lines = [
        [
            "Recordings",
            f"{found['n_recordings']}; sessions: {listing(found['sessions'], 6)}; runs: {listing(found['runs'], 6)}",
        ],
        ["Subjects", f"{len(found['subjects'])}: {listing(found['subjects'])}"],
        ["Channels", f"{len(found['channels'])}: {listing(found['channels'], 16)}"],
        ["Rate", listing(f"{rate:g} Hz" for rate in found["rates"])],
        ["Unit", found["unit"] if found["simulated"] else f"{found['unit']}; in the files: {found['unit_origin']}"],
        ["Events", "\n".join(f"{name}: {count:,}" for name, count in found["events"].items())],
        ["Flashes", f"{found['n_target']:,} targets, {found['n_nontarget']:,} non-targets{unlabelled}"],
        ["Dropped", dropped + threshold],
        ["Overlap", f"{found['overlap']:.0%} of the epochs from {start:g} to {stop:g} s reach into another"],
    ]
    speller = found["speller"]
    if speller:
        lines.append(["Speller", f"{' '.join(map(''.join, speller['rows']))} ({speller['codes']})"])
    return lines + [["Note", note] for note in found["notes"]]


def separation_lines(found: Inspection) -> list[list[str]]:
    """What the quick LDA found, in the form of `fact_lines`."""
    lda = found["separation"]
    if lda["verdict"] == "too few":
        return [["Quick LDA", f"too few flashes to tell; it needs {FEWEST} whole epochs of each class"]]
    if lda["verdict"] == "too short":
        return [["Quick LDA", "the epochs hold too little of the time around the flash to tell"]]
    basis = f"{lda['n_flashes']:,} flashes of {counted(len(lda['subjects']), 'subject')}"
    if lda["auc"] is None or lda["window"] is None:
        return [["Quick LDA", f"does not tell the classes apart; {basis} may be too few to tell"]]
    (start, stop), course = lda["window"], lda["by_window"]
    levels = np.clip([(row["auc"] - 0.5) / max(lda["auc"] - 0.5, 0.01) for row in course], 0, 1)
    bars = "".join(_BARS[round(level * (len(_BARS) - 1))] for level in levels)
    return [
        ["Quick LDA", f"tells the classes apart best from {start:g} to {stop:g} s: AUC {lda['auc']:.2f} on {basis}"],
        ["AUC in time", f"{course[0]['window'][0]:g} s {bars} {course[-1]['window'][1]:g} s"],
    ]


def subject_counts(found: Description) -> tuple[list[str], list[list[str]]]:
    keys: Final = ("n_target", "n_nontarget", "n_unlabelled", "n_dropped")
    rows = [[subject, *(str(counts[key]) for key in keys)] for subject, counts in found["by_subject"].items()]
    return ["Subject", "Targets", "Non-targets", "Unlabelled", "Dropped"], rows


def sparklines(found: Inspection) -> tuple[list[str], list[list[str]]]:
    """The ERPs of the channels that differ most, as lines of bars on one scale."""
    waves = np.array(list(found["erp"].values()))
    levels = np.rint((waves - waves.min()) / (np.ptp(waves) or 1) * (len(_BARS) - 1)).astype(int)
    rows = []
    for channel, channel_levels in zip(found["erp"], levels, strict=True):
        rows.append([channel, "target", "".join(_BARS[level] for level in channel_levels[1])])
        rows.append(["", "non-target", "".join(_BARS[level] for level in channel_levels[0])])
    unit, (start, stop) = "µV" if found["unit"] == "µV" else "units", found["window"]
    return ["ERP", "", f"{start:g} to {stop:g} s, {waves.min():.1f} to {waves.max():.1f} {unit}"], rows
