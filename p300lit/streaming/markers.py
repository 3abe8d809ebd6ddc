"""What a live marker's name means. Unlike in a recording, the other markers cannot be asked."""

import logging
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

from p300lit.data.recording import UNLABELLED, code_name
from p300lit.data.settings import USUAL_IDLE, Data
from p300lit.data.speller import Speller
from p300lit.data.uniform.event_names import code_in, may_be_flash, named
from p300lit.data.uniform.labels import USUAL_NONTARGET, USUAL_TARGET
from p300lit.streaming.stream import Marker

log = logging.getLogger(__name__)
_MOST_TOLD = 20  # names that are no flashes


class MarkerReader:
    """`data` is what the user states, and `remembered` how the decoder's training data was read."""

    def __init__(self, data: Data, remembered: Mapping[str, Any]) -> None:
        self.data, self.remembered = data, remembered
        self.delay = remembered.get("delay", 0.0) if data.delay is None else data.delay
        layout = data.speller or Data(speller=remembered.get("speller")).speller
        self.speller = Speller.of(layout.rows, layout.codes) if layout else None
        self._per_selection = (layout.repetitions or 0) * len(self.speller.lit) if layout and self.speller else 0
        self._count, self._n_told = 0, 0
        self._meaning = lru_cache(1024)(self._meaning_of)

    def read(self, value: object, time: float) -> Marker | None:
        """None for an event that is no flash."""
        name = code_name(value)
        meaning = self._meaning(name)
        if meaning is None:
            return None
        self._count += 1
        ends = self._count % self._per_selection == 0 if self._per_selection else None
        return Marker(time, self.delay, time, name, *meaning, ends)

    def _meaning_of(self, name: str) -> tuple[int, int] | None:
        """The stimulus and the label."""
        label, stimulus = self._label(name), code_in(name) if self.speller else 0
        if label is not None and (self.speller is None or 1 <= stimulus <= len(self.speller.lit)):
            return stimulus, label
        self._n_told += 1
        if self._n_told <= _MOST_TOLD:
            why = "is no flash" if label is None else "has none of the speller's codes"
            log.info(f"The marker '{name[:60]}' {why}, and is left out.")
        return None

    def _label(self, name: str) -> int | None:
        data = self.data

        def fits(words: Collection[str], *, by_user: bool = False) -> bool:
            return bool(named([name], words, by_user=by_user))

        if fits(data.idle or USUAL_IDLE):
            return 0 if data.idle and code_in(name) else None
        for label, words in ((1, data.target), (0, data.nontarget)):
            if fits(words, by_user=True):
                return label
        if (data.target and data.nontarget) or not (name and may_be_flash(name)):
            return None
        if data.target or data.nontarget:  # the other events are of the other class
            return 0 if data.target else 1
        for label, key, usual in ((1, "target", USUAL_TARGET), (0, "nontarget", USUAL_NONTARGET)):
            if fits(self.remembered.get(key, usual)):
                return label
        return UNLABELLED
