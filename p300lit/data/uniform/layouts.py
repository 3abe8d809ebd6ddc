"""A speller's layout, checked against what its labels spell."""

import re
from collections.abc import Sequence

import pandas as pd

from p300lit.data.recording import Recording
from p300lit.data.speller import Speller


def layouts(symbols: Sequence[str], n_codes: int, codes: str) -> list[Speller]:
    """Every layout of the symbols, in reading order, that has this many codes. Wide ones with `codes` come first."""
    count = len(symbols)
    widths = [width for width in range(count, 0, -1) if count % width == 0 and width + count // width == n_codes]
    orders = [order for order in dict.fromkeys([codes, "rows-first", "columns-first"]) if order != "items"]
    matrices = [[symbols[i : i + width] for i in range(0, count, width)] for width in widths]
    return [Speller.of(matrix, order) for order in orders for matrix in matrices]


def describe_layout(speller: Speller) -> str:
    return f"{len(speller.matrix)} x {len(speller.matrix[0])}, {speller.codes}"


def check_layout(recording: Recording, flashes: pd.DataFrame, *, is_users: bool) -> None:
    """Make the labels spell the recording's text, by another layout if need be. A user's layout is only warned of."""
    stated, text = recording.speller, recording.text
    if not (stated and text):
        return
    characters = [
        (character["stimulus"].to_numpy(), character["label"].to_numpy())
        for _, character in flashes.groupby("character")
    ]
    spelled: dict[Speller, list[str | None]] = {}
    for speller in (stated, *layouts(stated.symbols, len(stated.lit), stated.codes)):
        attended = [speller.attended(stimuli, labels) for stimuli, labels in characters]
        spelled[speller] = [None if index is None else speller.symbols[index] for index in attended]
    best = max(spelled, key=lambda speller: _fit(spelled[speller], text))
    found = "".join(symbol or "?" for symbol in spelled[stated])
    mismatch = f"its labels spell '{found}' with the layout {describe_layout(stated)}, but its text is '{text}'"
    if not _fit(spelled[best], text)[0]:
        recording.warnings.append(f"{mismatch}, and no other layout fits; check --matrix and --codes (data.speller)")
    elif best != stated and is_users:
        recording.warnings.append(f"{mismatch}; the layout {describe_layout(best)} would fit (data.speller)")
    elif best != stated:
        recording.speller = best
        recording.notes.append(f"the speller's layout is inferred from its labels and text: {describe_layout(best)}")


def _fit(spelled: Sequence[str | None], text: str) -> tuple[int, bool]:
    """How many characters agree, or 0 if any differs; and whether they start where the text does.

    A run may stop early, or go on with a text that the run before it began.
    """
    pattern = "".join("." if symbol is None else re.escape(_plain(symbol)) for symbol in spelled)
    found = re.search(pattern, _plain(text))
    if found or (None not in spelled and _plain("".join(filter(None, spelled))).startswith(_plain(text))):
        return sum(symbol is not None for symbol in spelled), not found or found.start() == 0
    return 0, False


def _plain(text: str) -> str:
    return text.upper().replace(" ", "_")
