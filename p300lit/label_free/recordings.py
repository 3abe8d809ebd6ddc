"""Speller recordings with their labels taken away before anything can use them."""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from p300lit.data.epoching.dataset import Dataset
from p300lit.data.readers.sources import open_recordings
from p300lit.data.recording import UNLABELLED, Item, Recording
from p300lit.data.settings import Data, Variables
from p300lit.data.speller import Speller
from p300lit.data.uniform.events import settle_events
from p300lit.data.uniform.labels import code_in, describe_events, may_be_flash
from p300lit.data.uniform.recording import IDS
from p300lit.errors import UserError, listing

_OF_LABELS = re.compile(r"\b(label|target)s?\b")


@contextmanager
def dataset_without_labels(recordings: Any, options: Mapping[str, Any]) -> Iterator[Dataset]:
    """A temporary data set whose flashes have only their onsets and codes. Checks of layouts find no text either."""
    items, data = open_recordings(recordings, options)
    speller = data.speller and data.speller.model_copy(update={"text": None})
    blind: dict[str, Any] = {"target": [], "nontarget": [], "speller": speller}
    blind["variables"] = Variables(signal=data.variables.signal)
    items = [replace(item, load=partial(_load, item, data)) for item in items]
    with tempfile.TemporaryDirectory(prefix="p300lit-", ignore_cleanup_errors=True) as cache:
        yield Dataset(items, data.model_copy(update=blind), Path(cache))


def _load(item: Item, data: Data) -> Iterator[Recording]:
    for recording in item.load():
        settle_events(recording, data)
        speller: Speller | None
        if data.speller:
            speller = Speller.of(data.speller.rows, data.speller.codes)
        else:
            speller = recording.speller
        if speller is None:
            raise UserError(
                "learning without labels needs a speller, and the file describes none. Give it with --matrix and "
                "--codes."
            )
        events = _coded(recording, len(speller.lit))
        notes = [note for note in recording.notes if not _OF_LABELS.search(note)]
        places: dict[str, Any] = {"fields": pd.DataFrame(), "lists": {}, "lines": {}, "triggers": None}
        yield replace(recording, events=events, text=None, notes=notes, **places)


def _coded(recording: Recording, n_codes: int) -> pd.DataFrame:
    """Of a name such as 'Target/3' or 'Idle/3', only the code is read."""
    events = recording.events
    if events.empty:
        return events
    code = (events["stimulus"] if "stimulus" in events else events["name"].map(code_in)).fillna(0).astype(int)
    code = code.where(events["name"].map(may_be_flash).astype(bool), 0)
    missing = sorted(set(range(1, n_codes + 1)) - set(code))
    if missing:
        raise UserError(
            f"the speller has the codes 1 to {n_codes}, but no flash has the code {listing(missing)}. The events are "
            f"{describe_events(events)}. Check --matrix and --codes, or name the codes' place with --stimulus."
        )
    beyond = sorted(set(code[code > n_codes]))
    if beyond:
        recording.warnings.append(
            f"events with the codes {listing(beyond)} are left out, since the speller has {n_codes}; check --matrix"
        )
    kept = events.filter(["sample", "character", *IDS]).assign(name=code.astype(str), stimulus=code, label=UNLABELLED)
    return kept[code.between(1, n_codes)]
