"""Another data set that a study's models are pretrained on."""

import logging
from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from p300lit.data.combining import title
from p300lit.data.epoching.cache import Cached
from p300lit.data.epoching.dataset import Dataset
from p300lit.data.settings import Data, Preprocess
from p300lit.data.uniform.interpolation import coverage
from p300lit.errors import UserError

log = logging.getLogger(__name__)


class OtherRecordings:
    """The recordings of `transfer.data`, brought to the electrodes and the times of the study's own."""

    def __init__(self, dataset: Dataset, target: Dataset, preprocess: Preprocess) -> None:
        self.dataset, self.title = dataset, " and ".join(map(title, (dataset.data, *dataset.data.more)))
        for warning in dataset.survey.warnings:
            log.warning(warning)
        self.coverage, is_poor = coverage(dataset.survey.channels, target.survey.channels, f"'{self.title}'")
        log.log(logging.WARNING if is_poor else logging.INFO, f"For pretraining, {self.coverage}")
        if dataset.survey.unknown_unit:
            preprocess = preprocess.model_copy(update={"reject_uv": None})
        self.events = without_target(dataset.usable_events(preprocess), dataset, target)
        self.subjects = list(self.events["subject"].unique())

    def like(self, target: Cached) -> Cached:
        found = self.dataset.epochs(target.epoching, target.epochs.geometry.channels, interpolate=True)
        if found.epochs.geometry != target.epochs.geometry:
            raise UserError(f"the epochs of '{self.title}' are shorter than the window. Shorten preprocess.window.")
        return found


def without_target(events: pd.DataFrame, dataset: Dataset, target: Dataset) -> pd.DataFrame:
    """The study's own recordings hold its test flashes, so nothing is learnt from them.

    A file of several people is the study's only as far as the study has taken them from it.
    """
    contents = np.array([file["content"] for file in dataset.survey.files])[events["recording"]]
    own = pd.DataFrame(target.identify(np.arange(len(target.flashes))), columns=["content", "subject"])
    is_of_study = np.isin(contents, own["content"])
    if target.data.subjects and not (target.data.more or dataset.data.more or target.data.pattern):
        is_shared_file = events.groupby("recording")["subject"].transform("nunique").to_numpy() > 1
        is_of_study &= ~is_shared_file | events["subject"].isin(own["subject"]).to_numpy()
    if is_of_study.all():
        raise UserError("these are the study's own recordings. To learn from its other subjects, use transfer.sources.")
    if is_of_study.any():
        log.warning("Some files of transfer.data are the study's own, and are left out of pretraining.")
    return events.assign(dropped=events["dropped"].mask(is_of_study, "own"))


def opener(
    open_data: Callable[[Data], Dataset], target: Dataset, preprocess: Preprocess
) -> Callable[[Data], OtherRecordings]:
    """Opens each data set once, however many models name it."""
    opened = cache(lambda text: OtherRecordings(open_data(Data.model_validate_json(text)), target, preprocess))
    return lambda data: opened(data.model_dump_json(exclude_unset=True))
