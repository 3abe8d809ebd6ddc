"""The name that the second release gave a user's class: a hash of its bytecode, and of all that this refers to.

It serves only to recognise the code behind that release's fits, so it must never change.
"""

import copy
import copyreg
import functools
import io
import logging
import os
import random
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from enum import Enum
from importlib.util import resolve_name
from pathlib import Path, PurePath
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from p300lit.files import digest
from p300lit.migrations import bytecode
from p300lit.models.custom.importing import import_users, library_of

Slot = tuple[int, Any]  # the id of a namespace or container, and a name or key in it

# What these hold belongs to the process, and not to the model.
_OPAQUE = (logging.Logger, logging.Handler, io.IOBase, Iterator, type(os.environ))
_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator, torch.Generator)
_ABSENT = object()


def bytecode_name(cls: type) -> str:
    file = getattr(sys.modules.get(cls.__module__), "__file__", None)
    walk = _Walk(str(Path(file).parent) if file and Path(file).is_absolute() else None)
    walk.describe(cls)  # finds the model's state, which the second pass leaves out wherever it meets it
    walk.numbers = {}
    return digest(walk.describe(cls))


class _Walk:
    """Turns objects into plain data."""

    def __init__(self, folder: str | None) -> None:
        self.folder = folder
        self.numbers: dict[int, tuple[int, Any]] = {}  # functions, classes and modules are described once
        self.inside: list[int] = []
        self.cls: type | None = None  # what `self` and `cls` stand for
        self.state: set[Slot] = set()  # what one function both reads and sets

    def describe(self, value: Any) -> Any:
        if type(value) is str or isinstance(value, PurePath):
            return repr(str(value).replace(self.folder, ".") if self.folder and len(self.folder) > 1 else str(value))
        if value is None or type(value) in (bool, int, float, complex, bytes):
            return repr(value)
        if isinstance(value, type | FunctionType | ModuleType):
            if id(value) in self.numbers:
                return ["as above", self.numbers[id(value)][0]]
            self.numbers[id(value)] = len(self.numbers), value
            if isinstance(value, ModuleType):
                return self._module(value)
            return self._class(value) if isinstance(value, type) else self._function(value)
        if id(value) in self.inside:
            return ["enclosing", self.inside[::-1].index(id(value))]
        self.inside.append(id(value))
        try:
            return [self.describe(type(value)), self._contents(value)]
        finally:
            self.inside.pop()

    def _contents(self, value: Any) -> Any:
        owner = value
        if isinstance(value, _GENERATORS):
            return _seed(value)
        if isinstance(value, _OPAQUE):
            return None
        if isinstance(value, CodeType):
            return self.describe(bytecode.operations(value))
        if isinstance(value, torch.jit.ScriptFunction):
            return value.code
        if isinstance(value, Enum):
            return self.describe([value.name, value.value])
        if isinstance(value, torch.Tensor):
            dense = value.detach().cpu().to_dense().contiguous().reshape(-1)
            return [str(value.dtype), list(value.shape), digest(dense.view(torch.uint8).numpy())]
        if isinstance(value, np.ndarray | np.generic):
            return self.describe(value.tolist()) if value.dtype.hasobject else digest(value)
        if isinstance(value, Mapping):
            return self._entries(owner, value)
        if isinstance(value, list | tuple | deque):
            return [self.describe(item) for i, item in enumerate(value) if (id(owner), i) not in self.state]
        if isinstance(value, set | frozenset):
            return sorted(digest(self._branch().describe(item)) for item in value)
        return self._object(value)

    def _branch(self) -> "_Walk":
        """A walk whose numbering leaves ours alone, for things that come in no fixed order."""
        branch = copy.copy(self)
        branch.numbers = dict(self.numbers)
        return branch

    def _entries(self, owner: Any, entries: Mapping[Any, Any]) -> list[Any]:
        kept = [(key, item) for key, item in list(entries.items()) if (id(owner), key) not in self.state]
        return [[self.describe(key), self.describe(item)] for key, item in kept]

    def _object(self, value: Any) -> Any:
        if isinstance(value, MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, BuiltinFunctionType):
            bound = None if isinstance(value.__self__, ModuleType) else value.__self__
            return [library_of(value.__module__), value.__name__, self.describe(bound)]
        if isinstance(value, property):
            return self.describe([value.fget, value.fset, value.fdel])
        if isinstance(value, functools.cached_property):
            return self.describe(value.func)
        if isinstance(value, staticmethod | classmethod):
            return self.describe(value.__func__)
        attributes = getattr(value, "__dict__", {})
        if "__wrapped__" in attributes and library_of(type(value).__module__):
            return self.describe(attributes["__wrapped__"])
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:  # it cannot be pickled, as a lock cannot
            return self._entries(attributes, attributes)
        if isinstance(reduced, str):
            return reduced
        parts = [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]
        return [self._entries(attributes, part) if type(part) is dict else self.describe(part) for part in parts]

    def _module(self, module: ModuleType, wanted: set[str] | None = None) -> Any:
        if library := library_of(module.__name__):
            return [library, "" if library == "p300lit" else module.__name__]
        names = sorted(name for name in vars(module) if not name.startswith("__") and (not wanted or name in wanted))
        return self._entries(vars(module), {name: vars(module)[name] for name in names})

    def _class(self, cls: type) -> Any:
        if (library := library_of(cls.__module__)) and _is_where_it_says(cls):
            return [library, "" if library == "p300lit" else cls.__module__, cls.__qualname__]
        bases = self.describe([type(cls), *cls.__bases__])
        members = {
            name: member
            for name, member in sorted(vars(cls).items())
            if not (_is_bookkeeping(name, member) or any((id(base), name) in self.state for base in cls.__mro__))
        }
        outer, self.cls = self.cls, cls
        described = self._entries(cls, members)
        self.cls = outer
        return [cls.__name__, bases, described]

    def _function(self, function: FunctionType) -> Any:
        code, module = function.__code__, function.__globals__.get("__name__")
        if library := library_of(module):  # if it is a decorator's wrapper, it encloses the user's function
            enclosed = [_held(cell) for cell in function.__closure__ or ()]
            return [library, "" if library == "p300lit" else module, code.co_qualname, self.describe(enclosed)]
        self._note_state(function)
        described = [self.describe([code, function.__defaults__, function.__kwdefaults__])]
        attributes = {name: item for name, item in vars(function).items() if not name.startswith("__")}
        described.append(self._entries(vars(function), attributes))
        for use in bytecode.uses(code):
            if use.action == "read" and use.scope != "local" and use.name not in ("__file__", "__name__", "__doc__"):
                slots, value, _ = _reach(function, use, None)
                described.append(None if value is _ABSENT or self.state & set(slots) else self.describe(value))
        if "globals" in code.co_names:  # it may look up any function or class by name
            found = sorted(function.__globals__.items())
            described += [self.describe(item) for _, item in found if isinstance(item, type | FunctionType)]
        return described + self._imported(function)

    def _imported(self, function: FunctionType) -> list[Any]:
        """Modules that a function imports are imported now, so that a later edit cannot slip in unseen."""
        described = []
        wanted = {name for code in bytecode.nested(function.__code__) for name in code.co_names}
        for written, taken in bytecode.imports(function.__code__):
            with suppress(ImportError):
                name = resolve_name(written, function.__globals__.get("__package__"))
                if library := library_of(import_users(name.partition(".")[0]).__name__):
                    described.append(library)
                    continue
                module = import_users(name)
                for part in (part for part in taken if not hasattr(module, part)):
                    import_users(f"{name}.{part}")
                described.append(self._module(module, wanted))
        return described

    def _note_state(self, function: FunctionType) -> None:
        read, written = set(), set()
        for use in bytecode.uses(function.__code__):
            # What is set through `self` may be the instance's own, and then the class's value still counts.
            if use.action == "write" and use.name == "self" and ("attribute", "__class__") not in use.steps:
                use = replace(use, steps=use.steps[:-1], action="mutate")
            slots, _, arrived = _reach(function, use, self.cls)
            if use.action == "read":
                read |= set(slots)
            elif use.action == "write" and arrived:
                written |= set(slots[-1:])
        self.state |= read & written


def _reach(function: FunctionType, use: bytecode.Use, cls: type | None) -> tuple[list[Slot], Any, bool]:
    """Follow a use as far as plain data leads: the slots passed, the value there, and whether that is its end."""
    steps = [step for step in use.steps if step != ("attribute", "__class__")]
    if use.scope == "global":
        slots, value = [(id(function.__globals__), use.name)], function.__globals__.get(use.name, _ABSENT)
    elif use.scope == "closure":
        cell = (function.__closure__ or ())[function.__code__.co_freevars.index(use.name)]
        slots, value = [(id(cell), use.name)], _held(cell)
    elif cls and use.name in ("self", "cls"):
        slots, value = [], cls
    else:
        return [], _ABSENT, False
    owner: Any
    for number, (kind, key) in enumerate(steps, 1):
        if kind == "item" and isinstance(value, dict | list):
            owner = value
            leads_on = isinstance(value, dict) and key in value
        elif kind == "item" or (isinstance(value, ModuleType) and library_of(value.__name__)):
            return slots, value, False
        elif isinstance(value, type):
            owner = next((base for base in value.__mro__ if key in vars(base)), value)
            leads_on = key in vars(owner) and use.action != "read"  # a class that is read counts as a whole
        else:
            owner = getattr(value, "__dict__", value)
            leads_on = owner is not value and key in owner
        slots.append((id(owner), key))
        if not leads_on:
            return slots, value, use.action == "write" and number == len(steps)
        value = (vars(owner) if isinstance(owner, type) else owner)[key]
    return slots, value, True


def _is_where_it_says(cls: type) -> bool:
    """A class that `exec` or a factory made may give a library, such as `builtins` or `abc`, as its module."""
    found = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is cls or not any(isinstance(member, FunctionType) for member in vars(cls).values())


def _held(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _is_bookkeeping(name: str, member: Any) -> bool:
    """Whether Python or a library put this on the class, some of it only when the class is first used."""
    is_code = isinstance(member, FunctionType | staticmethod | classmethod | property)
    special = name.startswith("__") and name != "__pydantic_fields__"
    return name in ("_abc_impl", "__annotate_func__") or (special and not is_code)


def _seed(generator: Any) -> str | None:
    """The seed of a random generator, if it was given one and remembers it. Its state changes with every draw."""
    if isinstance(generator, torch.Generator):
        return str(generator.initial_seed())
    entropy = getattr(getattr(getattr(generator, "bit_generator", None), "seed_seq", None), "entropy", None)
    return str(entropy) if isinstance(entropy, int) and entropy < 2**64 else None
