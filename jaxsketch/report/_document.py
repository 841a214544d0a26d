"""The table and the page that every report is made of.

A report builds these from plain text. Each output (HTML, LaTeX, the terminal) does its own
escaping, so a name that a user chose always stays text.
"""

import base64
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jinja2

from jaxsketch.report._latex import booktabs

_ENVIRONMENT = {
    "device": "Device",
    "dtype": "Precision",
    "jaxsketch_version": "jaxsketch",
    "jax_version": "JAX",
}


class Cell(NamedTuple):
    """A cell that needs more than its text. Only a page shows the tags and the shade."""

    text: str
    interval: str = ""
    bold: bool = False
    tags: Sequence[str] = ()
    shade: Literal["", "light", "dark"] = ""

    def __str__(self) -> str:
        return f"{self.text} ({self.interval})" if self.interval else self.text


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text under a header. The first cell of a row names it.

    Attributes:
        note: how to read the table. It stands above it on a page, and in a comment in LaTeX.
        rules: the rows, counted from 0, above which a line is drawn.
        highlight: the row that a page highlights.
        prose: the columns, counted from 0, that a page aligns left and wraps.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str | Cell]]
    note: str = ""
    rules: Sequence[int] = ()
    highlight: int | None = None
    prose: Sequence[int] = ()

    @classmethod
    def from_columns(cls, columns: Mapping[str, Sequence[str | Cell]], **options: Any) -> "Table":
        """Build a table from its columns, given by their titles."""
        return cls(list(columns), list(zip(*columns.values(), strict=True)), **options)

    @property
    def cells(self) -> list[list[Cell]]:
        return [[x if isinstance(x, Cell) else Cell(x) for x in row] for row in self.rows]

    def latex(self, intervals: bool = True) -> str:
        """Return a booktabs `tabular`, with or without the cells' intervals."""
        texts = [[str(cell) if intervals else cell.text for cell in row] for row in self.cells]
        bold = [[cell.bold for cell in row] for row in self.cells]
        return booktabs(self.header, texts, bold, rules=self.rules, note=self.note)


class Heading(NamedTuple):
    text: str


class Paragraph(NamedTuple):
    """Running text. The styles "good", "caution" and "fault" put it in a coloured box."""

    text: str
    style: Literal["", "quiet", "good", "caution", "fault"] = ""


class Notes(NamedTuple):
    """A list in a grey box. An empty one is not shown."""

    items: Sequence[str]


class Code(NamedTuple):
    """Text whose spaces and line breaks are kept, under a heading. An empty one is not shown."""

    title: str
    text: str


class Picture(NamedTuple):
    title: str
    caption: str
    png: bytes


class Gallery(NamedTuple):
    """Small pictures, side by side where the window is wide enough."""

    pictures: Sequence[Picture]


class Details(NamedTuple):
    """A table that is folded away until the reader clicks on its title."""

    title: str
    summary: str
    table: Table


Block: TypeAlias = Heading | Paragraph | Notes | Code | Picture | Gallery | Table | Details


class Page(NamedTuple):
    """An HTML page that needs no other file, and runs no script.

    Attributes:
        name: what the page is about, for the browser's tab.
        footer: pairs of a title and a value, such as those that `environment` gives.
    """

    name: str
    heading: str
    subheading: str
    blocks: Sequence[Block]
    footer: Mapping[str, str]

    def html(self) -> str:
        templates = jinja2.Environment(
            loader=jinja2.PackageLoader("jaxsketch.report", "."),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        templates.filters["base64"] = lambda content: base64.b64encode(content).decode()
        templates.filters["kind"] = lambda block: type(block).__name__
        return templates.get_template("document.html").render(page=self)


def environment(attrs: Mapping[str, Any]) -> dict[str, str]:
    """Return the device, precision and versions in a Dataset's attributes, for a page's footer."""
    return {title: attrs[name] for name, title in _ENVIRONMENT.items() if name in attrs}
