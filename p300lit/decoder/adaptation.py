"""Following a new session without labels: its own scaling and whitening, from its past flashes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from p300lit.errors import UserError
from p300lit.training.examples.repair import Repair
from p300lit.training.examples.scaler import CLIP, RIDGE

FAR = 4.0  # a channel this many times larger or smaller than in training is reported
LEAST_FLASHES = 120  # fewer can all lie within one artefact, so they say nothing about a channel's size
_FEWEST_FLASHES = 48  # from here on, a channel can at least be compared with the others
_FIRST_BLOCK, _BLOCK = 12, 60  # blocks double from the first size to the second
_MEMORY = 720  # flashes
_BORROWED = 96  # the training statistics count as this many flashes
_LOUD = 3.0  # epochs this many times larger than usual, in most channels, teach nothing
_SAMPLES = 16  # kept of each epoch; neighbouring samples and overlapping epochs add little
_MOST_EPOCHS = 2000


@dataclass(frozen=True)
class Statistics:
    """Each channel's centre and spread, and the covariance of the channels once they are scaled (and clipped)."""

    centre: np.ndarray
    spread: np.ndarray
    covariance: np.ndarray
    robust: bool = True  # medians and soft clipping, or else means and standard deviations

    @classmethod
    def of(cls, X: np.ndarray, *, robust: bool = True) -> Self:
        """From epochs (flashes, channels, times)."""
        values = _by_channel(X)
        centre, spread = _centre_and_spread(values, robust)
        spread = np.where(spread > 1e-6 * spread.max(), spread, max(spread.max(), 1))
        return cls(centre, spread, _covariance(_scaled(values, centre, spread, robust)), robust)

    @classmethod
    def of_scaler(cls, centre: np.ndarray, spread: np.ndarray, white: np.ndarray, *, robust: bool = True) -> Self:
        """From one set of a stored scaler that scales by channel and whitens."""
        ridged = np.linalg.inv(white.astype(float) @ white)
        ridge = RIDGE * np.trace(ridged) / (1 + RIDGE * len(white))
        return cls(
            centre.ravel().astype(float), spread.ravel().astype(float), ridged - ridge * np.eye(len(white)), robust
        )

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return cls(np.array(plain["centre"]), np.array(plain["spread"]), np.array(plain["covariance"]), plain["robust"])

    def plain(self) -> dict[str, Any]:
        sizes = {"centre": self.centre.tolist(), "spread": self.spread.tolist()}
        return sizes | {"covariance": self.covariance.round(5).tolist(), "robust": self.robust}

    def whitening(self, exponent: float = -0.5) -> np.ndarray:
        """The symmetric matrix that whitens scaled epochs. The exponent 0.5 gives its inverse."""
        powers, axes = np.linalg.eigh(self.covariance)
        return axes * (powers + RIDGE * powers.sum() + 1e-30) ** exponent @ axes.T

    def scale(self, X: np.ndarray) -> np.ndarray:
        return _scaled(X, self.centre, self.spread, self.robust)


def thinned(X: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """An even sample of these epochs and of their times, which is enough for statistics."""
    return X[rows[:: len(rows) // _MOST_EPOCHS + 1], :, :: max(X.shape[2] // _SAMPLES, 1)]


def far_channels(training: Statistics, X: np.ndarray) -> dict[int, float]:
    """The channels of these epochs that are far from training, each with its size as a multiple of that in training.

    A flat channel has the size 0. If every channel is listed, the unit or the gain is likely to differ.
    """
    if len(X) < _FEWEST_FLASHES:
        return {}
    spread = _centre_and_spread(_by_channel(X), training.robust)[1]
    far, usual = _far(training, spread), np.median(spread / training.spread)
    return {i: ratio for i, ratio in far.items() if len(X) >= LEAST_FLASHES or not usual / FAR <= ratio <= usual * FAR}


class Adapter:
    """Prepares the epochs of one session for a model, in the order in which they were recorded.

    The statistics change only between blocks, and rest on the flashes before the block. The result is therefore
    the same whether epochs come one at a time or all at once. Use a new adapter for each session and person.

    With `whitened`, the output takes the place of the output of a scaler that scales and whitens. Otherwise it
    is in the input's units with the statistics of training, and goes through the model's own scaler as usual.
    `repair` is that of a model which has one. It acts on each epoch, with the channels at their sizes of training.
    """

    def __init__(self, training: Statistics, *, whitened: bool = True, repair: Repair | None = None) -> None:
        self.training, self.whitened, self.repair = training, whitened, repair
        self.repair_counts = np.zeros(len(training.centre), int)
        self.current = training
        self.far: dict[int, float] = {}  # as `far_channels`, for the flashes in memory
        self.seen = 0
        self._due = _FIRST_BLOCK
        self._memory: list[np.ndarray] = []
        self._mend = np.eye(len(training.centre))
        self._colour = training.spread[:, None] * training.whitening(0.5)
        self._white = training.whitening()

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """The next epochs (flashes, channels, times), prepared. They are remembered for the later ones."""
        if X.ndim != 3 or X.shape[1] != len(self._white) or not np.isfinite(X).all():
            raise UserError(f"Epochs must be finite, with the shape (flashes, {len(self._white)}, times).")
        prepared, start = np.empty(X.shape, np.float32), 0
        while start < len(X):
            block = X[start : start + self._due - self.seen]
            prepared[start : start + len(block)] = self._prepare(block)
            self._memory.extend(block[:, :, :: max(X.shape[2] // _SAMPLES, 1)].astype(np.float32))
            start, self.seen = start + len(block), self.seen + len(block)
            if self.seen == self._due:
                self._update()
        return prepared

    def _repaired(self, X: np.ndarray, centre: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Repair` gives them, for a session with these statistics."""
        if self.repair is None:
            return X, np.zeros(X.shape[:2])
        gain, usual_centre = (spread / self.training.spread)[:, None], self.training.centre[:, None]
        repaired, replaced = self.repair(((X - centre[:, None]) / gain + usual_centre).astype(np.float32))
        return (repaired - usual_centre) * gain + centre[:, None], replaced

    def _prepare(self, X: np.ndarray) -> np.ndarray:
        now = self.current
        X, replaced = self._repaired(X, now.centre, now.spread)
        self.repair_counts += replaced.sum(axis=0).astype(int)
        if self.whitened:
            return self._white @ self._mend @ now.scale(X)
        # A model that never saw clipped input gets none, so this map is linear.
        white = self._white @ self._mend @ _scaled(X, now.centre, now.spread, False)
        return self._colour @ white + self.training.centre[:, None]

    def _update(self) -> None:
        self._due += min(self.seen, _BLOCK)
        del self._memory[:-_MEMORY]
        before, calm = self.training, self._calm()
        if len(calm) < _FIRST_BLOCK:
            return
        values, share = _by_channel(calm), len(calm) / (len(calm) + _BORROWED)
        centre, spread = _centre_and_spread(values, before.robust)
        self.far = _far(before, spread) if len(calm) >= LEAST_FLASHES else {}
        ratio = spread / before.spread
        usual = float(np.median(ratio)) or 1.0
        flat = ratio <= 1e-3 * usual  # scaling these up would only magnify rounding errors
        # Shrinkage steadies small differences. It holds back no more than this of a large and obvious one.
        change = np.log(np.where(flat, usual, ratio))
        spread = before.spread * np.exp(change - (1 - share) * np.clip(change, -np.log(FAR), np.log(FAR)))
        centre = centre - (1 - share) * np.clip(centre - before.centre, -spread / 2, spread / 2) * ~flat
        broken = flat | (ratio > FAR * usual) | (ratio < usual / FAR)
        self._mend = _mending(before.covariance, broken)
        repaired = _by_channel(self._repaired(calm, centre, spread)[0])
        seen = _covariance(self._mend @ _scaled(repaired, centre, spread, before.robust))
        self.current = Statistics(centre, spread, share * seen + (1 - share) * before.covariance, before.robust)
        self._white = self.current.whitening()

    def _calm(self) -> np.ndarray:
        """The remembered epochs, without artefacts.

        A session often begins with a long one, while the amplifier settles. So training says what is usual, until
        there are enough flashes to show that the whole session is larger.
        """
        epochs = np.array(self._memory)
        sizes = np.sqrt(np.square(epochs - self.current.centre[:, None]).mean(axis=2)) / self.training.spread
        size = np.median(sizes, axis=1)
        if self.seen >= LEAST_FLASHES:
            usual = max(float(np.quantile(size, 0.25)), 1.0)
        else:
            usual = 1.0
        return epochs[size <= _LOUD * usual]


def _mending(covariance: np.ndarray, broken: np.ndarray) -> np.ndarray:
    """The matrix that replaces broken channels by what the others predicted of them in training."""
    n_chans = len(broken)
    if not 0 < broken.sum() < n_chans / 2:
        return np.eye(n_chans)
    return Repair.of(np.zeros(n_chans), np.ones(n_chans), covariance, np.eye(n_chans)).mending(np.flatnonzero(broken))


def _far(training: Statistics, spread: np.ndarray) -> dict[int, float]:
    ratio = spread / training.spread
    was_flat = np.diag(training.covariance) < 1e-4  # its stored spread is a stand-in
    far = (ratio > FAR) | ((ratio < 1 / FAR) & ~was_flat)
    return {int(channel): float(ratio[channel]) for channel in np.flatnonzero(far)}


def _by_channel(X: np.ndarray) -> np.ndarray:
    return X.swapaxes(0, 1).reshape(X.shape[1], -1)


def _centre_and_spread(values: np.ndarray, robust: bool) -> tuple[np.ndarray, np.ndarray]:
    if not robust:
        return values.mean(axis=1, dtype=float), values.std(axis=1, dtype=float)
    centre = np.median(values, axis=1, keepdims=True)
    return centre[:, 0].astype(float), 1.4826 * np.median(np.abs(values - centre), axis=1).astype(float)


def _scaled(X: np.ndarray, centre: np.ndarray, spread: np.ndarray, clip: bool) -> np.ndarray:
    scaled = (X - centre[:, None]) / spread[:, None]
    return CLIP * np.tanh(scaled / CLIP) if clip else scaled


def _covariance(values: np.ndarray) -> np.ndarray:
    return values @ values.T / values.shape[1]
