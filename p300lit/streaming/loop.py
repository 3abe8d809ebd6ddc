"""The live loop: it takes what has arrived, and gives each flash's score and each symbol as soon as it can."""

import bisect
import logging
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter

import numpy as np

from p300lit.decoder.decoder import Decoder
from p300lit.decoder.session import Session
from p300lit.errors import listing
from p300lit.streaming.selections import Event, Selections, SpellingRules
from p300lit.streaming.stream import Arrival, Marker, Stream
from p300lit.streaming.timeline import NoSamples, Reach, Timeline

log = logging.getLogger(__name__)
_MOST_AHEAD = 5.0  # seconds by which a marker may lead the signal
_LATE = 0.5  # seconds by which a marker may trail it without a warning
_RECENT_FLASHES, _FAILING_SHARE = 40, 0.25
_QUIET_SECONDS = 30  # before the same warning comes again


@dataclass
class Status:
    """What a display shows of a running loop."""

    text: str = ""
    selections: Selections | None = None
    delay: float | None = None  # from the latest scored flash to its score, in seconds
    failing: list[str] = field(default_factory=list)
    ever_failing: set[str] = field(default_factory=set)
    n_flashes: int = 0
    n_unscored: int = 0


class LiveLoop:
    """A decoder that follows streams, one after the other."""

    def __init__(self, decoder: Decoder, rules: SpellingRules, *, adapt: bool) -> None:
        self.decoder, self.rules, self.adapt = decoder, rules, adapt
        self.reach = Reach.of([member.epoching for member in decoder._members])
        self.status = Status()
        self._sessions: dict[tuple, Session] = {}

    def events(self, streams: Iterable[Stream]) -> Iterator[Event]:
        start, stop = self.reach.buffer
        log.info(f"Each flash is scored {stop:.2f} s after it, in a buffer that begins {-start:.2f} s before it.")
        for stream in streams:
            if stream.session not in self._sessions:
                self._sessions[stream.session] = self.decoder.session() if self.adapt else self.decoder._plain_session
            follower = _Follower(self, stream, self._sessions[stream.session])
            space = " " if self.status.text else ""  # between recordings, as in `spell`
            for event in follower.events():
                if event["type"] == "selection":
                    self.status.text, space = self.status.text + space + event["symbol"], ""
                yield event


class _Follower:
    """The loop's work on one stream."""

    def __init__(self, loop: LiveLoop, stream: Stream, session: Session) -> None:
        self.decoder, self.status, self.stream, self.session = loop.decoder, loop.status, stream, session
        self.timeline = Timeline(len(stream.channels), stream.sfreq, loop.reach)
        self.selections = Selections(stream.speller, loop.rules) if stream.speller else None
        self.status.selections = self.selections
        self.waiting: list[Marker] = []  # in the order of time
        self.latest_marker = -np.inf
        self.doubts: deque[list[str]] = deque(maxlen=_RECENT_FLASHES)
        self.told: dict[str, float] = {}

    def events(self) -> Iterator[Event]:
        for arrival in self.stream.arrivals:
            yield from self._take(arrival)
        yield from self._score_waiting(waits=False)
        if self.selections:
            yield from self.selections.end()

    def _take(self, arrival: Arrival) -> Iterator[Event]:
        before, stamps = self.timeline.now, arrival.stamps
        has_jumped_back = len(stamps) and before is not None and stamps[0] < before - 1
        if has_jumped_back:
            self._warn("The signal's clock has jumped back, so it is taken to have started again.")
        if arrival.follows_break or has_jumped_back:
            yield from self._start_again(float(stamps[0]), is_other_clock=bool(has_jumped_back))
        for marker in arrival.markers:
            yield from self._accept(marker, float(stamps[-1]) if len(stamps) else self.timeline.now)
        step = max(round(self.stream.sfreq), 1)  # so that a backlog pushes out no sample that a flash still needs
        for first in range(0, max(len(stamps), 1), step):
            self.timeline.append(arrival.signal[:, first : first + step], stamps[first : first + step])
            yield from self._score_waiting(waits=True)
        yield from self._end_at_a_pause()

    def _start_again(self, at: float, *, is_other_clock: bool) -> Iterator[Event]:
        yield from self._score_waiting(waits=False, until=np.inf if is_other_clock else at)
        self.timeline.clear()
        if is_other_clock and self.selections:
            yield from self.selections.end()
            self.selections = self.status.selections = Selections(self.selections.speller, self.selections.rules)
        self.latest_marker = -np.inf

    def _accept(self, marker: Marker, newest_sample: float | None) -> Iterator[Event]:
        if newest_sample is None or marker.time > newest_sample + _MOST_AHEAD:
            self._warn(
                f"Flashes get no score while their markers are over {_MOST_AHEAD:g} s ahead of the signal. Either it "
                "has stopped, or the two have different clocks."
            )
            yield self._flash(marker, np.nan)
            if marker.ends_selection and self.waiting:
                self.waiting[-1] = replace(self.waiting[-1], ends_selection=True)
            elif marker.ends_selection and self.selections:
                yield from self.selections.end()
            return
        if any(abs(other.time - marker.time) * self.stream.sfreq < 0.5 for other in self.waiting):
            self._warn("Two markers have the same time, and the second is left out.")
            return
        if marker.time < self.latest_marker:
            self._warn("Markers come out of order. Each is scored at its own time, but may miss its selection.")
        elif self.timeline.now is not None and marker.time < self.timeline.now - _LATE:
            self._warn(
                f"Markers come over {_LATE:g} s after the samples of their time. If they are not late but stamped by "
                "another clock, the scores are wrong."
            )
        self.latest_marker = max(self.latest_marker, marker.time)
        bisect.insort(self.waiting, marker, key=attrgetter("time"))

    def _score_waiting(self, *, waits: bool, until: float = np.inf) -> Iterator[Event]:
        while self.waiting and self.waiting[0].time < until:
            marker = self.waiting[0]
            score = self._score(marker, waits=waits)
            if score is None:
                return
            del self.waiting[0]
            yield self._flash(marker, score)
            if np.isfinite(score):
                self._watch_electrodes()
            if self.selections:
                yield from self.selections.add(marker, score)

    def _score(self, marker: Marker, *, waits: bool) -> float | None:
        """NaN if it gets none, and None if its samples are yet to come."""
        began = time.perf_counter()
        try:
            found = self.timeline.buffer_at(marker.shown_at, waits=waits)
        except NoSamples as why:
            self._warn(f"A flash gets no score, since {why}.")
            return np.nan
        if found is None:
            return None
        score = self.session.score_raw(*found, self.stream.sfreq, self.stream.channels)
        self.status.delay = (self.timeline.now or 0) - marker.shown_at + time.perf_counter() - began
        return score

    def _flash(self, marker: Marker, score: float) -> Event:
        is_scored = bool(np.isfinite(score))
        self.status.n_flashes += 1
        self.status.n_unscored += not is_scored
        return {
            "type": "flash",
            "onset": marker.onset,
            "stimulus": marker.stimulus,
            "score": score if is_scored else None,
            "probability": float(self.decoder.probability(score)) if is_scored else None,
            "label": marker.label,
        }

    def _end_at_a_pause(self) -> list[Event]:
        now = self.timeline.now
        if self.selections is None or now is None:
            return []
        return self.selections.pass_time(self.waiting[0].time if self.waiting else now - _LATE)

    def _watch_electrodes(self) -> None:
        self.doubts.append(self.session.doubted_channels())
        counts = Counter(name for names in self.doubts for name in names)
        failing = sorted(name for name, count in counts.items() if count >= _FAILING_SHARE * _RECENT_FLASHES)
        newly_failing = [name for name in failing if name not in self.status.ever_failing]
        if newly_failing:  # on a poor cap, electrodes come and go with every flash
            log.warning(f"Failing electrodes: {listing(newly_failing)}.")
        self.status.ever_failing.update(failing)
        self.status.failing = failing

    def _warn(self, warning: str) -> None:
        now = time.monotonic()
        self.told = {text: then for text, then in self.told.items() if now - then < _QUIET_SECONDS}
        if warning not in self.told:
            self.told[warning] = now
            log.warning(warning)
