"""Draws of any statistic of any grouping, by the cheapest route that is right for it.

| Statistic | Route |
|---|---|
| percentiles, shares | cuts of the line (`cuts`), always exact |
| mean, total | each urn's sum (`sums`) |
| the rest, means that do not split by urn, and anything of a census | whole populations (`populations`) |
"""

from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.grouping import Grouping
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.limits import check_draws
from pysurvdp.models.posterior import UrnDraws
from pysurvdp.prediction.cuts import CutRoute
from pysurvdp.prediction.layout import Layout
from pysurvdp.prediction.populations import PopulationRoute
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.sums import SumRoute
from pysurvdp.runtime import run_tasks


class Route(Protocol):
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
) -> Floats:
    """(draw, group, statistic). A group without units has the total 0 and no other statistic."""
    check_draws(draws, len(grouping.sizes) * len(statistics), "estimates")
    others = [statistic.name for statistic in statistics if statistic.definition.route != "sums"]
    if survey.means_only and others:
        raise SurveyError(
            f"Only each area's means of {listing(survey.coefficients)} are known, which give means and totals "
            f"but not {listing(others)}. Give the population as covariate cells or a census."
        )
    layout = Layout(survey, model, grouping, draws)
    routes = _choose_routes(layout, statistics, exact)
    out = np.full((draws, len(grouping.sizes), len(statistics)), np.nan)
    out[:, :, [statistic.definition.extensive for statistic in statistics]] = 0.0

    def run(block: slice, stream: Generator) -> Iterator[int]:
        urns = layout.urns(block)
        for route in routes:
            found = route.run(urns, block, stream)
            for index, statistic in enumerate(route.statistics):
                out[block, layout.filled, statistics.index(statistic)] = found[:, :, index]
        yield block.stop - block.start

    steps = sum(route.steps for route in routes) + layout.urn_count + layout.latent * len(survey.values)
    size = int(np.clip(500_000 / steps, 1, 125))
    tasks = [partial(run, slice(start, min(start + size, draws))) for start in range(0, draws, size)]
    run_tasks(tasks, rng, steps=draws, label="Predicting", progress=progress)
    return out


def _choose_routes(layout: Layout, statistics: list[Statistic], exact: bool) -> list[Route]:
    sums, cuts, whole = (
        [statistic for statistic in statistics if statistic.definition.route == route]
        for route in ("sums", "cuts", "populations")
    )
    if sums and not SumRoute.applies(layout):
        sums, whole = [], whole + sums
    cells = len(layout.groups.urn)
    census = cells > (layout.cells_per_urn > 0).sum() and layout.groups.unsampled.sum() <= 40 * cells
    if (census and cuts) or (whole and (census or exact)):
        return [PopulationRoute(layout, statistics, exact=True, chosen=not census)]
    routes: list[Route] = []
    if sums:
        routes.append(SumRoute(layout, sums, exact=exact))
    if cuts:
        routes.append(CutRoute(layout, cuts))
    if whole:
        routes.append(PopulationRoute(layout, whole, exact=False))
    return routes
