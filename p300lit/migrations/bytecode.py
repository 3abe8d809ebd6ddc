"""What compiled code does, and which outside names it reads and writes."""

import dis
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

Step = tuple[str, Any]  # ("attribute", name) or ("item", key)

_PADDING = ("NOP", "EXTENDED_ARG")
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")
_MUTATORS = {"append", "appendleft", "extend", "insert", "add", "update", "setdefault", "pop", "popitem", "clear"}


@dataclass(frozen=True)
class Use:
    """A name and the steps that follow it, as in `config.sizes["hidden"]`.

    `scope` is global, closure or local. `action` is read, write (of the last step), or mutate (of its contents).
    """

    scope: str
    name: str
    steps: tuple[Step, ...]
    action: str


@lru_cache(maxsize=1024)
def operations(code: CodeType) -> list[Any]:
    """The code without its file, lines and docstring. Constants are left as objects."""
    bytecode = dis.Bytecode(code)
    # A call on an imported module compiles differently if the import is in the same notebook cell.
    kept = [i for i in bytecode if i.opname not in (*_PADDING, "PUSH_NULL")]
    offsets = [i.offset for i in kept]
    listed: list[Any] = [code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount, code.co_varnames]
    listed.append(code.co_flags & 0x2AC)  # *args, **kwargs, and the kinds of generator
    for this, following in zip(kept, [*kept[1:], kept[-1]], strict=True):
        if following.opname == "STORE_NAME" and following.argval in ("__doc__", "__firstlineno__"):
            continue
        value = code.co_consts[this.arg or 0] if this.opcode in dis.hasconst else this.argval
        name = "LOAD_ATTR" if this.opname in _ATTRIBUTE else this.opname
        listed.append((name, bisect_left(offsets, value) if this.opcode in dis.hasjrel else value))
    for entry in getattr(bytecode, "exception_entries", ()):
        listed.append([bisect_left(offsets, offset) for offset in (entry.start, entry.end, entry.target)])
    return listed


def nested(code: CodeType) -> Iterator[CodeType]:
    """The code, and that of the functions, classes and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def imports(code: CodeType) -> list[tuple[str, tuple[str, ...]]]:
    """The modules that the code imports as it runs, each with the names that it takes from them."""
    found = []
    for listed in map(_instructions, nested(code)):
        for i, this in enumerate(listed):
            if this.opname == "IMPORT_NAME":
                found.append(("." * listed[i - 2].argval + this.argval, listed[i - 1].argval or ()))
    return found


@lru_cache(maxsize=1024)
def uses(code: CodeType) -> tuple[Use, ...]:
    found = []
    for listed in map(_instructions, nested(code)):
        for i, this in enumerate(listed):
            verb, _, place = this.opname.partition("_")
            name = this.argval[-1] if isinstance(this.argval, tuple) and "FAST" in place else this.argval
            if place in ("GLOBAL", "NAME") and verb in ("LOAD", "STORE"):
                scope = "global"
            elif place == "DEREF" or "FAST" in place:
                scope = "closure" if name in code.co_freevars else "local"
            else:
                continue
            if verb == "STORE" and place != "NAME":
                found.append(Use(scope, name, (), "write"))
            elif verb == "LOAD":
                found += [Use(scope, name, steps, action) for steps, action in _follow(listed[i + 1 :])]
                if name == "type" and [later.opname for later in listed[i + 1 : i + 2]] == ["LOAD_FAST"]:
                    rest = listed[i + (4 if listed[i + 2].opname == "PRECALL" else 3) :]
                    found += [Use("local", "cls", steps, action) for steps, action in _follow(rest)]
    return tuple(dict.fromkeys(found))


@lru_cache(maxsize=1024)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [this for this in dis.get_instructions(code) if this.opname not in _PADDING]


def _follow(rest: list[dis.Instruction], steps: tuple[Step, ...] = ()) -> list[tuple[tuple[Step, ...], str]]:
    """What these instructions do with the value that was loaded just before them."""
    if len(rest) < 2:
        return [(steps, "read")]
    first, second = rest[:2]
    if first.opname in _ATTRIBUTE:
        if first.argval in _MUTATORS:
            return [(steps, "mutate"), ((*steps, ("attribute", first.argval)), "read")]
        return _follow(rest[1:], (*steps, ("attribute", first.argval)))
    if first.opname == "STORE_ATTR":
        return [((*steps, ("attribute", first.argval)), "write")]
    if first.opname == "COPY" and first.arg == 1 and second.opname == "LOAD_ATTR":  # x.name += ...
        return [((*steps, ("attribute", second.argval)), action) for action in ("read", "write")]
    if first.opname == "LOAD_CONST" and isinstance(first.argval, str | int):
        item = (*steps, ("item", first.argval))
        if second.opname == "BINARY_SUBSCR" or (second.opname, second.argrepr) == ("BINARY_OP", "[]"):
            return _follow(rest[2:], item)
        if second.opname == "STORE_SUBSCR":
            return [(item, "write")]
        if _updates_item(rest[1:3]):
            return [(item, "read"), (item, "write")]
    above = 0  # how many values lie on ours
    for i, this in enumerate(rest):
        if above == 1 and (this.opname in ("STORE_SUBSCR", "DELETE_SUBSCR") or _updates_item(rest[i : i + 2])):
            return [(steps, "mutate"), (steps, "read")]
        if (above := above + dis.stack_effect(this.opcode, this.arg, jump=False)) <= 0:
            break
    return [(steps, "read")]


def _updates_item(pair: list[dis.Instruction]) -> bool:
    """Whether these begin the `+=` of `x[key] += ...`."""
    return [(this.opname, this.arg) for this in pair] == [("COPY", 2)] * 2
