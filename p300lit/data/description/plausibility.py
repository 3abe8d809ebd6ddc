"""Whether the classes are told apart as a brain response would tell them apart. It warns, and decides nothing."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from p300lit.data.description import quick_lda
from p300lit.data.description.types import Separation
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.uniform.recording import IDS
from p300lit.errors import listing
from p300lit.files import locked, read_json, write_json

_METHOD = 2  # raise it when the same data would give other findings
FEWEST = 10  # flashes of each class, below which nothing is said
_ALONE = 30  # flashes of each class that a subject needs for an LDA of their own; the others share one
_SUBJECTS, _FLASHES, _SHARED_FLASHES = 8, 2000, 3000

# In standard errors of d'. Cross-validated scores vary more than independent ones, and many windows are tried.
_CLEAR, _ALARMING = 4, 5
# Real recordings reach up to a sixth of their best d' before the flash, since targets seldom follow targets.
_BEFORE = 0.4
# By 0.5 s, even children and lagging triggers reach over half of their best d'. Onsets 0.4 s early leave a third.
_BY, _IN_TIME = 0.5, 0.45
# The best real channel has an AUC below 0.9, and a response that is stronger shows in its neighbours too.
_PERFECT, _LEAD, _JOINT_LEAD = 0.97, 1.8, 3.0

Window = tuple[float, float]


@dataclass(frozen=True)
class Finding:
    """What the LDA found for one subject, or for several together. The arrays have a value for each window."""

    subjects: list[str]
    n_flashes: int
    auc: np.ndarray
    distance: np.ndarray
    error: float  # the standard error of `distance`
    echo: float  # the strongest correlation of a label with one shortly before it
    leaks: dict[str, float]  # the AUCs of implausible channels, which the windows then leave out


def separation(dataset: Dataset) -> Separation:
    """Plain data: a `verdict`, the AUC in each window and in the best one, and `warnings`."""
    path = dataset.cache / f"{dataset.key}.separation{_METHOD}.json"
    with locked(dataset.cache / f"{dataset.key}.lock"):
        cached = read_json(path)
        if isinstance(cached, dict):
            return cast(Separation, cached)
        found = _examine(dataset)
        write_json(path, found)
    return found


def _examine(dataset: Dataset) -> Separation:
    times = quick_lda.sample_times(dataset.survey.span)
    spans = quick_lda.windows(times)
    if not spans:
        return conclude([], spans)
    samples = (_sample(dataset, rows, times) for rows in _groups(dataset.flashes))
    findings = (examine(*sample, times, dataset.survey.channels) for sample in samples)
    return conclude([finding for finding in findings if finding], spans)


def _groups(flashes: pd.DataFrame) -> list[pd.DataFrame]:
    """For each LDA, the labelled flashes of the runs that it draws on."""
    flashes = flashes[(flashes["label"] >= 0) & (flashes["dropped"] == "")]
    rarer = flashes.groupby("subject", sort=False)["label"].agg(lambda label: min(label.sum(), (1 - label).sum()))
    alone = rarer.index[rarer >= _ALONE]
    groups = [(flashes[flashes["subject"] == name], _FLASHES) for name in alone[_spread(len(alone), _SUBJECTS)]]
    groups.append((flashes[~flashes["subject"].isin(alone)], _SHARED_FLASHES))
    found = []
    for rows, limit in groups:
        if min((rows["label"] == 1).sum(), (rows["label"] == 0).sum()) >= FEWEST:
            runs = rows.groupby(["recording", "subject"], sort=False).ngroup()
            count = runs.max() + 1
            found.append(rows[runs.isin(_spread(count, max(1, limit * count // len(rows))))])
    return found


def _spread(count: int, limit: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int)


def _sample(dataset: Dataset, rows: pd.DataFrame, times: np.ndarray) -> tuple[np.ndarray, pd.DataFrame]:
    """Coarse epochs for these rows of the event table, and their flashes. Only the files that hold them are read."""
    wanted, files = pd.MultiIndex.from_frame(rows[["file", *IDS]]), set(rows["file"])
    blocks, tables, room = [], [], _SHARED_FLASHES
    for run in (run for item in dataset.items if item.name in files for run in dataset.read(item, dataset.data)):
        table = run.flashes[(run.flashes["label"] >= 0) & ~run.flashes["duplicate"] & ~run.flashes["rejected"]]
        table = table[pd.MultiIndex.from_frame(table[["file", *IDS]]).isin(wanted)]
        if run.tmin is not None and (table["label"].diff().abs() == 1).sum() < FEWEST:
            # Epochs that are stored class by class would leave some blocks with one class only.
            place = table.groupby("label")["label"].rank(method="first", pct=True)
            table = table.iloc[np.argsort(place.to_numpy(), kind="stable")]
        table = table.iloc[:room]
        if len(table):
            sampled = dataset.filled(replace(run, flashes=table))
            epochs, whole = quick_lda.coarse_epochs(sampled, dataset.survey.channels, times)
            blocks.append(epochs[whole])
            tables.append(table[whole])
            room -= int(whole.sum())
        if not room:
            break
    if blocks:
        return (np.concatenate(blocks), pd.concat(tables))
    return (np.empty(0), rows[:0])


def examine(epochs: np.ndarray, flashes: pd.DataFrame, times: np.ndarray, channels: Sequence[str]) -> Finding | None:
    """None where the flashes are too few."""
    label = flashes["label"].to_numpy(int)
    counts = np.bincount(label, minlength=2)
    if counts.min() < FEWEST:
        return None
    leaks: dict[int, float] = {}
    for stop in (0.1, 0.8):  # at the flash itself, a leak stands out even beside a very strong response
        near = (times >= -0.2) & (times <= stop)
        if near.any():
            single = quick_lda.by_channel(epochs[..., near], label)
            leaks |= {i: float(single.auc[i]) for i in _leaks(single)}
    if 0 < len(leaks) < len(channels):
        others = np.delete(epochs, list(leaks), axis=1)
    else:
        others = epochs
    found = quick_lda.by_window(others, label, times, quick_lda.windows(times))
    return Finding(
        subjects=list(flashes["subject"].unique()),
        n_flashes=len(label),
        auc=found.auc,
        distance=found.distance,
        error=float(np.sqrt((1 / counts).sum())),
        echo=_echo(label, flashes["onset"].to_numpy(float)),
        leaks={channels[i]: auc for i, auc in leaks.items()},
    )


def _leaks(single: quick_lda.Separation) -> list[int]:
    """The few channels that are almost perfect and far ahead of all others."""
    order = np.argsort(-single.distance)
    distance = np.r_[single.distance[order], 0]
    for count in range(max(1, len(order) // 2), 0, -1):
        lead = _LEAD if count == 1 else _JOINT_LEAD
        if single.auc[order[:count]].min() >= _PERFECT and distance[count - 1] >= lead * distance[count]:
            return sorted(order[:count].tolist())
    return []


def _echo(label: np.ndarray, onset: np.ndarray) -> float:
    """Where targets come at a fixed pace, the response to the last one rightly foretells the next."""
    z, found = (label - label.mean()) / label.std(), [0.0]
    for lag in range(1, min(30, len(label) // 2)):
        apart = onset[lag:] - onset[:-lag]
        found.append(abs(np.mean(z[lag:] * z[:-lag] * ((apart > 0) & (apart < 1.5)))))
    return float(max(found))


def conclude(findings: Sequence[Finding], spans: Sequence[Window]) -> Separation:
    """The plain data of `separation`."""
    if not findings:
        verdict = "too few" if spans else "too short"
        return Separation(verdict=verdict, auc=None, window=None, by_window=[], subjects=[], n_flashes=0, warnings=[])
    whole = _together(findings)
    best = int(whole.distance.argmax())
    apart = any(finding.distance.max() >= _CLEAR * finding.error for finding in (whole, *findings))
    verdict, best_auc, window = "not told apart", None, None
    if apart:
        verdict, best_auc, window = "told apart", round(float(whole.auc[best]), 3), list(spans[best])
    return {
        "verdict": verdict,
        "auc": best_auc,
        "window": window,
        "by_window": [{"window": list(s), "auc": round(float(a), 3)} for s, a in zip(spans, whole.auc, strict=True)],
        "subjects": whole.subjects,
        "n_flashes": whole.n_flashes,
        "warnings": [*_leak_warnings(findings), *_timing_warnings(findings, spans)],
    }


def _together(findings: Sequence[Finding]) -> Finding:
    weights = np.array([finding.error**-2 for finding in findings])
    return Finding(
        subjects=[name for finding in findings for name in finding.subjects],
        n_flashes=sum(finding.n_flashes for finding in findings),
        auc=np.average([finding.auc for finding in findings], axis=0, weights=weights),
        distance=np.average([finding.distance for finding in findings], axis=0, weights=weights),
        error=float(weights.sum() ** -0.5),
        echo=max(finding.echo for finding in findings),
        leaks={},
    )


def _who(subjects: Sequence[str]) -> str:
    noun = "subjects" if len(subjects) > 1 else "subject"
    return f"{noun} {listing(subjects, 3)}"


def _leak_warnings(findings: Sequence[Finding]) -> list[str]:
    warnings = []
    for name in dict.fromkeys(name for finding in findings for name in finding.leaks):
        leaking = [finding for finding in findings if name in finding.leaks]
        warnings.append(
            f"{_who(_together(leaking).subjects)}: the channel {name} alone tells the classes apart almost perfectly "
            f"(AUC {np.mean([finding.leaks[name] for finding in leaking]):.2f}), so it may leak the label; "
            "data.exclude leaves it out"
        )
    return warnings


def _timing_warnings(findings: Sequence[Finding], spans: Sequence[Window]) -> list[str]:
    """One warning for each kind of fault. Subjects who show none alone may show one together."""
    faulty = defaultdict(list)
    for finding in findings:
        faulty[_fault(finding, spans)].append(finding)
    sound = faulty.pop(None, None)
    if sound and (fault := _fault(_together(sound), spans)):
        faulty[fault] += sound
    warnings = []
    for fault, at_fault in faulty.items():
        found = _together(at_fault)
        before, in_time = (found.auc[which].max(initial=0) for which in _parts(spans))
        start, stop = spans[int(found.distance.argmax())]
        best = f"from {start:g} to {stop:g} s (AUC {found.auc[found.distance.argmax()]:.2f})"
        warnings.append(
            f"{_who(found.subjects)}: the classes are told apart before the flash (AUC {before:.2f}), and best {best}; "
            "the onsets may be shifted, so that they come too late, or the signal may leak the label"
            if fault == "before"
            else f"{_who(found.subjects)}: the classes are told apart best {best}, and far less in the first {_BY:g} s "
            f"(AUC {in_time:.2f}); the onsets may be shifted, so that they come too early"
        )
    return warnings


def _parts(spans: Sequence[Window]) -> tuple[np.ndarray, np.ndarray]:
    """Which windows end before the flash, and which end while a response to it should show."""
    stop = np.array(spans)[:, 1]
    return stop <= 0, (stop > 0) & (stop <= _BY)


def _fault(finding: Finding, spans: Sequence[Window]) -> str | None:
    z = finding.distance / finding.error
    before, in_time = (z[which].max(initial=0) for which in _parts(spans))
    share = max(_BEFORE, 1.5 * finding.echo)
    if before >= max(_ALARMING, share * z.max()):
        return "before"
    late = spans[int(z.argmax())][1] > _BY and any(stop == _BY for _, stop in spans)
    if late and in_time < _IN_TIME * z.max() and z.max() - in_time >= _ALARMING:
        return "late"
    return None
