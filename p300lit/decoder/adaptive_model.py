"""A trained model that follows new sessions, and the statistics of training that this needs."""

from dataclasses import replace
from typing import Any

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.data.settings import Steps
from p300lit.decoder.adaptation import Adapter, Statistics, thinned
from p300lit.errors import UserError
from p300lit.training.examples.scaler import Scaler
from p300lit.training.threads import reproducibly
from p300lit.training.trained import Trained

Stored = dict[str, Any] | None  # `Statistics.plain`, for a model whose scaler does not hold them


def _scales_flashes(steps: Steps) -> bool:
    """Whether the scaler knows the size of each channel in single flashes, as they are recorded."""
    return steps.scale in ("channel", "robust") and not steps.ica and (steps.average == 1 or steps.average_last)


def _scaler_has_all(model: Trained) -> bool:
    return _scales_flashes(model.scaler.steps) and model.scaler.steps.whiten


def statistics_to_store(model: Trained, epochs: Epochs, rows: np.ndarray) -> Stored:
    """For a model that learnt from these rows."""
    if _scaler_has_all(model):
        return None
    return Statistics.of(thinned(epochs.X, rows)).plain()


def known_statistics(model: Trained, stored: Stored) -> Statistics | None:
    """Those of training. An old decoder that scales without whitening knows only its channels' sizes."""
    if stored and not _scaler_has_all(model):
        return Statistics.from_plain(stored)
    scaler = model.scaler
    if not _scales_flashes(scaler.steps):
        return None
    centre, spread, white = (part[0] for part in (scaler.centre, scaler.spread, scaler.white))
    return Statistics.of_scaler(centre, spread, white, robust=scaler.steps.scale == "robust")


class Follower:
    """Scores flashes with the statistics of their session so far. It remembers every session that it has met."""

    def __init__(self, model: Trained, stored: Stored) -> None:
        self._whitened, training = _scaler_has_all(model), known_statistics(model, stored)
        if training is None or not (self._whitened or stored):
            raise UserError(
                "This decoder does not hold the statistics of its training data, which adapting needs. "
                "Train it again with this release."
            )
        bare = Scaler(Steps(average=model.scaler.steps.average), len(model.geometry.channels))
        self._model, self._training = replace(model, scaler=bare) if self._whitened else model, training
        self._repair = next(iter(model.scaler.repairs), None)
        self._adapters: dict[tuple, Adapter] = {}

    def adapter(self, session: tuple = ()) -> Adapter:
        if session not in self._adapters:
            self._adapters[session] = Adapter(self._training, whitened=self._whitened, repair=self._repair)
        return self._adapters[session]

    @property
    def repair_counts(self) -> np.ndarray:
        """For each channel, in how many epochs it has been replaced so far."""
        none = np.zeros(len(self._training.centre), int)
        return sum((adapter.repair_counts for adapter in self._adapters.values()), none)

    def score(self, X: np.ndarray) -> np.ndarray:
        """The next epochs (flashes, channels, times) of one session."""
        with reproducibly(self._model.spec):
            return self._model.score(self.adapter()(X))

    def score_rows(self, epochs: Epochs, rows: np.ndarray) -> np.ndarray:
        """Each subject's session is one stream: its recordings in their order, and their flashes in time."""
        events, scores = epochs.events.iloc[rows], np.zeros(len(rows))
        onset = events["onset"].to_numpy()
        runs = events.groupby(["recording", "subject", "session"]).indices
        with reproducibly(self._model.spec):
            for (_, *session), positions in sorted(runs.items(), key=lambda run: run[0]):
                positions = positions[np.lexsort((rows[positions], onset[positions]))]
                X = self.adapter(tuple(session))(epochs.X[rows[positions]])
                # Whatever the subject is called, a new session gets none of the statistics kept for that name.
                prepared = Epochs(X, events.iloc[positions].assign(subject="").reset_index(drop=True), epochs.geometry)
                scores[positions] = self._model.score_rows(prepared, np.arange(len(positions)))
        return scores
