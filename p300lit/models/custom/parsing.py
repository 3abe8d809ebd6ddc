"""The parsed source of a function as it is loaded, without comments and docstrings, and the variables that it uses."""

import ast
import linecache
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache
from types import CodeType, FunctionType
from typing import Any

Reference = tuple[Any, ...]  # `CONFIG["net"].width` is ("CONFIG", "net", "width")
_MUTATORS = {"append", "extend", "add", "update", "pop", "clear", "setdefault", "insert", "remove"}
_DEFINITIONS = (ast.Module, ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)


@dataclass(frozen=True)
class Source:
    text: str
    names: list[str]  # of the globals and attributes that it mentions
    references: list[Reference]
    changed: list[Reference] = field(default_factory=list)  # what it assigns to, or changes in place
    imports: list[str] = field(default_factory=list)

    def changes(self, *reference: Any) -> bool:
        return any(reference[: len(changed)] == changed for changed in self.changed)


def source_of(function: FunctionType) -> Source:
    return _source(function, function.__code__)


@cache  # so a function keeps its source when its file is edited later
def _source(function: FunctionType, code: CodeType) -> Source:
    names = sorted({name for inner in _nested(code) for name in inner.co_names})
    definition = _definition_of(code)
    if definition is None:
        # It was typed at a prompt, or its file has changed since it was loaded. Python's own form has to serve.
        parts = [(inner.co_code, inner.co_names, _constants(inner)) for inner in _nested(code)]
        return Source(repr(parts), names, [(name,) for name in (*names, *code.co_freevars)])
    tree = without_docstrings(ast.parse(ast.unparse(definition)))
    references = list(dict.fromkeys(references_in(tree)))
    return Source(ast.unparse(tree), names, references, list(_changed(tree)), list(imports_in(tree)))


def without_docstrings(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if isinstance(node, _DEFINITIONS) and ast.get_docstring(node) is not None:
            del node.body[0]
    return tree


@lru_cache(maxsize=16)
def _parsed(text: str) -> tuple[ast.Module, set[CodeType]]:
    """The tree, and the code of every function that the text would give."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text), set(_nested(compile(text, "", "exec", dont_inherit=True)))
    except SyntaxError:  # it is being edited
        return ast.parse(""), set()


def _definition_of(code: CodeType) -> ast.AST | None:
    """None unless the file still holds this very function, and no other lambda shares its line."""
    linecache.checkcache(code.co_filename)
    tree, codes = _parsed("".join(linecache.getlines(code.co_filename)))
    if code not in codes:
        return None
    found: list[ast.AST] = []
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda) and getattr(node, "name", "<lambda>") == code.co_name:
            first_line = min(part.lineno for part in (node, *getattr(node, "decorator_list", [])))
            if first_line == code.co_firstlineno:
                found.append(node)
    return found[0] if len(found) == 1 else None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _constants(code: CodeType) -> list[Any]:
    plain = [constant for constant in code.co_consts if not isinstance(constant, CodeType)]
    return [sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant for constant in plain]


def _reference(node: ast.AST) -> Reference:
    """Empty unless it is a variable, or an attribute or a constant key of one."""
    if isinstance(node, ast.Name):
        return (node.id,)
    if isinstance(node, ast.Attribute) and (base := _reference(node.value)):
        return (*base, node.attr)
    if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant) and (base := _reference(node.value)):
        return (*base, node.slice.value)
    return ()


def references_in(node: ast.AST) -> Iterator[Reference]:
    reference = _reference(node)
    if reference:
        yield reference
        return
    for child in ast.iter_child_nodes(node):
        yield from references_in(child)


def _changed(tree: ast.AST) -> Iterator[Reference]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Global | ast.Nonlocal):
            yield from ((name,) for name in node.names)
        elif isinstance(node, ast.Attribute | ast.Subscript):
            is_assigned = isinstance(node.ctx, ast.Store)
            if is_assigned and _reference(node):
                yield _reference(node)
            elif (is_assigned or getattr(node, "attr", "") in _MUTATORS) and _reference(node.value):
                yield _reference(node.value)


def imports_in(tree: ast.AST) -> Iterator[str]:
    """What may be modules, with the dots of a relative import."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            origin = "." * node.level + (node.module or "")
            yield origin
            yield from (f"{origin}{'.' if node.module else ''}{alias.name}" for alias in node.names)
