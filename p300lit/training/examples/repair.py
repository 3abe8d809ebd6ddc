"""Finding failing electrodes in single epochs, and replacing them by what the others predict of them.

It works on epochs that are whitened by the covariance of training. There a fault of one electrode lies along one
direction, and taking that direction out gives the electrode's regression on the rest. Arrays are repaired without
torch, and tensors by the same steps, which ONNX can hold.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

OUT_OF_LINE = 3.0  # an electrode fails where what the others cannot predict of it is so many times its usual size,
ABOVE_OTHERS = 2.0  # and so many times further out of line than the typical electrode
_FLAT = 0.01  # of a channel's usual size
_RIDGE = 0.01  # of each channel's variance
_ARTEFACT = 3.0  # an epoch in which a channel is so many times its usual size teaches nothing
_LEAST_USUAL = 0.3  # for a channel that the others predict fully, as a bridged or interpolated one
_FIRST = 1e6  # puts a flat electrode before any loud one


def most_repairs(n_chans: int) -> int:
    """In one epoch: two electrodes, or an eighth of a large cap, but under half of a small one."""
    return min(max(2, n_chans // 8), (n_chans - 1) // 2)


@dataclass(frozen=True)
class Repair:
    """What training epochs say about their channels. Each array has the channels on its first axis."""

    centre: np.ndarray
    spread: np.ndarray  # 0 for an electrode that was dead in training
    whiten: np.ndarray  # for centred epochs
    colour: np.ndarray  # its inverse
    reference: np.ndarray  # column i is what a fault of electrode i adds to each channel
    usual: np.ndarray  # the size of what the others cannot predict of each electrode, in whitened epochs

    @classmethod
    def of(cls, centre: np.ndarray, spread: np.ndarray, covariance: np.ndarray, reference: np.ndarray) -> Self:
        """`covariance` is of channels that are divided by their `spread`."""
        powers, axes = np.linalg.eigh(covariance + _RIDGE * np.eye(len(spread)))
        scale = np.where(spread > 0, spread, max(spread.max(), 1))
        whiten = axes * powers**-0.5 @ axes.T / scale
        arrays = centre[:, None], spread, whiten, np.linalg.inv(whiten), reference, np.ones(len(spread))
        return cls(*(array.astype(np.float32) for array in arrays))

    @classmethod
    def learn(cls, X: np.ndarray) -> Self:
        """From epochs (flashes, channels, times), of which some may have faults and artefacts."""
        n_chans = X.shape[1]
        centre = np.median(X.mean(axis=2), axis=0)
        X = X - centre[:, None]
        sizes = np.sqrt(np.square(X).mean(axis=2))
        spread = np.median(sizes, axis=0)
        is_alive = np.median(X.std(axis=2), axis=0) > 1e-3 * np.median(spread)
        spread = np.where(is_alive, spread, 0)

        relative = sizes[:, is_alive] / spread[is_alive]
        is_clean = ((relative < _ARTEFACT) & (relative > _FLAT)).all(axis=1)
        clean = X[is_clean] if is_clean.mean() > 0.1 else X
        scaled = clean * np.divide(1, spread, out=np.zeros(n_chans), where=is_alive)[:, None]
        values = scaled.swapaxes(0, 1).reshape(n_chans, -1)
        has_average_reference = clean.mean(axis=1).std() < 1e-3 * spread.max()
        reference = np.eye(n_chans) - has_average_reference / n_chans
        repair = cls.of(centre, spread, values @ values.T / values.shape[1], reference)

        faults = repair._faults()
        unpredicted = np.sqrt(np.square(faults.T @ repair.whiten @ clean).mean(axis=2))
        repair.usual[:] = np.maximum(np.median(unpredicted, axis=0), _LEAST_USUAL)
        return repair

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _faults(self) -> np.ndarray:
        """Column i is the direction, of length 1, in which a fault of electrode i moves a whitened epoch."""
        directions = self.whiten @ self.reference
        return directions / np.maximum(np.linalg.norm(directions, axis=0), 1e-20)

    def mending(self, broken: Sequence[int] | np.ndarray) -> np.ndarray:
        """The matrix that replaces these electrodes in centred epochs."""
        basis = np.linalg.qr(self._faults()[:, broken].astype(float))[0]
        return np.eye(len(self.spread)) - self.colour @ basis @ basis.T @ self.whiten

    def __call__(self, x: Any) -> tuple[Any, Any]:
        """The repaired epochs, and for each (epoch, channel) 1 if it was replaced, or else 0."""
        library: Any = np if isinstance(x, np.ndarray) else sys.modules["torch"]
        if library is not np and not library.jit.is_tracing():  # NumPy is quicker, and stops when all is sound
            return tuple(map(library.from_numpy, self(x.detach().numpy())))
        like = np.asarray if library is np else library.from_numpy
        centre, faults, usual = like(self.centre), like(self._faults()), like(self.usual)
        is_alive, one_hot = like(self.spread > 0), like(np.eye(len(self.spread), dtype=np.float32))

        variance = ((x - x.mean(axis=2, keepdims=True)) ** 2).mean(axis=2)
        is_flat = (variance < like((_FLAT * self.spread) ** 2)) & is_alive
        x = library.where(is_alive[:, None], x, centre)  # the model has never seen a signal there
        x = centre + like(self.reference) @ (x - centre) if self.reference[0, -1] else x
        white = like(self.whiten) @ (x - centre)

        replaced = variance * 0
        left = replaced + 1  # the squared length of each fault's direction, outside those that were taken out
        taken: list[Any] = []
        for _ in range(most_repairs(len(self.spread))):
            is_open = (replaced == 0) & is_alive
            power = ((faults.T @ white) ** 2).mean(axis=2) / left.clip(min=1e-4)
            size = library.where(is_open, power**0.5 / usual, 1.0)
            typical = library.exp(library.log(size.clip(min=1e-3)).mean(axis=1, keepdims=True))
            fails = is_open & (is_flat | ((size > OUT_OF_LINE) & (size > ABOVE_OTHERS * typical)))
            if library is np and not fails.any():
                break
            urgency = library.where(fails, library.where(is_flat, _FIRST, size), 0.0)
            worst = library.where(fails, one_hot[urgency.argmax(1)], 0.0)

            direction = worst @ faults.T  # 0 in an epoch without a fault
            for earlier in taken:
                direction = direction - earlier * (earlier * direction).sum(axis=1, keepdims=True)
            direction = direction / ((direction**2).sum(axis=1, keepdims=True) + 1e-12) ** 0.5
            fault = direction[:, None, :] @ white
            white = white - direction[:, :, None] * fault
            x = x - (direction @ like(self.colour).T)[:, :, None] * fault
            replaced, left = replaced + worst, left - (direction @ faults) ** 2
            taken.append(direction)
        return x, replaced
