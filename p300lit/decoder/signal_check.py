"""Warnings of a new recording whose signal is unlike that of training."""

from collections.abc import Mapping, Sequence

import numpy as np

from p300lit.data.epoching.epochs import Epochs
from p300lit.data.uniform.recording import UniformRecording
from p300lit.decoder.adaptation import Statistics, far_channels, thinned
from p300lit.decoder.adaptive_model import known_statistics
from p300lit.decoder.member import Member, channels_of
from p300lit.errors import listing

_NO_COMMON_SIGNAL = 0.01  # under an average reference, the share of the power that all channels have in common
_FEWEST_CHANNELS = 3


def missing_warning(missing: Sequence[str], reasons: Mapping[str, str]) -> str:
    named = listing(f"{name} ({reasons.get(name, 'missing')})" for name in missing)
    return f"repaired from the other channels in every flash: {named}"


def size_warnings(members: Sequence[Member], inputs: Sequence[Epochs], rows: np.ndarray, *, adapts: bool) -> list[str]:
    """A warning, if some channels are far from their size in training."""
    far: dict[str, float] = {}
    for member, epochs in zip(members, inputs, strict=True):
        training = known_statistics(member.model, member.statistics)
        if training:
            far = {member.channels[i]: r for i, r in far_channels(training, thinned(epochs.X, rows)).items()} | far
    if not far:
        return []
    sizes = listing(f"{name} ({ratio:.{0 if ratio >= 10 else 2}f} times)" for name, ratio in far.items())
    cause = "the unit and the gain" if len(far) == len(channels_of(members)) else "the electrodes"
    advice = "" if adapts else ", or add --adapt"
    return [f"channels are far from their size in training: {sizes}; check {cause}{advice}"]


def reference_warnings(member: Member, recording: UniformRecording, X: np.ndarray) -> list[str]:
    """A warning, if the file or the signal says that its reference is not that of training."""
    if member.epoching.reference is not None:  # the decoder sets its own
        return []
    training = known_statistics(member.model, member.statistics)
    is_averaged = was_averaged = False
    if training and len(X) and len(member.channels) >= _FEWEST_CHANNELS:
        then, now = _common_share(training), _common_share(Statistics.of(X, robust=training.robust))
        is_averaged, was_averaged = now < min(_NO_COMMON_SIGNAL, then / 5), then < min(_NO_COMMON_SIGNAL, now / 5)
    if is_averaged:
        difference = "it has an average reference, and the decoder's training data had another"
    elif was_averaged:
        difference = "the decoder's training data had an average reference, and it has another"
    elif recording.is_rereferenced and member.origin.is_rereferenced is False:
        difference = "it says that its reference was changed, and the decoder's training data did not"
    else:
        return []
    return [
        f"{difference}, so its scores do not hold. Give it the reference of training, or train with "
        "preprocess.reference: average, which suits recordings of any reference"
    ]


def _common_share(statistics: Statistics) -> float:
    """The power of the channels' mean, as a share of their mean power."""
    covariance = statistics.covariance * np.outer(statistics.spread, statistics.spread)
    return float(covariance.mean() / max(np.diag(covariance).mean(), 1e-30))
