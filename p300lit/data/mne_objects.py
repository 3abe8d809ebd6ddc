"""MNE objects where a model takes arrays: channels are matched by name, and the rate and the times are checked."""

from collections.abc import Sequence
from typing import Any

import mne
import numpy as np

from p300lit.data.epoching.epochs import Geometry
from p300lit.data.settings import MICROVOLTS
from p300lit.data.uniform import channels as electrodes
from p300lit.errors import UserError, WrongInput


def mne_epochs_in(given: Any) -> list[mne.BaseEpochs]:
    """MNE epochs, or the list that scikit-learn makes of them, as a list. It is empty for anything else."""
    pieces = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(piece, mne.BaseEpochs) for piece in pieces):
        return []
    return list(pieces)


def geometry_of(epochs: mne.BaseEpochs) -> Geometry:
    """Of the EEG channels that are not marked as bad."""
    names = [epochs.ch_names[i] for i in mne.pick_types(epochs.info, eeg=True)]
    if not names:
        raise WrongInput("The epochs have no EEG channel that is not marked as bad.")
    return Geometry(tuple(names), len(epochs.times), float(epochs.info["sfreq"]), float(epochs.tmin))


def as_array(pieces: Sequence[mne.BaseEpochs], geometry: Geometry) -> np.ndarray:
    """The samples that `geometry` describes, in µV: (epochs, channels, times)."""
    return np.concatenate([_samples(piece, geometry) for piece in pieces]) * MICROVOLTS["V"]


def _samples(epochs: mne.BaseEpochs, geometry: Geometry) -> np.ndarray:
    picks = _picks(epochs.info, geometry.channels)
    check_rate(epochs.info["sfreq"], geometry.sfreq, "the model takes")
    # MNE's epochs include their end, and ours do not, so they may have one sample more.
    is_shifted = abs(epochs.tmin - geometry.tmin) > 0.51 / geometry.sfreq
    if is_shifted or len(epochs.times) - geometry.n_times not in (0, 1):
        raise WrongInput(
            f"The epochs run from {epochs.tmin:g} to {epochs.tmax:g} s, but the model takes {geometry.tmin:g} to "
            f"{geometry.times[-1]:g} s. Cut them so."
        )
    return epochs.get_data(picks, verbose="error")[..., : geometry.n_times]


def check_rate(found: float, wanted: float, who_wants: str) -> None:
    if abs(found / wanted - 1) > 0.001:
        raise WrongInput(f"The MNE object is sampled at {found:g} Hz, but {who_wants} {wanted:g} Hz.")


def _picks(info: mne.Info, channels: Sequence[str]) -> list[int]:
    try:
        picks = electrodes.pick(channels, info.ch_names, "The MNE object")
    except UserError as error:
        raise WrongInput(str(error)) from None
    bad = [info.ch_names[i] for i in picks if info.ch_names[i] in info["bads"]]
    if bad:
        raise WrongInput(f"The model needs {', '.join(bad)}, marked as bad here. Interpolate them, or clear the mark.")
    return picks


def as_buffer(raw: mne.io.BaseRaw, sfreq: float, channels: Sequence[str] | None) -> tuple[np.ndarray, list[str]]:
    """A `Raw` as a signal in µV with the names of its rows. What is stated beside it must agree with it."""
    check_rate(raw.info["sfreq"], sfreq, "sfreq is")
    if channels is not None and list(channels) != raw.ch_names:
        raise WrongInput("A Raw names its own channels, and these are others. Leave `channels` out.")
    return raw.get_data() * MICROVOLTS["V"], list(raw.ch_names)
