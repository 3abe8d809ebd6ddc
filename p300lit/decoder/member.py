"""One model of a decoder with its filters. A decoder has several where it averages a search's best trials."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from p300lit.data.epoching.dataset import cut_recording
from p300lit.data.epoching.epochs import Epochs
from p300lit.data.epoching.preprocess import cut_epochs, rereference
from p300lit.data.settings import Epoching
from p300lit.data.uniform import channels as electrodes
from p300lit.data.uniform.interpolation import lacking, most_lacking, to_electrodes
from p300lit.data.uniform.recording import UniformRecording
from p300lit.decoder.adaptive_model import Stored, known_statistics
from p300lit.decoder.origin import Origin
from p300lit.errors import UserError, listing
from p300lit.training.examples.repair import Repair
from p300lit.training.threads import reproducibly
from p300lit.training.trained import Trained


@dataclass(frozen=True)
class Member:
    """`origin` is the decoder's, and says from which electrodes the model's channels are made."""

    model: Trained
    epoching: Epoching
    origin: Origin
    statistics: Stored = None

    @property
    def channels(self) -> list[str]:
        return list(self.model.geometry.channels)

    def score(self, epochs: np.ndarray) -> np.ndarray:
        with reproducibly(self.model.spec):  # on a busy machine, more threads would only wait for each other
            return self.model.score(epochs)

    def missing(self, present: Sequence[str], who: str, content: str = "") -> list[str]:
        """The electrodes that must be made from the others. Raises a `UserError` if they are too many."""
        source = self.origin.source_electrodes(self.channels, present, content)
        missing = lacking(source, present)
        if len(missing) > most_lacking(len(source)):
            raise UserError(
                f"{who} lacks the channels {listing(missing)}, or marks them as bad; it has {listing(present, 64)}. A "
                f"decoder repairs at most a quarter of its {len(source)}. If the names differ, give them with "
                "--channels. For another headset, calibrate on it with `p300lit train --pretrain DECODER`."
            )
        return missing

    def cut_buffer(self, signal: np.ndarray, onset: int, sfreq: float, channels: Sequence[str]) -> np.ndarray:
        """The epoch (channels, times) of the flash at `onset` in an unfiltered buffer."""
        first, stop = (onset + round(edge * sfreq) for edge in self.epoching.extent)
        if first < 0 or stop > signal.shape[1]:
            raise UserError(f"The buffer must cover {list(self.epoching.extent)} s around the flash.")
        signal, broken = self._on_own_channels(signal, channels, "The buffer")
        if not np.isfinite(signal).all():
            raise UserError("The buffer holds NaN or infinite samples.")
        if self.epoching.band and self.epoching.band[0]:  # a filter that is longer than the buffer lets an offset pass
            signal = signal - signal.mean(axis=1, keepdims=True)
        X = cut_epochs(rereference(signal, self.channels, self.epoching), sfreq, np.array([onset]), self.epoching)
        return self._mended(X, broken)[0]

    def cut(self, recording: UniformRecording, events: pd.DataFrame) -> tuple[Epochs, np.ndarray]:
        """The recording's epochs, and for each the reason why it cannot be used, or ''.

        The `subject` of `events` says whose statistics scale them.
        """
        item = recording.item
        signal, broken = self._on_own_channels(recording.signal, recording.channels, f"{item.origin}: it", item.content)
        X, reasons = cut_recording(
            replace(recording, signal=signal, channels=self.channels), self.channels, self.epoching
        )
        return Epochs(self._mended(X, broken).astype(np.float32), events, self.model.geometry), reasons

    def _on_own_channels(
        self, signal: np.ndarray, present: Sequence[str], who: str, content: str = ""
    ) -> tuple[np.ndarray, list[int]]:
        """The signal on the model's channels, and those of them that are still to be mended."""
        source, missing = (
            self.origin.source_electrodes(self.channels, present, content),
            self.missing(present, who, content),
        )
        sound = [name for name in source if name not in missing]
        signal = signal[..., electrodes.pick(sound, present, who), :]
        if source != self.channels:
            return to_electrodes(signal, sound, self.channels, who), []
        broken = [self.channels.index(name) for name in missing]
        if all(map(electrodes.has_position, source)):
            return to_electrodes(signal, sound, self.channels, who), broken
        return np.insert(signal, np.subtract(broken, range(len(broken))).astype(int), 0, axis=-2), broken

    def _mended(self, X: np.ndarray, broken: list[int]) -> np.ndarray:
        """The epochs with these channels replaced by what the others predicted of them in training.

        That follows the background EEG, and shrinks a P300. So where there is an interpolation, it counts for half.
        """
        training = known_statistics(self.model, self.statistics) if broken else None
        if training is None:
            return X
        reference = rereference(np.eye(len(self.channels)), self.channels, self.epoching)
        mending = Repair.of(training.centre, training.spread, training.covariance, reference).mending(broken)
        predicted = mending @ (X - training.centre[:, None]) + training.centre[:, None]
        return (predicted + X) / 2 if all(map(electrodes.has_position, self.channels)) else predicted


def channels_of(members: Sequence[Member]) -> list[str]:
    return list(dict.fromkeys(name for member in members for name in member.channels))


def share_input(members: Sequence[Member]) -> bool:
    """Whether all take the same filtered epochs."""
    first = members[0]
    return all(
        (member.model.geometry, member.epoching) == (first.model.geometry, first.epoching) for member in members[1:]
    )
