"""The ERP of a study's data over its subjects, and the peak of its difference wave."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import signal, stats

from p300lit.analysis.stored_study import StoredStudy
from p300lit.files import read_bundle

PEAK_WINDOW = (0.15, 0.6)  # seconds; with fast flashes the positive wave can peak at 0.2
FEWEST_SUBJECTS = 3  # for an interval over subjects
CLEAR = 3.0  # standard errors, by which a peak must stand out
_USUAL_SITES = ("Pz", "CPz", "Cz")


@dataclass(frozen=True)
class Wave:
    """(channels, times), with the standard error and its degrees of freedom."""

    mean: np.ndarray
    error: np.ndarray
    freedom: float = np.inf

    def half_interval(self, alpha: float) -> np.ndarray:
        return self.error * stats.t.isf(alpha / 2, self.freedom)


@dataclass(frozen=True)
class Peak:
    latency: float  # seconds
    amplitude: float
    half_interval: float
    is_clear: bool


@dataclass(frozen=True)
class Responses:
    """`mean` and `error` are (subjects, 2, channels, times), with the non-targets first."""

    subjects: list[str]
    channels: list[str]
    times: np.ndarray
    mean: np.ndarray
    error: np.ndarray
    counts: np.ndarray
    baseline: list[float] | None
    band: list[float | None] | None

    @classmethod
    def of(cls, stored: StoredStudy) -> Self:
        """Raises `DamagedFile` if the study has none."""
        header, arrays = read_bundle(stored.folder / "responses.npz")
        fields: dict[str, Any] = header | arrays
        return cls(channels=stored.facts["data"]["channels"], **fields)

    @property
    def varies_by_subject(self) -> bool:
        """Whether intervals are over subjects. Otherwise they are over flashes."""
        return len(self.subjects) >= FEWEST_SUBJECTS

    def of_class(self, label: int) -> Wave:
        return self._over_subjects(self.mean[:, label], self.error[:, label])

    def difference(self, subject: int | None = None) -> Wave:
        """Target less non-target: of one subject, or else of all, of whom each counts once."""
        means, errors = self.mean[:, 1] - self.mean[:, 0], np.hypot(self.error[:, 1], self.error[:, 0])
        if subject is None:
            return self._over_subjects(means, errors)
        return Wave(means[subject], errors[subject], self.counts[subject].min() - 1)

    def _over_subjects(self, means: np.ndarray, errors: np.ndarray) -> Wave:
        count = len(means)
        if self.varies_by_subject:
            return Wave(means.mean(axis=0), means.std(axis=0, ddof=1) / np.sqrt(count), count - 1)
        return Wave(means.mean(axis=0), np.linalg.norm(errors, axis=0) / count, self.counts.min(axis=1).sum() - count)

    @property
    def _in_window(self) -> np.ndarray:
        return np.flatnonzero((self.times >= PEAK_WINDOW[0] - 1e-6) & (self.times <= PEAK_WINDOW[1] + 1e-6))

    @property
    def has_usual_site(self) -> bool:
        return not set(_USUAL_SITES).isdisjoint(self.channels)

    @property
    def site(self) -> int:
        """The channel at which the P300 is measured: the usual one, or else the one that differs most."""
        for name in _USUAL_SITES:
            if name in self.channels:
                return self.channels.index(name)
        return int(np.abs(self.difference().mean[:, self._in_window]).max(axis=1, initial=0).argmax())

    def peak(self, wave: Wave, alpha: float) -> Peak | None:
        """The highest local maximum in the window, if there is one. Away from the usual sites it may be negative."""
        site = self.site
        values = wave.mean[site]
        heights = values if self.has_usual_site else np.abs(values)
        maxima = np.intersect1d(signal.find_peaks(heights, height=0)[0], self._in_window)
        if not len(maxima):
            return None
        at = maxima[heights[maxima].argmax()]
        is_clear = bool(heights[at] > CLEAR * wave.error[site, at])
        return Peak(float(self.times[at]), float(values[at]), float(wave.half_interval(alpha)[site, at]), is_clear)
