"""Bringing one headset's signal to another's electrodes, by MNE's spherical splines."""

from collections.abc import Sequence
from functools import lru_cache

import mne
import numpy as np

from p300lit.data.uniform.channels import canonical, find, has_position, positions
from p300lit.errors import UserError, listing

_RADIUS = 0.095  # metres
_FAR = 0.05  # metres over the scalp; the 10-10 sites lie about 3 cm apart
_FEWEST = 3


def lacking(wanted: Sequence[str], present: Sequence[str]) -> list[str]:
    return [name for name, at in zip(wanted, find(wanted, present), strict=True) if at is None]


def to_electrodes(signal: np.ndarray, present: Sequence[str], wanted: Sequence[str], who: str) -> np.ndarray:
    """The signal (..., channels, samples) at the `wanted` electrodes. Those that are present pass unchanged."""
    places, missing = find(wanted, present), lacking(wanted, present)
    result = signal[..., [at or 0 for at in places], :]
    if not missing:
        return result
    if len(missing) <= most_lacking(len(present) + len(missing)) and not any(map(has_position, present)):
        made = signal.mean(axis=-2, keepdims=True)  # nothing says which electrodes are near
    else:
        known = _known(missing, present, who)
        weights = _splines(tuple(canonical(present[i]) for i in known), tuple(map(canonical, missing)))
        made = weights @ signal[..., known, :]
    result[..., [at is None for at in places], :] = made
    return result


def most_lacking(n_chans: int) -> int:
    """How many electrodes of a cap may be made from the others: a quarter."""
    return n_chans // 4


def _known(missing: Sequence[str], present: Sequence[str], who: str) -> list[int]:
    known = [i for i, name in enumerate(present) if has_position(name)]
    if len(known) < _FEWEST or not all(map(has_position, missing)):
        raise UserError(
            f"{who} lacks the channels {listing(missing)}, and has {listing(present, 64)}. To interpolate, both sides "
            f"need 10-05 names, and it needs at least {_FEWEST}. Give the names with --channels (data.channels)."
        )
    return known


@lru_cache(maxsize=16)
def _splines(known: tuple[str, ...], missing: tuple[str, ...]) -> np.ndarray:
    """(missing, known). Interpolation is linear, so its matrix is what it makes of each channel alone."""
    names = [*known, *missing]
    info = mne.create_info(names, 1.0, "eeg")
    sites = dict(zip(names, _RADIUS * positions(names), strict=True))
    info.set_montage(mne.channels.make_dig_montage(sites, coord_frame="head"), verbose="error")
    info["bads"] = list(missing)
    alone = mne.EvokedArray(np.eye(len(names), len(known)), info, verbose="error")
    return alone.interpolate_bads(origin=(0, 0, 0), verbose="error").data[len(known) :]


def coverage(present: Sequence[str], wanted: Sequence[str], who: str) -> tuple[str, bool]:
    """A sentence on how well `present` covers the `wanted` electrodes, and whether some are poorly covered."""
    missing = lacking(wanted, present)
    if not missing:
        return f"{who} has all {len(wanted)} electrodes.", False
    known = positions([present[i] for i in _known(missing, present, who)])
    distance = _RADIUS * np.arccos(np.clip(positions(missing) @ known.T, -1, 1)).min(axis=1)
    far = [name for name, nearest in zip(missing, distance, strict=True) if nearest > _FAR]
    sentence = (
        f"{who} has {len(wanted) - len(missing)} of the {len(wanted)} electrodes. {listing(missing)} are interpolated "
        f"from neighbours up to {100 * distance.max():.1f} cm away."
    )
    if far:
        sentence += f" {listing(far)} lie over {100 * _FAR:g} cm from any, so their signal is largely a guess."
    return sentence, bool(far)
