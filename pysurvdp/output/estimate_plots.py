"""Plots of `Estimates`: with their intervals, against the direct estimates, and as densities."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pysurvdp.arrays import Floats
from pysurvdp.assessment.comparison.direct import beside_direct, directly_estimable
from pysurvdp.errors import SurveyError, listing, recording, warn
from pysurvdp.inputs.arguments import check_level
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.labels.references import find_groups
from pysurvdp.output import drawing
from pysurvdp.output.drawing import BLUE, GREY, INK, MOST_LABELS, ORANGE, SERIES
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.estimates.predicted import Predicted, choose_name, predicted_of
from pysurvdp.results.tables.printing import percent
from pysurvdp.results.tables.scales import Numerals, axis_limits

_NEED = "This plot takes the Estimates that predict returns"


def estimates(
    estimates: Estimates | Predicted,
    statistic: str | None = None,
    *,
    level: float = 0.95,
    truth: Mapping[Any, float] | pd.Series | None = None,
    sort: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The groups' `estimates` with intervals at `level`, largest first unless `sort` is false; on `ax`, if given.

    `statistic` is by default the first; for the whole population's categorical answers, every cell. `truth` maps
    groups' labels to known values, which are marked. Above 70 groups, the axis has ranks, and the ten highest and
    lowest are named. A group that would squash the rest runs off the axis, with an arrow and its figure.
    """
    given = predicted_of(estimates, _NEED)
    table = given.summary(level)
    if statistic is None and not given.by and given.of_events:
        groups, name, what = table[["statistic"]], "Share", "Cells"
        estimand = given.estimands[0]
    else:
        estimand = given.choose(statistic)
        table, groups = table[table["statistic"] == estimand.name], given.groups
        name, what = estimand.title, " / ".join(given.by)
    known = np.full(len(table), np.nan)
    if truth is not None:
        if not isinstance(truth, Mapping | pd.Series):
            raise SurveyError(
                f"truth must be a Series or dict of label to value, not {type(truth).__name__}."
            )
        known[find_groups(groups, truth.keys())] = [value for _, value in truth.items()]
    order = np.argsort(-table["estimate"].to_numpy(), kind="stable") if sort else np.arange(len(table))
    table, known, row = table.iloc[order], known[order], np.arange(1, len(table) + 1)
    few = len(table) <= MOST_LABELS
    ax = drawing.own_or_new(ax, drawing.height_for(len(table)))
    legend: list[tuple[Any, str]] = []
    sampled = table["n"].to_numpy() != 0
    kinds = ((sampled, BLUE, f"Estimate, {percent(level)} interval"), (~sampled, ORANGE, "No sample"))
    for chosen, colour, label in kinds:
        if chosen.any():
            part, width = table[chosen], 1.4 if few else max(0.25, 100 / len(table))
            ax.hlines(row[chosen], part["lower"], part["upper"], colour, lw=width, alpha=0.6 if few else 0.35)
            face = "white" if few and colour == ORANGE else colour
            ax.plot(part["estimate"], row[chosen], "o", color=colour, mfc=face, ms=4.5 if few else 1.5)
            legend.append((drawing.key(marker="o", color=colour, mfc=face), label))
    if truth is not None:
        ax.plot(known, row, "x", color=INK, ms=5 if few else 2, mew=1.1 if few else 0.4)
        legend.append((drawing.key(marker="x", color=INK, ls=""), "True value"))
    drawing.name_axes(ax, name)
    labels = label_names(groups.iloc[order])
    drawing.name_rows(ax, labels, f"{what}, by rank" if sort else f"{what}, in order")
    if sort and not few:
        drawing.name_ends(ax, labels, table["estimate"].to_numpy())
    _keep_the_bulk_in_view(ax, table, known, estimand.is_share)
    if estimand.is_share:
        drawing.in_percent(ax.xaxis)
    drawing.add_legend(ax, legend)
    return ax


def _keep_the_bulk_in_view(ax: Axes, table: pd.DataFrame, known: Floats, share: bool) -> None:
    estimate, lower, upper = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    left, right = axis_limits(estimate, np.fmin(lower, known), np.fmax(upper, known))
    if not ((lower < left) | (upper > right)).any():
        return
    ax.set_xlim(left, right)
    numerals = Numerals.for_spread(table["sd"].to_numpy(), percent=share)
    for end, beyond, to_right in ((left, lower < left, False), (right, upper > right, True)):
        for count, row in enumerate(np.flatnonzero(beyond).tolist()):
            # Among many rows the figures would overlap.
            written = not left <= estimate[row] <= right and (len(table) <= MOST_LABELS or count == 0)
            drawing.mark_off_scale(ax, end, row + 1, numerals(estimate[row]) * written, right=to_right)


def direct(
    estimates: Estimates | pd.DataFrame, statistic: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Model against direct estimates, with larger points for larger samples.

    `estimates` is a result of `predict`, for the fit's own design, or a table from `compare_direct`, for any other.
    `statistic` is by default the first. It draws on `ax`, if given.
    """
    if isinstance(estimates, pd.DataFrame) and {"statistic", "direct_estimate"} <= set(estimates.columns):
        name = choose_name(list(estimates["statistic"].unique()), statistic)
        table = estimates[estimates["statistic"] == name]
    else:
        given = predicted_of(estimates, f"{_NEED}, or the table of compare_direct")
        estimand = given.choose(statistic)
        if estimand not in directly_estimable(given):
            raise SurveyError(f"{estimand.name!r} has no direct estimator.")
        table, doubts = own_comparison(given, [estimand], 0.95)
        name = estimand.title
        for doubt in doubts:
            warn(doubt)
    table = table[np.isfinite(table["direct_estimate"]) & np.isfinite(table["estimate"])]
    if table.empty:
        raise SurveyError("No group has both a model estimate and a direct one.")
    ax, n = drawing.own_or_new(ax, 5.2, width=5.8), table["direct_n"].fillna(1).to_numpy()
    largest = np.clip(9000 / len(table), 14, 150)

    def area(size: Any) -> Any:
        return largest * (0.08 + 0.92 * np.sqrt(size / n.max())) / (3 if np.ptp(n) == 0 else 1)

    points = table[["direct_estimate", "estimate"]].to_numpy(dtype=float)
    ax.scatter(points[:, 0], points[:, 1], area(n), BLUE, alpha=0.55, linewidths=0)
    ends = axis_limits(points[:, 1], points.min(axis=1), points.max(axis=1))
    if beyond := int(((points < ends[0]) | (points > ends[1])).any(axis=1).sum()):
        ax.text(0.99, 0.01, f"{beyond:,} beyond the axes", transform=ax.transAxes, ha="right", fontsize=9)
    (line,) = ax.plot(ends, ends, color=GREY, lw=1, zorder=0)
    ax.set(xlim=ends, ylim=ends)
    drawing.name_axes(ax, f"{name}: direct", f"{name}: model")
    sizes = [
        (
            drawing.key(marker="o", ms=np.sqrt(area(size)), color=BLUE, alpha=0.55, mew=0, ls=""),
            f"n = {size:,}",
        )
        for size in sorted({n.min(), n.max()})
        if table["direct_n"].notna().all()
    ]
    drawing.add_legend(ax, [*sizes, (line, "Equal")])
    return ax


def own_comparison(
    estimates: Predicted, estimands: list[Estimand], level: float
) -> tuple[pd.DataFrame, list[str]]:
    """The comparison under the fit's own design, and any doubts about that design."""
    with recording(silent=True) as doubts:
        return beside_direct(estimates, estimands, level=check_level(level), quiet=True), doubts


def densities(
    estimates: Estimates | Predicted | Mapping[str, Estimates],
    group: object = None,
    statistic: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The posterior density of one group's `statistic`, by default the first.

    `estimates` are one model's, or a dict of several by name. `group` is a label, and may be left out if there is
    one group. A value known exactly is a vertical line. It draws on `ax`, if given.
    """
    models = dict(estimates) if isinstance(estimates, Mapping) else {None: estimates}
    if not models:
        raise SurveyError("Give the estimates of at least one model.")
    columns, xlabel = {}, ""
    for name, each in models.items():
        given = predicted_of(each, _NEED)
        statistic = choose_name(given.names, statistic)
        labels = label_names(given.groups)
        if group is None and len(labels) > 1:
            raise SurveyError(f"Say which group to plot. The groups are {listing(labels)}.")
        index = 0 if group is None else find_groups(given.groups, [group])[0]
        draws = given.grid[:, index, given.names.index(statistic)]
        if not np.isfinite(draws).any():
            raise SurveyError(f"{statistic!r} is undefined for {labels[index]!r}, so it has no density.")
        columns[given.fitted.model if name is None else str(name)] = draws[np.isfinite(draws)]
        xlabel = given.choose(statistic).title + f": {labels[index]}" * bool(given.by)
    ax, legend = drawing.own_or_new(ax, 3.4), []
    for index, (name, draws) in enumerate(columns.items()):
        style: dict[str, Any] = {
            "color": SERIES[index % len(SERIES)],
            "ls": ["-", "--", ":"][index // len(SERIES) % 3],
        }
        if np.ptp(np.quantile(draws, [0.002, 0.998])) == 0:
            line = ax.axvline(float(np.median(draws)), **style)
        else:
            x, y = _density(draws)
            (line,) = ax.plot(x, y, **style)
            ax.fill_between(x, y, color=style["color"], alpha=0.08, lw=0)
        legend.append((line, name))
    ax.set_ylim(bottom=0)
    drawing.name_axes(ax, xlabel, "Posterior density")
    drawing.add_legend(ax, legend)
    return ax


def _density(draws: Floats) -> tuple[Floats, Floats]:
    """A Gaussian kernel estimate over the central 99.6%, reflected at the ends so that it respects bounds."""
    from scipy.ndimage import gaussian_filter1d

    low, left, right, high = np.quantile(draws, [0.002, 0.25, 0.75, 0.998])
    counts, edges = np.histogram(draws - low, 400, (0, high - low))
    spread = (right - left) / 1.349 or np.clip(draws, low, high).std()
    bandwidth = 1.06 * spread * len(draws) ** -0.2
    smooth = gaussian_filter1d(
        counts / (len(draws) * edges[1]), max(bandwidth / edges[1], 1.0), mode="reflect"
    )
    return low + edges[:-1] + edges[1] / 2, smooth
