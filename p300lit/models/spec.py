"""A model with every parameter settled, and how to build it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import cycle
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self

from p300lit.data.epoching.epochs import Geometry
from p300lit.data.settings import Steps
from p300lit.errors import UserError
from p300lit.models import LABEL_FREE, NO_DECODER, is_users, maker_of, model_class
from p300lit.models.custom.code import name_of
from p300lit.models.custom.construction import example_estimator, make_users_model, nested_keys
from p300lit.models.custom.lightning import package_of
from p300lit.models.custom.objects import names_in
from p300lit.models.devices import GPUS, settle_device
from p300lit.models.ensemble import Member
from p300lit.models.estimator import Estimator
from p300lit.models.kinds import (
    CONTEXT,
    arguments_of,
    check_limits,
    defaults_of,
    is_ensemble,
    is_network,
    is_ours,
    keywords_of,
    overrides_hooks,
    recipe_keys,
    schema_of,
    trains_itself,
)
from p300lit.models.recipe import ModelDefaults, Recipe
from p300lit.models.trainer_options import checked_options, codes_in, monitors
from p300lit.settings import SettingError, under, validate

if TYPE_CHECKING:
    from p300lit.models.network import Network

DefaultsOf = Callable[[str], ModelDefaults]  # by kind


@dataclass(frozen=True)
class ModelSpec:
    """`code` names the code of a user's own class. `trainer` has the options for Lightning's `Trainer`."""

    kind: str
    params: dict[str, Any]
    steps: Steps
    code: str = ""
    trainer: dict[str, Any] = field(default_factory=dict)
    parts: dict[str, str] = field(default_factory=dict)  # the code of each class and function among the parameters

    @classmethod
    def resolve(
        cls,
        kind: str,
        given: Mapping[str, Any],
        steps: Steps,
        finetune: Mapping[str, Any] | None = None,
        *,
        defaults_of: DefaultsOf = defaults_of,
    ) -> Self:
        """Check the given parameters and add the defaults; with `finetune`, those for after pretraining."""
        defaults, schema = defaults_of(kind), schema_of(kind)
        tuning = {} if finetune is None else defaults.finetune
        stated = {**given, **(finetune or {})}
        _refuse_unused_training(kind, stated)
        checked = validate(schema, {**defaults.training, **tuning, **stated})
        check_limits(kind, dict(checked))
        # The defaults of a user's class can be any object, so they stay with the class.
        if is_ours(maker_of(kind)):
            skipped = set()
        else:
            skipped = set(schema.model_fields) - checked.model_fields_set
        params = checked.model_dump(mode="json", exclude=skipped - (recipe_keys(kind) - {"device"}))
        if is_network(kind):
            with under("device"):
                device = settle_device(dict(checked)["device"])
            # The CPU goes unnamed in the keys of fits, unless it is stated for an argument of the user's class.
            is_argument = params.pop("device", None) == "cpu" and "device" in arguments_of(maker_of(kind))
            params |= {"device": device} if device in GPUS or is_argument else {}
        # Left out, they keep the names of fits that were stored before the parameter existed.
        params = {key: value for key, value in params.items() if (key, value) not in defaults.added.items()}
        if is_ensemble(kind):
            if not params["members"]:
                raise SettingError(["members"], "an ensemble needs members.")
            params["members"] = [
                cls._member(i, member, params["balance"], finetune is not None, defaults_of)
                for i, member in enumerate(params["members"])
            ]
        if not is_users(kind):
            return cls(kind, params, steps)
        if nested_keys(kind, params):
            example_estimator(kind, params)  # which refuses those that it lacks
        parts = {name: name_of(name) for name in sorted(set(names_in(params)))}
        return cls(kind, params, steps, name_of(kind), parts=parts)

    @classmethod
    def _member(cls, index: int, given: Any, balance: str, finetuning: bool, defaults_of: DefaultsOf) -> dict[str, Any]:
        with under("members", index):
            member = validate(Member, given)
            if member.kind in LABEL_FREE:
                raise UserError(NO_DECODER)
            params = member.params if balance == "none" else {"balance": balance} | member.params
            finetune = member.finetune if finetuning else None
            spec = cls.resolve(member.kind, params, member.preprocess, finetune, defaults_of=defaults_of)
        weight = (finetuning and member.finetuned_weight) or member.weight
        return spec.plain() | {"weight": weight} | member.model_dump(include={"finetune", "finetuned_weight"})

    def with_trainer(self, given: Mapping[str, Any]) -> Self:
        """With a study's `trainer` section, which reaches the model or those of its members that are networks."""
        networks = [spec for spec in self.members or [self] if is_network(spec.kind)]
        if not given:
            return self
        if not networks:
            raise UserError(f"'{self.kind}' is no network, so no Trainer trains it.")
        options = [checked_options(given, spec.lightning) for spec in networks]
        return replace(self, trainer=options[0])

    def for_finetuning(self, given: Mapping[str, Any]) -> Self:
        """This trained model's layers, with the training that follows pretraining."""
        # A stored module may have training settings that it has no use for.
        params = {key: value for key, value in self.all_params.items() if key in schema_of(self.kind).model_fields}
        if is_ensemble(self.kind):
            params["members"] = [
                {key: stored[key] for key in Member.model_fields if key in stored}
                | {"params": member.for_finetuning({}).all_params, "preprocess": member.steps.plain()}
                for member, stored in zip(self.members, self.params["members"], strict=True)
            ]
        return self.resolve(self.kind, params, self.steps, defaults_of(self.kind).finetune | dict(given))

    def on_device_of(self, other: Self) -> Self:
        """A stored model, to be trained anew where `other`, which is made from it, trains."""
        if is_ensemble(self.kind):
            members = zip(self.params["members"], self.members, cycle(other.members))
            moved = [stored | member.on_device_of(theirs).plain() for stored, member, theirs in members]
            return replace(self, params=self.params | {"members": moved})
        params = {key: value for key, value in self.params.items() if key != "device"}
        params |= {"device": other.device} if other.device in GPUS else {}
        if self.device == other.device:
            return self
        return replace(self, params=params)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        optional = {key: plain.get(key, {}) for key in ("trainer", "parts")}
        return cls(plain["kind"], plain["params"], Steps(**plain["steps"]), plain["code"], **optional)

    def plain(self) -> dict[str, Any]:
        plain = {"kind": self.kind, "params": self.params, "steps": self.steps.identity(), "code": self.code}
        optional = {"trainer": self.trainer, "parts": self.parts}
        return plain | {key: value for key, value in optional.items() if value}

    @property
    def all_params(self) -> dict[str, Any]:
        """With those whose absence means a value, and without the GPU, which the next machine may lack."""
        params = defaults_of(self.kind).added | self.params
        return {key: value for key, value in params.items() if key != "device" or self.device == "cpu"}

    @property
    def device(self) -> str:
        """Where a network trains. Every model is built, stored and scored on the CPU."""
        if self.params.get("device") in GPUS and is_network(self.kind):
            return self.params["device"]
        return "cpu"

    @property
    def cpu_precisions(self) -> list[Any]:
        """Of the model or its members, as far as they are networks that train on a CPU."""
        on_cpu = [spec for spec in self.members or [self] if is_network(spec.kind) and spec.device == "cpu"]
        return [spec.trainer.get("precision", spec.recipe.precision) for spec in on_cpu]

    @property
    def members(self) -> list[Self]:
        members = map(self.from_plain, self.params["members"] if is_ensemble(self.kind) else [])
        return [replace(member, trainer=self.trainer) if is_network(member.kind) else member for member in members]

    @property
    def codes(self) -> dict[str, str]:
        """The `code` of each user's class in the model, be it a member, a parameter or a callback."""
        of_model = {self.kind: self.code} if is_users(self.kind) else {}
        of_model |= self.parts | codes_in(self.trainer)
        return of_model | {kind: code for member in self.members for kind, code in member.codes.items()}

    @property
    def runs_users_code(self) -> bool:
        """Whether more than our own code acts on it in a fit: it is a user's class, or has callbacks."""
        return is_users(self.kind) or "callbacks" in self.trainer

    @property
    def arithmetic(self) -> int:
        total = defaults_of(self.kind).arithmetic
        if overrides_hooks(self.kind):  # fits under the lower number were trained without them
            total += 1
        return total + sum(member.arithmetic for member in self.members)

    @property
    def lightning(self) -> ModuleType:
        """The package whose `Trainer` trains a network."""
        import pytorch_lightning

        return (trains_itself(self.kind) and package_of(model_class(self.kind))) or pytorch_lightning

    @property
    def recipe(self) -> Recipe:
        keys = recipe_keys(self.kind)
        stated = {name: value for name, value in self.params.items() if name in keys}
        return Recipe.model_validate({"patience": None} | stated | {"device": self.device})

    @property
    def stops_early(self) -> bool:
        """Whether training has a use for validation data."""
        if not is_network(self.kind):
            return False
        return self.recipe.patience is not None or overrides_hooks(self.kind) or monitors(self.trainer)

    def build(self, geometry: Geometry, seed: int = 0) -> "Network | Estimator":
        """The untrained model. A network takes its first weights from torch's generator."""
        cls = model_class(self.kind)
        values = (len(geometry.channels), geometry.n_times, 2, geometry.sfreq, geometry.tmin, geometry.channels, seed)
        context, params = dict(zip(CONTEXT, values, strict=True)), self.all_params
        if self.device in GPUS:
            params["device"] = "cpu"
        if is_users(self.kind):
            model = make_users_model(self.kind, context, params)
        else:
            wanted = arguments_of(cls)
            model = cls(**{name: value for name, value in (context | params).items() if name in wanted})
        if not is_ours(cls):
            from p300lit.models.custom.wrappers import ForeignEstimator, ForeignNetwork

            model = ForeignNetwork(model) if is_network(self.kind) else ForeignEstimator(model)
        if not isinstance(model, Estimator):
            model.recipe, model.input_sfreq = self.recipe, geometry.sfreq
        return model


def _refuse_unused_training(kind: str, stated: Mapping[str, Any]) -> None:
    if not trains_itself(kind):
        return
    for key in stated:
        if key in Recipe.model_fields and key not in schema_of(kind).model_fields:
            keywords = keywords_of(maker_of(kind))
            advice = f"Give it as {keywords}: {{{key}: ...}}" if keywords else "Add that argument to it"
            raise SettingError(
                [key],
                f"'{kind}' trains by its own steps and optimiser, and its constructor has no '{key}'. {advice}, or "
                "remove this.",
            )
