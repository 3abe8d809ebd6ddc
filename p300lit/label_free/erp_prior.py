"""What a speller's targets are expected to evoke in a person from whom there is no label."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from p300lit.errors import UserError

_PEAK, _WIDTH, _FLOOR, _SMOOTHNESS = 0.27, 0.22, 0.2, 0.03  # where in time people differ, and how smoothly
_ISOTROPIC = 0.3  # the share of the prior that favours no scalp pattern
_TYPICAL = 0.5  # the squared distance between the classes that the typical response explains, in noise deviations
_SEPARATION = 1.5  # the same for what is particular to a person
_DELAYS = (-0.03, 0.0, 0.03, 0.07)  # seconds; screens and amplifiers differ
_DELAYS_AMONG_OTHERS = (-0.025, 0.0, 0.025)
_PO7, _PO8, _CZ = (-0.59, -0.81, 0.0), (0.59, -0.81, 0.0), (0.0, 0.0, 1.0)


@dataclass(frozen=True)
class Prior:
    """Both parts are optional, and each helps.

    `others` holds the `response` of each other person, with the same channels and times. `positions` (channels, 3)
    are on the unit sphere, with x to the right, y to the nose and z through Cz; an unknown one is a row of NaN.
    """

    others: Sequence[np.ndarray] = ()
    positions: np.ndarray | None = None

    def gaussians(
        self, times: np.ndarray, components: np.ndarray, frames: np.ndarray, precision: np.ndarray, power: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The alternative means, and their common covariance, of the features `components @ response @ frames`.

        Features are time-major. `precision` is that of their noise, and `power` is that of each component.
        """
        if any(other.shape != (components.shape[1], len(times)) for other in self.others):
            raise UserError("Other people's responses must have the same channels and times.")

        def features(response: np.ndarray, delay: float = 0.0) -> np.ndarray:
            later = np.array([np.interp(times - delay, times, row) for row in components @ response])
            return (later @ frames).T.ravel()

        def typical(response: np.ndarray) -> np.ndarray:
            return response * np.sqrt(_TYPICAL / (features(response) @ precision @ features(response) or 1))

        def wave(at: float, width: float) -> np.ndarray:
            return np.exp(-0.5 * ((times - at) / width) ** 2)

        in_time, patterns = _in_time(times @ frames), []
        usual = np.zeros((components.shape[1], len(times)))
        means = [features(usual)]
        if self.positions is not None and np.isfinite(self.positions).any():
            back, top = _near(self.positions, _PO7, _PO8), _near(self.positions, _CZ)
            # Looking at the symbol gives the N200 at the back of the head, and a positive wave after it.
            usual = typical(np.outer(0.7 * top - back, wave(0.21, 0.04)) + np.outer(back / 2, wave(0.38, 0.07)))
            # Without the gaze, only the P300 is left.
            p300 = typical(np.outer(top + back / 2, wave(0.375, 0.1)))
            means = [features(p300), *(features(usual, delay) for delay in _DELAYS)]
            sites = components @ np.c_[back, top, top - back]
            patterns.append(_unit_trace(sites @ sites.T))
        if len(self.others):
            framed = components @ np.array(self.others) @ frames
            patterns.append(len(framed) * _unit_trace((framed @ in_time @ framed.swapaxes(1, 2)).sum(axis=0)))
        favoured = _unit_trace(np.sum(patterns, axis=0) if patterns else np.diag(power))
        covariance = np.kron(in_time, (1 - _ISOTROPIC) * favoured + _ISOTROPIC * _unit_trace(np.eye(len(power))))
        covariance *= _SEPARATION / (precision * covariance).sum()
        if len(self.others):
            people = np.array([usual, *self.others])
            means = [features(people.mean(axis=0), delay) for delay in _DELAYS_AMONG_OTHERS]
            apart = np.array([features(person) for person in people - people.mean(axis=0)])
            covariance = (covariance + apart.T @ apart / len(apart)) / 2
        return np.array(means), covariance


def _in_time(times: np.ndarray) -> np.ndarray:
    envelope = _FLOOR + (1 - _FLOOR) * np.exp(-(((times - _PEAK) / _WIDTH) ** 2))
    return np.outer(envelope, envelope) * np.exp(-0.5 * ((times[:, None] - times) / _SMOOTHNESS) ** 2)


def _near(positions: np.ndarray, *sites: tuple[float, float, float]) -> np.ndarray:
    """Weights that average the electrodes around these sites."""
    weights = np.nan_to_num(np.exp(5 * positions @ np.array(sites).T)).sum(axis=1)
    return weights / weights.sum()


def _unit_trace(matrix: np.ndarray) -> np.ndarray:
    return matrix / (np.trace(matrix) or 1)
