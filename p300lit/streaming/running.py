"""One use of `live`: its options checked, and its source, loop and outputs put together."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from p300lit.data.settings import USUAL_IDLE, Data
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.recordings import NewRecordings, weighing_rule
from p300lit.errors import UserError, listing
from p300lit.scoring.abstention import Abstention
from p300lit.scoring.language import Language
from p300lit.scoring.metrics import auc
from p300lit.scoring.stopping import THRESHOLDS, Stopping
from p300lit.settings import validate
from p300lit.streaming.loop import LiveLoop
from p300lit.streaming.lsl import LslSource, Publisher
from p300lit.streaming.recorder import check_record_file, recorded
from p300lit.streaming.replay import replayed
from p300lit.streaming.selections import Event, SpellingRules
from p300lit.streaming.stream import Stream

log = logging.getLogger(__name__)
_OF_STREAMS = {"target", "nontarget", "idle", "channels", "exclude", "sfreq", "unit", "delay", "speller"}


@dataclass(frozen=True)
class Replay:
    recordings: Any
    speed: float
    chunk: float


@dataclass(frozen=True)
class Listen:
    eeg: str
    markers: str
    wait: float


def spelling_rules(
    decoder: Decoder, *, stop: bool, abstain: bool, language: Path | None, repetitions: int | None, pause: float | None
) -> SpellingRules:
    members, stored = decoder._members, decoder.calibration.rule
    if any(member.model.spec.steps.average > 1 for member in members):
        raise UserError("Live flashes are scored one by one, and this decoder averages them. Train one that does not.")
    if stop and abstain:
        raise UserError("--stop takes a symbol to be attended, which --abstain doubts. Give one of the two.")
    if stop or abstain or language:
        weighing_rule(members, stored, "--stop, --abstain and --language")
    threshold = decoder.origin.estimate.get("stop_threshold", THRESHOLDS[0])  # 1 stands for never
    return SpellingRules(
        rule=Abstention(**stored) if stored else None,
        stopping=Stopping(**stored, threshold=threshold if threshold < 1 else np.inf) if stored and stop else None,
        language=Language.read(language) if language else None,
        abstain=abstain,
        repetitions=repetitions,
        pause=pause,
        sums_probabilities=decoder.origin.sums_probabilities,
    )


class LiveRun:
    """An iterator of events. `options` are keys of a study's `data`."""

    def __init__(
        self,
        decoder: Decoder,
        source: Replay | Listen,
        rules: SpellingRules,
        options: Mapping[str, Any],
        *,
        adapt: bool | None,
        record: Path | None,
        publish: str | None,
    ) -> None:
        self.decoder, self.source, self.rules, self.record, self.publish = decoder, source, rules, record, publish
        self.adapt = bool(decoder.scope and decoder.scope.adapts) if adapt is None else adapt
        idle = {"idle": decoder.origin.reading.get("idle", USUAL_IDLE)} if rules.abstain else {}
        self.options = {**idle, **options}
        self.loop = LiveLoop(decoder, rules, adapt=self.adapt)
        if record:
            check_record_file(record)
        if isinstance(source, Listen) and (unused := set(options) - _OF_STREAMS):
            raise UserError(f"Only a replay can use {listing(sorted(unused))}.")

        self._events = self._run()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Event:
        return next(self._events)

    def _run(self) -> Iterator[Event]:
        publisher = Publisher(self.publish) if self.publish else None
        streams, labelled = self._streams(), []
        if self.record:
            streams = recorded(streams, self.record, in_microvolts=self.decoder.origin.in_microvolts)
        for event in self.loop.events(self._able_to_spell(streams)):
            if publisher:
                publisher.send(event)
            if isinstance(self.source, Replay) and event.get("score") is not None and event["label"] >= 0:
                labelled.append((event["label"], event["score"]))
            yield event
        status = self.loop.status
        log.info(f"Flashes: {status.n_flashes - status.n_unscored:,} scored, {status.n_unscored:,} without a score.")
        if isinstance(self.source, Replay) and len({label for label, _ in labelled}) == 2:
            log.info(f"AUC {auc(*map(np.array, zip(*labelled, strict=True))):.3f} live, {self._offline(self.source)}.")

    def _streams(self) -> Iterator[Stream]:
        source = self.source
        if isinstance(source, Replay):
            return replayed(self._recordings(source), source.speed, source.chunk)
        return LslSource(source.eeg, source.markers, validate(Data, self.options), self.decoder, source.wait).streams()

    def _able_to_spell(self, streams: Iterator[Stream]) -> Iterator[Stream]:
        rules = self.rules
        for stream in streams:
            is_asked = rules.stopping or rules.abstain or rules.language or rules.repetitions or rules.pause
            if is_asked and stream.speller is None:
                raise UserError("The options of spelling need a speller. Give it with --matrix and --codes.")
            yield stream

    def _recordings(self, source: Replay) -> NewRecordings:
        return self.decoder._new_recordings(source.recordings, self.options, self.adapt)

    def _offline(self, source: Replay) -> str:
        """It also gives the warnings of `predict`."""
        tables = [events for events, _ in self._recordings(source).scored()]
        label, score = (np.concatenate([table[key] for table in tables]) for key in ("label", "score"))
        known = (label >= 0) & np.isfinite(score)
        if len(set(label[known])) < 2:
            return "and none by `predict`"
        return f"and {auc(label[known], score[known]):.3f} by `predict`"
