"""Reading text as editors save it, and writing tables that spreadsheets will not execute."""

import codecs
import csv
import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from p300lit.errors import UserError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """The file's text with plain newlines, and the legacy code page if one had to be assumed."""
    return _decode(path.read_bytes(), path, encoding)


def read_start(path: Path, size: int = 400_000) -> str:
    """The whole lines among the first `size` bytes, for a quick look."""
    with path.open("rb") as file:
        raw = file.read(size)
    if len(raw) < size:
        return _decode(raw, path, None)[0]
    return _decode(raw, path, None, "ignore")[0].rpartition("\n")[0] + "\n"


def _decode(raw: bytes, path: Path, encoding: str | None, errors: str = "strict") -> tuple[str, str | None]:
    assumed = None
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:400].count(0) > len(raw[:400]) / 3:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[0:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(marked or encoding or "utf-8", errors)
    except LookupError:
        raise UserError(f"'{encoding}' is not an encoding. Try utf-8, cp1252 or cp1250.") from None
    except UnicodeDecodeError as error:
        if marked or encoding:
            raise UserError(
                f"{path}: byte {error.start} is not valid {error.encoding}. Save the file as UTF-8."
            ) from None
        text, assumed = raw.decode("cp1252", errors="replace"), "cp1252"
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a"), assumed


def natural(name: object) -> list[str | int]:
    """A sort key that puts run2 before run10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", str(name).lower()))]


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """Rows as CSV. Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, list | dict):
            return json.dumps(value, ensure_ascii=False)
        if isinstance(value, float) and math.isnan(value):
            return ""
        formula = isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{value}" if formula else value

    out, columns = io.StringIO(), list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(cell, columns))
    writer.writerows([cell(row.get(column)) for column in columns] for row in rows)
    return out.getvalue()


def same_name(wanted: str, name: str) -> bool:
    """Whether a user's word means this subject, session or run: '2' means 'run02' too."""
    parts = natural(name)
    by_number = wanted.isdecimal() and len(parts) == 3 and parts[1:] == [int(wanted), ""]
    return by_number or wanted.lower() == name.lower()
