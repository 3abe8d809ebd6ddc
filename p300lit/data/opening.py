"""Reading recordings outside a study, through a cache that lasts for one command."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from p300lit.data.description.summary import describe, summary_lines
from p300lit.data.epoching.cache import temporary_cache
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.epoching.epochs import Epochs
from p300lit.data.readers.sources import open_recordings
from p300lit.data.settings import Preprocess, Steps
from p300lit.errors import UserError
from p300lit.limits import require_memory
from p300lit.settings import validate

log = logging.getLogger(__name__)


@contextmanager
def temporary_dataset(recordings: Any, options: Mapping[str, Any]) -> Iterator[Dataset]:
    with temporary_cache() as cache:
        yield Dataset(*open_recordings(recordings, options), cache)


def announce(dataset: Dataset, preprocess: Preprocess) -> None:
    """Log the counts, all that was inferred, and the warnings."""
    description = describe(dataset, preprocess)
    for line in summary_lines(description):
        log.info(line)
    for warning in description["warnings"]:
        log.warning(warning)


def read_epochs(recordings: Any, preprocess: Mapping[str, Any], options: Mapping[str, Any]) -> Epochs:
    settings = validate(Preprocess, preprocess)
    if settings.steps != Steps():
        raise UserError("repair, ica, scale, whiten and average are part of a fit. Give them to a model instead.")
    with temporary_dataset(recordings, options) as dataset:
        if "band" in preprocess:
            dataset.check_band(settings.epoching)
        announce(dataset, settings)
        cached = dataset.epochs(settings.epoching, dataset.channels(settings))
        require_memory(cached.epochs.X.nbytes, "The epochs", "Read fewer recordings, or lower preprocess.sfreq.")
        epochs = cached.epochs.take(np.flatnonzero(dataset.events(settings)["dropped"] == ""))
        return replace(epochs, epoching=cached.epoching, provenance=dataset.provenance)
