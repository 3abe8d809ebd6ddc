"""Unsupervised mean-difference maximisation, built from descriptions and not checked against its paper or code."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import PositiveInt
from scipy import linalg

from p300lit.label_free.base import MOST_COMPONENTS, Flashes, LabelFree, Spelling, log_odds
from p300lit.models.blocks.features import flat, spread
from p300lit.models.classical.shrinkage_lda import shrinkage_intensity
from p300lit.models.classical.toeplitz_lda import block_toeplitz
from p300lit.models.recipe import ModelDefaults


@dataclass(eq=False, repr=False)
class MeanDifference(LabelFree):
    """The symbol wins whose targets and other flashes lie farthest apart, under the covariance of all flashes so far.

    Earlier characters' differences are averaged in, by their confidence or (`optimistic`) all alike. The filter and
    the rate are those of the authors' demonstration. The flash scores and the revised text are our additions.
    """

    defaults = ModelDefaults(
        "Sosulski and Tangermann 2023, UMM: unsupervised mean-difference maximization",
        {"band": [0.5, 8], "sfreq": 40, "scale": "channel"},
    )

    means: Literal["confidence", "optimistic"] = "confidence"
    repetitions: list[PositiveInt] | None = None

    def spell(self, flashes: Flashes) -> Spelling:
        framed, scores = flashes.X @ flashes.frames, np.zeros(len(flashes.X))
        text, revised = np.zeros((2, flashes.n_characters), int)
        weights, learnt, differences = np.zeros(len(text)), np.zeros(framed.shape[1:]), {}
        for place in np.unique(flashes.character):
            in_character, past = flashes.character == place, framed[flashes.character <= place]
            noise, seen = _Noise(past), _differences(framed[in_character], flashes.lit[in_character])
            expected = noise.whiten(learnt[None] / (weights.sum() or 1))[0]
            projection = noise.whiten(framed[in_character] - past.mean(axis=0)) @ expected
            scores[in_character] = log_odds(projection, expected @ expected, flashes.lit[in_character].mean())
            distances = self._distances(noise, learnt, seen)
            text[place], differences[place] = distances.argmax(), seen
            weights[place] = min(self._weight(distances), 1)
            learnt = learnt + weights[place] * seen[text[place]]
        for place, seen in differences.items():
            revised[place] = self._distances(noise, learnt - weights[place] * seen[text[place]], seen).argmax()
        return Spelling(text, revised, scores)

    def _distances(self, noise: "_Noise", learnt: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """A character counts by the confidence that it has on its own."""
        weight = self._weight(np.square(noise.whiten(seen)).sum(axis=1))
        return np.square(noise.whiten(learnt + weight * seen)).sum(axis=1)

    def _weight(self, distances: np.ndarray) -> float:
        """The confidence is the winner's lead, in standard deviations of the losers."""
        if self.means == "optimistic":
            return 1.0
        ranked = np.sort(distances)
        return max(float((ranked[-1] - ranked[-2]) / (ranked[:-1].std() or ranked[-1] or 1)), 1e-6)


def _differences(framed: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """For each symbol, the mean of the flashes that lit it less that of the others; 0 if either is missing."""
    contrast = lit / np.maximum(lit.sum(axis=0), 1) - ~lit / np.maximum((~lit).sum(axis=0), 1)
    return np.tensordot((contrast * (lit.any(axis=0) & ~lit.all(axis=0))).T, framed, 1)


class _Noise:
    """The shrunken block-Toeplitz covariance of standardised channels, or of their main components."""

    def __init__(self, framed: np.ndarray) -> None:
        framed = framed - framed.mean(axis=0)
        scale = spread(framed.swapaxes(1, 2).reshape(-1, framed.shape[1]))
        powers = np.tensordot(framed, framed, ([0, 2], [0, 2])) / np.outer(scale, scale)
        self.spatial = np.linalg.eigh(powers)[1][:, -MOST_COMPONENTS:].T / scale
        z = self._features(framed)
        gram = z.T @ z
        amount = max(shrinkage_intensity(z, gram, "ledoit-wolf"), 1e-6)
        ridge = amount * (np.trace(gram) or 1) / len(gram) * np.eye(len(gram))
        self.root = np.linalg.cholesky(((1 - amount) * block_toeplitz(gram, framed.shape[2]) + ridge) / len(z))

    def _features(self, framed: np.ndarray) -> np.ndarray:
        return flat((self.spatial @ framed).swapaxes(1, 2))

    def whiten(self, framed: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self.root, self._features(framed).T, lower=True).T
