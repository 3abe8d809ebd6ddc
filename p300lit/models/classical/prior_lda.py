"""LDA that knows what an event-related potential looks like."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt
from scipy import linalg

from p300lit.models.blocks.features import count_frames, flat, frame_means
from p300lit.models.classical.shrinkage_lda import shrinkage_intensity
from p300lit.models.classical.toeplitz_lda import block_toeplitz
from p300lit.models.estimator import Estimator
from p300lit.models.recipe import ModelDefaults

_PEAK, _WIDTH, _FLOOR = 0.33, 0.22, 0.2  # where in time the prior expects the classes to differ
_ISOTROPIC = 0.3  # the share of the prior that favours no scalp pattern
_LEAST_POWER = 0.15  # of the difference's sampling noise


@dataclass(eq=False, repr=False)
class PriorLDA(Estimator):
    """Block-Toeplitz LDA whose class difference is a posterior mean, and not a noisy average.

    The Gaussian prior is smooth in time, strongest around 330 ms, and favours the scalp patterns that a first
    pass finds. Epochs with unusual power count for less, in training and in their scores, as under Student's t.
    After pretraining the prior is centred on the other subjects' difference, and their covariance counts as
    `borrowed` flashes. It is meant for whitened input.
    """

    defaults = ModelDefaults(
        "p300lit",
        {"band": [0.25, 20], "order": 2, "scale": "robust", "whiten": True},
        space={"smoothness": {"low": 0.01, "high": 0.08, "log": True}, "heavy_tails": [0.0, 1.0, 3.0]},
    )
    transfers: ClassVar[bool] = True

    sfreq: float = 80.0
    tmin: float = 0.0
    frames: PositiveInt | None = None
    smoothness: PositiveFloat = 0.03
    heavy_tails: NonNegativeFloat = 1.0
    borrowed: NonNegativeFloat = 200.0

    def _trust(self, X: np.ndarray) -> np.ndarray:
        return (1 + self.heavy_tails) / (1 + self.heavy_tails * np.square(X).mean(axis=(1, 2)) / float(self.power_))

    def working_bytes(self, n_epochs: int, n_chans: int, n_times: int) -> int:
        n_features = n_chans * count_frames(n_times, self.sfreq, self.frames)
        return super().working_bytes(n_epochs, n_chans, n_times) + 40 * n_features**2  # copies of the covariance

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        means, earlier = frame_means(X.shape[2], self.sfreq, self.frames, rate=30), self.pretrained
        self.power_ = float(np.median(np.square(X).mean(axis=(1, 2)))) or 1.0
        features, trust = flat((X @ means).swapaxes(1, 2)), self._trust(X)
        centres = np.array([np.average(features[y == k], axis=0, weights=trust[y == k]) for k in (0, 1)])
        z = (features - centres[y]) * np.sqrt(trust)[:, None]
        gram, n, size = z.T @ z, len(z), z.shape[1]
        amount = max(shrinkage_intensity(z, gram, "ledoit-wolf"), 1e-6)
        covariance = block_toeplitz(gram / n, means.shape[1])
        covariance = (1 - amount) * covariance + amount * (np.trace(covariance) or 1) / size * np.eye(size)
        expected = np.zeros(size)
        if earlier is not None:
            expected = earlier.difference_
            covariance = (n * covariance + self.borrowed * earlier.covariance_) / (n + self.borrowed)
        noise = covariance * (1 / y.sum() + 1 / (1 - y).sum())
        times = (self.tmin + np.arange(X.shape[2]) / self.sfreq) @ means
        self.difference_ = self._posterior(centres[1] - centres[0], expected, noise, times)
        self.covariance_ = covariance.astype(np.float32)
        weights = linalg.solve(covariance, self.difference_, assume_a="pos")
        self.coef_ = (means @ weights.reshape(len(times), -1)).T
        self.centre_ = (centres[0] + self.difference_ / 2) @ weights
        prior = np.average(y, weights=sample_weight)
        self.intercept_ = np.log(prior / (1 - prior))
        return self

    def _posterior(self, seen: np.ndarray, expected: np.ndarray, noise: np.ndarray, times: np.ndarray) -> np.ndarray:
        envelope = _FLOOR + (1 - _FLOOR) * np.exp(-(((times - _PEAK) / _WIDTH) ** 2))
        in_time = np.outer(envelope, envelope) * np.exp(-0.5 * ((times[:, None] - times) / self.smoothness) ** 2)
        surprise, n_chans = seen - expected, len(seen) // len(times)
        power = max(surprise @ surprise - np.trace(noise), _LEAST_POWER * np.trace(noise))
        on_scalp = np.eye(n_chans)
        for _ in range(2):
            prior = np.kron(in_time, on_scalp)
            prior = prior * power / np.trace(prior) + np.outer(expected, expected) / 4
            posterior = expected + prior @ linalg.solve(prior + noise, surprise, assume_a="pos")
            patterns = posterior.reshape(-1, n_chans).T @ posterior.reshape(-1, n_chans)
            on_scalp = (1 - _ISOTROPIC) * patterns / (np.trace(patterns) or 1) + _ISOTROPIC * np.eye(n_chans) / n_chans
        return posterior

    def decision_function(self, X: np.ndarray) -> np.ndarray:
        return (flat(X) @ self.coef_.ravel() - self.centre_) * self._trust(X) + self.intercept_
