"""One stream of Lab Streaming Layer, found by its name, and found again if it is lost."""

import logging
import time
from typing import Any

import numpy as np

from p300lit.errors import require

log = logging.getLogger(__name__)
_SECONDS_TO_CONNECT = 2.0
_SECONDS_LISTED = 3.0  # for which the resolver still lists a stream that has gone
_MOST_AT_ONCE = 4096  # samples


class Inlet:
    """`info` describes the stream once it has been connected. Its stamps are on this machine's clock."""

    def __init__(self, name: str) -> None:
        self.pylsl, self.name = require("pylsl", "live"), name
        self.resolver = self.pylsl.ContinuousResolver(
            forget_after=_SECONDS_LISTED
        )  # a query by name would take it for code
        self.info: Any = None
        self.n_connections = 0
        self._inlet: Any = None
        self._lost: dict[str, float] = {}  # by a stream's id, the time until which it is not tried again

    @property
    def is_connected(self) -> bool:
        return self._inlet is not None

    def others(self) -> list[str]:
        return sorted({info.name() for info in self.resolver.results()})

    def connect(self) -> None:
        """If it is there."""
        if self.is_connected:
            return
        self._lost = {uid: until for uid, until in self._lost.items() if until > time.monotonic()}
        found = [info for info in self.resolver.results() if info.name() == self.name and info.uid() not in self._lost]
        if not found:
            return
        if len(found) > 1:
            log.warning(f"{len(found)} streams are called '{self.name}', and the newest is taken.")
        newest = max(found, key=lambda info: info.created_at())
        inlet = self.pylsl.StreamInlet(newest, recover=False, processing_flags=self.pylsl.proc_clocksync)
        try:
            self.info = inlet.info(_SECONDS_TO_CONNECT)
            inlet.time_correction(_SECONDS_TO_CONNECT)
            inlet.open_stream(_SECONDS_TO_CONNECT)
        except (self.pylsl.util.LostError, self.pylsl.util.TimeoutError):
            self._lost[newest.uid()] = time.monotonic() + _SECONDS_LISTED
            return
        self._inlet, self.n_connections = inlet, self.n_connections + 1
        if self.n_connections > 1:
            log.warning(f"The stream '{self.name}' is back.")

    def pull(self) -> tuple[Any, np.ndarray]:
        """The samples that have arrived, as (samples, channels), and their stamps."""
        self.connect()
        if not self.is_connected:
            return [], np.empty(0)
        try:
            values, stamps = self._inlet.pull_chunk(0.0, _MOST_AT_ONCE)
        except (self.pylsl.util.LostError, self.pylsl.util.TimeoutError):
            log.warning(f"The stream '{self.name}' is lost. It is taken up again when it comes back.")
            self._inlet, self._lost[self.info.uid()] = None, time.monotonic() + _SECONDS_LISTED
            return [], np.empty(0)
        return values, np.asarray(stamps, float)
