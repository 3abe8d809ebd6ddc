"""LDA that assumes stationary background noise."""

from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt
from scipy import linalg

from p300lit.models.blocks.features import count_frames, flat, frame_means, spread
from p300lit.models.classical.shrinkage_lda import Shrinkage, shrinkage_intensity
from p300lit.models.estimator import Linear, class_residuals
from p300lit.models.recipe import ModelDefaults


def block_toeplitz(covariance: np.ndarray, n_times: int) -> np.ndarray:
    """Average the channel blocks of a time-major covariance at each lag, and taper them linearly with it."""
    n_chans = len(covariance) // n_times
    blocks = covariance.reshape(n_times, n_chans, n_times, n_chans)
    lags = np.arange(1 - n_times, n_times)
    tapered = np.stack([blocks.trace(lag, axis1=0, axis2=2) / n_times for lag in lags])
    ticks = np.arange(n_times)
    return tapered[ticks - ticks[:, None] + n_times - 1].transpose(0, 2, 1, 3).reshape(covariance.shape)


@dataclass(eq=False, repr=False)
class ToeplitzLDA(Linear):
    defaults = ModelDefaults(
        "Sosulski and Tangermann 2022, Introducing block-Toeplitz covariance matrices to remaster linear "
        "discriminant analysis for event-related potential brain-computer interfaces",
        space={"frames": [8, 16, 32], "shrinkage": {"low": 0.001, "high": 1.0, "log": True}},
    )

    sfreq: float = 80.0
    frames: PositiveInt | None = None
    shrinkage: Shrinkage = "ledoit-wolf"

    def working_bytes(self, n_epochs: int, n_chans: int, n_times: int) -> int:
        n_features = n_chans * count_frames(n_times, self.sfreq, self.frames)
        return super().working_bytes(n_epochs, n_chans, n_times) + 40 * n_features**2  # copies of the covariance

    def weights(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        means = frame_means(X.shape[2], self.sfreq, self.frames)
        residual, difference = class_residuals((X @ means).swapaxes(1, 2), y)
        scale = spread(residual.reshape(-1, X.shape[1]))
        z = flat(residual / scale)
        gram = z.T @ z
        amount = max(shrinkage_intensity(z, gram, self.shrinkage), 1e-6)
        covariance = (1 - amount) * block_toeplitz(gram / len(z), means.shape[1]) + amount * np.eye(len(gram))
        solved = linalg.cho_solve(linalg.cho_factor(covariance), (difference / scale).ravel())
        return (means @ (solved.reshape(difference.shape) / scale)).T
