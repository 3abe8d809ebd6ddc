"""Scoring flashes one by one, as they are recorded."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import mne
import numpy as np

from p300lit.data.mne_objects import as_array, as_buffer, mne_epochs_in
from p300lit.data.uniform.channel_kinds import ALL_NAN, MARKED_BAD
from p300lit.decoder.adaptive_model import Follower
from p300lit.decoder.member import Member, channels_of, share_input
from p300lit.decoder.signal_check import missing_warning
from p300lit.errors import UserError

log = logging.getLogger(__name__)


class Session:
    """One person's session, which a decoder follows without labels. Get one from `Decoder.session`.

    Give it every flash once, in the order of time. The constructor is not public.

    Examples
    --------
    On simulated data:

    >>> import p300lit
    >>> decoder = p300lit.train([], model="prior-lda", source="simulated", subjects=1, runs=1, flashes=90)
    >>> decoder.session().far_channels
    {}
    """

    def __init__(self, members: Sequence[Member], *, adapt: bool) -> None:
        self._members = members
        self._told: set[str] = set()
        self._last: np.ndarray | None = None  # the first member's latest epoch
        if adapt:
            self._followers = [Follower(member.model, member.statistics) for member in members]
        else:
            self._followers = []

    @property
    def far_channels(self) -> dict[str, float]:
        """The channels that are now over four times larger or smaller than in training, each with that ratio.

        It is empty for the first 120 flashes or so.

        Examples
        --------
        On simulated data, in which one electrode has come loose:

        >>> import p300lit
        >>> session = p300lit.train([], model="blda", source="simulated", subjects=1, runs=1, flashes=90).session()
        >>> X = p300lit.read([], source="simulated", subjects=1, runs=[2]).X
        >>> X[:, 1] *= 10
        >>> scores = session.score(X)
        >>> list(session.far_channels)
        ['Fz']
        """
        pairs = zip(self._members, self._followers, strict=False)
        return {member.channels[i]: ratio for member, follower in pairs for i, ratio in follower.adapter().far.items()}

    def score(self, epoch: Any) -> Any:
        """Score the next epoch, or the next several, and learn from them.

        Parameters
        ----------
        epoch : ndarray of shape (n_channels, n_times) or (n_epochs, n_channels, n_times), or mne.Epochs
            As for `Decoder.score`.

        Returns
        -------
        float, or ndarray of shape (n_epochs,)
            The same whether epochs come singly or together.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> session = p300lit.train([], model="blda", source="simulated", subjects=1, runs=1, flashes=90).session()
        >>> session.score(p300lit.read([], source="simulated", subjects=1, runs=[2], flashes=90).X).shape
        (90,)
        """
        if not share_input(self._members):
            raise UserError("This decoder averages models that filter differently. Use score_raw or predict.")
        geometry = self._members[0].model.geometry
        pieces = mne_epochs_in(epoch)
        if pieces:
            epoch = as_array(pieces, geometry)
        epoch, shape = np.asarray(epoch, np.float32), (len(geometry.channels), geometry.n_times)
        if epoch.shape[-2:] != shape or epoch.ndim > 3:
            raise UserError(f"An epoch must have the shape {shape} (channels, times), not {epoch.shape}.")
        scores = self._mean([epoch.reshape(-1, *shape)] * len(self._members))
        return float(scores[0]) if epoch.ndim == 2 else scores

    def score_raw(self, signal: Any, onset: int, sfreq: float, channels: list[str] | None = None) -> float:
        """Score the next flash in a buffer of unfiltered signal, and learn from it.

        Parameters
        ----------
        signal, onset, sfreq, channels
            As for `Decoder.score_raw`.

        Returns
        -------
        float
            The flash's score.

        Examples
        --------
        On simulated data:

        >>> import p300lit
        >>> import numpy as np
        >>> session = p300lit.train([], model="blda", source="simulated", subjects=1, runs=1, flashes=90).session()
        >>> type(session.score_raw(np.random.default_rng(0).normal(0, 10, (10, 512)), onset=256, sfreq=128))
        <class 'float'>
        """
        broken = {}
        if isinstance(signal, mne.io.BaseRaw):
            broken = dict.fromkeys(signal.info["bads"], MARKED_BAD)
            signal, channels = as_buffer(signal, sfreq, channels)
        signal, names = np.asarray(signal, float), channels or channels_of(self._members)
        if signal.ndim != 2 or len(signal) != len(names):
            raise UserError(f"The buffer must have {len(names)} rows, not the shape {signal.shape}.")
        broken |= {name: ALL_NAN for name, row in zip(names, signal, strict=True) if np.isnan(row).all()}
        signal, names = signal[[name not in broken for name in names]], [name for name in names if name not in broken]
        score = self._mean([member.cut_buffer(signal, onset, sfreq, names)[None] for member in self._members])
        self._tell_of_missing(names, broken)
        return float(score[0])

    def doubted_channels(self) -> list[str]:
        """Not public. Those that were missing, out of line or far from their usual size in the latest flash."""
        first = self._members[0]
        replaced = np.flatnonzero([] if self._last is None else first.model.scaler.repaired(self._last)[1])
        return sorted({*self._told, *self.far_channels, *(first.channels[i] for i in replaced)})

    def _tell_of_missing(self, present: Sequence[str], reasons: Mapping[str, str]) -> None:
        """Once for each channel."""
        missing = {name for member in self._members for name in member.missing(present, "The buffer")} - self._told
        if missing:
            log.warning(f"The buffer: {missing_warning(sorted(missing), reasons)}")
            self._told |= missing

    def _mean(self, inputs: Sequence[np.ndarray]) -> np.ndarray:
        """Of the members' scores. Input that is refused leaves no trace in any of them."""
        if not all(np.isfinite(epochs).all() for epochs in inputs):
            raise UserError("The epoch holds NaN or infinite samples.")
        self._last = np.array(inputs[0][-1:], np.float32)
        scorers: Sequence[Follower | Member] = self._followers or self._members
        return np.mean(
            [scorer.score(np.array(X, np.float32)) for scorer, X in zip(scorers, inputs, strict=True)], axis=0
        )
