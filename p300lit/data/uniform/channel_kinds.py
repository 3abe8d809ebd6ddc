"""Which channels hold EEG, judged by their names and by their content."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from p300lit.data.uniform.amplitudes import spread_by_second, typical_amplitude
from p300lit.data.uniform.channels import has_position

EYES = "eye movements"
MARKED_BAD, ALL_NAN = "marked as bad", "all NaN"
_EYE = re.compile(r"eog|^(loc|roc)$", re.IGNORECASE)
_OTHER = re.compile(
    r"aux|ecg|ekg|emg|resp|gsr|^eda|gyro|accel|^acc[ _]?[xyz]|^mag[ _]?[xyz]|^erg|^misc|^temp|^plet|^ppg|^spo2|^pulse"
    r"|batt|count(er)?$|counter|^status$|^sti(m|[ _]?\d|$)|trig|^trg|marker|^unnamed|^index$|^epoch$|^events?\b"
    r"|^samples?([ _]?(index|number|nr))?$|time|^packe?(t|age)|analog|digital|^other|^dummy|photo|diode|^audio"
    r"|valid|interpolated|quality|imped|(^|[ _.])[ce]q([ _.]|$)|^(pow|mot|pm|fe|mc)\.|^hsi"
    r"|^not used|rawcq|^(delta|theta|alpha|beta|gamma)_",
    re.IGNORECASE,
)
_NUMBERED = re.compile(r"(eeg|ch|chan|channel|e|electrode|[a-h])[ _.-]*(channel)?[ _.-]*[0-9]+", re.IGNORECASE)
_EXTERNAL = re.compile(r"^ex[gt]", re.IGNORECASE)
_STATED = {"eog": EYES, "other": "marked so in the file", "bad": MARKED_BAD, "events": "events"}
_MOST_LEVELS = 12
_SAMPLES = (200, 200_000)  # in which levels are counted; the few settle it for EEG


def named_as_electrode(name: str) -> bool:
    return has_position(name) or bool(_NUMBERED.fullmatch(name) or name.lower().startswith("exg"))


def named_as_other(name: str) -> bool:
    return bool(_OTHER.search(name))


def not_eeg(names: Sequence[str], signal: np.ndarray, sfreq: float, roles: Mapping[int, str]) -> dict[int, str]:
    """The reason for each channel that is not EEG. `roles` are what the file says, by position."""
    reasons = {i: _STATED[role] for i, role in roles.items()}
    placed = {i for i, name in enumerate(names) if has_position(name)}
    electrodes = placed | {i for i, name in enumerate(names) if _NUMBERED.fullmatch(name)}
    for i, name in enumerate(names):
        if i not in reasons and i not in placed and (_EYE.search(name) or _OTHER.search(name)):
            reasons[i] = EYES if _EYE.search(name) else "by name"
        elif i not in reasons and (why := by_content(signal[..., i, :], sfreq, is_electrode=i in electrodes)):
            reasons[i] = why
    known = sorted(electrodes - set(reasons))
    if known:
        amplitude = typical_amplitude(spread_by_second(signal, sfreq))
        usual = float(np.median(amplitude[known]))
        for i in set(range(len(names))) - electrodes - set(reasons):
            # Beside a cap, EXG channels are its external electrodes. Alone, they are the EEG.
            if _EXTERNAL.match(names[i]):
                reasons[i] = "external electrodes"
            elif not usual / 5 <= amplitude[i] <= usual * 5:
                reasons[i] = "neither named nor sized like the electrodes"
    return dict(sorted(reasons.items()))


def by_content(channel: np.ndarray, sfreq: float, *, is_electrode: bool) -> str | None:
    """An electrode that is flat or often saturated is still one, and gets a warning instead."""
    values = np.ravel(channel).astype(float)
    values = values[np.isfinite(values)]
    if not len(values) and is_electrode:
        return ALL_NAN
    if len(values) < 2 or values.min() == values.max():
        return None if is_electrode else "constant"
    steps = np.diff(values)
    moves = steps[steps != 0]
    levels = values[1:][steps != 0]
    if len(values) > 20 * _MOST_LEVELS and all(len(np.unique(levels[:n])) <= _MOST_LEVELS for n in _SAMPLES):
        return "a few levels, like a state or a flag"
    if np.isclose(moves, np.median(moves), rtol=1e-3, atol=0).mean() > 0.8 or (moves > 0).mean() > 0.99:
        return "a counter or a clock"
    lag = int(sfreq)
    if channel.ndim == 1 and len(values) > 4 * lag:
        per_second = np.percentile(values[lag:] - values[:-lag], [10, 90])
        if any(np.allclose(per_second, ticks, rtol=0.1) for ticks in (1, 1e3, 1e6)):
            return "a counter or a clock"
    if not is_electrode and len(moves) < 0.1 * len(steps):
        return "stepwise, like a state or a slow sensor"
    return None
