"""A hash of a user's class or function: the source of its modules, and all that it refers to once it is loaded."""

import inspect
import io
import logging
import os
import random
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from importlib.util import resolve_name
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any, Self

import numpy as np

from p300lit.files import digest
from p300lit.models.custom import parsing
from p300lit.models.custom.importing import import_users, library_of
from p300lit.models.custom.sources import sources_of

_OF_THE_PROCESS = (logging.Logger, io.IOBase, type(os.environ))  # what these hold is not the model's


def fingerprint(thing: Any) -> str:
    walk = Walk.around(thing)
    loaded = digest(walk.describe(thing))
    imported = sources_of(*walk.modules).parsed
    return digest(loaded, imported) if imported else loaded


class Walk:
    """Turns objects into plain data. Paths in the model's `folder` count without it, so that it can be moved."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.modules: set[str] = set()  # the user's that it has met
        self.seen: dict[int, tuple[int, Any]] = {}  # by id; holding the object keeps its id from being used again

    @classmethod
    def around(cls, thing: Any) -> Self:
        file = getattr(sys.modules.get(thing.__module__), "__file__", None)
        return cls(str(Path(file).parent) if file and Path(file).is_absolute() else os.devnull)

    def describe(self, value: Any) -> Any:
        if isinstance(value, str | PurePath):
            return str(value).replace(self.folder, ".")
        if value is None or type(value) in (bool, int, float, complex, bytes):
            return repr(value)
        if isinstance(value, tuple | list) and not any(item is value for item in value):
            return [self.describe(item) for item in value]
        if id(value) in self.seen:
            return ["as above", self.seen[id(value)][0]]
        self.seen[id(value)] = len(self.seen), value
        if isinstance(value, ModuleType):
            return self._module(value, [name for name in vars(value) if not name.startswith("__")])
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        return [self.describe(type(value)), self.contents(value)]

    def contents(self, value: Any) -> Any:
        if isinstance(value, _OF_THE_PROCESS):
            return None
        if isinstance(value, Mapping):
            return self.describe(list(value.items()))
        if isinstance(value, set | frozenset):
            return sorted(digest(type(self)(self.folder).describe(item)) for item in value)
        if hasattr(type(value), "tolist"):  # an array or a tensor
            return digest(repr(value.tolist()))
        if isinstance(value, property):
            return self.describe([value.fget, value.fset])
        if isinstance(value, cached_property):
            return self.describe(value.func)
        if hasattr(value, "__wrapped__"):
            return self.describe(value.__wrapped__)
        if hasattr(value, "pattern"):
            return repr(value)
        if type(value).__name__ == "ScriptFunction":  # of `torch.jit.script`
            return value.code
        with suppress(Exception):  # what cannot be pickled, as a lock cannot, counts by its type alone
            parts = value.__reduce_ex__(4)
            if isinstance(parts, str):
                return parts
            return self.describe(parts[1:3])
        return None

    def _module(self, module: ModuleType, names: list[str]) -> Any:
        library = library_of(module.__name__)
        if library:
            return library
        self.modules.add(module.__name__)
        return self.describe([(name, vars(module)[name]) for name in sorted(names) if name in vars(module)])

    def _class(self, cls: type) -> Any:
        # A class that `exec` or a factory has made may give a library, such as `abc`, as its module.
        is_at_home = getattr(sys.modules.get(cls.__module__), cls.__name__, None) is cls
        library = library_of(cls.__module__)
        if library and (is_at_home or not any(map(inspect.isfunction, vars(cls).values()))):
            return [library, cls.__qualname__]
        self.modules.add(cls.__module__)
        members = []
        for name, member in sorted(vars(cls).items()):
            is_pythons = name == "_abc_impl" or (name.startswith("__") and not inspect.isroutine(member))
            if not is_pythons:
                members.append((name, member))
        return [cls.__name__, self.describe(cls.__bases__), self.describe(members)]

    def _function(self, function: FunctionType) -> Any:
        code, module = function.__code__, function.__globals__.get("__name__", "")
        enclosed = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it is not yet assigned
                enclosed[name] = cell.cell_contents
        library = library_of(module)
        if library:  # if it is a decorator's wrapper, it encloses the user's function
            return [library, code.co_qualname, self.describe(list(enclosed.values()))]
        self.modules.add(module)
        source = parsing.source_of(function)
        described = [source.text, self.describe([function.__defaults__, function.__kwdefaults__])]
        variables = {name: function.__globals__[name] for name in source.names if name in function.__globals__}
        variables |= enclosed
        for root, *steps in source.references:
            if root not in variables or root in ("__file__", "__name__", "__doc__"):
                continue
            is_changed = source.changes(root, *steps) and not isinstance(variables[root], ModuleType | type)
            described.append(self.variable(function, root, variables[root], steps, is_changed=is_changed))
        return described + [self._imported(name, function, source.names) for name in source.imports]

    def variable(self, function: FunctionType, name: str, value: Any, steps: list[Any], *, is_changed: bool) -> Any:
        """State in an imported module counts by its source alone, since each worker has its own."""
        is_imported = function.__globals__.get("__spec__") and function.__module__ != "__main__"
        if is_imported and (is_changed or is_generator(value)):
            return None
        return self.describe(_follow(value, steps))

    def _imported(self, name: str, function: FunctionType, wanted: list[str]) -> Any:
        """What a function imports is imported now, so that a later edit cannot slip in unseen."""
        try:
            module = import_users(resolve_name(name, function.__globals__.get("__package__")))
        except ImportError:  # as for the class in `from layers import Block`
            return None
        return self._module(module, wanted)


def is_generator(value: Any) -> bool:
    """Of items or of random numbers."""
    return isinstance(value, Iterator | random.Random | np.random.RandomState) or type(value).__name__ == "Generator"


def _follow(value: Any, steps: list[Any]) -> Any:
    """Of `CONFIG["width"]` or `args.width`, only that entry counts."""
    for step in steps:
        if isinstance(value, type) or (isinstance(value, ModuleType) and library_of(value.__name__)):
            break
        entries = value if isinstance(value, dict) else getattr(value, "__dict__", {})
        if step not in entries:
            break
        value = entries[step]
    return value
