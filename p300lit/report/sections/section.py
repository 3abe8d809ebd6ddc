"""A section of the report: its paragraphs, notes, tables and figures."""

from dataclasses import dataclass, field, replace

from matplotlib.figure import Figure

from p300lit.files import safe_name
from p300lit.report.figures.drawing import to_svg
from p300lit.report.text.tables import Table

MOST_OPEN_ROWS = 30  # a longer table starts folded


@dataclass(frozen=True)
class Exhibit:
    """A table or a figure. `name` is its file's stem in an export."""

    name: str
    caption: str
    table: Table | None = None
    svg: bytes | None = None
    figure: Figure | None = None
    folded: bool = False


@dataclass
class Section:
    """One part of the report. Its `lead` stands before its paragraphs, and its other exhibits after them."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    exhibits: list[Exhibit] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)  # texts that only an export holds, by their names
    lead: Exhibit | None = None

    def show(self, name: str, caption: str, content: Table | Figure | None, *, stays_open: bool = False) -> None:
        if isinstance(content, Figure):
            self.exhibits.append(Exhibit(name, caption, svg=to_svg(content), figure=content))
        elif content and content.rows:
            folded = len(content.rows) > MOST_OPEN_ROWS and not stays_open
            self.exhibits.append(Exhibit(name, caption, table=content, folded=folded))

    def of(self, owner: str) -> "Section":
        """The section as that of one data set or part, beside those of the others."""
        exhibits = [
            replace(exhibit, name=f"{exhibit.name}-{safe_name(owner.replace('/', '-'))}") for exhibit in self.exhibits
        ]
        return replace(self, title=f"{self.title}: {owner}", exhibits=exhibits)
