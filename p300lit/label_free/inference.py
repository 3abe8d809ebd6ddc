"""The text of finished runs, and whether there is one at all."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from p300lit.label_free.base import Flashes
from p300lit.label_free.erp_prior import Prior
from p300lit.label_free.features import Space
from p300lit.label_free.text_search import BEAM, Evidence

SHUFFLES = 199
_ENOUGH, _NULL_BEAM = 5, 16
_IDLE_ODDS = 1 / 9  # that nobody attends to a selection, before its flashes are seen
_MOST_PASSES = 5


@dataclass(frozen=True)
class Inferred:
    """The text in the light of all flashes."""

    posterior: np.ndarray  # (characters, symbols)
    attended: np.ndarray  # (characters,): False where no symbol evokes the response that the others show
    p_value: float  # how often shuffled flashes give a text that is as convincing

    @property
    def text(self) -> np.ndarray:
        return self.posterior.argmax(axis=1)

    @property
    def confidence(self) -> np.ndarray:
        return self.posterior.max(axis=1)

    @property
    def found(self) -> bool:
        """Whether no shuffle was as convincing. If not, the text and its posterior mean nothing."""
        return self.p_value <= 1 / (SHUFFLES + 1) and bool(self.attended.any())


def infer(flashes: Flashes, prior: Prior, seed: int = 0) -> Inferred:
    """`seed` only shuffles the flashes for the test of whether there is a text."""
    space = Space.fit(flashes, prior)
    features, trust = space.project(flashes.X)
    posterior, attended = _without_idle(space.evidence(features, trust, flashes))

    def strength(lit: np.ndarray) -> float:
        return float(special.logsumexp(space.evidence(features, trust, flashes, lit).best(_NULL_BEAM).evidence))

    # Shuffling within rounds keeps slow drifts, artefacts and each symbol's share of the flashes as they were.
    rounds, rng = (flashes.repetition, flashes.character), np.random.default_rng(seed)
    back, seen, as_strong = np.argsort(np.lexsort(rounds)), strength(flashes.lit), 0
    for shuffles in range(1, SHUFFLES + 1):
        as_strong += strength(flashes.lit[np.lexsort((rng.random(len(back)), *rounds))[back]]) >= seen - 1e-9
        if as_strong == _ENOUGH:  # the verdict is settled (Besag and Clifford 1991)
            return Inferred(posterior, attended, as_strong / shuffles)
    return Inferred(posterior, attended, (as_strong + 1) / (SHUFFLES + 1))


def _without_idle(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The posterior, and which selections are attended. Idle ones dilute the response, so they go in passes."""
    attended = np.ones(len(evidence.size), bool)
    for _ in range(_MOST_PASSES):
        kept = replace(
            evidence, contrast=evidence.contrast * attended[:, None, None], size=evidence.size * attended[:, None]
        )
        beam = kept.best(BEAM)
        before, attended = attended, evidence.attention(beam.texts[0], attended) > np.log(_IDLE_ODDS)
        if (attended == before).all():
            break
    return kept.posterior(beam), before
