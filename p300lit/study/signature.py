"""What names a model's results. Its *definition* is all that decides them, and its *signature* the hash of that.

Stored work is found by signature, so a setting that is at its default must stay out of a definition that lacked it.
"""

from collections.abc import Callable, Mapping
from typing import Any

from p300lit.data.epoching.dataset import Dataset
from p300lit.files import digest
from p300lit.scoring.language import Language
from p300lit.study.candidate import Candidate
from p300lit.study.plan import Plan
from p300lit.study.schema import ModelEntry, Sweep
from p300lit.study.space import KIND, Space
from p300lit.transfer.sources import Sources

Definition = dict[str, Any]
_NOT_OF_TRIALS = ("trials", "timeout", "share", "keep", "confirm", "start_with")  # a search goes on when these change


def signature_of(model: str, dataset: Dataset, definition: Definition) -> str:
    return digest(model, dataset.key, definition)


def fixed_settings(entry: ModelEntry, base: Candidate, space: Space, sources: Sources) -> Definition:
    """The model's own settings, but those that all of its trials replace."""
    places = [dimension.place for dimension in space.dimensions.values() if not dimension.kinds]
    searched = {".".join(place).removeprefix("params.") for place in places} - {KIND}
    settings = {key: value for key, value in base.settings().items() if key not in searched}
    if entry.adapt:
        settings["adapt"] = True
    if sources.other:
        settings["transfer.data"] = sources.other.dataset.key
    return settings


def shared_settings(plan: Plan, language: Language | None) -> Definition:
    """Those of the study, which decide the flashes, the splits and how they are scored."""
    study = plan.study
    rejection = study.preprocess.epoching.identity() | {"reject_uv": study.preprocess.reject_uv}
    settings = _under("events", rejection) | _under("protocol", study.protocol.identity())
    if plan.widens_purge:
        settings["protocol.purge"] = round(plan.gap, 6)
    settings |= _under("spelling", study.spelling.identity(), without=("stopping",))
    if language:
        settings["spelling.language"] = language.key
    if plan.part:  # it has runs of its own in the experiment that it shares
        settings["study.part"] = plan.part.label
    return settings | {"seed": study.seed, "sweep.tune_on": study.sweep.tune_on}


def search_settings(
    sweep: Sweep, entry: ModelEntry, candidate_of: Callable[[Mapping[str, Any]], Candidate], space: Space, shares: bool
) -> Definition:
    """What is searched, and how trials are proposed and scored."""
    settings = _under("sweep", sweep.identity(), without=_NOT_OF_TRIALS)
    if shares:
        settings["sweep.share"] = "subjects"
    if KIND in space.dimensions:
        settings["kinds"] = digest([candidate_of(params).settings() for params in space.extremes(KIND)])
    settings |= {f"search.{name}": dimension.plain() for name, dimension in space.dimensions.items()}
    if candidate_of({}).start:  # a value that is stated then outlasts pretraining, even if it equals the default
        settings["stated"] = sorted(entry.params)
    return settings


def with_settled_reference(definition: Definition, dataset: Dataset) -> Definition:
    """With the reference that the data's electrodes have led to, where the study left that open."""
    keys = ("preprocess.reference", "events.reference")
    return definition | {key: dataset.reference for key in keys if definition.get(key) == "mastoids-or-average"}


def _under(section: str, settings: Mapping[str, Any], without: tuple[str, ...] = ()) -> Definition:
    return {f"{section}.{key}": value for key, value in settings.items() if key not in without}
