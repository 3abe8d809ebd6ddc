"""One person's decoder, from one that serves several."""

from dataclasses import replace

from p300lit.data.description.survey import match_names
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.scope import scaled_people


def needs_a_subject(decoder: Decoder) -> bool:
    """Whether it gives its measured scores only if it is told whose the epochs are."""
    return decoder.scope is not None and bool(scaled_people(decoder._members, decoder.scope))


def personal_decoder(decoder: Decoder, word: str) -> Decoder:
    """The decoder that takes everyone for this one of the people that it was tested on, with their own estimate."""
    assert decoder.scope is not None
    subject = match_names([word], list(decoder.scope.tested), "tested subject")[0]
    auc = decoder.scope.tested[subject]
    origin = replace(decoder.origin, estimate={} if auc is None else {"auc": auc})
    personal = replace(decoder, origin=origin, scope=replace(decoder.scope, tested={subject: auc}))
    if not needs_a_subject(decoder):
        return personal
    others = [(model.scaled_as(subject), epoching) for model, epoching in decoder.others]
    return replace(personal, model=decoder.model.scaled_as(subject), others=others)
