"""Labels for a decoder, inferred from the speller's structure."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from p300lit.data.epoching.dataset import Dataset
from p300lit.data.settings import Preprocess
from p300lit.errors import UserError, counted, listing
from p300lit.label_free.inference import SHUFFLES, infer
from p300lit.label_free.rows import by_subject, flashes_of, people
from p300lit.label_free.self_calibrating import SelfCalibrating

log = logging.getLogger(__name__)
_SUREST = 0.99  # the model's own figure goes higher, but real characters are not right more often
_DOUBTFUL = 0.9


def infer_labels(
    dataset: Dataset, settings: Preprocess, others: tuple[Dataset, pd.DataFrame] | None, seed: int
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The event table with inferred labels, and what a decoder says of them in place of an estimate.

    `others` are labelled recordings with their event table. The inference has its own filter, whatever the decoder's.
    """
    events, for_inference = dataset.events(settings), Preprocess(**SelfCalibrating.defaults.preprocess)
    cached = dataset.epochs(for_inference.epoching, dataset.channels(settings))
    epochs, model = cached.epochs, SelfCalibrating(cached.epochs.geometry.channels)
    usable = np.flatnonzero((events["dropped"] == "") & (epochs.events["dropped"] == ""))
    if not len(usable):
        raise UserError(f"{dataset.origin}: all {len(events)} epochs were rejected. Check the unit and reject_uv.")
    label, words, confidence, n_idle = np.full(len(events), -1), [], [], 0
    if others:
        theirs = others[0].epochs(cached.epoching, model.channels, interpolate=True).epochs
        if theirs.geometry != epochs.geometry:
            raise UserError("The epochs to pretrain on are shorter than those to train on.")
        known = (others[1]["dropped"] == "") & (others[1]["label"] >= 0) & (theirs.events["dropped"] == "")
        model.learn(people(replace(theirs, events=others[1]), np.flatnonzero(known)))
    for subject, rows in by_subject(epochs, usable).items():
        flashes = flashes_of(epochs, rows)
        found = infer(flashes, model.prior, seed)
        if not found.found:
            if others:
                advice = ""
            else:
                advice = " Other people's labelled recordings (--pretrain) also help."
            raise UserError(
                f"No text can be found for subject {subject} in {counted(flashes.n_characters, 'selection')}: "
                f"shuffled flashes give one that is as convincing (p = {found.p_value:.2g}). Check --matrix and "
                f"--codes, or record more characters.{advice}"
            )
        label[rows] = np.where(found.attended[flashes.character], flashes.labels(found.text), -1)
        recording = events["recording"].to_numpy()[rows][np.unique(flashes.character, return_index=True)[1]]
        for number in np.unique(recording[found.attended]):
            symbols = epochs.spellers[number].symbols
            words.append("".join(symbols[i] for i in found.text[found.attended & (recording == number)]))
        confidence += np.minimum(found.confidence[found.attended], _SUREST).round(2).tolist()
        idle = np.flatnonzero(~found.attended) + 1
        if len(idle):
            log.info(f"Subject {subject}: the text skips the selections {listing(idle)}, which seem unattended.")
        n_idle += len(idle)
    doubtful = sum(value < _DOUBTFUL for value in confidence)
    if doubtful:
        log.warning(
            f"The inferred text is doubtful in {doubtful} of {counted(len(confidence), 'character')}. Wrong ones make "
            "the decoder worse; more characters, or other people's recordings (--pretrain), help."
        )
    return events.assign(label=label), {"inferred_text": " ".join(words), "confidence": confidence, "n_idle": n_idle}


def inference_lines(estimate: Mapping[str, Any]) -> list[str]:
    """For the user, from the `estimate` of a decoder that was trained without labels."""
    confidence, n_idle = estimate["confidence"], estimate["n_idle"]
    each = listing((f"{value:.0%}" for value in confidence), 60)
    lines = [
        f"Inferred text: {estimate['inferred_text']}",
        f"Confidence: {fmean(confidence):.0%} on average; by character {each}. "
        f"These figures tend to be too high. None of {SHUFFLES} shuffles of the flashes gave as convincing a text.",
    ]
    if n_idle:
        lines.append(f"Left out, since no symbol seems attended: {counted(n_idle, 'selection')}.")
    return [*lines, "No label was used, so the decoder's accuracy has not been measured."]
