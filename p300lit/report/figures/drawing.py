"""What all figures share."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_STYLE: Any = {
    "text.parse_math": False,  # names come from users' files
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "legend.edgecolor": "0.85",
    "svg.hashsalt": "p300lit",
    "pdf.fonttype": 42,  # TrueType, which journals ask for
}
WIDTH = 9.0  # inches


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE):
        yield


def panels(count: int, columns: int = 3, height: float = 2.6, **shared: Any) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure((WIDTH if count > 1 else 0.75 * WIDTH, rows * height + 0.3), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.set_visible(False)
    return figure, axes[:count]


def legend(figure: Figure, axes: Axes) -> None:
    """Beside the panels. Labels are passed by hand, or matplotlib would hide one that starts with '_'."""
    lines = [line for line in axes.get_lines() if line.get_gid() == "entry"]
    figure.legend(lines, [wrapped(str(line.get_label())) for line in lines], loc="outside right upper")


def entry(axes: Axes, *points: Any, label: str, **style: Any) -> None:
    """A line that `legend` lists."""
    axes.plot(*points, label=label, gid="entry", **style)


def wrapped(name: str) -> str:
    """In lines of 30 characters. Nothing is cut, since names may differ only at their ends."""
    return textwrap.fill(name, 30)


def to_svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def to_pdf(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="pdf", metadata={"CreationDate": None, "Creator": None})
    return buffer.getvalue()
