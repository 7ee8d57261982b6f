"""Reads a report back, and makes shapes for it."""

import base64
from html.parser import HTMLParser
from xml.etree import ElementTree

import geopandas
from shapely import box

from tests.results.small_fits import TOWNS


class Page(HTMLParser):
    """A report's tags, text, tables and the text in its pictures."""

    def __init__(self, estimates, folder, **settings):
        super().__init__()
        estimates.report(folder / "report.html", **settings)
        self.source = (folder / "report.html").read_text("utf-8")
        self.tags, self.text, self.tables, self.pictures, self.in_cell = set(), "", [], [], False
        self.feed(self.source[self.source.index("</style>") :])

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "table":
            self.tables.append([])
        elif tag == "tr":
            self.tables[-1].append([])
        elif tag in ("td", "th"):
            self.tables[-1][-1].append("")
            self.in_cell = True
        elif tag == "img":
            picture = base64.b64decode(dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,"))
            self.pictures.append("".join(ElementTree.fromstring(picture).itertext()))

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.tables[-1][-1][-1] += data

    @property
    def findings(self):
        return self.text[: self.text.index("Data, model and assumptions")]

    @property
    def estimates(self):
        """The rows of the tables of all estimates, each as a dict."""
        tables = [table for table in self.tables if table[0][-1] == "Remark"]
        return [dict(zip(head, row, strict=True)) for head, *rows in tables for row in rows]


def squares(labels=TOWNS, column="town", across=3):
    outlines = [box(i % across, i // across, i % across + 1, i // across + 1) for i in range(len(labels))]
    return geopandas.GeoDataFrame({column: labels}, geometry=outlines)
