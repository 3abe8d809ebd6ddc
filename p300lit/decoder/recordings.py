"""Scoring and spelling whole recordings."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.description.checks import check_recording
from p300lit.data.description.survey import chosen_recordings, event_table, no_flashes
from p300lit.data.epoching.epochs import DROP_REASONS, Epochs, with_idle
from p300lit.data.readers.sources import open_recordings
from p300lit.data.recording import Item
from p300lit.data.settings import USUAL_IDLE, Data
from p300lit.data.uniform.labels import AS_ITEMS
from p300lit.data.uniform.recording import UniformRecording, read_uniform
from p300lit.data.uniform.stated import Usage
from p300lit.decoder.adaptation import thinned
from p300lit.decoder.adaptive_model import Follower
from p300lit.decoder.member import Member, channels_of
from p300lit.decoder.origin import Origin
from p300lit.decoder.scope import People
from p300lit.decoder.signal_check import missing_warning, reference_warnings, size_warnings
from p300lit.errors import UserError
from p300lit.scoring.abstention import Abstention
from p300lit.scoring.language import Language
from p300lit.scoring.repairs import OFTEN, as_shares, repair_shares
from p300lit.scoring.selecting import abstention_sentence, select
from p300lit.scoring.spelling import Character, as_text, characters, spell

log = logging.getLogger(__name__)


def weighing_rule(members: Sequence[Member], rule: dict[str, float] | None, options: str) -> Abstention:
    """How a selection's flashes count as evidence. `options` names those that need to know."""
    if any(member.model.spec.steps.average > 1 for member in members):
        raise UserError(f"{options} weigh single flashes, and this decoder averages them.")
    if rule is None:
        raise UserError(
            f"{options} must know how far targets stand out, and this decoder does not say. "
            "Train it again with `p300lit train`, or take it from a speller study that measures stopping."
        )
    return Abstention(**rule)


@dataclass
class NewRecordings:
    """What a decoder was given in one call. `options` are keys of a study's `data`."""

    members: Sequence[Member]
    origin: Origin
    given: Any
    options: Mapping[str, Any]
    adapt: bool
    people: People | None = None  # None where everyone is scaled alike
    known: Collection[str] = ()  # the hashes of the recordings that it was trained or tested on

    def scored(self) -> Iterator[tuple[pd.DataFrame, UniformRecording]]:
        """Each recording, after its event table with `score`."""
        if self.adapt:
            followers = [Follower(member.model, member.statistics) for member in self.members]
        else:
            followers = []
        items, data = open_recordings(self.given, self.options)
        usage, empty, number = Usage(data), [], 0
        for recording in chosen_recordings(items, data, self.read):
            usage.add(recording)
            if recording.flashes.empty:
                empty.append(f"{recording.item.origin}: {no_flashes(recording)}")
                continue
            yield self._score(recording, number, followers), recording
            number += 1
        if empty and not number:
            raise UserError(f"{empty[0]}.")
        for line in empty:
            log.warning(f"{line}; the file is left out")
        # Not refused, since one recording may well lack what the options of a whole data set name.
        for warning in [*usage.unused(), *usage.unmatched()]:
            log.warning(warning)

    def read(self, item: Item, data: Data) -> Iterator[UniformRecording]:
        origin = self.origin
        headsets = [channels_of(self.members), origin.interpolated_from, *origin.headsets.values()]
        needed = list(dict.fromkeys(name for headset in headsets for name in headset))
        like = origin.set_of(item.content)["reading"] | {"needed": needed, "trusted": item.content in self.known}
        return read_uniform(item, data, like)

    def rescore(self, recording: UniformRecording) -> pd.DataFrame:
        """The event table with `score`, without warnings and without adapting."""
        events, inputs = self._cut(recording, 0)
        return self._with_scores(events, inputs, [])

    def text(
        self, repetitions: int | None, rule: dict[str, float] | None, abstain: bool, corpus: str | PathLike[str] | None
    ) -> str:
        """`rule` is `Calibration.rule`, and `corpus` the file for a language model."""
        if not abstain and corpus is None:
            return spell(self._characters(), repetitions)
        abstention = weighing_rule(self.members, rule, "--abstain and --language")
        language = None if corpus is None else Language.read(Path(corpus).expanduser())
        idle = {"idle": self.origin.reading.get("idle", USUAL_IDLE)} if abstain else {}
        found = replace(self, options={**idle, **self.options})._characters()
        chosen = select(found, repetitions, abstention, language, abstain=abstain)
        if abstain:
            log.info(abstention_sentence(found, chosen))
        return as_text(found, chosen)

    def _characters(self) -> list[Character]:
        found = []
        notes: dict[str, str] = {}
        for number, (events, recording) in enumerate(self.scored()):
            if recording.speller is None:
                raise UserError(
                    f"{recording.item.origin}: the file describes no speller. Give it with --matrix and --codes."
                )
            notes |= {note: recording.item.origin for note in recording.notes if note.startswith(AS_ITEMS)}
            rows = np.flatnonzero(events["dropped"] == "")
            scores, summed = events["score"].to_numpy()[rows], self.origin.sums_probabilities
            found += characters(events, {number: recording.speller}, rows, scores, probabilities=summed)
        for note, origin in notes.items():
            log.info(f"{origin}: {note}")
        return found

    def require_unit(self, recording: UniformRecording) -> None:
        if self.origin.in_microvolts and not recording.in_microvolts:
            raise UserError(
                f"{recording.item.origin}: its unit is unknown, and the decoder needs µV. State it with --unit."
            )

    def _score(self, recording: UniformRecording, number: int, followers: Sequence[Follower]) -> pd.DataFrame:
        self.require_unit(recording)
        warnings = check_recording(recording)
        if recording.in_microvolts and not self.origin.in_microvolts:
            warnings.append("it is in µV, while the decoder learnt from data in unknown units")
        events, inputs = self._cut(recording, number)
        lost = events.loc[events["dropped"] != "", "dropped"].value_counts()
        warnings += [f"{n} flashes get no score: {DROP_REASONS[why]}" for why, n in lost.items()]
        rows = np.flatnonzero(events["dropped"] == "")
        for warning in [*warnings, *self._signal_warnings(recording, inputs, rows)]:
            log.warning(f"{recording.item.origin}: {warning}")
        before = followers[0].repair_counts if followers else 0
        scored = self._with_scores(events, inputs, followers)
        first = self.members[0]
        counts = followers[0].repair_counts - before if followers else first.model.scaler.repair_counts(inputs[0], rows)
        shares = repair_shares(first.channels, counts, len(rows))
        if shares:
            level = logging.WARNING if max(shares.values()) >= OFTEN else logging.INFO
            log.log(
                level, f"{recording.item.origin}: share of flashes in which a channel was repaired: {as_shares(shares)}"
            )
        return scored

    def _cut(self, recording: UniformRecording, number: int) -> tuple[pd.DataFrame, list[Epochs]]:
        """The event table, and each member's epochs."""
        events = with_idle(event_table(recording, number).reset_index(drop=True))
        scaled_as = events.assign(subject=self._whose(recording, events["subject"]))
        cut = [member.cut(recording, scaled_as) for member in self.members]
        for _, reasons in cut:
            events["dropped"] = np.where(events["dropped"] == "", reasons, events["dropped"])
        return events.assign(file=recording.item.origin), [epochs for epochs, _ in cut]

    def _with_scores(
        self, events: pd.DataFrame, inputs: Sequence[Epochs], followers: Sequence[Follower]
    ) -> pd.DataFrame:
        rows = np.flatnonzero(events["dropped"] == "")
        if followers:
            named = (replace(epochs, events=events) for epochs in inputs)
            scores = [adaptive.score_rows(epochs, rows) for adaptive, epochs in zip(followers, named, strict=True)]
        else:
            scores = [one.model.score_rows(epochs, rows) for one, epochs in zip(self.members, inputs, strict=True)]
        scored = events.assign(score=np.nan)
        scored.loc[rows, "score"] = np.mean(scores, axis=0)
        return scored

    def _signal_warnings(self, recording: UniformRecording, inputs: Sequence[Epochs], rows: np.ndarray) -> list[str]:
        item = recording.item
        missing = [name for one in self.members for name in one.missing(recording.channels, item.origin, item.content)]
        warnings = [missing_warning(list(dict.fromkeys(missing)), recording.broken)] if missing else []
        warnings += size_warnings(self.members, inputs, rows, adapts=self.adapt)
        return warnings + reference_warnings(self.members[0], recording, thinned(inputs[0].X, rows))

    def _whose(self, recording: UniformRecording, subjects: pd.Series) -> pd.Series | str:
        if self.people is None:
            return ""
        item = recording.item
        prefix = self.origin.set_of(item.content)["prefix"]
        whose = {name: self.people.identify(item.content, prefix + name, item.origin) for name in subjects.unique()}
        return subjects.map(whose)
