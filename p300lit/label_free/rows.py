"""Label-free models on rows of epochs. Only other people's labels reach them."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.errors import UserError, listing
from p300lit.files import Arrays
from p300lit.label_free.base import Flashes, LabelFree
from p300lit.models.estimator import take_learnt
from p300lit.models.spec import ModelSpec


def people(epochs: Epochs, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The epochs and labels of each subject who has both classes."""
    for of_subject in by_subject(epochs, rows).values():
        if {0, 1} <= set(epochs.y[of_subject]):
            yield epochs.X[of_subject], epochs.y[of_subject]


def by_subject(epochs: Epochs, rows: np.ndarray) -> dict[str, np.ndarray]:
    subject = epochs.events["subject"].to_numpy()[rows]
    return {name: rows[subject == name] for name in dict.fromkeys(subject)}


def learn_prior(spec: ModelSpec, epochs: Epochs, rows: np.ndarray, start: Any) -> LabelFree:
    """`rows` are other people's, and may be empty. `start` is a model to take the prior from, if any."""
    model = cast(LabelFree, spec.build(epochs.geometry))
    model.learn(people(epochs, rows))
    if start:
        take_learnt(model, vars(start))
    return model


def check_speller(epochs: Epochs, rows: np.ndarray) -> None:
    """One person's rows must come from spellers of one size."""
    events = epochs.events.iloc[rows]
    plain = events.loc[~events["recording"].isin(list(epochs.spellers)), "file"]
    if len(plain):
        raise UserError(
            f"{listing(plain.unique(), 2)}: learning without labels needs a speller, and none is described. Give it "
            "with --matrix and --codes (in a study: data.speller)."
        )
    sizes = {len(epochs.spellers[number].symbols) for number in events["recording"].unique()}
    if len(sizes) > 1:
        raise UserError(
            f"subject {events['subject'].iloc[0]} has spellers of {listing(sorted(sizes))} symbols. Without labels, "
            "all of a subject's runs need the same number. Choose among them with --runs (in a study: data.runs)."
        )


def flashes_of(epochs: Epochs, rows: np.ndarray) -> Flashes:
    """One person's rows, with their characters numbered in the order of the recordings."""
    check_speller(epochs, rows)
    events = epochs.events.iloc[rows]
    lit = [epochs.spellers[n].lit[code - 1] for n, code in zip(events["recording"], events["stimulus"], strict=True)]
    character = events.groupby(["recording", "character"]).ngroup().to_numpy()
    repetition = events["repetition"].to_numpy()
    return Flashes(epochs.X[rows], epochs.geometry.times, np.array(lit), character, repetition, character.max() + 1)


def spell_rows(model: Any, epochs: Epochs, rows: np.ndarray) -> Arrays:
    """For one person's rows: `scores`, and the symbol of each row's character, `as_spelled` and `revised`.

    The symbols have a column for each number of repetitions, in which the model never saw a later repetition of any
    character. A column that was not asked for holds -1.
    """
    flashes = flashes_of(epochs, rows)
    least, most = int(flashes.repetition.min()), int(flashes.repetition.max())
    as_spelled, revised = np.full((2, len(rows), most), -1, np.int16)
    for count in sorted({n for n in model.repetitions or range(most) if least <= n < most} | {most}):
        spelling = model.spell(flashes.take(flashes.repetition <= count))
        as_spelled[:, count - 1] = spelling.as_spelled[flashes.character]
        revised[:, count - 1] = spelling.revised[flashes.character]
    return {"scores": spelling.scores, "as_spelled": as_spelled, "revised": revised}
