"""Scoring and spelling whole recordings."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.description.checks import check_recording
from p300lit.data.description.survey import chosen_recordings, event_table, no_flashes
from p300lit.data.epoching.epochs import DROP_REASONS, Epochs, with_idle
from p300lit.data.readers.sources import open_recordings
from p300lit.data.settings import USUAL_IDLE
from p300lit.data.uniform.labels import AS_ITEMS
from p300lit.data.uniform.recording import UniformRecording, read_uniform
from p300lit.data.uniform.stated import Usage
from p300lit.decoder.adaptation import far_channels, thinned
from p300lit.decoder.adaptive_model import Follower, known_statistics
from p300lit.decoder.member import Member, channels_of
from p300lit.decoder.origin import Origin
from p300lit.decoder.scope import People
from p300lit.errors import UserError, listing
from p300lit.scoring.abstention import Abstention
from p300lit.scoring.language import Language
from p300lit.scoring.selecting import abstention_sentence, select
from p300lit.scoring.spelling import Character, as_text, characters, spell

log = logging.getLogger(__name__)


@dataclass
class NewRecordings:
    """What a decoder was given in one call. `options` are keys of a study's `data`."""

    members: Sequence[Member]
    origin: Origin
    given: Any
    options: Mapping[str, Any]
    adapt: bool
    people: People | None = None  # None where everyone is scaled alike

    def scored(self) -> Iterator[tuple[pd.DataFrame, UniformRecording]]:
        """Each recording, after its event table with `score`."""
        if self.adapt:
            followers = [Follower(member.model, member.statistics) for member in self.members]
        else:
            followers = []
        items, data = open_recordings(self.given, self.options)
        like = self.origin.reading | {"needed": self.origin.interpolated_from or channels_of(self.members)}
        usage = Usage(data)
        for number, recording in enumerate(chosen_recordings(items, data, partial(read_uniform, like=like))):
            usage.add(recording)
            yield self._score(recording, number, followers), recording
        # Not refused, since one recording may well lack what the options of a whole data set name.
        for warning in [*usage.unused(), *usage.unmatched()]:
            log.warning(warning)

    def text(
        self, repetitions: int | None, rule: dict[str, float] | None, abstain: bool, corpus: str | PathLike[str] | None
    ) -> str:
        """`rule` is `Calibration.rule`, and `corpus` the file for a language model."""
        if not abstain and corpus is None:
            return spell(self._characters(), repetitions)
        if any(member.model.spec.steps.average > 1 for member in self.members):
            raise UserError("--abstain and --language weigh single flashes, and this decoder averages them.")
        if rule is None:
            raise UserError(
                "--abstain and --language must know how far targets stand out, and this decoder does not say. "
                "Train it again with `p300lit train`, or take it from a speller study that measures stopping."
            )
        language = None if corpus is None else Language.read(Path(corpus).expanduser())
        idle = {"idle": self.origin.reading.get("idle", USUAL_IDLE)} if abstain else {}
        found = replace(self, options={**idle, **self.options})._characters()
        chosen = select(found, repetitions, Abstention(**rule), language, abstain=abstain)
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

    def _score(self, recording: UniformRecording, number: int, followers: Sequence[Follower]) -> pd.DataFrame:
        if recording.flashes.empty:
            raise UserError(f"{recording.item.origin}: {no_flashes(recording)}.")
        if self.origin.in_microvolts and not recording.in_microvolts:
            raise UserError(
                f"{recording.item.origin}: its unit is unknown, and the decoder needs µV. State it with --unit."
            )
        warnings = check_recording(recording)
        if recording.in_microvolts and not self.origin.in_microvolts:
            warnings.append("it is in µV, while the decoder learnt from data in unknown units")
        events = with_idle(event_table(recording, number).reset_index(drop=True))
        scaled_as = events.assign(subject=self._whose(recording, events["subject"]))
        cut = [member.cut(recording, scaled_as) for member in self.members]
        for _, reasons in cut:
            events["dropped"] = np.where(events["dropped"] == "", reasons, events["dropped"])
        events["file"] = recording.item.origin
        rows, inputs = np.flatnonzero(events["dropped"] == ""), [epochs for epochs, _ in cut]
        lost = events.loc[events["dropped"] != "", "dropped"].value_counts()
        warnings += [f"{n} flashes get no score: {DROP_REASONS[why]}" for why, n in lost.items()]
        for warning in [*warnings, *self._far(inputs, rows)]:
            log.warning(f"{recording.item.origin}: {warning}")
        if followers:
            named = (replace(epochs, events=events) for epochs in inputs)
            scores = [adaptive.score_rows(epochs, rows) for adaptive, epochs in zip(followers, named, strict=True)]
        else:
            scores = [one.model.score_rows(epochs, rows) for one, epochs in zip(self.members, inputs, strict=True)]
        events["score"] = np.nan
        events.loc[rows, "score"] = np.mean(scores, axis=0)
        return events

    def _whose(self, recording: UniformRecording, subjects: pd.Series) -> pd.Series | str:
        if self.people is None:
            return ""
        item = recording.item
        return subjects.map({name: self.people.identify(item.content, name, item.origin) for name in subjects.unique()})

    def _far(self, inputs: Sequence[Epochs], rows: np.ndarray) -> list[str]:
        """A warning, if some channels are far from what they were in training."""
        far: dict[str, float] = {}
        for member, epochs in zip(self.members, inputs, strict=True):
            training = known_statistics(member.model, member.statistics)
            if training:
                far = {member.channels[i]: r for i, r in far_channels(training, thinned(epochs.X, rows)).items()} | far
        sizes = listing(f"{name} ({ratio:.{0 if ratio >= 10 else 2}f} times)" for name, ratio in far.items())
        if len(far) == len(channels_of(self.members)):
            cause = "the unit and the gain"
        else:
            cause = "the electrodes"
        advice = f"check {cause}" + ("" if self.adapt else ", or add --adapt")
        if not far:
            return []
        return [f"channels are far from their size in training: {sizes}; {advice}"]
