"""The blocks that the report is made of, and their rendering as HTML. All text is escaped here."""

import base64
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import resources
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.axes import Axes
from PIL import Image

from pysurvdp.output.findings import Bar
from pysurvdp.output.maps import Key
from pysurvdp.results.tables.writing import format_cells, printable


class Row(NamedTuple):
    cells: Sequence[str]
    doubtful: bool = False
    bar: Bar | None = None


@dataclass(frozen=True)
class Table:
    head: Sequence[str]
    rows: list[Row]
    labels: int = 1
    """How many of the first columns are text."""
    remark: bool = False
    """Whether the last column is text too."""
    ticks: tuple[str, str] | None = None
    """The ends of the bars' axis, if a column of bars follows the first two figures."""

    @classmethod
    def of(cls, table: pd.DataFrame, doubtful: Sequence[bool] | None = None, **layout: Any) -> "Table":
        """A DataFrame with its numbers rounded."""
        head, *body = zip(*(cells for cells, _ in format_cells(table)), strict=True)
        marks = [False] * len(body) if doubtful is None else doubtful
        return cls(head, [Row(*pair) for pair in zip(body, marks, strict=True)], **layout)


@dataclass(frozen=True)
class Picture:
    source: str
    """SVG in base 64. As an image it can neither run code nor style the page."""
    caption: str
    keys: Sequence[Key] = ()

    @classmethod
    def of(cls, ax: Axes, caption: str, keys: Sequence[Key] = (), *, dense: bool = False) -> "Picture":
        """`dense` draws the data as pixels, which bounds the size."""
        for artist in (*ax.collections, *ax.lines):
            artist.set_rasterized(artist.get_rasterized() or dense)
        picture = io.BytesIO()
        ax.figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None, "Creator": None})  # type: ignore[union-attr]
        svg = re.sub(rb'(?<=data:image/png;base64,)[^"]+', _with_palette, picture.getvalue())
        return cls(base64.b64encode(svg).decode(), caption, keys)


def _with_palette(found: re.Match[bytes]) -> bytes:
    """A PNG in base 64, in 64 colours. Smoothed borders would otherwise make a map of many areas a megabyte."""
    smaller = io.BytesIO()
    with Image.open(io.BytesIO(base64.b64decode(found[0]))) as pixels:
        pixels.quantize(64, Image.Quantize.FASTOCTREE).save(smaller, format="png")
    return base64.b64encode(smaller.getvalue())


@dataclass(frozen=True)
class Section:
    heading: str
    blocks: list["str | list[str] | dict[str, str] | Table | Picture | Section"] = field(default_factory=list)
    """Paragraphs, lists, named facts, tables, pictures and subsections."""


def render(**content: Any) -> str:
    folder = resources.files(__package__)
    environment = jinja2.Environment(
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str and not value.isprintable() else value,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
        loader=jinja2.FunctionLoader(lambda name: folder.joinpath(name).read_text("utf-8")),
    )
    for kind in (Table, Picture, Section):
        environment.tests[kind.__name__] = lambda block, kind=kind: isinstance(block, kind)
    return environment.get_template("report.html.jinja").render(content)
