"""What the plots share: figures that need no display, colours, and labels that stay plain text."""

import io
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pysurvdp.errors import SurveyError
from pysurvdp.results.tables.writing import printable

BLUE, ORANGE, GREY, INK = "#1f5f9e", "#d55e00", "#9aa3ad", "#1c2430"
SERIES = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", INK, GREY)
"""Told apart under the common forms of colour blindness."""
MOST_LABELS = 70
_NAMED_ENDS = 10

_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Figure(Figure):
    """A figure that pyplot does not know of, and that a notebook can show all the same."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_axes(height: float, *, width: float = 7.5, rows: int = 1, columns: int = 1) -> list[Axes]:
    figure = _Figure(figsize=(width, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
        ax.spines[["left", "bottom"]].set_color(GREY)
        ax.tick_params(color=GREY, labelsize=9)
        ax.set_axisbelow(True)
    return panels


def bare_axes(width: float, height: float) -> Axes:
    """Axes that fill their figure."""
    return _Figure(figsize=(width, height)).add_axes((0, 0, 1, 1))


def own_or_new(ax: Axes | None, height: float, *, width: float = 7.5) -> Axes:
    if not isinstance(ax, Axes | None):
        raise SurveyError(f"ax must be matplotlib axes, not {type(ax).__name__}.")
    return new_axes(height, width=width)[0] if ax is None else ax


def height_for(rows: int) -> float:
    """Inches for a plot with one row for each label."""
    return 1.1 + min(0.32 * rows, 1.6 + 0.115 * rows) if rows <= MOST_LABELS else 5.0


def short(text: str, most: int = 70) -> str:
    """A label with its middle cut if it is long, since either end may tell it from others."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def name_axes(ax: Axes, x: str, y: str = "", title: str = "") -> None:
    ax.set_xlabel(short(x, 90), **_PLAIN)
    ax.set_ylabel(short(y), **_PLAIN)
    if title:
        ax.set_title(short(title), loc="left", fontsize=10, **_PLAIN)


def name_rows(ax: Axes, labels: Sequence[str], otherwise: str) -> None:
    """Label rows 1, 2, ... from the top; if they are too many, number them and say what they are."""
    count = len(labels)
    if count <= MOST_LABELS:
        names = [short(label, 48) for label in labels]
        ax.set_yticks(np.arange(1, count + 1), names, fontsize=9 if count <= 30 else 8, **_PLAIN)
        ax.tick_params(axis="y", length=0)
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_ylabel(short(otherwise), **_PLAIN)
    margin = max(0.7, 0.015 * count)
    ax.set_ylim(count + margin, 1 - margin)
    ax.grid(axis="x", color="#e6e9ed")


def in_percent(*axes: Axis) -> None:
    for axis in axes:
        axis.set_major_formatter(PercentFormatter(1))


def name_ends(ax: Axes, labels: Sequence[str], values: Any) -> None:
    """Name the first and last of many rows, in the corners that their descending values leave free."""
    rows = np.flatnonzero(np.isfinite(values))
    count = min(_NAMED_ENDS, len(rows) // 2)
    ends = (
        ("Highest", rows[:count], 0.01, 0.99, "left", "top"),
        ("Lowest", rows[-count:], 0.99, 0.01, "right", "bottom"),
    )
    for end, listed, x, y, across, up in ends if count else ():
        lines = [end, *(f"{row + 1:,}. {short(labels[row], 30)}" for row in listed)]
        style: dict[str, Any] = {"ha": across, "va": up, "ma": "left", "fontsize": 8, "linespacing": 1.35}
        backing = {"fc": "white", "ec": "none", "alpha": 0.8, "pad": 2}
        ax.text(x, y, "\n".join(lines), transform=ax.transAxes, bbox=backing, **style, **_PLAIN)


def mark_off_scale(ax: Axes, end: float, row: int, text: str, *, right: bool) -> None:
    """An arrow at the edge, with the figure that lies beyond it."""
    ax.plot(end, row, marker=">" if right else "<", color=INK, ms=5, clip_on=False)
    place: dict[str, Any] = {
        "xytext": (-7 if right else 7, 0),
        "ha": "right" if right else "left",
        "va": "center",
    }
    backing = {"fc": "white", "ec": "none", "pad": 0.5}
    ax.annotate(text, (end, row), textcoords="offset points", fontsize=8, bbox=backing, **place, **_PLAIN)


def key(**style: Any) -> Line2D:
    """A legend's symbol, at a readable size however small the plot's own are."""
    style.setdefault("ms", 5)
    return Line2D([], [], lw=1.4, **style)


def add_legend(ax: Axes, entries: Sequence[tuple[Any, str]]) -> None:
    """A legend above the axes, where it hides nothing."""
    # matplotlib drops labels that begin with an underscore, so the texts are set afterwards.
    legend = ax.legend(
        [handle for handle, _ in entries],
        ["-"] * len(entries),
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=min(len(entries), 3),
        frameon=False,
        fontsize=9,
        borderaxespad=0.1,
        handletextpad=0.4,
        columnspacing=1.2,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=short(label, 36), **_PLAIN)


def add_side_legend(ax: Axes, title: str, handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend to the right of the axes, whose labels are the package's own."""
    style: dict[str, Any] = {"frameon": False, "fontsize": 9, "handleheight": 1.2, "alignment": "left"}
    legend = ax.legend(handles, labels, loc="center left", bbox_to_anchor=(1, 0.5), **style)
    legend.set_title(textwrap.fill(short(title, 100), 22))
    legend.get_title().set(fontsize=9, **_PLAIN)
