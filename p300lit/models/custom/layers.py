"""An `nn.Module` object as plain data: its layers and their settings, without the weights that they draw themselves."""

import copy
import logging
import math
from typing import Any

import torch
from torch import Tensor, nn

from p300lit.errors import UserError
from p300lit.models.custom.names import name_for, named
from p300lit.models.custom.objects import LAYERS, describe, rebuild

log = logging.getLogger(__name__)
_TENSOR, _SAME, _DTYPE = "_tensor", "_same", "_dtype"
_MOST_VALUES = 20_000
_ADVICE = "Pass the module's class, or a function that builds it."


def copy_of(module: nn.Module) -> nn.Module:
    """The kind of a model that is a module object. Stored studies and decoders name it, so it must stay here."""
    return module


def _redraw(module: nn.Module) -> None:
    """From the inside out, so that a module's own way of starting its layers comes last."""
    for child in module.children():
        _redraw(child)
    reset = getattr(module, "reset_parameters", None)
    if callable(reset):
        reset()


def _redrawn_weights(module: nn.Module) -> set[int]:
    """The ids of those that learn, and that `_redraw` fills."""
    probe = copy.deepcopy(module)
    with torch.no_grad(), torch.random.fork_rng(devices=[]):
        for weight in probe.parameters():
            weight.fill_(math.nan)
        _redraw(probe)
    pairs = zip(module.parameters(), probe.parameters(), strict=True)
    return {id(weight) for weight, drawn in pairs if weight.requires_grad and not drawn.isnan().any()}


def describe_layers(module: nn.Module) -> dict[str, Any]:
    if any(map(nn.parameter.is_lazy, module.parameters())):
        raise UserError(f"a module with lazy layers cannot be copied. {_ADVICE}")
    writer = _Writer(_redrawn_weights(module))
    plain = writer.describe(module)
    if writer.n_values > _MOST_VALUES:
        raise UserError(f"the module holds {writer.n_values:,} values that its layers do not draw anew. {_ADVICE}")
    if any(weight.requires_grad and id(weight) not in writer.redrawn for weight in module.parameters()):
        log.warning(
            f"{type(module).__name__} has weights that no reset_parameters draws, so their values are part of the "
            f"model, and the study resumes only with the same ones. {_ADVICE}"
        )
    return plain


class _Writer:
    def __init__(self, redrawn: set[int]) -> None:
        self.redrawn, self.n_values = redrawn, 0
        self.numbers: dict[int, int] = {}  # by id, so that what is shared stays shared
        self.blank = vars(nn.Module())

    def describe(self, value: Any) -> Any:
        if isinstance(value, torch.dtype):
            return {_DTYPE: str(value).removeprefix("torch.")}
        if not isinstance(value, nn.Module | Tensor):
            return describe(value, self.describe)
        if id(value) in self.numbers:
            return {_SAME: self.numbers[id(value)]}
        self.numbers[id(value)] = len(self.numbers)
        if isinstance(value, Tensor):
            return self._tensor(value)
        return self._module(value)

    def _module(self, module: nn.Module) -> dict[str, Any]:
        state = {
            name: value
            for name, value in module.__getstate__().items()
            if name != "training" and not (name in self.blank and value == self.blank[name])
        }
        return {LAYERS: name_for(type(module)), "state": self.describe(state)}

    def _tensor(self, tensor: Tensor) -> dict[str, Any]:
        plain = {_TENSOR: list(tensor.shape), "dtype": self.describe(tensor.dtype)}
        if isinstance(tensor, nn.Parameter):
            plain["learns"] = tensor.requires_grad
        if id(tensor) not in self.redrawn:
            plain["values"] = describe(tensor.flatten().tolist())
            self.n_values += tensor.numel()
        return plain


def rebuild_layers(plain: dict[str, Any]) -> nn.Module:
    """With weights from torch's generator."""
    reader = _Reader()
    module = reader.rebuild(plain)
    with torch.no_grad():
        _redraw(module)
        for tensor, values in reader.stated:
            tensor.copy_(values)
    return module


class _Reader:
    def __init__(self) -> None:
        self.made: list[Any] = []
        self.stated: list[tuple[Tensor, Tensor]] = []

    def rebuild(self, plain: Any) -> Any:
        keys = plain if isinstance(plain, dict) else {}
        if _DTYPE in keys:
            return getattr(torch, plain[_DTYPE])
        if _SAME in keys:
            return self.made[plain[_SAME]]
        if _TENSOR in keys:
            return self._tensor(plain)
        if LAYERS in keys:
            return self._module(plain)
        return rebuild(plain, self.rebuild)

    def _module(self, plain: dict[str, Any]) -> nn.Module:
        cls = named(plain[LAYERS])
        if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
            raise UserError(f"'{plain[LAYERS]}' is no torch nn.Module.")
        module = cls.__new__(cls)
        nn.Module.__init__(module)
        self.made.append(module)
        module.__setstate__(self.rebuild(plain["state"]))
        return module

    def _tensor(self, plain: dict[str, Any]) -> Tensor:
        tensor = torch.zeros(plain[_TENSOR], dtype=self.rebuild(plain["dtype"]))
        if "learns" in plain:
            tensor = nn.Parameter(tensor, plain["learns"])
        if "values" in plain:
            self.stated.append((tensor, torch.tensor(rebuild(plain["values"]), dtype=tensor.dtype).view(tensor.shape)))
        self.made.append(tensor)
        return tensor
