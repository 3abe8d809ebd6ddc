"""What the user states is used or refused. An option is used if any recording of the data set uses it."""

from collections import defaultdict

from p300lit.data.settings import USUAL_IDLE, Data
from p300lit.data.uniform.recording import UniformRecording
from p300lit.errors import listing, suggest

# The other keys of `data` act on every recording.
_WHY_UNUSED = {
    "tmin": "the recordings are continuous, and not ready-cut epochs (an epoch's times are preprocess.window)",
    "pattern": "these recordings have no paths",
    "encoding": "no table or text file of events is read",
    "test_labels": "only the competitions' test runs have published labels",
    "variables.signal": "this format has one place for its signal",
    "variables.marker": "this format has one place for its events",
    "variables.stimulus": "this format has one place for its events",
    "variables.time": "no column or variable of times has this name",
}


class Usage:
    """Collects what the recordings make of the options. Several data sets each have options of their own."""

    def __init__(self, data: Data) -> None:
        self._data = data
        self._used: dict[str, set[str]] = defaultdict(set)
        self._seen: dict[str, tuple[Data, list[str]]] = {}

    def add(self, recording: UniformRecording) -> None:
        member = recording.item.member
        name = member.prefix if member else ""
        self._used[name] |= recording.used
        self._seen[name] = (member.data if member else self._data, recording.channels)

    def unused(self) -> list[str]:
        """A sentence for each option that could not act."""
        sentences = []
        for name, (data, channels) in self._seen.items():
            for key in _stated_keys(data):
                if key in _WHY_UNUSED and key not in self._used[name]:
                    sentences.append(f"{_option(key)} cannot be used: {_WHY_UNUSED[key]}. Leave it out.")
            for word in data.exclude:
                if f"exclude={word}" not in self._used[name]:
                    sentences.append(f"{_option('exclude')}: no channel is named '{word}'. {suggest(word, channels)}")
        return sentences

    def unmatched(self) -> list[str]:
        """Warnings of words for events that no recording has. They were looked for, and a run may well lack a code."""
        warnings = []
        for name, (data, _) in self._seen.items():
            for key in ("target", "nontarget", "idle"):
                words = getattr(data, key)
                absent = [f"'{word}'" for word in words if f"event={word}" not in self._used[name]]
                if absent and words != USUAL_IDLE:
                    warnings.append(f"{_option(key)}: no event is named {listing(absent)}")
        return warnings


def _stated_keys(data: Data) -> list[str]:
    return [*data.identity(), *(f"variables.{key}" for key in data.variables.identity())]


def _option(key: str) -> str:
    if key == "test_labels":  # it has no flag
        return f"data.{key}"
    return f"--{key.removeprefix('variables.')} (data.{key})"
