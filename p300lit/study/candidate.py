"""A model of a study with every setting settled: the study's, the model's defaults, and a trial's."""

from dataclasses import dataclass, replace
from typing import Any, Self

from p300lit import limits
from p300lit.data.settings import Preprocess
from p300lit.decoder.decoder import Decoder
from p300lit.errors import UserError, listing
from p300lit.files import digest
from p300lit.models.kinds import can_transfer, is_network, overrides_hooks
from p300lit.models.spec import ModelSpec
from p300lit.settings import SettingError, under, validate
from p300lit.study.defaults import defaults_for
from p300lit.study.schema import ModelEntry, Study, Sweep
from p300lit.study.space import Space
from p300lit.transfer.files import PretrainedFile
from p300lit.transfer.settings import Transfer
from p300lit.transfer.start import OtherData, OtherSubjects, Start


@dataclass(frozen=True)
class Candidate:
    """A model with every setting settled. If it has a `start`, `spec` is the model as it is fine-tuned."""

    spec: ModelSpec
    preprocess: Preprocess
    start: Start | None = None

    @classmethod
    def of(cls, study: Study, entry: ModelEntry, *, has_others: bool = True) -> Self:
        """`has_others` says whether there is more than one subject, in which case `auto` uses the others."""
        with under("trainer"):
            entry = _with_epochs_in_params(entry)
        candidate = cls._without_trainer(study, entry, has_others)
        with under("trainer"):
            start = candidate.start and candidate.start.with_trainer(entry.trainer)
            return replace(candidate, spec=candidate.spec.with_trainer(entry.trainer), start=start)

    @classmethod
    def _without_trainer(cls, study: Study, entry: ModelEntry, has_others: bool) -> Self:
        transfer, defaults_of = _transfer(study, entry, has_others), defaults_for(entry)
        with under("kind"):
            defaults = defaults_of(entry.kind)
        file, of_file = None, {}
        if transfer and transfer.pretrained:
            with under("transfer", "pretrained"):
                file = PretrainedFile.open(transfer.pretrained, entry.kind)
            if isinstance(file.model, Decoder):
                return cls._from_decoder(entry, transfer, file.model, Start(file, transfer.freeze))
            of_file = file.model.params
        if "reject_uv" in entry.preprocess:
            raise SettingError(
                ("preprocess", "reject_uv"),
                "all models meet the same epochs, so only the study's preprocess has this key.",
            )
        stated = study.preprocess.stated() | entry.preprocess
        if transfer is None or transfer.whiten is None:
            whiten = {}
        else:
            whiten = {"whiten": transfer.whiten}
        if transfer and transfer.data:  # other people and another headset: each gets statistics of their own
            stated = {"whiten": True} | stated
        with under("preprocess"):
            preprocess = validate(Preprocess, defaults.preprocessing(stated | whiten))
        params = ({"balance": study.protocol.balance} if study.protocol.balance else {}) | entry.params
        params = of_file | params
        with under("params"):
            spec = ModelSpec.resolve(entry.kind, params, preprocess.steps, defaults_of=defaults_of)
        if transfer is None:
            return cls(spec, preprocess)
        with under("transfer", "finetune"):
            tuned = ModelSpec.resolve(entry.kind, params, preprocess.steps, transfer.finetune, defaults_of=defaults_of)
        if file:
            return cls(tuned, preprocess, Start(file, transfer.freeze))
        if transfer.data:
            return cls(tuned, preprocess, Start(OtherData(spec, transfer.sources, transfer.data), transfer.freeze))
        return cls(tuned, preprocess, Start(OtherSubjects(spec, transfer.sources, transfer.folds), transfer.freeze))

    @classmethod
    def _from_decoder(cls, entry: ModelEntry, transfer: Transfer, decoder: Decoder, start: Start) -> Self:
        """The file settles the layers and the preprocessing."""
        if entry.preprocess or transfer.whiten is not None:
            raise SettingError(["preprocess"], "a pretrained file brings its own preprocessing. Remove this model's.")
        base = decoder.model.spec
        with under("params"):
            spec = base.for_finetuning(entry.params | transfer.finetune)
        return cls(spec, Preprocess(**decoder.epoching.plain(), **base.steps.plain()), start)

    @property
    def first_spec(self) -> ModelSpec:
        """The model as the study first trains it: in pretraining, if there is any."""
        return (self.start and self.start.pretraining) or self.spec

    @property
    def decoder(self) -> Decoder | None:
        """The pretrained file that settles its layers and its preprocessing, if one does."""
        return self.start.decoder if self.start else None

    def settings(self) -> dict[str, Any]:
        """Everything that decides a fit, under names that are the same for all models."""
        flat = {"kind": self.spec.kind, **self.first_spec.params}
        flat |= {f"preprocess.{key}": value for key, value in self.preprocess.plain().items()}
        flat |= {f"trainer.{key}": value for key, value in self.spec.trainer.items()}
        if self.spec.code:
            flat["code"] = self.spec.code
        if self.spec.parts:
            flat["code_of_parts"] = digest(self.spec.parts)
        if any(overrides_hooks(spec.kind) for spec in (self.spec, *self.spec.members)):
            flat["own_steps"] = True
        if self.start:
            flat |= self.start.settings()
            flat |= {f"transfer.finetune.{key}": v for key, v in self.spec.params.items() if v != flat.get(key)}
        return flat


def _with_epochs_in_params(entry: ModelEntry) -> ModelEntry:
    """`trainer.max_epochs` is another name for `params.max_epochs`, which schedules go by too."""
    for key in ("max_epochs", "precision"):
        if key in entry.trainer and key in entry.params:
            raise SettingError([key], f"params.{key} is stated too. Keep one of the two.")
    if "max_epochs" not in entry.trainer or not is_network(entry.kind):
        return entry
    trainer = dict(entry.trainer)
    params = entry.params | {"max_epochs": trainer.pop("max_epochs")}
    return entry.model_copy(update={"trainer": trainer, "params": params})


def _transfer(study: Study, entry: ModelEntry, has_others: bool) -> Transfer | None:
    transfer = entry.transfer
    if transfer is None:
        transfer = entry.kind in ("auto", "self-calibrating") and study.protocol.per_subject and has_others
    if not transfer:
        return None
    transfer = Transfer() if transfer is True else transfer
    if not can_transfer(entry.kind):
        raise SettingError(
            ["transfer"], f"'{entry.kind}' has no weights to go on from. Transfer needs a network, prior-lda or auto."
        )
    if not (study.protocol.per_subject or transfer.pretrained or transfer.data):
        raise SettingError(["transfer"], "transfer needs one target at a time. Set protocol.per_subject: true.")
    return transfer


def _check_grid(size: int, sweep: Sweep) -> None:
    if size > limits.TRIALS and not sweep.timeout and "trials" not in sweep.model_fields_set:
        problem = limits.over_limit(size, limits.TRIALS)
        raise UserError(f"the grid has too many points: {problem} Set sweep.trials or sweep.timeout.")


def check_models(study: Study) -> dict[str, Space]:
    """Check every model, and each value that it searches, before any work starts."""
    spaces = {}
    for name, entry in study.models.items():
        with under("models", name):
            Candidate.of(study, entry)
            with under("search"):
                space = spaces[name] = Space.of(entry, study)
                if study.sweep.sampler == "grid":
                    _check_grid(space.grid_size(), study.sweep)
            for key in space.dimensions:
                for params in space.extremes(key):
                    try:
                        Candidate.of(study, space.apply(entry, params))
                    except SettingError as error:
                        raise SettingError(("search", key), error.problem) from None
    for i, values in enumerate(study.sweep.start_with):
        with under("sweep", "start_with", i):
            fitting = [space for space in spaces.values() if values.keys() <= space.dimensions.keys()]
            if not (fitting and values):
                raise UserError(f"no model searches all of these: {listing(values)}.")
            for space in fitting:
                space.params(values)
    return spaces
