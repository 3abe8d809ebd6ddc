"""The third release's name for a user's code. It had no hash of whole modules, and passed over all that is state."""

import ast
import io
import linecache
import logging
import os
from types import FunctionType
from typing import Any

from p300lit.files import digest
from p300lit.models.custom.fingerprint import Walk, is_generator
from p300lit.models.custom.parsing import references_in


def reference_name(thing: Any) -> str:
    return digest(_Walk.around(thing).describe(thing))


class _Walk(Walk):
    def contents(self, value: Any) -> Any:
        if is_generator(value) or type(value).__name__ == "ScriptFunction":
            return None
        return super().contents(value)

    def variable(self, function: FunctionType, name: str, value: Any, steps: list[Any], *, is_changed: bool) -> Any:
        if is_changed or is_generator(value) or isinstance(value, logging.Logger | io.IOBase | type(os.environ)):
            return _assignments_of(name, function.__code__.co_filename)
        return super().variable(function, name, value, steps, is_changed=False)


def _assignments_of(name: str, file: str) -> list[str]:
    """The statements at the top of the file that mention the variable as they assign."""
    try:
        statements = ast.parse("".join(linecache.getlines(file))).body
    except SyntaxError:
        return []
    assignments = [node for node in statements if isinstance(node, ast.Assign | ast.AnnAssign)]
    return [ast.unparse(node) for node in assignments if (name,) in references_in(node)]
