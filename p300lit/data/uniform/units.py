"""A signal in microvolts, as far as its unit is known."""

from dataclasses import dataclass

import numpy as np

from p300lit.data.precedence import Claim, Source
from p300lit.data.recording import Recording
from p300lit.data.settings import MICROVOLTS, Data
from p300lit.data.uniform.amplitudes import spread_by_second, typical_amplitude
from p300lit.errors import listing

PLAUSIBLE = (0.3, 300)  # µV; the typical amplitudes that EEG can have
_USUAL = (0.5, 200)  # those from which a unit is guessed


@dataclass(frozen=True)
class Scaled:
    signal: np.ndarray
    in_microvolts: bool
    origin: str  # the unit of the file's numbers, and how it is known


def to_microvolts(recording: Recording, rows: list[int], sfreq: float, data: Data) -> Scaled:
    """These channels of the recording. A unit that the user states is that of all the numbers in the file."""
    signal = np.asarray(recording.signal[..., rows, :], float)
    is_counts = recording.unit == "counts" or recording.signal.dtype.kind in "iu"
    claims = [Claim(data.unit, Source.USER, "--unit")]
    if recording.unit in MICROVOLTS:
        claims.append(Claim(recording.unit, Source.FILE))
    if recording.claims.get("unit") or not (data.unit or recording.unit in MICROVOLTS):
        size = _typical_size(signal, sfreq)
        claims += _plausible_sidecars(recording, size)
        if not is_counts:
            claims.append(Claim(_guess(size), Source.GUESS, "from the amplitudes"))
    winner = recording.decide("unit", claims)
    if winner is None:
        recording.origins["unit"] = "none"
        if is_counts:
            return Scaled(signal, False, "A/D units without a gain")
        return Scaled(signal, False, "not stated, and the amplitudes suit neither µV nor V")
    if winner.source is Source.USER:
        _undo_conversions(signal, recording, rows, winner.value)
    how = {Source.FILE: recording.unit_origin, Source.GUESS: "inferred from the amplitudes"}
    origin = how.get(winner.source, f"stated by {winner.source.who}")
    signal *= MICROVOLTS[winner.value]
    return Scaled(signal, True, f"{winner.value}, {origin}")


def _typical_size(signal: np.ndarray, sfreq: float) -> float:
    return float(np.median(typical_amplitude(spread_by_second(signal, sfreq))))


def guessed_unit(signal: np.ndarray, sfreq: float) -> str | None:
    """The one in which its amplitudes are those of EEG."""
    return _guess(_typical_size(signal, sfreq))


def _guess(size: float) -> str | None:
    return next((unit for unit in ("uV", "V") if _USUAL[0] <= size * MICROVOLTS[unit] <= _USUAL[1]), None)


def _plausible_sidecars(recording: Recording, size: float) -> list[Claim]:
    """Converters such as mne-bids may give a sidecar the unit that they worked in, and the file another."""
    plausible = []
    for claim in recording.claims.get("unit", []):
        if PLAUSIBLE[0] <= size * MICROVOLTS[claim.value] <= PLAUSIBLE[1]:
            plausible.append(claim)
        else:
            recording.notes.append(f"{claim.origin} says {claim.value}, in which this cannot be EEG; it is not used")
    return plausible


def _undo_conversions(signal: np.ndarray, recording: Recording, rows: list[int], stated: str) -> None:
    overruled = []
    for place, row in enumerate(rows):
        name = recording.channels[row] if recording.channels else ""
        unit = recording.converted.get(name)
        if unit and recording.unit:
            signal[..., place, :] *= MICROVOLTS[recording.unit] / MICROVOLTS[unit]
            if unit != stated:
                overruled.append(f"{unit} for {name}")
    if overruled:
        recording.warnings.append(f"the file says {listing(overruled)}; {stated} is used, as you asked")
