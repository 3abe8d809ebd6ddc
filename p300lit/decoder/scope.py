"""For whom a decoder's estimate was measured, and what it takes to get those scores."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field

from p300lit.decoder.member import Member
from p300lit.errors import listing

log = logging.getLogger(__name__)
FOR_A_NEW_PERSON = "For a new person, add --adapt, or calibrate with `p300lit train --pretrain`."


@dataclass(frozen=True)
class Scope:
    tested: dict[str, float | None]  # the people whom the estimate was measured on, each with their AUC if known
    were_new: bool  # whether the model had learnt from none of them
    recordings: list[list[str]] = field(default_factory=list)  # [content hash, subject] of those that were tested
    adapts: bool = False  # whether the scores were measured with adaptation
    n_splits: int = 1  # how many trainings the study's figure is the mean of; the decoder is the first
    caveats: list[str] = field(default_factory=list)  # why it cannot repeat the study's scores on whole files


class People:
    """Tells whose a recording is, for a model that scales each of several people by statistics of their own."""

    def __init__(self, names: Sequence[str], known: Sequence[Sequence[str]]) -> None:
        """`known` has [content hash, subject] for the recordings that the model was trained or tested on."""
        self.names, self.known = names, known
        self._told: set[str] = set()

    def identify(self, content: str, called: str, origin: str) -> str:
        """The person by the recording's content, or else by what they are `called` in it. '' for a stranger."""
        owners = {subject for known_content, subject in self.known if known_content == content}
        if called in owners:
            return called
        if len(owners) == 1:  # a file that was renamed
            return owners.pop()
        if called in self.names:
            self._tell(
                f"{origin}: by its name, it is taken to be of the subject {called} of training, and is scaled as "
                "theirs. If it is someone else's, add --adapt."
            )
            return called
        self._tell(
            f"{origin}: the decoder scales each of {listing(self.names, 6)} by statistics of their own, and has none "
            f"for this person. Its estimate does not hold here. {FOR_A_NEW_PERSON}"
        )
        return ""

    def _tell(self, warning: str) -> None:
        if warning not in self._told:
            self._told.add(warning)
            log.warning(warning)


def scaled_people(members: Sequence[Member], scope: Scope | None) -> list[str]:
    """Those who are scaled by statistics of their own, unless the estimate was measured without them."""
    if scope and (scope.were_new or scope.adapts):
        return []
    return list(dict.fromkeys(name for member in members for name in member.model.subjects))


def people_of(members: Sequence[Member], scope: Scope | None, seen: Sequence[Sequence[str]]) -> People | None:
    """None where everyone is scaled alike. `seen` are the recordings of training."""
    names = scaled_people(members, scope)
    if not names:
        return None
    if scope:
        return People(names, [*seen, *scope.recordings])
    log.warning(
        "The decoder scales every recording like a new person's, and its estimate was measured on people whom it knew. "
        f"{FOR_A_NEW_PERSON}"
    )
    return None


def warn_of_single_epochs(members: Sequence[Member], scope: Scope | None) -> None:
    """They say neither whose they are, nor what came before them."""
    names = scaled_people(members, scope)
    if names:
        log.warning(
            f"The decoder scales each of {listing(names, 6)} by statistics of their own, and cannot tell whose single "
            "epochs are, so its estimate does not hold for them. Use `predict` on whole recordings, `session()`, or "
            "one person's decoder (`p300lit train --study NAME --subject NAME`)."
        )
    elif scope and scope.adapts:
        log.warning("The decoder's estimate was measured with adaptation, which needs `session()` or `predict`.")
