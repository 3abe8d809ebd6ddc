"""Electrode names and positions."""

import re
from collections.abc import Sequence
from functools import cache, lru_cache

import mne
import numpy as np

from p300lit.errors import UserError, listing

_OLD_NAMES = {"t3": "T7", "t4": "T8", "t5": "P7", "t6": "P8"}
# The spherical montage has no ears or mastoids; they borrow the nearest site's position.
_NEAREST = {"A1": "T9", "A2": "T10", "M1": "TP9", "M2": "TP10", "O9": "I1", "O10": "I2"}
_MASTOIDS = (("M1", "M2"), ("A1", "A2"), ("TP9", "TP10"))


@cache
def _sites() -> dict[str, np.ndarray]:
    places = dict(mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"])
    places = {name: places[site] for name, site in _NEAREST.items()} | places
    return {name: place / np.linalg.norm(place) for name, place in places.items()}


@cache
def _spellings() -> dict[str, str]:
    return {name.lower(): name for name in _sites()} | _OLD_NAMES


@lru_cache(maxsize=4096)  # a live decoder asks for every flash
def canonical(name: str) -> str:
    """The 10-05 spelling of `FP1`, `Cz..`, `T3` or `EEG Pz-REF`; other names only lose their padding."""
    trimmed = " ".join(name.split()).strip(".\0")
    bare = re.sub(r"^eeg[ _.-]*|[ _-]+(ref|le|avg)$", "", trimmed.lower())
    return _spellings().get(bare, trimmed)


def find(wanted: Sequence[str], present: Sequence[str]) -> list[int | None]:
    """Where each wanted channel is, whatever its case or padding."""
    index = {canonical(name).lower(): i for i, name in enumerate(present)}
    return [index.get(canonical(name).lower()) for name in wanted]


def pick(wanted: Sequence[str], present: Sequence[str], who: str) -> list[int]:
    """Like `find`, but a missing channel is an error that begins with `who`."""
    found = find(wanted, present)
    missing = [name for name, at in zip(wanted, found, strict=True) if at is None]
    if missing:
        raise UserError(f"{who} lacks the channels {listing(missing)}. It has {listing(present, 64)}.")
    return [at for at in found if at is not None]


def mastoids(channels: Sequence[str]) -> tuple[str, str] | None:
    """The pair on the mastoids or the ears, or else the one nearest to them."""
    return next((pair for pair in _MASTOIDS if None not in find(pair, channels)), None)


def has_position(name: str) -> bool:
    return canonical(name) in _sites()


def positions(names: Sequence[str]) -> np.ndarray:
    """Points on the unit sphere, shape (channels, 3): x to the right, y to the nose, z through Cz."""
    unknown = [name for name in names if not has_position(name)]
    if unknown:
        raise UserError(
            f"No scalp position is known for {listing(unknown)}. Give the electrodes their 10-05 names "
            "with data.channels, or leave them out with data.exclude."
        )
    return np.array([_sites()[canonical(name)] for name in names])


def frontal_channels(channels: Sequence[str]) -> list[int]:
    """The electrodes nearest the eyes, if any lies as far forward as Fz."""
    forward = np.array([positions([name])[0, 1] if has_position(name) else -1 for name in channels])
    return list(np.flatnonzero((forward > 0.45) & (forward > forward.max() - 0.1)))


def can_find_eyes(channels: Sequence[str], has_eog: bool) -> bool:
    """Whether ICA has something to separate, and something to tell eye components by."""
    return len(channels) > 1 and (has_eog or bool(frontal_channels(channels)))


def project(names: Sequence[str]) -> np.ndarray:
    """The azimuthal equidistant projection about Cz, shape (channels, 2), in radians of arc."""
    x, y, z = positions(names).T
    arc, bearing = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x)
    return np.column_stack([arc * np.cos(bearing), arc * np.sin(bearing)])


def give_scalp_image(channels: Sequence[str]) -> bool:
    """Whether they are at least four electrodes at known, distinct places that do not lie on one line."""
    try:
        points = project(channels)
    except UserError:
        return False
    if len(points) < 4 or len(np.unique(points.round(6), axis=0)) < len(points):
        return False
    return bool(np.linalg.matrix_rank(points - points.mean(axis=0), tol=0.05) == 2)
