"""A study's recordings: surveyed once, and cut into cached epochs on demand."""

import logging
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data import READING
from p300lit.data.description.survey import Survey, chosen_recordings, take_survey
from p300lit.data.epoching.cache import (
    Cached,
    arrays_table,
    open_checked_epochs,
    open_epochs,
    table_arrays,
    write_epochs,
)
from p300lit.data.epoching.epochs import DROP_REASONS, Provenance
from p300lit.data.epoching.preprocess import (
    band_warning,
    cut_between_gaps,
    epoch_times,
    recut_epochs,
    rereference,
    unusable,
)
from p300lit.data.recording import Item
from p300lit.data.settings import Data, Epoching, Preprocess
from p300lit.data.uniform import channels as electrodes
from p300lit.data.uniform.interpolation import lacking, to_electrodes
from p300lit.data.uniform.recording import UniformRecording
from p300lit.data.uniform.recording_cache import Remembering
from p300lit.errors import RetryableError, UserError, listing
from p300lit.files import DamagedFile, digest, locked, read_bundle, write_bundle
from p300lit.limits import require_memory, size_text

log = logging.getLogger(__name__)
_REMEMBERED = ("target", "nontarget", "idle", "channels", "sfreq", "unit", "tmin", "delay", "speller", "variables")
_SURVEY = 2  # raise it when a survey says more, or otherwise
_BYTES_WHILE_CUT = 24  # for each value: three copies in double precision


def _settings(data: Data) -> dict[str, Any]:
    settings = {key: value for key, value in data.identity().items() if key not in ("path", "source", "events", "more")}
    return settings | ({"more": [_settings(one) for one in data.more]} if data.more else {})


def remembered_settings(data: Data) -> dict[str, Any]:
    """Those that a decoder's new recordings may share."""
    stated = data.identity()
    reading = {key: stated[key] for key in _REMEMBERED if key in stated}
    reading.get("speller", {}).pop("text", None)
    return reading


def dataset_key(items: Sequence[Item], data: Data, reading: int = 1) -> str:
    """The recordings' key. Another `reading` keeps their fits apart from those of an earlier reading that differed."""
    return digest(reading, _settings(data), [(item.name, item.content, item.ids) for item in items])


def cut_recording(
    recording: UniformRecording,
    channels: Sequence[str],
    epoching: Epoching,
    *,
    eog: bool = False,
    interpolate_from: Sequence[str] = (),
) -> tuple[np.ndarray, np.ndarray]:
    """The epochs of a recording's flashes, and for each the reason why it cannot be used, or ''."""
    who = f"{recording.item.origin}: it"
    signal, picks = recording.signal, electrodes.pick(interpolate_from or channels, recording.channels, who)
    if picks != list(range(len(recording.channels))):  # picking copies the signal
        signal = signal[..., picks, :]
    if interpolate_from:
        signal = to_electrodes(signal, interpolate_from, channels, who)
    signal = rereference(signal, channels, epoching)
    if eog and recording.eog is not None:
        signal = np.concatenate([signal, recording.eog], axis=-2)
    if recording.tmin is None:
        zero = recording.flashes["sample"].to_numpy(int)
        dropped = unusable(signal, recording.sfreq, zero, epoching, recording.bad, recording.gaps)
        return cut_between_gaps(signal, recording.sfreq, zero, epoching, recording.gaps), dropped
    signal = signal[recording.flashes.index]
    start, stop = recording.tmin, recording.tmin + signal.shape[-1] / recording.sfreq
    if epoching.extent[0] < start - 1 / recording.sfreq or epoching.extent[1] > stop + 1 / recording.sfreq:
        raise UserError(
            f"{recording.item.origin}: its epochs cover {start:g} to {stop:g} s, but {epoching.extent[0]:g} to "
            f"{epoching.extent[1]:g} s are needed."
        )
    dropped = np.where(np.isfinite(signal).all(axis=(1, 2)), "", "nan")
    return recut_epochs(signal, recording.sfreq, recording.tmin, epoching), dropped


class Dataset:
    """`key` names the content of the files and the way they are read, but not where they lie.

    An option that cannot act is refused. With `lenient`, for work that is already stored, it gets a warning.
    """

    def __init__(
        self, items: Sequence[Item], data: Data, cache: Path, *, reading: int = 1, lenient: bool = False
    ) -> None:
        self.items, self.data, self.cache = items, data, cache
        self.settings, self.key = _settings(data), dataset_key(items, data, reading)
        self.read = Remembering()
        self._told: set[str] = set()
        path = cache / f"{self.key}.survey{READING}-{_SURVEY}.npz"
        with locked(cache / f"{self.key}.lock"):
            try:
                header, arrays = read_bundle(path)
                self.survey, self.flashes = Survey(**header), arrays_table(arrays)
            except DamagedFile:
                self.survey, self.flashes = take_survey(items, data, self.read)
                write_bundle(path, asdict(self.survey), table_arrays(self.flashes))
        if self.survey.filled_from or self.survey.has_nan_channels:  # the plain key named epochs without this
            self.key = digest(self.key, "broken electrodes")
        if self.survey.unused and not lenient:
            raise UserError(f"{self.origin}: {self.survey.unused[0]}")
        self.survey.warnings += self.survey.unused

    @property
    def origin(self) -> str:
        return listing((item.origin for item in self.items), 2)

    @property
    def provenance(self) -> Provenance:
        return Provenance(
            not self.survey.unknown_unit,
            remembered_settings(self.data),
            [file["content"] for file in self.survey.files],
        )

    def identify(self, rows: np.ndarray) -> list[list[str]]:
        return self.provenance.identify(self.flashes.iloc[rows])

    @property
    def reference(self) -> str:
        """What `mastoids-or-average` means for these channels."""
        if electrodes.mastoids(self.survey.channels):
            return "mastoids"
        return "average"

    def channels(self, preprocess: Preprocess) -> list[str]:
        """Those that a model with this preprocessing gets, in the order of the recordings."""
        present = self.survey.channels
        return [present[i] for i in sorted(set(electrodes.pick(preprocess.channels or present, present, "the data")))]

    def adapt(self, epoching: Epoching) -> Epoching:
        """The settings with a definite rate and reference, and with times that ready-cut epochs can serve."""
        changes: dict[str, object] = {"sfreq": epoching.sfreq or self.survey.rates[0]}
        if epoching.reference == "mastoids-or-average":
            changes["reference"] = self.reference
        for key in ("window", "baseline"):
            times, span = getattr(epoching, key), self.survey.span
            if times and span:
                inside = (max(times[0], round(span[0], 6)), min(times[1], round(span[1], 6)))
                if inside[0] >= inside[1] and key == "window":
                    raise UserError(f"preprocess.window lies outside the stored epochs, which cover {span} s.")
                changes[key] = inside if inside[0] < inside[1] else None
                outcome = f"becomes {list(inside)}" if changes[key] else "is left out"
                line = f"The stored epochs are short, so the {key} {list(times)} {outcome}."
                if inside != times and line not in self._told:
                    self._told.add(line)
                    log.warning(line)
        return epoching.model_copy(update=changes)

    def check_band(self, epoching: Epoching) -> None:
        """For a band that the user has stated: warn if it is not the one that the epochs get."""
        warning = band_warning(self.adapt(epoching), self.survey.rates)
        if warning and warning not in self._told:
            self._told.add(warning)
            log.warning(warning)

    def epochs(self, epoching: Epoching, channels: Sequence[str] | None = None, *, interpolate: bool = False) -> Cached:
        """Epochs for every flash, dropped ones too, so that a row means the same flash however they are cut.

        With `interpolate`, channels that the recordings lack are made from those that they have.
        """
        epoching = self.adapt(epoching)
        channels = list(channels or self.survey.channels)
        if interpolate and lacking(channels, self.survey.channels):
            known = self.survey.channels
        else:
            known = []
        named_by = [self.key, epoching.identity(), channels]
        if known:
            named_by.append(known)
        key = digest(*named_by)
        with locked(self.cache / f"{key}.lock"):
            with suppress(DamagedFile):
                cached = open_checked_epochs(self.cache, key)
                if cached.reading == READING:
                    return cached
                del cached  # Windows replaces no file that is mapped
            self._require_room(epoching, len(channels))
            header = {"channels": channels, "eog": self.survey.has_eog, "reading": READING}
            header |= {"cut": epoching.plain(), "spellers": self.survey.spellers}
            write_epochs(self.cache, key, header, self.flashes, self._blocks(epoching, channels, known))
            return open_epochs(self.cache, key)

    def filled(self, recording: UniformRecording) -> UniformRecording:
        """The recording with all of the survey's channels, if its subject has broken ones."""
        sound, channels = self.survey.filled_from.get(recording.item.content), self.survey.channels
        if not sound:
            return recording
        signal = recording.signal[..., electrodes.pick(sound, recording.channels, "it"), :]
        return replace(recording, signal=to_electrodes(signal, sound, channels, "it"), channels=channels)

    def _require_room(self, epoching: Epoching, n_chans: int) -> None:
        """The epochs are cut one recording at a time, and kept on disk."""
        n_times, most = len(epoch_times(epoching)), int(self.flashes["recording"].value_counts().max())
        shape, advice = f"{n_chans} channels and {n_times:,} samples", "Lower preprocess.sfreq, or narrow the window."
        require_memory(_BYTES_WHILE_CUT * most * n_chans * n_times, f"Cutting {most:,} epochs of {shape}", advice)
        needed, free = 4 * len(self.flashes) * n_chans * n_times, shutil.disk_usage(self.cache).free
        if needed > free:
            raise RetryableError(
                f"{len(self.flashes):,} epochs of {shape} need {size_text(needed)} in {self.cache}, and the disk has "
                f"{size_text(free)} free. Free some space (`p300lit clean` helps). Or: {advice}"
            )

    def _blocks(
        self, epoching: Epoching, channels: list[str], known: list[str]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        count = 0
        for recording in chosen_recordings(self.items, self.data, self.read):
            if len(recording.flashes):
                count += len(recording.flashes)
                sound = self.survey.filled_from.get(recording.item.content)
                source = sound if sound and lacking(channels, sound) else known
                yield cut_recording(recording, channels, epoching, eog=self.survey.has_eog, interpolate_from=source)
        if count != len(self.flashes):
            raise RetryableError(f"{self.origin}: the files changed while they were in use. Run the command again.")

    def events(self, preprocess: Preprocess) -> pd.DataFrame:
        """The event table, with every flash that this preprocessing drops marked with the reason."""
        if preprocess.reject_uv and self.survey.unknown_unit:
            raise UserError(
                f"{listing(self.survey.unknown_unit, 2)}: reject_uv is a threshold in µV, but the unit of this "
                "data is unknown. Remove the threshold, or state the unit (--unit, or data.unit)."
            )
        cached = self.epochs(preprocess.epoching)
        events = cached.epochs.events.copy()
        if preprocess.reject_uv:
            too_large = (cached.peak > preprocess.reject_uv) & events["dropped"].isin(["", "idle"])
            events.loc[too_large, "dropped"] = "amplitude"
        return events

    def usable_events(self, preprocess: Preprocess) -> pd.DataFrame:
        """`events`, checked to hold something to learn from."""
        events = self.events(preprocess)
        kept = events.loc[events["dropped"] == "", "label"]
        if kept.empty:
            reasons = listing(f"{n} {DROP_REASONS[why]}" for why, n in events["dropped"].value_counts().items())
            raise UserError(
                f"{self.origin}: all {len(events)} epochs were rejected ({reasons}). Check the unit, "
                "preprocess.reject_uv and preprocess.window; data with an offset needs a band or a baseline."
            )
        if not ((kept == 1).any() and (kept == 0).any()):
            raise UserError(
                f"{self.origin}: one class only, or no labels: {(kept == 1).sum()} targets and "
                f"{(kept == 0).sum()} non-targets. The events are {listing(self.survey.event_counts, 20)}; "
                "name both kinds with --target and --nontarget (in a study: data.target, data.nontarget)."
            )
        return events
