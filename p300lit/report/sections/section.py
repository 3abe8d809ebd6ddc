"""A section of the report: its paragraphs, notes, tables and figures."""

from dataclasses import dataclass, field

from matplotlib.figure import Figure

from p300lit.report.figures.drawing import to_svg
from p300lit.report.text.tables import Table

_MOST_ROWS = 60


@dataclass(frozen=True)
class Exhibit:
    """A table or a figure. `name` is its file's stem in an export."""

    name: str
    caption: str
    table: Table | None = None
    svg: bytes | None = None
    figure: Figure | None = None

    @property
    def folded(self) -> bool:
        return self.table is not None and len(self.table.rows) > _MOST_ROWS // 2


@dataclass
class Section:
    title: str
    paragraphs: list[str] = field(default_factory=list)
    exhibits: list[Exhibit] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)  # texts that only an export holds, by their names

    def show(self, name: str, caption: str, content: Table | Figure | None) -> None:
        if isinstance(content, Figure):
            self.exhibits.append(Exhibit(name, caption, svg=to_svg(content), figure=content))
        elif content and content.rows:
            self.exhibits.append(Exhibit(name, caption, table=content))
