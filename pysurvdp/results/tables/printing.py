"""Fits and estimates in words, as text for a terminal and as HTML for a notebook or the report."""

import html
import textwrap
from collections.abc import Iterable, Mapping

import pandas as pd

from pysurvdp.results.estimates.predicted import Predicted
from pysurvdp.results.fits.fitted import Fitted
from pysurvdp.results.tables.writing import format_cells, format_table, printable

_MOST_ROWS, _END_ROWS = 20, 5


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def fit_text(fit: Fitted) -> str:
    description = fit.describe()
    facts = {printable(name): value for name, value in fit_facts(fit).items()}
    width = max(map(len, facts))
    lines = [f"  {name:<{width}}  {printable(value)}" for name, value in facts.items()]
    return "\n".join([printable(description.title), *lines, *_note_lines(fit.notes)])


def fit_html(fit: Fitted) -> str:
    description = fit.describe()
    return (
        f"<div><p><strong>{escape(description.title)}</strong></p>{facts_html(fit_facts(fit))}"
        f"<details><summary>Assumptions</summary>{list_html(description.assumptions)}</details>"
        f"{list_html(f'Note: {note}' for note in fit.notes)}</div>"
    )


def fit_facts(fit: Fitted) -> dict[str, str]:
    return fit.describe().facts | {"Seed": str(fit.seed)}


def estimates_text(estimates: Predicted) -> str:
    heading, table, cut = _brief(estimates)
    lines = format_table(table).split("\n")
    if cut:
        lines.insert(1 + _END_ROWS, cut)
    return "\n".join([printable(heading), *lines, *_note_lines(estimates.notes)])


def estimates_html(estimates: Predicted) -> str:
    heading, table, cut = _brief(estimates)
    notes = [*[cut] * bool(cut), *(f"Note: {note}" for note in estimates.notes)]
    return f"<div><p><strong>{escape(heading)}</strong></p>{table_html(table)}{list_html(notes)}</div>"


def _brief(estimates: Predicted) -> tuple[str, pd.DataFrame, str]:
    """A heading, the summary or its first and last rows, and a line for those left out."""
    count = len(estimates.rows)
    heading = f"Estimates from {len(estimates.draws):,} draws, with 95% intervals ({estimates.fitted.describe().title})"
    if count <= _MOST_ROWS:
        return heading, estimates.summary(0.95), ""
    ends = [*range(_END_ROWS), *range(count - _END_ROWS, count)]
    return (
        heading,
        estimates.summary(0.95, ends),
        f"... {count - len(ends):,} rows in between: summary() has them all",
    )


def _note_lines(notes: Iterable[str]) -> list[str]:
    return [textwrap.fill(f"Note: {printable(note)}", 110, subsequent_indent="  ") for note in notes]


def escape(text: str) -> str:
    # A notebook would read text between dollar signs as mathematics, but not across elements.
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def list_html(items: Iterable[str]) -> str:
    inner = "".join(f"<li>{escape(item)}</li>" for item in items)
    return f"<ul>{inner}</ul>" if inner else ""


def facts_html(facts: Mapping[str, str]) -> str:
    rows = "".join(
        f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in facts.items()
    )
    return f'<table class="facts">{rows}</table>'


def table_html(table: pd.DataFrame) -> str:
    columns = format_cells(table)
    kinds = ["" if right else ' class="text"' for _, right in columns]
    head, *body = (
        "".join(f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(kinds, row, strict=True))
        for index, row in enumerate(zip(*(cells for cells, _ in columns), strict=True))
        for tag in ["td" if index else "th"]
    )
    rows = "\n".join(f"<tr>{row}</tr>" for row in body)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
