"""What label-free models take and give."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NoReturn, Self

import numpy as np

from p300lit.errors import UserError
from p300lit.models import NO_DECODER
from p300lit.models.blocks.features import window_means
from p300lit.models.estimator import Estimator

MOST_COMPONENTS = 32  # more channels are reduced to this many principal components
_FRAME_RATE = 25


@dataclass(frozen=True)
class Flashes:
    """One person's usable flashes. They have no place for a label."""

    X: np.ndarray  # (flashes, channels, times), filtered but not scaled
    times: np.ndarray  # seconds after the flash
    lit: np.ndarray  # (flashes, symbols): which symbols each flash lit
    character: np.ndarray  # the place in the text, counted from 0 through all runs
    repetition: np.ndarray
    n_characters: int  # some may have no flash left

    def __post_init__(self) -> None:
        if not np.isfinite(self.X).all():
            raise UserError("Some epochs hold NaN or infinite samples. Leave their channels out with data.exclude.")
        if self.lit.shape[1] < 2:
            raise UserError("A speller needs at least two symbols. Check --matrix (data.speller).")

    def take(self, rows: np.ndarray) -> Self:
        columns = {name: getattr(self, name)[rows] for name in ("X", "lit", "character", "repetition")}
        return replace(self, **columns)

    def labels(self, text: np.ndarray) -> np.ndarray:
        """Which flashes are targets if this text, as indices of symbols, was spelled."""
        return self.lit[np.arange(len(self.lit)), text[self.character]].astype(int)

    @property
    def frames(self) -> np.ndarray:
        """The matrix (times, frames) of window means."""
        count = np.clip(round(np.ptp(self.times) * _FRAME_RATE), 1, len(self.times))
        return window_means(len(self.times), int(count))


@dataclass(frozen=True)
class Spelling:
    """Texts are indices of symbols.

    A flash's score uses the response that earlier characters showed. One that also used its own character's
    symbol would rank almost perfectly, and could not be compared with a supervised model's.
    """

    as_spelled: np.ndarray  # each character when it ended, from no later flash
    revised: np.ndarray  # in the light of all flashes
    scores: np.ndarray


class LabelFree(Estimator):
    """Spells whole runs. With `repetitions`, it spells only with those numbers of repetitions, and with all."""

    repetitions: list[int] | None

    def learn(self, others: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
        """Take what can be taken from other people's epochs and labels."""

    def spell(self, flashes: Flashes) -> Spelling:
        raise NotImplementedError

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: np.ndarray | None = None) -> NoReturn:
        raise UserError(NO_DECODER)

    def decision_function(self, X: np.ndarray) -> NoReturn:
        raise UserError(NO_DECODER)


def log_odds(projection: np.ndarray, separation: float, share: float) -> np.ndarray:
    """LDA's score from centred features times its weights, if this share of the flashes are targets."""
    share = float(np.clip(share, 1e-3, 1 - 1e-3))
    return projection + (share - 0.5) * separation + np.log(share / (1 - share))
