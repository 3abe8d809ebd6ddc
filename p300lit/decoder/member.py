"""One model of a decoder with its filters. A decoder has several where it averages a search's best trials."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from p300lit.data.epoching.dataset import cut_recording
from p300lit.data.epoching.epochs import Epochs
from p300lit.data.epoching.preprocess import cut_epochs, rereference
from p300lit.data.settings import Epoching
from p300lit.data.uniform import channels as electrodes
from p300lit.data.uniform.interpolation import lacking, to_electrodes
from p300lit.data.uniform.recording import UniformRecording
from p300lit.decoder.adaptive_model import Stored
from p300lit.errors import UserError
from p300lit.training.threads import reproducibly
from p300lit.training.trained import Trained


@dataclass(frozen=True)
class Member:
    """`headset` has the electrodes from which the model's are interpolated, where recordings lack some."""

    model: Trained
    epoching: Epoching
    headset: Sequence[str]
    statistics: Stored = None

    @property
    def channels(self) -> list[str]:
        return list(self.model.geometry.channels)

    def _interpolate_from(self, present: Sequence[str]) -> Sequence[str]:
        return self.headset if lacking(self.channels, present) else ()

    def score(self, epochs: np.ndarray) -> np.ndarray:
        with reproducibly(self.model.spec):  # on a busy machine, more threads would only wait for each other
            return self.model.score(epochs)

    def cut_buffer(self, signal: np.ndarray, onset: int, sfreq: float, channels: Sequence[str]) -> np.ndarray:
        """The epoch (channels, times) of the flash at `onset` in an unfiltered buffer."""
        known = self._interpolate_from(channels)
        signal = signal[electrodes.pick(known or self.channels, channels, "The buffer")]
        signal = to_electrodes(signal, known, self.channels, "The buffer") if known else signal
        first, stop = (onset + round(edge * sfreq) for edge in self.epoching.extent)
        if first < 0 or stop > signal.shape[1]:
            raise UserError(f"The buffer must cover {list(self.epoching.extent)} s around the flash.")
        operator = _cutting_operator(self.epoching.model_dump_json(), signal.shape[1], onset, sfreq)
        return rereference(signal, self.channels, self.epoching) @ operator

    def cut(self, recording: UniformRecording, events: pd.DataFrame) -> tuple[Epochs, np.ndarray]:
        """The recording's epochs, and for each the reason why it cannot be used, or ''.

        The `subject` of `events` says whose statistics scale them.
        """
        known = self._interpolate_from(recording.channels)
        X, reasons = cut_recording(recording, self.channels, self.epoching, interpolate_from=known)
        return Epochs(X.astype(np.float32), events, self.model.geometry), reasons


def channels_of(members: Sequence[Member]) -> list[str]:
    return list(dict.fromkeys(name for member in members for name in member.channels))


def share_input(members: Sequence[Member]) -> bool:
    """Whether all take the same filtered epochs."""
    first = members[0]
    return all(
        (member.model.geometry, member.epoching) == (first.model.geometry, first.epoching) for member in members[1:]
    )


@lru_cache(maxsize=16)
def _cutting_operator(epoching: str, length: int, onset: int, sfreq: float) -> np.ndarray:
    """Filtering and cutting are linear, so their response to each single sample is a matrix that does both."""
    return cut_epochs(np.eye(length), sfreq, np.array([onset]), Epoching.model_validate_json(epoching))[0]
