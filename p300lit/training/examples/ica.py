"""Removing eye movements with independent component analysis."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import stats
from sklearn.decomposition import FastICA

from p300lit.data.uniform.channels import frontal_channels


def eye_cleaner(signal: np.ndarray, eog: np.ndarray | None, channels: Sequence[str]) -> np.ndarray:
    """The matrix that takes up to two eye components out of `signal` (channels, samples).

    With an EOG channel, they are those that follow it. Without one, they must follow the frontal electrodes,
    be strongest there, and come in bursts as blinks do.
    """
    frontal, identity = frontal_channels(channels), np.eye(len(signal))
    powers = np.linalg.eigvalsh(np.atleast_2d(np.cov(signal)))
    rank = int((powers > 1e-7 * powers[-1]).sum())
    if rank < 2 or (eog is None and not frontal):
        return identity
    step = signal.shape[1] // 30_000 + 1
    with warnings.catch_warnings(action="ignore"):  # the eye components settle long before the rest do
        ica = FastICA(min(rank, 20), random_state=0, whiten_solver="eigh")
        sources = ica.fit_transform(signal[:, ::step].T).T
    guide = signal[frontal].mean(axis=0) if eog is None else eog
    likeness = np.nan_to_num(np.abs(np.corrcoef(sources, guide[::step])[-1, :-1]))
    if eog is None:
        likeness *= np.isin(np.abs(ica.mixing_).argmax(axis=0), frontal) & (stats.kurtosis(sources, axis=1) > 3)
    eyes = [i for i in np.argsort(-likeness)[: min(2, rank - 1)] if likeness[i] > 0.5]
    return identity - ica.mixing_[:, eyes] @ ica.components_[eyes]
