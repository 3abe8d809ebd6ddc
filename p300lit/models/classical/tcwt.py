"""Bostanov's t-CWT."""

from dataclasses import dataclass

import numpy as np
from pydantic import PositiveInt
from scipy import ndimage

from p300lit.models.classical.shrinkage_lda import shrunken_lda
from p300lit.models.estimator import Linear, class_residuals
from p300lit.models.recipe import ModelDefaults


@dataclass(eq=False, repr=False)
class TCWT(Linear):
    """Mexican-hat coefficients at the local extrema of their t-values, into LDA.

    The scales, the limit on features and the shrinkage are our choice.
    """

    defaults = ModelDefaults(
        "Bostanov 2004, BCI Competition 2003, data sets Ib and IIb: feature extraction from event-related brain "
        "potentials with the continuous wavelet transform and the t-value scalogram",
        {"band": [0.1, 20]},
        space={"scales": [6, 12, 24], "max_features": [50, 100, 200, 400]},
    )

    sfreq: float = 80.0
    scales: PositiveInt = 12
    max_features: PositiveInt = 400

    def working_bytes(self, n_epochs: int, n_chans: int, n_times: int) -> int:
        return super().working_bytes(n_epochs, n_chans, n_times) + 32 * self.scales * n_times**2  # the wavelets

    def weights(self, X: np.ndarray, y: np.ndarray) -> np.ndarray:
        times = np.arange(X.shape[2]) / self.sfreq
        widths = np.geomspace(0.015, 0.25, self.scales)[:, None, None]
        u = (times - times[:, None]) / widths
        wavelets = ((1 - u**2) * np.exp(-(u**2) / 2) / np.sqrt(widths)).reshape(-1, len(times))
        strength = np.stack([self._strength(X[:, c], y, wavelets) for c in range(X.shape[1])])
        scalogram = strength.reshape(X.shape[1], self.scales, -1)
        peaks = np.flatnonzero(scalogram == ndimage.maximum_filter(scalogram, (1, 3, 3)))
        best = peaks[np.argsort(-strength.ravel()[peaks], kind="stable")[: self.max_features]]
        channel, wavelet = np.unravel_index(best, strength.shape)
        features = np.column_stack([X[:, c] @ wavelets[w] for c, w in zip(channel, wavelet, strict=True)])
        weights = np.zeros(X.shape[1:])
        np.add.at(weights, channel, shrunken_lda(features, y, "ledoit-wolf")[:, None] * wavelets[wavelet])
        return weights

    @staticmethod
    def _strength(signal: np.ndarray, y: np.ndarray, wavelets: np.ndarray) -> np.ndarray:
        """The absolute two-sample t-value of each wavelet's coefficient, up to a common factor."""
        residual, difference = class_residuals(signal, y)
        variance = ((wavelets @ (residual.T @ residual)) * wavelets).sum(axis=1)
        return np.abs(wavelets @ difference) / np.sqrt(np.maximum(variance, 1e-30))
