"""Features in which one person's noise is white, found without labels."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg

from p300lit.label_free.base import MOST_COMPONENTS, Flashes
from p300lit.label_free.erp_prior import Prior
from p300lit.label_free.text_search import Evidence
from p300lit.models.blocks.features import flat
from p300lit.models.classical.toeplitz_lda import block_toeplitz

_CLIP, _SPATIAL_RIDGE = 5.0, 0.01  # as in robust scaling and whitening
_MOST_VALUES = 4_000_000
_SEPARABLE = 2000  # the covariance with one spectrum for all components counts as this many flashes
_MODELLED = 200  # and against each feature's observed variance, the modelled one counts as this many
_RIDGE = 0.05  # of the mean power


@dataclass(frozen=True)
class _Channels:
    """Each channel's robust centre and spread, and their covariance once they are scaled."""

    centre: np.ndarray
    spread: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, X: np.ndarray) -> Self:
        values = flat(X[:: X.size // _MOST_VALUES + 1].swapaxes(0, 1))
        centre = np.median(values, axis=1, keepdims=True)
        spread = 1.4826 * np.median(np.abs(values - centre), axis=1, keepdims=True)
        spread = np.where(spread > 1e-6 * spread.max(), spread, max(spread.max(), 1))
        scaled = _clipped((values - centre) / spread).astype(float)
        return cls(centre, spread, scaled @ scaled.T / scaled.shape[1])

    def scale(self, X: np.ndarray) -> np.ndarray:
        return _clipped((X - self.centre) / self.spread)

    def whitening(self) -> np.ndarray:
        powers, axes = np.linalg.eigh(self.covariance)
        return axes * (powers + _SPATIAL_RIDGE * powers.sum() + 1e-30) ** -0.5 @ axes.T


def response(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """One person's targets less their other flashes (channels, times), in units that carry over to other people."""
    channels = _Channels.of(X)
    white = channels.whitening() @ channels.scale(X)
    trust = _trust(white, _power(white))
    means = [np.average(white[y == label], axis=0, weights=trust[y == label]) for label in (0, 1)]
    return means[1] - means[0]


@dataclass(frozen=True)
class Space:
    """Features in which the noise is white and the prior's features are independent."""

    channels: _Channels
    spatial: np.ndarray  # (components, channels)
    frames: np.ndarray  # (times, frames)
    power: float
    centre: np.ndarray  # (frames x components,)
    axes: np.ndarray  # (frames x components, features)
    means: np.ndarray
    variance: np.ndarray

    @classmethod
    def fit(cls, flashes: Flashes, prior: Prior) -> Self:
        channels, frames = _Channels.of(flashes.X), flashes.frames
        strongest = np.linalg.eigh(channels.covariance)[1][:, -MOST_COMPONENTS:].T
        spatial = strongest @ channels.whitening()
        framed = spatial @ (channels.scale(flashes.X) @ frames)
        power = _power(framed)
        trust, features = _trust(framed, power), flat(framed.swapaxes(1, 2))
        centre = np.average(features, axis=0, weights=trust)
        z = (features - centre) * np.sqrt(trust)[:, None]
        gram = z.T @ z
        noise = _noise(gram, len(z), frames.shape[1])
        strength = np.diag(spatial @ channels.covariance @ spatial.T)
        means, covariance = prior.gaussians(flashes.times, strongest, frames, np.linalg.inv(noise), strength)
        variance, axes = linalg.eigh(covariance, noise)
        # Shrinkage misstates the noise along some axes, which would make the posterior too sure or too shy.
        observed = ((axes * (gram @ axes)).sum(axis=0) + _MODELLED) / (len(z) + _MODELLED)
        axes = axes / np.sqrt(observed)
        return cls(channels, spatial, frames, power, centre, axes, means @ axes, np.maximum(variance, 0) / observed)

    def project(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features, and how much each flash counts."""
        framed = self.spatial @ (self.channels.scale(X) @ self.frames)
        return (flat(framed.swapaxes(1, 2)) - self.centre) @ self.axes, _trust(framed, self.power)

    def evidence(
        self, features: np.ndarray, trust: np.ndarray, flashes: Flashes, lit: np.ndarray | None = None
    ) -> Evidence:
        """Labels are centred within each character, so that what all its flashes share drops out."""
        lit = flashes.lit if lit is None else lit
        size = np.zeros((flashes.n_characters, lit.shape[1]))
        contrast = np.zeros((*size.shape, features.shape[1]))
        for place in np.unique(flashes.character):
            in_character = flashes.character == place
            centred = lit[in_character] - np.average(lit[in_character], axis=0, weights=trust[in_character])
            contrast[place], size[place] = (
                (centred.T * trust[in_character]) @ features[in_character],
                trust[in_character] @ centred**2,
            )
        return Evidence(self.means, self.variance, contrast, size)


def _clipped(scaled: np.ndarray) -> np.ndarray:
    return _CLIP * np.tanh(scaled / _CLIP)


def _power(X: np.ndarray) -> float:
    return float(np.median(np.square(X).mean(axis=(1, 2)))) or 1.0


def _trust(X: np.ndarray, power: float) -> np.ndarray:
    """Epochs with unusual power count for less, as under Student's t."""
    return 2 / (1 + np.square(X).mean(axis=(1, 2)) / power)


def _noise(gram: np.ndarray, n: int, n_frames: int) -> np.ndarray:
    """The block-Toeplitz covariance, time-major. Few flashes lean on one spectrum that all components share."""
    full, n_components = block_toeplitz(gram / n, n_frames), len(gram) // n_frames
    blocks = full.reshape(n_frames, n_components, n_frames, n_components)
    level = np.trace(full) / len(full) or 1.0
    separable = np.kron(blocks.trace(axis1=1, axis2=3) / n_components / level, blocks[0, :, 0])
    return (n * full + _SEPARABLE * separable) / (n + _SEPARABLE) + _RIDGE * level * np.eye(len(full))
