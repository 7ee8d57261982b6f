"""The report: one HTML page with no scripts and no links, which opens with the findings and holds its own pictures."""

import warnings
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd

from pysurvdp.atomic import Path, atomic_write, check_writable
from pysurvdp.errors import recording
from pysurvdp.output import drawing, estimate_plots, maps, methods
from pysurvdp.output.findings import axis_of, find
from pysurvdp.output.outlines import Outlines
from pysurvdp.output.page import Picture, Row, Section, Table, render
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates.predicted import Predicted
from pysurvdp.results.estimates.withholding import SAMPLE_COLUMNS, sample_columns
from pysurvdp.results.tables.presentation import BENCHMARK_NOTE, Presentation
from pysurvdp.results.tables.printing import percent

_MOST_ROWS = 30_000
_MOST_WITH_BARS = 300
_MOST_FINDINGS = 8
# Text stays text in the pictures, so the reader's fonts draw whatever script matplotlib's lack.
_STYLE: Any = ["default", {"svg.fonttype": "none", "svg.hashsalt": "pysurvdp", "font.size": 9.5}]


def write_report(
    estimates: Predicted, path: Path, *, title: str | None, shapes: Any, check: Any, **settings: Any
) -> None:
    """`settings` are those of `Presentation`."""
    check_writable(path, inputs=[*estimates.fitted.inputs, shapes])
    presentation = Presentation(estimates, **settings)
    title = presentation.heading(title)
    with recording() as mismatches:
        outlines = None if shapes is None else maps.outlines_of(presentation, shapes)
    with matplotlib.style.context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        page = _page(presentation, title, outlines, check, mismatches)
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))


def _page(
    presentation: Presentation, title: str, outlines: Outlines | None, check: Any, notes: list[str]
) -> str:
    estimates = presentation.estimates
    leading = estimates.estimands[:_MOST_FINDINGS]
    comparison = methods.Comparison(presentation, leading)
    checked = methods.Checked(presentation, leading, check)
    findings = [
        (
            find(presentation, estimand, comparison.gain(estimand)),
            _maps(presentation, outlines, estimand),
            checked.caution(estimand),
        )
        for estimand in leading
    ]
    remarks = [
        f"These are the first {len(leading)} of {len(estimates.estimands):,} statistics. The last section has the rest."
    ] * (len(leading) < len(estimates.estimands))
    remarks += [f"The last section lists all the {presentation.noun}."] * (bool(estimates.by) and not remarks)
    return render(
        title=title,
        subtitle=_subtitle(presentation),
        setting=presentation.setting,
        level=percent(presentation.level),
        findings=findings,
        remarks=[" ".join([*remarks, *checked.assurance()])] * bool(remarks or checked.assurance()),
        objections=(objections := presentation.objections()),
        warnings=[*presentation.warnings()[len(objections) :], *notes, *checked.notes],
        sections=[
            *filter(None, [methods.model(presentation), _benchmarks(presentation)]),
            *filter(None, [comparison.section(), checked.section()]),
            methods.convergence(presentation.fit),
            _all_estimates(presentation),
        ],
        credit=presentation.credit(),
    )


def _subtitle(presentation: Presentation) -> str:
    groups = presentation.table.iloc[presentation.chosen_rows(presentation.estimates.estimands[0])]
    n, size = groups["n"].sum(skipna=False), groups["N"].sum(skipna=False)
    places = len(presentation.places.drop_duplicates())
    text = "Model-based estimates" + f" for {places:,} {presentation.noun}" * (places > 1)
    if not np.isnan(n):
        text += f", from a sample of {n:,.0f}" + (
            "" if np.isnan(size) or presentation.estimates.weights else f" of {size:,.0f} units"
        )
    return text + f" ({presentation.setting})" * bool(presentation.where) + "."


def _maps(presentation: Presentation, outlines: Outlines | None, estimand: Estimand) -> list[Picture]:
    """The estimates' map; for the first statistic also those of its uncertainty and its exceedance probabilities."""
    if outlines is None:
        return []
    shown = {"estimate": 6.0}
    if estimand is presentation.estimates.estimands[0]:
        shown["width"] = 4.0
        if presentation.chances_beyond(estimand, "above") is not None:
            shown["exceedance"] = 4.0
    pictures = []
    for show, width in shown.items():
        shading = maps.shade(presentation, outlines, estimand, show)
        ax = drawing.bare_axes(*maps.size_within(outlines, width))
        maps.draw(ax, outlines, shading)
        caption = shading.title if show == "estimate" else shading.measure
        pictures.append(Picture.of(ax, caption, shading.keys))
    return pictures


def _benchmarks(presentation: Presentation) -> Section | None:
    if (table := presentation.estimates.benchmarks) is None:
        return None
    section = Section("Benchmarking", [BENCHMARK_NOTE])
    for name, own in table[:_MOST_ROWS].groupby("Statistic", sort=False):
        estimand = presentation.estimates.choose(name)
        numerals = presentation.numerals(estimand)
        shown = own.iloc[:, 1:].apply(
            lambda cells, text=numerals: cells.map(text) if cells.dtype.kind == "f" else cells
        )
        section.blocks.append(
            Section(presentation.title(estimand, unit=True), [Table.of(shown, remark=True)])
        )
    return section


def _all_estimates(presentation: Presentation) -> Section:
    estimates, table = presentation.estimates, presentation.table
    section = Section("All estimates", [*presentation.reading_notes()])
    if not estimates.by:
        parts = [_table(presentation, each) for each in estimates.estimands[:_MOST_ROWS]]
        section.blocks.append(Table(parts[0].head, [part.rows[0] for part in parts], remark=True))
        section.blocks.extend(_whole_population_plots(presentation))
    else:
        for estimand in estimates.estimands[: max(1, _MOST_ROWS // len(estimates.groups))]:
            section.blocks.append(
                Section(presentation.title(estimand, unit=True), [_table(presentation, estimand)])
            )
    if len(table) > _MOST_ROWS:
        section.blocks.append(
            f"The tables stop at {_MOST_ROWS:,} rows, of {len(table):,}. Estimates.write, or --out, gives them all."
        )
    return section


def _table(presentation: Presentation, estimand: Estimand) -> Table:
    by, numerals = presentation.estimates.by, presentation.numerals(estimand)
    rows = np.arange(len(presentation.table))[presentation.rows(estimand)][:_MOST_ROWS]
    part = presentation.table.iloc[rows]
    estimate, sd, cv, lower, upper = (
        part[name].tolist() for name in ("estimate", "sd", "cv", "lower", "upper")
    )
    figures = {
        "Estimate": list(map(numerals, estimate)),
        f"{percent(presentation.level)} interval": list(map(numerals.between, lower, upper)),
        "SD": list(map(numerals, sd)),
        "CV": [f"{value:.1%}" if value < np.inf else "NA" for value in cv],
    }
    withheld = presentation.withheld[rows]
    columns = [(presentation.label(name), list(map(str, part[name]))) for name in by]
    columns = columns or [("Statistic", [presentation.title(estimand, unit=True)])]
    columns += [(name, np.where(withheld, "", cells).tolist()) for name, cells in figures.items()]
    columns += [(SAMPLE_COLUMNS[name], list(map(_count, part[name]))) for name in sample_columns(part)]
    head, cells = zip(*columns, ("Remark", presentation.remarks[rows].tolist()), strict=True)
    axis = axis_of(part) if by and len(part) <= _MOST_WITH_BARS else None
    bars = [None] * len(part) if axis is None else map(axis.bar, lower, estimate, upper)
    body = [
        Row(*row) for row in zip(zip(*cells, strict=True), presentation.unreliable[rows], bars, strict=True)
    ]
    ticks = None if axis is None else (numerals(axis.left), numerals(axis.right))
    return Table(head, body, labels=max(len(by), 1), remark=True, ticks=ticks)


def _count(value: float) -> str:
    return "NA" if pd.isna(value) else f"{round(value):,}"


def _whole_population_plots(presentation: Presentation) -> list[Picture]:
    estimates = presentation.estimates
    if presentation.withheld.any():
        return []
    if estimates.of_events and len(estimates.estimands) > 1:
        return [
            Picture.of(
                estimate_plots.estimates(estimates, level=presentation.level), "The share of each cell."
            )
        ]
    pictures = []
    for estimand, sd in zip(estimates.estimands[:_MOST_FINDINGS], presentation.table["sd"], strict=False):
        if sd > 0:
            ax = estimate_plots.densities(estimates, statistic=estimand.name)
            title = presentation.title(estimand)
            drawing.name_axes(ax, presentation.title(estimand, unit=True), "Posterior density")
            pictures.append(Picture.of(ax, f"{title}: the posterior distribution."))
    return pictures
