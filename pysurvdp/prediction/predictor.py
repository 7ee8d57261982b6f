"""Draws of any statistic of any grouping, by the cheapest route that is right for it.

| Statistic | Route |
|---|---|
| percentiles, shares | cuts of the line (`cuts`), always exact |
| mean, total | each urn's sum (`sums`) |
| poverty gap and severity, without covariates | each urn's sum over its poor units (`sums`) |
| anything of answers | each answer's count (`answers`) |
| the rest, relative or varying lines, weights, and anything of a census | whole populations (`populations`) |

Each route draws a population of its own, given the parameters. Statistics that are to be combined need a `joint` one.
"""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.limits import check_draws
from pysurvdp.models.posterior import UrnDraws
from pysurvdp.prediction.cuts import CutRoute
from pysurvdp.prediction.groups.cells import FEW_CELLS
from pysurvdp.prediction.groups.grouping import Grouping
from pysurvdp.prediction.layout import UrnLayout
from pysurvdp.prediction.lines import LineParts, LineRoute
from pysurvdp.prediction.populations import PopulationRoute, binning_of, small_piece
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.sums import ShortfallRoute, SumRoute
from pysurvdp.runtime import run_tasks

_TASK_STEPS, _TASK_DRAWS, _CENSUS_UNITS = 500_000, 125, 40
"""The most work and draws of one task; and the most units to a cell in what is drawn as a census. Judgements."""
_MANY_CELLS = 100
"""With fewer to a group, binning the cells of a model of answers saves too little."""


class Route(Protocol):
    layout: UrnLayout
    statistics: list[Statistic]
    steps: float
    """About how much work one draw is."""

    def run(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        """(draw, group, statistic), for the groups that hold units."""


def predict_draws(
    survey: Survey,
    model: UrnDraws,
    grouping: Grouping,
    statistics: list[Statistic],
    *,
    draws: int,
    exact: bool,
    rng: Generator,
    progress: bool | None = None,
    parts: LineParts | None = None,
    joint: bool = False,
    most: int | None = None,
) -> tuple[Floats, list[int]]:
    """The draws (draw, group, statistic), and a number for each statistic that tells which share their populations.

    A group without units has the total 0 and no other statistic. `most` limits it to the first draws.
    """
    check_draws(draws, len(grouping.sizes) * len(statistics), "estimates")
    others = [statistic.name for statistic in statistics if statistic.route != "sums"]
    if survey.means_only and others:
        raise SurveyError(
            f"Only each area's means of {listing(survey.coefficients)} are known, which give means and totals "
            f"but not {listing(others)}. Give the population as covariate cells or a census."
        )
    routes: list[Route]
    if (parts is not None or joint) and not model.questions:
        routes = [_joint_route(survey, model, grouping, statistics, draws, exact, parts)]
    else:
        routes = _choose_routes(survey, model, grouping, statistics, draws, exact)
    layout, filled = routes[0].layout, np.flatnonzero(grouping.counted)
    draws = min(draws, most or draws)
    out = np.full((draws, len(grouping.sizes), len(statistics)), np.nan)
    out[:, :, [statistic.definition.extensive for statistic in statistics]] = 0.0

    def run(block: slice, stream: Generator) -> Iterator[int]:
        urns = layout.urns(block)
        for route in routes:
            found = route.run(urns, block, stream)
            for index, statistic in enumerate(route.statistics):
                out[block, filled, statistics.index(statistic)] = found[:, :, index]
        yield block.stop - block.start

    steps = sum(route.steps for route in routes) + layout.urn_count + layout.latent * len(survey.values)
    size = int(np.clip(_TASK_STEPS / steps, 1, _TASK_DRAWS))
    tasks = [partial(run, slice(start, min(start + size, draws))) for start in range(0, draws, size)]
    run_tasks(tasks, rng, steps=draws, label="Predicting", progress=progress)
    sources = {each.name: index for index, route in enumerate(routes) for each in route.statistics}
    return out, [sources[each.name] for each in statistics]


def _joint_route(
    survey: Survey,
    model: UrnDraws,
    grouping: Grouping,
    statistics: list[Statistic],
    draws: int,
    exact: bool,
    parts: LineParts | None,
) -> Route:
    grouping = grouping if parts is None else parts.grouping
    if not exact:
        grouping = grouping.binned(binning_of(survey, model, small_piece(statistics)))
    layout = UrnLayout(survey, model, grouping, draws)
    if parts is None:
        return PopulationRoute(layout, statistics, exact=exact, chosen=exact)
    return LineRoute(layout, statistics, parts, exact=exact)


def _choose_routes(
    survey: Survey, model: UrnDraws, grouping: Grouping, statistics: list[Statistic], draws: int, exact: bool
) -> list[Route]:
    cells = grouping.cells
    if model.questions or (model.baseline.stepped and not grouping.weighted):
        from pysurvdp.prediction.answers import AnswerRoute, ChoiceRoute

        if not exact and len(cells) > _MANY_CELLS * len(grouping.sizes) and survey.coefficients:
            grouping = grouping.binned(binning_of(survey, model))
        route = ChoiceRoute if model.questions else AnswerRoute
        return [route(UrnLayout(survey, model, grouping, draws), statistics, exact=exact)]
    open_routes = {
        "cuts": True,
        "sums": SumRoute.applies(model, cells),
        "shortfalls": not exact and ShortfallRoute.applies(model, cells),
    }
    chosen = [
        each.route if open_routes.get(each.route) and not grouping.weighted else "" for each in statistics
    ]
    sums, cuts, shortfalls, whole = (
        [statistic for statistic, route in zip(statistics, chosen, strict=True) if route == name]
        for name in ("sums", "cuts", "shortfalls", "")
    )
    urns = np.count_nonzero(np.bincount(cells.leaf))
    census = len(cells) > urns and cells.units.sum() <= _CENSUS_UNITS * len(cells)
    # A cut costs a step for each cell, so beyond some cells for each area and group a grid is quicker.
    crowded = not exact and len(cells) > 2 * FEW_CELLS * max(int(urns), len(grouping.sizes))
    if ((cuts or shortfalls) and (census or crowded or cells.mixed.any())) or (whole and (census or exact)):
        sums, cuts, shortfalls, whole = [], [], [], statistics
    routes: list[Route] = []
    if sums or cuts or shortfalls:
        layout = UrnLayout(survey, model, grouping, draws)
        routes += [SumRoute(layout, sums, exact=exact)] if sums else []
        routes += [CutRoute(layout, cuts)] if cuts else []
        routes += [ShortfallRoute(layout, [each]) for each in shortfalls]
    if whole:
        if not exact:
            grouping = grouping.binned(binning_of(survey, model, small_piece(whole)))
        layout = UrnLayout(survey, model, grouping, draws)
        routes.append(PopulationRoute(layout, whole, exact=exact, chosen=exact and not census))
    return routes
