"""What the benchmarks share."""

import os
import platform
import re
import sys
from collections.abc import Sequence
from pathlib import Path

# The nine-recording panel: what its files leave unsaid, and what trains and tests.
PANEL: dict[str, tuple[dict, dict]] = {
    "bnci2015-003": ({}, {}),
    "bci2-iib": ({}, {"train": {"session": 10}, "test": {"session": 11}}),
    "bci2000": ({}, {"test": {"run": "eeg3_2"}}),
    "muse-visual": ({"target": 2, "nontarget": 1}, {"train": {"run": [1, 2, 3]}}),
    "keypad": ({"sessions": 1}, {"test": {"run": 2}}),
    "wadsworth": ({}, {"test": {"session": 2}}),
    "epoc-game": ({"subjects": ["02"]}, {"test": {"run": 2}}),
    "epoc-days": ({}, {"train": {"session": [1, 2, 3]}}),
}

# What `init` is told of each set. The templates' recipes were developed within the training runs of the first two.
TEMPLATE_DATA: dict[str, dict] = {
    "bnci2015-003": {},
    "keypad": {},
    "epoc-days": {},
    "muse-visual": {"target": 2, "nontarget": 1},
}


def holdout(name: str, **protocol: object) -> dict:
    """A study of the panel, without its models."""
    options, split = PANEL[name]
    protocol = {"kind": "holdout", "validation": 0, **split, **protocol}
    return {"name": name, "data": {"path": str(recordings() / name), **options}, "protocol": protocol} | {
        "spelling": {"stopping": False}
    }


def whole_panel(name: str, models: dict) -> dict:
    """The panel as one study, in which each set keeps its electrodes and its split."""
    sets = {name: {"data": options, "protocol": split} for name, (options, split) in PANEL.items()}
    shared = {"data": {"path": str(recordings())}, "protocol": {"kind": "holdout", "validation": 0}}
    return {"name": name, **shared, "datasets": sets, "models": models, "spelling": {"stopping": False}}


def recordings() -> Path:
    if not os.environ.get("P300LIT_DATA"):
        sys.exit("Set P300LIT_DATA to the folder of real recordings; see docs/architecture.md.")
    return Path(os.environ["P300LIT_DATA"])


def _cpu_info() -> str:
    return Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""


def has_bfloat16() -> bool:
    return "bf16" in _cpu_info()


def hardware() -> str:
    name = re.search(r"model name\s*: (.*)", _cpu_info())
    return f"{name[1] if name else platform.processor()}, {os.cpu_count()} cores, bfloat16: {has_bfloat16()}"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print(flush=True)
