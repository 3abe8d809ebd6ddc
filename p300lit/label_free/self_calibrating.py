"""A speller that infers the text and its user's response together."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import ClassVar

import numpy as np
from pydantic import PositiveInt

from p300lit.data.uniform.channels import has_position, positions
from p300lit.label_free.base import Flashes, LabelFree, Spelling, log_odds
from p300lit.label_free.erp_prior import Prior
from p300lit.label_free.features import Space, response
from p300lit.label_free.text_search import BEAM
from p300lit.models.recipe import ModelDefaults

_REFIT = 1.2  # the noise is estimated anew whenever the characters have grown by this factor


@dataclass(eq=False, repr=False)
class SelfCalibrating(LabelFree):
    """A beam search over whole texts by their marginal likelihood, under a Gaussian prior on the response.

    The noise has the block-Toeplitz covariance of the flashes so far. Other people's responses centre the prior.
    """

    defaults = ModelDefaults("p300lit", {"band": [0.25, 20], "order": 2, "scale": "robust", "whiten": True})
    transfers: ClassVar[bool] = True

    channels: tuple[str, ...] = ()
    repetitions: list[PositiveInt] | None = None

    def __post_init__(self) -> None:
        self.responses_ = np.zeros(0)

    def learn(self, others: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        self.responses_ = np.array([response(X, y) for X, y in others])

    @property
    def prior(self) -> Prior:
        places = [positions([name])[0] if has_position(name) else np.full(3, np.nan) for name in self.channels]
        return Prior(list(self.responses_), np.array(places))

    def spell(self, flashes: Flashes) -> Spelling:
        text, scores, prior = np.zeros(flashes.n_characters, int), np.zeros(len(flashes.X)), self.prior
        done, last = int(flashes.character.min()), flashes.n_characters - 1
        while done <= last:
            stop, fitted = max(done + 1, int(done * _REFIT)), done
            space = Space.fit(flashes.take(flashes.character <= done), prior)
            rows = np.flatnonzero(flashes.character < stop)
            so_far = flashes.take(rows)
            features, trust = space.project(so_far.X)
            evidence, earlier = space.evidence(features, trust, so_far), None
            for place, beam in enumerate(islice(evidence.search(BEAM), stop)):
                if place >= done and (in_character := so_far.character == place).any():
                    text[place], expected = beam.newest.argmax(), evidence.response(earlier)
                    projection = features[in_character] @ expected * trust[in_character]
                    scores[rows[in_character]] = log_odds(
                        projection, expected @ expected, so_far.lit[in_character].mean()
                    )
                earlier = beam
            done = stop
        if fitted < last:
            space = Space.fit(flashes, prior)
            evidence = space.evidence(*space.project(flashes.X), flashes)
            beam = evidence.best(BEAM)
        return Spelling(text, evidence.posterior(beam).argmax(axis=1), scores)
