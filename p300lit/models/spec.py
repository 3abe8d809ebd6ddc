"""A model with every parameter settled, and how to build it."""

import inspect
import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import cycle
from typing import TYPE_CHECKING, Any, Self

from pydantic import create_model

from p300lit import limits
from p300lit.data.epoching.epochs import Geometry
from p300lit.data.settings import Steps
from p300lit.errors import UserError
from p300lit.models import LABEL_FREE, NO_DECODER, declared_class, is_our_network, is_users, model_class
from p300lit.models.custom.code import name_of, running
from p300lit.models.devices import GPUS, settle_device
from p300lit.models.ensemble import Ensemble, Member
from p300lit.models.estimator import Estimator
from p300lit.models.recipe import Balancing, ModelDefaults, Recipe
from p300lit.settings import SettingError, Settings, under, validate

if TYPE_CHECKING:
    from p300lit.models.network import Network

# Constructor arguments that come from the data and not from the user.
_CONTEXT = ("n_chans", "n_times", "n_outputs", "sfreq", "tmin", "channels", "random_state")


def is_network(kind: str) -> bool:
    if not is_users(kind):
        return is_our_network(kind)
    cls = model_class(kind)  # a network's module loads torch, so without torch it is none
    return "torch" in sys.modules and issubclass(cls, sys.modules["torch"].nn.Module)


def is_ensemble(kind: str) -> bool:
    return issubclass(declared_class(kind), Ensemble)


def can_transfer(kind: str) -> bool:
    return is_network(kind) or is_ensemble(kind) or getattr(declared_class(kind), "transfers", False)


def _is_ours(cls: type) -> bool:
    return isinstance(getattr(cls, "defaults", None), ModelDefaults)


def defaults_of(kind: str, *, first_release: bool = False) -> ModelDefaults:
    cls = declared_class(kind)
    if _is_ours(cls):
        return cls.defaults.as_first_released() if first_release else cls.defaults
    from p300lit.models.custom.wrappers import ForeignEstimator, ForeignNetwork

    if not (is_network(kind) or hasattr(cls, "fit")):
        raise UserError(f"'{kind}' is neither a torch nn.Module nor a scikit-learn estimator.")
    return ForeignNetwork.defaults if is_network(kind) else ForeignEstimator.defaults


def _arguments(cls: type) -> dict[str, inspect.Parameter]:
    found = inspect.signature(cls).parameters
    return {name: p for name, p in found.items() if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}


def schema_of(kind: str) -> type[Settings]:
    """The model's parameters: its constructor's, and those of its training."""
    return _schema(kind, name_of(kind))


@lru_cache(maxsize=256)
def _schema(kind: str, code: str) -> type[Settings]:
    """`code` keeps a class that has changed from being served from memory."""
    cls = declared_class(kind)
    base = Recipe if is_network(kind) else Balancing
    defaults = vars(cls()) if issubclass(cls, Ensemble) else {}
    fields: dict[str, Any] = {}
    for name, argument in _arguments(cls).items():
        if name not in _CONTEXT and name not in base.model_fields:
            typed = _is_ours(cls) and argument.annotation is not argument.empty
            default = defaults.get(name, argument.default)
            fields[name] = (argument.annotation if typed else Any, ... if default is argument.empty else default)
    return create_model("Parameters", __base__=base, **fields)


def sizes_in(kind: str, params: Mapping[str, Any]) -> dict[str, int]:
    """The parameters that count a built-in model's parts. Those of a user's class may count anything."""
    if is_users(kind):
        return {}
    others = {*Recipe.model_fields, "partition", "max_features"}
    return {key: value for key, value in params.items() if type(value) is int and key not in others}


def _check_limits(kind: str, params: Mapping[str, Any]) -> None:
    counts = {key: (size, limits.MODEL_SIZE) for key, size in sizes_in(kind, params).items()}
    if is_network(kind):
        counts["threads"] = params["threads"], limits.WORKERS
    if is_ensemble(kind):
        counts["members"] = len(params["members"]), limits.MEMBERS
    for key, (count, limit) in counts.items():
        with under(key):
            limits.require_at_most(count, limit)


@dataclass(frozen=True)
class ModelSpec:
    """`code` names the code of a user's own class."""

    kind: str
    params: dict[str, Any]
    steps: Steps
    code: str = ""

    @classmethod
    def resolve(
        cls,
        kind: str,
        given: Mapping[str, Any],
        steps: Steps,
        finetune: Mapping[str, Any] | None = None,
        *,
        first_release: bool = False,
    ) -> Self:
        """Check the given parameters and add the defaults; with `finetune`, those for after pretraining."""
        defaults, schema = defaults_of(kind, first_release=first_release), schema_of(kind)
        tuning = {} if finetune is None else defaults.finetune
        checked = validate(schema, {**defaults.training, **tuning, **given, **(finetune or {})})
        _check_limits(kind, dict(checked))
        # The defaults of a user's class can be any object, so they stay with the class.
        skipped = set() if _is_ours(declared_class(kind)) else set(schema.model_fields) - checked.model_fields_set
        params = checked.model_dump(mode="json", exclude=skipped - (set(Recipe.model_fields) - {"device"}))
        if isinstance(checked, Recipe):
            with under("device"):
                device = settle_device(checked.device)
            # The CPU goes unnamed, as in the first release, unless it is stated for an argument of the user's class.
            is_argument = params.pop("device", None) == "cpu" and "device" in _arguments(declared_class(kind))
            params |= {"device": device} if device in GPUS or is_argument else {}
        # Left out, they keep the names of fits that were stored before the parameter existed.
        params = {key: value for key, value in params.items() if (key, value) not in defaults.added.items()}
        if is_ensemble(kind):
            if not params["members"]:
                raise SettingError(["members"], "an ensemble needs members.")
            params["members"] = [
                cls._member(i, member, params["balance"], finetune is not None, first_release)
                for i, member in enumerate(params["members"])
            ]
        return cls(kind, params, steps, name_of(kind))

    @classmethod
    def _member(cls, index: int, given: Any, balance: str, finetuning: bool, first_release: bool) -> dict[str, Any]:
        with under("members", index):
            member = validate(Member, given)
            if member.kind in LABEL_FREE:
                raise UserError(NO_DECODER)
            params = member.params if balance == "none" else {"balance": balance} | member.params
            finetune = member.finetune if finetuning else None
            spec = cls.resolve(member.kind, params, member.preprocess, finetune, first_release=first_release)
        weight = (finetuning and member.finetuned_weight) or member.weight
        return spec.plain() | {"weight": weight} | member.model_dump(include={"finetune", "finetuned_weight"})

    def for_finetuning(self, given: Mapping[str, Any]) -> Self:
        """This trained model's layers, with the training that follows pretraining."""
        params = self.all_params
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
            moved = [stored | own.on_device_of(theirs).plain() for stored, own, theirs in members]
            return replace(self, params=self.params | {"members": moved})
        params = {key: value for key, value in self.params.items() if key != "device"}
        params |= {"device": other.device} if other.device in GPUS else {}
        return self if self.device == other.device else replace(self, params=params)

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> Self:
        return cls(plain["kind"], plain["params"], Steps(**plain["steps"]), plain["code"])

    def plain(self) -> dict[str, Any]:
        return {"kind": self.kind, "params": self.params, "steps": self.steps.identity(), "code": self.code}

    @property
    def all_params(self) -> dict[str, Any]:
        """With those whose absence means a value, and without the GPU, which the next machine may lack."""
        params = defaults_of(self.kind).added | self.params
        return {key: value for key, value in params.items() if key != "device" or self.device == "cpu"}

    @property
    def device(self) -> str:
        """Where a network trains. Every model is built, stored and scored on the CPU."""
        return self.params["device"] if self.params.get("device") in GPUS and is_network(self.kind) else "cpu"

    @property
    def members(self) -> list[Self]:
        return [self.from_plain(member) for member in self.params["members"]] if is_ensemble(self.kind) else []

    @property
    def codes(self) -> dict[str, str]:
        """The `code` of each user's class in the model, be it a member."""
        own = {self.kind: self.code} if is_users(self.kind) else {}
        return own | {kind: code for member in self.members for kind, code in member.codes.items()}

    @property
    def arithmetic(self) -> int:
        return defaults_of(self.kind).arithmetic + sum(member.arithmetic for member in self.members)

    @property
    def recipe(self) -> Recipe:
        own = {name: value for name, value in self.params.items() if name in Recipe.model_fields}
        return Recipe.model_validate(own | {"device": self.device})

    @property
    def stops_early(self) -> bool:
        """Whether training has a use for validation data."""
        return is_network(self.kind) and self.params["patience"] is not None

    def build(self, geometry: Geometry, seed: int = 0) -> "Network | Estimator":
        """The untrained model. A network takes its first weights from torch's generator."""
        cls = model_class(self.kind)
        values = (len(geometry.channels), geometry.n_times, 2, geometry.sfreq, geometry.tmin, geometry.channels, seed)
        offered, wanted = dict(zip(_CONTEXT, values, strict=True)) | self.all_params, _arguments(cls)
        offered |= {"device": "cpu"} if self.device in GPUS else {}
        with running([self.kind]):
            model = cls(**{name: value for name, value in offered.items() if name in wanted})
        if not _is_ours(cls):
            from p300lit.models.custom.wrappers import ForeignEstimator, ForeignNetwork

            model = ForeignNetwork(model) if is_network(self.kind) else ForeignEstimator(model)
        if not isinstance(model, Estimator):
            model.recipe = self.recipe
        return model
