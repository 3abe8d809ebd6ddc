"""A network's defaults and parameters, read without the seconds that torch and Lightning take to load."""

import builtins
import importlib.util
from functools import cache
from types import ModuleType
from typing import Any

_OUTLINED = ("p300lit.models.networks.", "p300lit.models.blocks.")
_LEFT_OUT = ("torch.", "p300lit.models.network.")


class _Blank(type):
    def __getattr__(cls, name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)
        return Absent


class Absent(metaclass=_Blank):
    """Stands for torch, for the base of networks, and for everything in them."""


def _import(name: str, scope: Any = None, inner: Any = None, wanted: Any = (), level: int = 0) -> Any:
    if f"{name}.".startswith(_LEFT_OUT):
        return Absent
    return outline(name) if name.startswith(_OUTLINED) else __import__(name, scope, inner, wanted, level)


@cache
def outline(name: str) -> ModuleType:
    """A private copy of a module of networks or blocks. Its classes can be inspected, and not used."""
    spec: Any = importlib.util.find_spec(name)
    module = importlib.util.module_from_spec(spec)
    vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
    spec.loader.exec_module(module)
    return module
