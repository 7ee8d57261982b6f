"""Maps of estimates, of their uncertainty, and of the chance that each lies above a line."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgba_array
from matplotlib.patches import Patch
from matplotlib.path import Path

from pysurvdp.arrays import Bools, Floats, group_starts
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import check_choice
from pysurvdp.output import drawing
from pysurvdp.output.outlines import Outlines, match_outlines
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates.contrasts import check_number
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.estimates.predicted import predicted_of
from pysurvdp.results.tables.presentation import Presentation
from pysurvdp.results.tables.printing import percent
from pysurvdp.results.tables.scales import Classes, Numerals

SHOWN = ("estimate", "sd", "cv", "width", "lower", "upper", "exceedance")
_NO_ESTIMATE, _WITHHELD, _BORDER = "#ffffff", "#bdbdbd", "#6b7480"
_MOST_VECTOR_POINTS = 12_000


class Key(NamedTuple):
    """One line of a legend."""

    colour: str
    label: str
    hatched: bool = False


@dataclass(frozen=True)
class Shading:
    """A map apart from its drawing, which matplotlib, the report and R each do in their own way."""

    title: str
    measure: str
    """What the colours stand for."""
    colours: np.ndarray
    """Each shape's."""
    hatched: Bools
    keys: list[Key]

    @property
    def dark(self) -> Bools:
        """The shapes on which a hatch must be white to be seen."""
        return to_rgba_array(list(self.colours))[:, :3] @ [0.299, 0.587, 0.114] < 0.5


def map(
    estimates: Estimates,
    shapes: Any,
    statistic: str | None = None,
    *,
    show: str = "estimate",
    threshold: float | None = None,
    level: float = 0.95,
    where: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
    unit: str | None = None,
    least_n: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the areas, in classes of about equally many. Areas without a sample are hatched.

    Shapes and areas that do not match are listed in a warning. It needs the `geo` extra.

    Parameters
    ----------
    estimates
        A result of `predict`.
    shapes
        A GeoDataFrame, a file that geopandas reads, or a table with WKT in a column `geometry`. It has a column
        named as the area.
    statistic
        By default the first.
    show
        "estimate"; "sd", "cv" or "width", for the uncertainty; "lower" or "upper", for the interval's ends; or
        "exceedance", the chance that the true value is above `threshold`.
    threshold
        By default the whole population's figure. A share's is a proportion, such as 0.2.
    where
        One label for each grouping column that is not a place, such as {"sex": "female"}. The period is by default
        the latest.
    labels, unit, least_n
        As in `Estimates.report`.
    level
        The intervals' probability.
    ax
        The matplotlib axes to draw on; by default new ones.
    """
    settings: dict[str, Any] = {"where": where, "labels": labels, "unit": unit, "least_n": least_n}
    outlines, shading = plan_map(
        estimates, shapes, statistic, show=show, threshold=threshold, level=level, **settings
    )
    width, height = size_within(outlines, 5.6)
    ax = drawing.own_or_new(ax, max(height, 2.6) + 0.4, width=width + 2.2)
    draw(ax, outlines, shading)
    drawing.name_axes(ax, "", title=shading.title)
    patches = [Patch(fc=key.colour, ec=_BORDER, lw=0.5, hatch="////" * key.hatched) for key in shading.keys]
    drawing.add_side_legend(ax, shading.measure, patches, [key.label for key in shading.keys])
    return ax


def plan_map(
    estimates: Estimates,
    shapes: Any,
    statistic: str | None = None,
    *,
    show: str = "estimate",
    threshold: float | None = None,
    **settings: Any,
) -> tuple[Outlines, Shading]:
    given = predicted_of(estimates, "A map takes the Estimates that predict returns")
    estimand, show = given.choose(statistic), check_choice(show, SHOWN, "show")
    if threshold is not None and show != "exceedance":
        raise SurveyError("A threshold belongs with show='exceedance'.")
    presentation = Presentation(given, **settings)
    outlines = outlines_of(presentation, shapes)
    return outlines, shade(presentation, outlines, estimand, show, threshold)


def outlines_of(presentation: Presentation, shapes: Any) -> Outlines:
    places = presentation.places
    if not len(places.columns):
        raise SurveyError("A map needs estimates by area, and these are for the whole population.")
    try:
        return match_outlines(shapes, places)
    except SurveyError as error:
        if len(places.columns) == 1 or "has no column" not in str(error):
            raise
        raise SurveyError(
            f"{error} If it is not a place, map one of its labels at a time, with where= (--where)."
        ) from None


def shade(
    presentation: Presentation,
    outlines: Outlines,
    estimand: Estimand,
    show: str,
    threshold: float | None = None,
) -> Shading:
    rows = presentation.chosen_rows(estimand)
    measure, values = _measure(presentation, estimand, show, threshold)
    group = outlines.shape_group
    mapped = values[np.unique(group[group >= 0])]
    if show == "exceedance":
        classes = Classes.of_chances()
    elif np.isfinite(mapped).any():
        palette = "YlOrBr" if show in ("sd", "cv", "width") else "YlGnBu"
        points = estimand.is_percent and show in ("sd", "width")
        in_percent = show == "cv" or (estimand.is_percent and not points)
        values, mapped = (values * 100, mapped * 100) if points else (values, mapped)
        classes = Classes.of_values(mapped, in_percent, palette)
        measure += ", in percentage points" * points
    else:
        classes = Classes(np.zeros(0), [_NO_ESTIMATE], [])
    withheld, known = presentation.withheld[rows], ~np.isnan(values)
    colours = np.select(
        [withheld, known], [_WITHHELD, np.array(classes.colours)[classes.place(values)]], _NO_ESTIMATE
    )
    unsampled = (presentation.table["n"].iloc[rows] == 0).to_numpy() & known
    colours, hatched = np.append(colours, _NO_ESTIMATE)[group], np.append(unsampled, False)[group]
    keys = [Key(*pair) for pair in zip(classes.colours, classes.labels, strict=False)][::-1]
    keys += [Key(_NO_ESTIMATE, "No sample", hatched=True)] * bool(hatched.any())
    keys += [
        key for key in (Key(_WITHHELD, "Withheld"), Key(_NO_ESTIMATE, "No estimate")) if key.colour in colours
    ]
    title = presentation.title(estimand, unit=True) + f", {presentation.setting}" * bool(presentation.where)
    return Shading(title, measure, colours, hatched, keys)


def _measure(
    presentation: Presentation, estimand: Estimand, show: str, threshold: float | None
) -> tuple[str, Floats]:
    """What a map shows, in words and for each chosen group."""
    if show == "exceedance":
        line = "the whole population's figure"
        if threshold is not None:
            threshold, share = check_number(threshold, "threshold"), estimand.is_percent
            if estimand.is_share and not 0 <= threshold <= 1:
                raise SurveyError(f"A share's threshold is a proportion, such as 0.2, not {threshold:g}.")
            line = Numerals(None, share, presentation.unit_of(estimand)).with_unit(threshold)
        if (chances := presentation.chances_beyond(estimand, "above", threshold)) is None:
            raise SurveyError(
                f"Give a threshold: {estimand.name!r} has no overall figure to compare areas with."
            )
        return f"Chance of being above {line}", chances
    table = presentation.table.iloc[presentation.chosen_rows(estimand)]
    interval = f"the {percent(presentation.level)} interval"
    words = {
        "estimate": "Estimate",
        "sd": "Standard deviation",
        "cv": "Coefficient of variation",
        "width": f"Width of {interval}",
        "lower": f"Lower end of {interval}",
        "upper": f"Upper end of {interval}",
    }
    return words[show], (table["upper"] - table["lower"] if show == "width" else table[show]).to_numpy()


def size_within(outlines: Outlines, longest: float) -> tuple[float, float]:
    """The map's width and height, if its longer side has these inches."""
    sides = outlines.bounds[2:] - outlines.bounds[:2]
    width, height = longest * np.maximum(sides / (sides.max() or 1), 0.3)
    return float(width), float(height)


def draw(ax: Axes, outlines: Outlines, shading: Shading) -> None:
    paths, count = _paths(outlines), len(outlines.shape_group)
    dense = len(outlines.points) > _MOST_VECTOR_POINTS
    width = float(np.clip(5 / np.sqrt(count), 0.08, 0.5))
    ax.add_collection(PathCollection(paths, facecolors=shading.colours, edgecolors=_BORDER, linewidths=width))
    for chosen, ink in (
        (shading.hatched & shading.dark, "white"),
        (shading.hatched & ~shading.dark, drawing.INK),
    ):
        if chosen.any():
            together = Path.make_compound_path(*(paths[index] for index in np.flatnonzero(chosen)))
            hatch = "/" * (5 if count <= 500 else 10)
            ax.add_collection(
                PathCollection([together], facecolors="none", edgecolors=ink, lw=0, hatch=hatch)
            )
    for collection in ax.collections:
        collection.set_rasterized(dense)
    (left, bottom), (right, top) = outlines.bounds[:2], outlines.bounds[2:]
    margin = 0.01 * max(right - left, top - bottom)
    ax.set(xlim=(left - margin, right + margin), ylim=(bottom - margin, top + margin), aspect="equal")
    ax.set_axis_off()


def _paths(outlines: Outlines) -> list[Path]:
    """One path for each shape."""
    ring = outlines.point_ring
    codes = np.full(len(ring), Path.LINETO, dtype=np.uint8)
    codes[np.diff(ring, prepend=-1) > 0] = Path.MOVETO
    codes[np.diff(ring, append=-1) != 0] = Path.CLOSEPOLY
    starts = group_starts(outlines.ring_shape[ring], len(outlines.shape_group))[1:-1]
    return [
        Path(*pair) for pair in zip(np.split(outlines.points, starts), np.split(codes, starts), strict=True)
    ]
