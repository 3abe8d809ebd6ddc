"""The evidence for whole texts when the response to a target is unknown, and a search for the best."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

BEAM = 128  # texts
_AMPLITUDES = np.array([0.5, 1.0, 2.0])  # of this person's response, as multiples of the prior's
_AVERAGED = 32  # texts


@dataclass(frozen=True)
class Beam:
    """Texts (texts, characters) as indices of symbols, best first, with their log Bayes factors against no text."""

    texts: np.ndarray
    evidence: np.ndarray
    newest: np.ndarray  # the last character's posterior over symbols


@dataclass(frozen=True)
class Evidence:
    """Flashes are white noise, plus a response in the targets that has a Gaussian prior with independent features.

    The response can then be integrated out. All that matters of a text is the sum of its characters' `contrast`
    (the features times the centred labels that a symbol implies) and of their `size` (those labels' squares).
    """

    means: np.ndarray  # (alternatives, features): the prior is an even mixture of these
    variance: np.ndarray  # (features,)
    contrast: np.ndarray  # (characters, symbols, features)
    size: np.ndarray  # (characters, symbols)

    def search(self, width: int) -> Iterator[Beam]:
        """The best texts after each character. None of them rests on a later character."""
        texts, total, size = np.zeros((1, 0), int), np.zeros((1, len(self.variance))), np.zeros(1)
        for character in range(len(self.size)):
            longer = self._extended(total, size, character)
            best = np.argpartition(-longer.ravel(), min(width, longer.size) - 1)[:width]
            text, symbol = np.divmod(best[np.argsort(-longer.ravel()[best], kind="stable")], longer.shape[1])
            texts = np.c_[texts[text], symbol]
            total, size = total[text] + self.contrast[character, symbol], size[text] + self.size[character, symbol]
            likelihood = np.exp(longer - longer.max()).sum(axis=0)
            yield Beam(texts, longer[text, symbol], likelihood / likelihood.sum())

    def best(self, width: int) -> Beam:
        """The best texts after the last character."""
        return deque(self.search(width), 1)[0]

    def response(self, beam: Beam | None) -> np.ndarray:
        """The response's posterior mean (features,) after a beam's characters, or without a beam its prior mean."""
        texts = beam.texts[:_AVERAGED] if beam else np.zeros((1, 0), int)
        places = np.arange(texts.shape[1])
        evidence, means = self._exactly(self.contrast[places, texts].sum(axis=1), self.size[places, texts].sum(axis=1))
        return np.tensordot(special.softmax(evidence), means, 3)

    def attention(self, text: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For each character, the log Bayes factor of some symbol against none, given the others that count."""
        places = np.arange(len(text))
        contrast, size = self.contrast[places, text] * counts[:, None], self.size[places, text] * counts
        rest, rest_size = contrast.sum(axis=0) - contrast, size.sum() - size
        without = self._exactly(rest, rest_size)[0]
        added = np.array([self._extended(rest[[place]], rest_size[[place]], int(place))[0] for place in places])
        mean = special.logsumexp(without, axis=(1, 2), b=1 / without[0].size)
        return special.logsumexp(added, axis=1, b=1 / added.shape[1]) - mean

    def _exactly(self, total: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log Bayes factors (texts, amplitudes, alternatives), and under each the response's posterior mean."""
        total, n = total[:, None, None], size[:, None, None, None]
        means, variance = _AMPLITUDES[:, None, None] * self.means, _AMPLITUDES[:, None, None] ** 2 * self.variance
        shrink = 1 / (1 + n * variance)
        evidence = np.log(shrink) + shrink * (variance * total**2 + 2 * means * total - n * means**2)
        return evidence.sum(axis=3) / 2, shrink * (means + variance * total)

    def posterior(self, beam: Beam) -> np.ndarray:
        """Shape (characters, symbols), given all characters.

        A beam forgets the alternatives to early characters. So each character is weighed anew, given the rest of
        each of the best texts.
        """
        weight = special.softmax(beam.evidence)
        # Even steps through the cumulative weight represent the whole beam, and not only its top.
        chosen = np.searchsorted(np.cumsum(weight), (np.arange(_AVERAGED) + 0.5) / _AVERAGED)
        texts, places = beam.texts[chosen], np.arange(beam.texts.shape[1])
        contrast, size = self.contrast[places, texts], self.size[places, texts]
        rest, rest_size = contrast.sum(axis=1, keepdims=True) - contrast, size.sum(axis=1, keepdims=True) - size
        each = [self._extended(rest[:, place], rest_size[:, place], int(place)) for place in places]
        return special.softmax(np.array(each), axis=2).mean(axis=1)

    def _extended(self, total: np.ndarray, size: np.ndarray, character: int) -> np.ndarray:
        """The log Bayes factor (texts, symbols) of each text with each symbol added.

        For a fixed size it is a matrix product. Sizes differ little, so three are computed and interpolated.
        """
        added, sizes = self.contrast[character], size[:, None] + self.size[character]
        step = np.ptp(sizes) / 2 + 1e-6
        n = (sizes.min() + step * np.arange(3))[:, None, None]
        variance = _AMPLITUDES[:, None] ** 2 * self.variance
        shrink = 1 / (1 + n * variance)  # (sizes, amplitudes, features)
        square, means = variance * shrink / 2, _AMPLITUDES[:, None, None] * self.means
        linear = shrink[:, :, None] * means  # (sizes, amplitudes, alternatives, features)
        constant = (np.log(shrink).sum(axis=2, keepdims=True) - n * (means * linear).sum(axis=3)) / 2
        old = (square @ (total**2).T)[:, :, None] + linear @ total.T
        new = (square @ (added**2).T)[:, :, None] + linear @ added.T + constant[..., None]
        both = total @ (2 * square[..., None] * added.T)
        u = (sizes - sizes.min()) / step - 1
        each = sum(
            weight * (both[node][:, None] + old[node][..., None] + new[node][..., None, :])
            for node, weight in enumerate((u * (u - 1) / 2, 1 - u**2, u * (u + 1) / 2))
        )
        top = np.max(each, axis=(0, 1))
        return top + np.log(np.exp(each - top).mean(axis=(0, 1)))
