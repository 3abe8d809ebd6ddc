"""A study's best model as a decoder."""

import logging

from p300lit.analysis.selection import best_on_validation, decoder_subjects, disagreement
from p300lit.analysis.stored_study import StoredStudy
from p300lit.analysis.types import UnitResult
from p300lit.data.description.survey import match_names
from p300lit.decoder.decoder import Decoder
from p300lit.decoder.personal import personal_decoder
from p300lit.errors import UserError, listing, suggest
from p300lit.migrations import corrections_of
from p300lit.models import LABEL_FREE, NO_DECODER
from p300lit.protocols import POOLED
from p300lit.training.fits import FitStore

log = logging.getLogger(__name__)


def unit_decoder(stored: StoredStudy, unit: UnitResult) -> Decoder:
    """The model of the unit's first split."""
    store, facts = FitStore(stored.workspace.fits, stored.workspace.cache), unit["decoder"]
    models = [store.trained(key) for key in (facts["weights"], *facts.get("other_weights", []))]
    return Decoder.assemble(models, facts)


def winning_decoder(stored: StoredStudy, model: str | None, subject: str | None, trust: bool) -> Decoder:
    """The choice goes by validation scores alone, at the largest calibration size."""
    stored, subject = stored.require_workspace("a decoder").part_for(subject)
    results = stored.results()
    if not results:
        raise UserError(f"The study '{stored.name}' has no results yet.")
    if model and model not in results:
        raise UserError(f"The study has no finished model '{model}'. {suggest(model, results)}")
    if all(stored.definition(name).get("kind") in LABEL_FREE for name in ([model] if model else results)):
        raise UserError(NO_DECODER)
    owner = _owner(stored, decoder_subjects(results), subject)
    chosen = best_on_validation(stored, {model: results[model]} if model else results, owner)
    if not chosen:
        raise UserError("There are no validation scores to choose a model by. Name one with --model.")
    name, unit = chosen
    foreign = stored.foreign_kinds(name)
    if foreign and not trust:
        raise UserError(f"Opening '{name}' imports {listing(foreign)}. If you trust the workspace, add --trust.")
    log.info(f"Taking '{name}'" + ("." if owner == POOLED else f" for {owner}."))
    decoder = unit_decoder(stored, unit)
    caveats = decoder.scope.caveats if decoder.scope else []
    warnings = [*corrections_of(stored.facts), None if model else disagreement(stored, [owner]), *caveats]
    for warning in filter(None, warnings):
        log.warning(warning)
    if owner == POOLED and subject not in (None, POOLED):
        return personal_decoder(decoder, str(subject))
    return decoder


def _owner(stored: StoredStudy, owners: list[str], subject: str | None) -> str:
    """Which of those who have a decoder of their own is meant. A model of all subjects has the owner `POOLED`."""
    if owners == [POOLED]:
        return POOLED
    if subject is not None:
        return match_names([subject], owners, "model for the subject")[0]
    if len(owners) > 1:
        choice = f"The study has a model for each of {listing(owners)}."
        if not stored.facts["study"]["sweep"]["tune_on"]:
            raise UserError(f"{choice} Choose one with --subject.")
        log.warning(f"{choice} This is the one for {owners[0]}; --subject takes another's.")
    return owners[0]
