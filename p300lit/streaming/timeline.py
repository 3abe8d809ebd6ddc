"""The last seconds of a stream, and the samples around a moment in them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from p300lit.data.readers.timestamps import breaks_in
from p300lit.data.settings import Epoching

LATEST_MARKER = 8.0  # seconds for which a flash's samples are kept, beyond its buffer
_RATE_TOLERANCE, _SECONDS_FOR_RATE = 0.02, 4.0
_JITTERS = 5  # times the stamps' usual jitter, from which on a step in them means lost samples


class NoSamples(Exception):
    """A flash cannot be scored. The message says why, without figures that change from flash to flash."""


@dataclass(frozen=True)
class Reach:
    """The seconds from a flash that its epoch covers, and those of the buffer that the filters get."""

    epoch: tuple[float, float]
    buffer: tuple[float, float]

    @classmethod
    def of(cls, epochings: list[Epoching]) -> Self:
        """A high-pass needs about one period of its edge. A quarter follows the epoch, since that means waiting."""
        start, stop = min(one.extent[0] for one in epochings), max(one.extent[1] for one in epochings)
        edges = [one.band[0] for one in epochings if one.band and one.band[0]]
        period = 1 / min(edges, default=1.0)
        before, after = min(max(0.75 * period, 2.0), 5.0), min(max(0.25 * period, 0.25), 1.0)
        return cls((start, stop), (start - before, stop + after))


class Timeline:
    """Signal with its timestamps, of which only the latest are kept."""

    def __init__(self, n_channels: int, sfreq: float, reach: Reach) -> None:
        self.sfreq, self.reach = sfreq, reach
        self.most = round((reach.buffer[1] - reach.buffer[0] + LATEST_MARKER) * sfreq)
        self._signal, self._stamps = np.empty((n_channels, 2 * self.most)), np.empty(2 * self.most)
        self._count = 0
        self._has_forgotten = False

    @property
    def now(self) -> float | None:
        """The stamp of the latest sample."""
        return float(self._stamps[self._count - 1]) if self._count else None

    def clear(self) -> None:
        self._count, self._has_forgotten = 0, False

    def append(self, signal: np.ndarray, stamps: np.ndarray) -> None:
        """At most `most` samples."""
        if self._count + len(stamps) > len(self._stamps):
            kept = slice(self._count - self.most, self._count)
            self._signal[:, : self.most], self._stamps[: self.most] = self._signal[:, kept], self._stamps[kept]
            self._count, self._has_forgotten = self.most, True
        new = slice(self._count, self._count + len(stamps))
        self._signal[:, new], self._stamps[new] = signal, stamps
        self._count = new.stop

    def buffer_at(self, time: float, *, waits: bool) -> tuple[np.ndarray, int] | None:
        """The signal around a flash, and the flash's sample in it. None if it `waits` for samples yet to come.

        The buffer ends early where the signal breaks off. Raises `NoSamples` if the epoch itself is not whole.
        """
        now = self.now
        if waits and (now is None or now < time + self.reach.buffer[1] - 1.5 / self.sfreq):
            return None
        first, stop, onset = self._stretch_at(time)
        before, after = (onset + round(edge * self.sfreq) for edge in self.reach.buffer)
        if waits and stop == self._count < after:
            return None
        if before < first == 0 and self._has_forgotten:
            raise NoSamples(self._too_late())
        return self._without_nans(max(before, first), min(after, stop), onset)

    def _too_late(self) -> str:
        return f"its marker is over {LATEST_MARKER:g} s behind the signal, so it came late or has another clock"

    def _stretch_at(self, time: float) -> tuple[int, int, int]:
        """The first and the end of the unbroken samples that hold the flash's epoch, and the flash's own."""
        stamps = self._stamps[: self._count]
        for first, stop in pairwise([0, *self._breaks(stamps), len(stamps)]):
            if stop - first < 2:
                continue
            # A straight line takes out the jitter.
            step, start = np.polyfit(np.arange(stop - first), stamps[first:stop] - stamps[first], 1)
            if step <= 0:
                continue
            self._require_rate(step, stop - first)
            onset = first + round((time - stamps[first] - start) / step)
            begins, ends = (onset + round(edge * self.sfreq) for edge in self.reach.epoch)
            if first <= min(begins, onset) and ends <= stop:
                return first, stop, onset
        if self._has_forgotten and time < stamps[0]:
            raise NoSamples(self._too_late())
        raise NoSamples("samples of its epoch were lost, or the signal had not begun or had ended")

    def _breaks(self, stamps: np.ndarray) -> list[int]:
        """Those that jitter cannot explain. At the newest samples, it has had no time to catch up."""
        second, lag = round(self.sfreq), max(round(self.sfreq / 4), 1)
        if len(stamps) <= lag + 1:
            return []
        delay = stamps - np.arange(len(stamps)) / self.sfreq
        least = _JITTERS * np.median(np.abs(delay[lag:] - delay[:-lag]))

        def size(at: int) -> float:
            return abs(np.median(delay[at : at + second]) - np.median(delay[max(at - second, 0) : at]))

        return [at for at in breaks_in(stamps, self.sfreq) if size(at) > least]

    def _require_rate(self, step: float, count: int) -> None:
        if count * step > _SECONDS_FOR_RATE and abs(step * self.sfreq - 1) > _RATE_TOLERANCE:
            raise NoSamples(f"the timestamps give about {round(1 / step, -1):g} Hz, and not {self.sfreq:g} (--sfreq)")

    def _without_nans(self, first: int, stop: int, onset: int) -> tuple[np.ndarray, int]:
        """A channel that is NaN throughout is left for the decoder to repair."""
        is_nan = ~np.isfinite(self._signal[:, first:stop])
        holes = first + np.flatnonzero(is_nan[~is_nan.all(axis=1)].any(axis=0))
        begins, ends = (onset + round(edge * self.sfreq) for edge in self.reach.epoch)
        if is_nan.all() or ((holes >= begins) & (holes < ends)).any():
            raise NoSamples("its epoch holds NaN samples")
        first, stop = max([first, *holes[holes < begins][-1:] + 1]), min([stop, *holes[holes >= ends][:1]])
        return self._signal[:, first:stop], onset - first
