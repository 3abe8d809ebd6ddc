"""YAML as people write it, with the line of every key and with limits on its size."""

import logging
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from p300lit.errors import UserError
from p300lit.settings import Place
from p300lit.text import read_text

log = logging.getLogger(__name__)
MOST_BYTES, MOST_VALUES, MOST_DEPTH = 256 * 1024, 50_000, 40
_SCALARS = {
    "bool": (r"true|True|TRUE|false|False|FALSE", "tTfF"),
    "int": (r"[-+]?(0|[1-9][0-9]*)", "-+0123456789"),
    "float": (r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?", "-+.0123456789"),
    "null": (r"~|null|Null|NULL|", [*"~nN", ""]),
    "merge": ("<<", "<"),
}


class _Loader(yaml.SafeLoader):
    """YAML 1.2's plain scalars: `1e-3` is a number, while `010`, `no` and dates stay text."""

    yaml_implicit_resolvers: dict = {}  # noqa: RUF012


for _tag, (_pattern, _first) in _SCALARS.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), list(_first))


@dataclass
class Document:
    origin: str
    value: Any = None
    lines: dict[Place, int] = field(default_factory=dict)
    overridden: list[Place] = field(default_factory=list)

    def where(self, place: Place) -> str:
        """The file, and the line of the deepest key of `place` that it has."""
        if any(place[: len(keys)] == keys for keys in self.overridden):
            return "--set"
        line = next((self.lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in self.lines), None)
        return f"{self.origin}, line {line}" if line else self.origin


def read_document(path: Path) -> Document:
    if path.stat().st_size > MOST_BYTES:
        raise UserError(f"{path}: a study file can be at most {MOST_BYTES // 1024} KiB. Is this the right file?")
    text, assumed = read_text(path)
    if assumed and (odd := re.search(r"(?m)^[^#\n]*[^\x00-\x7f]", text)):
        line = text.count("\n", 0, odd.start()) + 1
        log.warning(f"{path}, line {line}: the text is not UTF-8, so it is read as {assumed}. Save it as UTF-8.")
    return parse(re.sub(r"(?m)[ \t\xa0]+$", "", text.replace("\xa0", " ")), str(path))


def parse(text: str, origin: str) -> Document:
    document = Document(origin)
    try:
        depth = 0
        for event in yaml.parse(text, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MOST_DEPTH:
                raise UserError(f"{origin}: it nests deeper than {MOST_DEPTH} levels.")
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is not None:
            _index(root, (), document, [MOST_VALUES])
            document.value = loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise UserError(
            f"{origin}, line {mark.line + 1 if mark else 1}: not valid YAML: {error.problem}.{hint}"
        ) from None
    except (yaml.YAMLError, ValueError) as error:
        raise UserError(f"{origin}: not valid YAML: {error}") from None
    return document


def _index(node: yaml.Node, place: Place, document: Document, budget: list[int]) -> None:
    """Note each key's line, make keys text, and refuse duplicate keys and runaway aliases."""
    budget[0] -= 1
    if budget[0] < 0 or len(place) > MOST_DEPTH:
        raise UserError(f"{document.origin}: its aliases expand to more than {MOST_VALUES:,} values, or to themselves.")
    if isinstance(node, yaml.SequenceNode):
        for i, item in enumerate(node.value):
            _index(item, (*place, i), document, budget)
    elif isinstance(node, yaml.MappingNode):
        seen: dict[str, int] = {}
        for key, value in node.value:
            name, line = str(key.value), key.start_mark.line + 1
            if name in seen:
                raise UserError(
                    f"{document.origin}, line {line}: duplicate key '{name}'; it is also on line {seen[name]}."
                )
            if isinstance(key, yaml.ScalarNode) and name != "<<":
                key.tag = "tag:yaml.org,2002:str"
            seen[name] = document.lines[(*place, name)] = line
            _index(value, (*place, name), document, budget)


class StudyDumper(yaml.SafeDumper):
    """Also quotes text such as 1e3, which a study file would read as a number."""


StudyDumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"^[-+]?[0-9.]+[eE][-+]?[0-9]+$"), None)
