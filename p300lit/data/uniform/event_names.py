"""Which events a word means."""

import re
import unicodedata
from collections.abc import Collection, Iterable

import pandas as pd

from p300lit.data.recording import code_name

_BOOKKEEPING = re.compile(r"bad|edge|boundary|new segment|comment|sync", re.IGNORECASE)
_PRESS = re.compile(r"(^|/)\s*(resp|button|key[ _-]?(press|pad|board)|press|reaction|answer|feedback)", re.IGNORECASE)
_RESPONSE = re.compile(r"(^|/)\s*resp(onse)?(?![a-z])", re.IGNORECASE)
_STIMULUS = re.compile(r"(^|/)\s*stim", re.IGNORECASE)


def _squeeze(name: str) -> str:
    """Without all that differs between two typings of one name."""
    plain = code_name(unicodedata.normalize("NFKC", name)).lower()
    return re.sub(r"[\s_\0]|(?<=[a-z])(-|\.$)", "", plain)


def _forms(name: str) -> set[str]:
    """The ways to name an event: 'Stimulus/S  2' is also 'S2' and '2'."""
    forms = {_squeeze(name), *map(_squeeze, name.split("/"))}
    return forms | {str(int(form[1:])) for form in forms if re.fullmatch(r"s[0-9]+", form)}


def matching(names: Iterable[str], word: str) -> set[str]:
    """The names that hold the word, whole or between slashes."""
    return {name for name in names if _squeeze(word) in _forms(name)}


def named(names: Collection[str], words: Iterable[str], *, by_user: bool = True) -> set[str]:
    """The events that the words mean."""
    found: set[str] = set()
    for word in words:
        found |= _meant(matching(names, word), word, by_user)
    return found


def _meant(matches: set[str], word: str, by_user: bool) -> set[str]:
    """Where a word fits both stimuli and the key presses that answer them, it means the stimuli."""
    if _PRESS.search(word):
        return matches
    word = _squeeze(word)
    stimuli = {name for name in matches if _STIMULUS.search(name)}
    presses = {name for name in matches - stimuli if _PRESS.search(name)}
    others = matches - presses
    if word.isdecimal():
        bare = {name for name in matches if _squeeze(name) == word}
        return bare or stimuli or others
    if not others and by_user:
        return presses

    def pattern(name: str) -> tuple[bool, ...]:
        return tuple(_squeeze(part) == word for part in name.split("/"))

    # Beside 'target/apple', 'target/button' is one more picture.
    patterns = {pattern(name) for name in others - stimuli}
    pictures = {name for name in presses if pattern(name) in patterns and not _RESPONSE.search(name)}
    return others | pictures


def named_events(events: pd.DataFrame, words: Iterable[str], *, by_user: bool = True) -> set[str]:
    """`named`, where a word that is no event's name may be the value that a trigger line stores for one."""
    names = set(events["name"])
    found: set[str] = set()
    for word in words:
        meant = named(names, [word], by_user=by_user)
        if not meant and "stored" in events:
            meant = set(events.loc[events["stored"] == code_name(word), "name"])
        found |= meant
    return found


def code_in(name: str) -> int:
    """The stimulus code in a name such as '7' or 'Target/7'; 0 without one."""
    return min((int(form) for form in _forms(name) if re.fullmatch(r"[0-9]{1,6}", form)), default=0)


def may_be_flash(name: str) -> bool:
    return not (_BOOKKEEPING.match(name) or _PRESS.search(name))
