"""All that an object holds, be it in a checkpoint or not, in a form that can be compared between processes."""

import inspect
import weakref
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from p300lit.files import digest

# torch and Lightning note in these where their loops stand, and set them again as they go.
_BOOKKEEPING = {
    "_trainer",
    "_current_fx_name",
    "_metric_attributes",
    "_opt_called",
    "_need_device_dtype_check_for_fused",
}
_LAYERS = {"_modules", "_parameters", "_buffers"}  # their entries are reached as attributes
_KNOWN_BY_ATTRIBUTES = (nn.Module, torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler)


def attributes_of(thing: Any) -> dict[str, str]:
    """Each number, text and tensor that can be reached from it, under a path such as `net.0.weight`."""
    found: dict[str, str] = {}
    seen: dict[int, Any] = {}  # holding an object keeps its id from being used again
    waiting = deque([("", thing)])
    while waiting:
        path, value = waiting.popleft()
        text = _as_text(value)
        if text is not None:
            found[path] = text
        elif isinstance(value, tuple) or id(value) not in seen:  # a restored tuple is no longer shared
            seen[id(value)] = value
            waiting.extend((f"{path}.{name}".removeprefix("."), part) for name, part in _parts(value))
    return found


def _as_text(value: Any) -> str | None:
    """None for what has parts."""
    if isinstance(value, np.generic):
        return repr(value.item())
    if value is None or isinstance(value, bool | int | float | str | bytes):
        return repr(value)
    if isinstance(value, Tensor):
        content = value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
        return f"{digest(content)} {value.requires_grad}"
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return digest(value)
    is_code = isinstance(value, type) or inspect.ismethod(value) or inspect.isbuiltin(value) or inspect.ismodule(value)
    if is_code or isinstance(value, weakref.ref) or type(value).__name__ == "Trainer":
        return ""
    return None


def _parts(value: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(value, Mapping):  # the keys of torch's hooks and of an optimiser's state differ in each process
        return [(key if isinstance(key, str) else i, part) for i, (key, part) in enumerate(value.items())]
    if isinstance(value, set | frozenset):
        return enumerate(sorted(value, key=repr))
    if isinstance(value, list | tuple | deque):
        return enumerate(value)
    if inspect.isfunction(value):
        return inspect.getclosurevars(value).nonlocals.items()
    if not isinstance(value, _KNOWN_BY_ATTRIBUTES):
        recipe = value.__reduce_ex__(4)  # as for a pickle
        return [] if isinstance(recipe, str) else enumerate(recipe[1:3])
    attributes = {name: part for name, part in vars(value).items() if name not in _BOOKKEEPING | _LAYERS}
    for group in _LAYERS:
        attributes |= vars(value).get(group, {})
    return sorted(attributes.items(), key=lambda item: item[0])
