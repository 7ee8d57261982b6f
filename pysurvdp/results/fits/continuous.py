"""A fitted model of one response: continuous, or an answer."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.design.fitted_sample import FittedSample
from pysurvdp.design.sampled_units import DesignCodes, Parts, SampledUnits
from pysurvdp.design.sampling import SampleDesign
from pysurvdp.errors import SurveyError, listing, recording, unrecorded
from pysurvdp.files.headers import spelled
from pysurvdp.inputs.arguments import (
    Columns,
    Sampling,
    Seed,
    check_choice,
    check_columns,
    check_names,
    check_seed,
    stream,
)
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.other_population import with_population
from pysurvdp.inputs.population.census import MOST_HELD_ROWS
from pysurvdp.inputs.responses.answers import Allowed
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.design_effects.estimation import describe_groups
from pysurvdp.models.posterior import Posterior, UrnDraws
from pysurvdp.prediction.cluster_urns import with_cluster_urns
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.prediction.groups.census_groups import group_census, group_units
from pysurvdp.prediction.groups.grouping import group_population
from pysurvdp.prediction.lines import sampled_lines, split_by_lines
from pysurvdp.prediction.populations import binning_of, small_piece
from pysurvdp.prediction.predictor import predict_draws
from pysurvdp.prediction.statistics import Statistic, Statistics
from pysurvdp.prediction.unseen import extend_urns
from pysurvdp.prediction.wanted import wanted_statistics, warn_of_shared_lines
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.estimates.predicted import estimate_rows
from pysurvdp.results.fits.cautions import warn_of_moments, warn_of_zero_widths
from pysurvdp.results.fits.census_bins import CensusBins
from pysurvdp.results.fits.contradictions import Witness
from pysurvdp.results.fits.fitted import Axes, Description, Fitted
from pysurvdp.results.fits.inspection import covariate_table, unit_residuals
from pysurvdp.results.fits.unit_model import UnitModel
from pysurvdp.results.fits.wording import describe, describe_statistic
from pysurvdp.results.storage.schema import SAMPLING, State, get_survey, put_survey

_PER_LEAF = ("mu", "alpha", "area_sigma2")
_PER_AREA = ("area_mu", "area_gamma", "area_gain")
_FEW_DRAWS = 20
"""Enough to set a figure against the sample: they add a twentieth to its variance."""


class _Asked(NamedTuple):
    """The checked arguments of `predict`."""

    wanted: list[Statistic]
    by: Sequence[str]
    weights: str | None
    seed: int | None
    exact: bool
    progress: bool | None


class FittedContinuous(Fitted):
    """What lies behind the result of `fit`."""

    kind = "continuous"
    public = ("answers", "area", "areas", "response", "time")
    unit_model: UnitModel

    def __init__(self, unit_model: UnitModel, notes: Sequence[str] = ()) -> None:
        shape = (unit_model.sampling.chains, unit_model.sampling.draws_per_chain)
        parameters = unit_model.posterior.parameters
        by_chain = {name: draws.reshape(*shape, *draws.shape[1:]) for name, draws in parameters.items()}
        super().__init__(unit_model.model, by_chain, unit_model.seed, notes)
        self.unit_model, self.survey = unit_model, unit_model.survey
        self.area, self.time, self.answers = self.survey.area, self.survey.time, self.survey.scale.labels
        self.response = self.subject = self.survey.response
        self.bins = CensusBins(unit_model)

    @property
    def areas(self) -> pd.DataFrame:
        """The innermost areas in the order of `posterior["mu"]`, with their `n` and `N`."""
        sizes = pd.DataFrame(
            {"n": self.survey.sampled, "N": pd.Series(self.survey.sizes).where(self.survey.covered)}
        )
        return pd.concat([self.survey.leaves.reset_index(drop=True), sizes], axis=1)

    def predict(
        self,
        statistics: Statistics | None = None,
        *,
        by: Columns = None,
        weights: str | None = None,
        method: str = "auto",
        rng: Seed = None,
        progress: bool | None = None,
        population: Any = None,
    ) -> Estimates:
        """Posterior draws of each group's statistics.

        Parameters
        ----------
        statistics
            One or several of "mean", "total", "median", "q85", "below:500", "above:30", "at_least:30", "at_most:30",
            "count_below:500", "poverty_gap:500", "poverty_severity:500", "gini", "quintile_share", "theil", "mld",
            "sd", or a function of a group's distinct values, ascending, and their counts. A line may be a column of
            the population, as in "below:poverty_line". Or it is relative to the mean or a percentile in each draw:
            the whole population's in "below:60%median", and each period's in "below:60%period_median". Answers have
            "share:yes" and "count:yes". The default is the mean of numbers, and otherwise every answer's share.
        by
            Columns of the population table. The default is the outermost area and the period; [] is everyone.
        weights
            A column of the population, such as household size: each unit counts that many times, in `N` too.
        method
            "exact" forbids the approximations that "auto" makes for long sums, large areas and censuses.
        rng
            A seed or Generator. Without one the draws follow from the fit's seed.
        progress
            Whether to show a progress bar; by default as in the fit.
        population
            Another population, given as in `fit`, such as the likely voters or a later census. All its units are
            predicted, without a refit. An area or a pooled level that the fit has not seen counts as unsampled.
        """
        wanted = self.wanted(statistics)
        exact = check_choice(method, ("auto", "exact"), "method") == "exact"
        check_names(weights=weights)
        columns = self.survey.reported_by if by is None else check_columns(by, "by")
        asked = _Asked(wanted, columns, weights, None if rng is None else check_seed(rng), exact, progress)
        if population is None:
            return self._predict(asked)
        with recording() as notes:
            other = with_population(self.survey, population)
        model, unseen = self.unit_model, stream(asked.seed or self.seed, "unseen")
        extended = extend_urns(self.survey, model.coded, model.urns, other, model.sampling.draws, unseen)
        self.remember(self.notes, *self.inputs, population)
        notes.append("The estimates are of another population than the fit's. All its units are predicted.")
        return self._predict(asked, extended, notes)

    def _predict(
        self,
        asked: _Asked,
        other: tuple[Survey, UrnDraws] | None = None,
        said: Sequence[str] = (),
        joint: bool = False,
    ) -> Estimates:
        """`other` has the survey and urns of another population, and `said` the notes on it."""
        wanted, columns, weights, seed, exact, progress = asked
        survey, urns = other or (self.unit_model.coded, self.unit_model.urns)
        sampling, stream = self.unit_model.sampling, self.prediction_stream(seed)
        if survey.row_cluster.size:
            every = any(spelled(column, columns) in columns for column in survey.cluster_columns)
            icc = self.unit_model.posterior.parameters["icc"]
            survey, urns = with_cluster_urns(survey, urns, icc, stream, every=every)
        if survey.census is None:
            large = len(survey.cell_leaf) > MOST_HELD_ROWS and not exact
            binning = binning_of(survey, urns, small_piece(wanted)) if large else None
            divide = partial(group_population, survey, weights=weights, binning=binning)
        elif other is not None:
            divide = partial(
                group_census, survey, weights=weights, binning=None if exact else binning_of(survey, urns)
            )
        else:
            divide = partial(self.bins.grouping, weights=weights, exact=exact)
        grouping = divide(columns)
        parts = split_by_lines(divide, list(grouping.labels.columns), wanted, survey)
        sizes = grouping.counted.astype(np.int64) if grouping.whole else grouping.counted
        names = [statistic.name for statistic in wanted]
        inside = grouping.unit_weights > 0
        design = {}
        if survey.cluster.size and inside.any():
            design = describe_groups(self.survey.subset(inside), grouping.unit_group[inside], len(sizes))
        sampled = np.bincount(grouping.unit_group[inside], minlength=len(sizes))
        rows = estimate_rows(grouping.labels, names, sampled, sizes, **design)
        draw = partial(predict_draws, survey, urns, draws=sampling.draws, exact=exact, rng=stream)
        progress = sampling.progress if progress is None else progress
        draws, sources = draw(grouping, wanted, progress=progress, parts=parts, joint=joint)
        with recording() as notes:
            if self.time is not None:
                warn_of_shared_lines(wanted, self.time)
            heavy = warn_of_moments(wanted, draws, grouping, urns.heavy_tails)
            warn_of_zero_widths(names, draws, grouping.labels, grouping.incomplete)
            objections = [""] * len(wanted)
            if inside.any():
                again = partial(draw, most=_FEW_DRAWS, progress=False)
                witness = Witness(self.unit_model, self._design, grouping, parts, weights, again, stream)
                objections = witness.objections(wanted, draws)
        notes[:0] = said
        if weights is not None:
            notes.append(f"Each unit counts {weights!r} times, in the statistics and in N.")
        if other is None and (left_out := int((~self.survey.covered).sum())):
            notes.append(
                f"The population leaves out {left_out:,} of the sampled areas. They inform the model, but no "
                "estimate or relative line counts them."
            )
        estimands = [
            replace(describe_statistic(each, self.survey), source=at, objections=text, of_fit=other is None)
            for each, at, text in zip(wanted, sources, objections, strict=True)
        ]
        flat, jointly = draws.reshape(sampling.draws, -1), partial(self._predict, asked, other, said, True)
        more: dict[str, Any] = {
            "notes": notes,
            "estimands": estimands,
            "weights": weights,
            "jointly": jointly,
        }
        return Estimates(rows, flat, self, heavy_tailed=heavy.ravel(), **more)

    @cached_property
    def _design(self) -> SampleDesign:
        return unrecorded(lambda: FittedSample(self.sampled_units(), ()).design(None, None, "adjust"))[0]

    def wanted(self, statistics: Statistics | None, *, quiet: bool = False) -> list[Statistic]:
        answers = self.unit_model.specification.entry.answers
        return wanted_statistics(
            statistics, self.response, self.survey.scale if answers else Scale(), quiet=quiet
        )

    def estimand(self, name: str, event: Allowed | None = None) -> Estimand:
        try:
            return describe_statistic(self.wanted(name, quiet=True)[0], self.survey)
        except SurveyError:
            return Estimand(name, f"{name} of {self.response}")

    def sampled_units(self) -> SampledUnits:
        """Those of the areas that the population covers."""
        inside, place = self.survey.unit_cell >= 0, np.cumsum(self.survey.covered) - 1
        survey = self.survey.subset(inside)

        def divide(by: Sequence[str]) -> Parts:
            if not by:
                sizes = np.maximum(survey.sizes, survey.sampled)[survey.covered]
                return Parts(np.arange(len(sizes)), sizes, np.zeros_like(sizes), np.zeros_like(survey.leaf))
            grouping = group_units(survey, by)
            if (grouping.unit_group < 0).any():
                raise SurveyError(
                    f"Some sampled units fit no group of {listing(by)} in their area of the population."
                )
            if set(by) <= set(survey.frame.columns) or survey.census is None:
                group = code_labels(survey.frame, by, role="population", quiet=True)[1]
                return Parts(
                    place[survey.cell_leaf[survey.row_cell]], survey.row_size, group, grouping.unit_group
                )
            cells, unit_group = grouping.cells, grouping.unit_group
            sizes = np.append(cells.units, np.full_like(unit_group, grouping.linked))
            return Parts(
                place[np.append(cells.leaf, survey.leaf)],
                sizes,
                np.append(cells.group, unit_group),
                unit_group,
            )

        area, places = survey.area, survey.leaves[survey.covered].reset_index(drop=True)
        if survey.time is not None:  # Each period is a sample of its own.
            area = area or (survey.time,)
            places = places.assign(
                **{area[0]: code_labels(places, survey.reported_by, role="population", quiet=True)[1]}
            )
        return SampledUnits(
            area=area,
            places=places,
            place=place[survey.leaf],
            values=survey.values,
            counts=np.ones_like(survey.leaf),
            divide=divide,
            weights=_design_weights(survey),
            weights_column=survey.weights_column,
            strata=DesignCodes(survey.strata_columns, survey.stratum) if survey.strata_columns else None,
            clusters=DesignCodes(survey.cluster_columns, survey.cluster) if survey.cluster_columns else None,
            replicates=survey.replicates,
            lines=partial(sampled_lines, survey),
        )

    def unit_weights(self, by: Sequence[str], weights: str) -> Floats:
        survey = self.survey
        if survey.census is None:
            return group_population(survey, by, weights).unit_weights[survey.unit_cell >= 0]
        return self.bins.grouping(by, weights, exact=False).unit_weights[survey.unit_cell >= 0]

    def covariates(self) -> pd.DataFrame:
        survey = self.survey
        return covariate_table(survey.agreement, survey.sources, self.unit_model.explained(), survey.left_out)

    def residuals(self) -> pd.DataFrame:
        return unit_residuals(self.unit_model, stream(self.seed, "residuals"))

    def axes(self) -> Mapping[str, Axes]:
        survey = self.survey
        leaves = {"sub_area" if survey.levels == 3 else "area": label_names(survey.leaves)}
        axes: dict[str, Axes] = dict.fromkeys(_PER_LEAF, leaves)
        axes |= dict.fromkeys(_PER_AREA, {"area": label_names(survey.outer[0])})  # noqa: RUF024
        axes |= {
            "beta": {"coefficient": survey.coefficients[: survey.written_terms]},
            "rho": {"level": [survey.leaves.columns[-1], *survey.area[:1]] if survey.area else []},
        }
        levels = [
            f"{group}={level}"
            for group, own in zip(survey.groups, survey.group_levels, strict=True)
            for level in own
        ]
        axes |= {"sigma_group": {"group": survey.groups}, "group_effect": {"group_level": levels}}
        axes |= {"thresholds": {"threshold": [" | ".join(pair) for pair in itertools.pairwise(self.answers)]}}
        if (order := self.unit_model.posterior.extras.get("answer_order")) is not None:
            asked = {"answer": [self.answers[answer] for answer in order[:-1]]}
            axes = {
                name: {**(axes.get(name, {}) if x.ndim > 3 else {}), **asked}
                for name, x in self.posterior.items()
            }
        return {
            name: labels
            for name, labels in axes.items()
            if name in self.posterior and self.posterior[name].ndim > 2
        }

    def hyperparameters(self) -> Sequence[str]:
        specification = self.unit_model.specification
        if specification.levels == 1 and not specification.entry.effects:
            chained = specification.prior is not None or specification.baseline in ("mixture", "skew_normal")
            return [name for name in self.posterior if name not in ("alpha", "icc")] if chained else []
        # Of hundreds of parameters of single areas, some would look unconverged by chance.
        return [name for name in self.posterior if name not in (*_PER_LEAF, *_PER_AREA, "group_effect")]

    def describe(self) -> Description:
        return describe(self.survey, self.unit_model.specification, self.unit_model.sampling)

    def state(self) -> State:
        model = self.unit_model
        state = State({"seed": self.seed, "notes": self.notes})
        put_survey(state, model.survey, model.specification)
        state.put(model.sampling, SAMPLING)
        self.bins.put(state)
        state.put_arrays(model.posterior.parameters, "posterior/")
        state.put_arrays(model.posterior.extras, "extra/")
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        posterior = Posterior(state.get_arrays("posterior/"), state.get_arrays("extra/"))
        sampling, settings = Sampling(**state.get(SAMPLING)), state.settings
        fitted = cls(UnitModel(*get_survey(state), posterior, sampling, settings["seed"]), settings["notes"])
        fitted.bins.get(state)
        return fitted


def _design_weights(survey: Survey) -> Floats | None:
    """The sampled units' weights, if the fit had any."""
    if survey.weights_column is None:
        return None
    if survey.design_weights.size:
        return survey.design_weights
    # As a covariate, the last one, a weight is kept only relative to its area's mean.
    relative = survey.covariates[:, -1] * survey.covariate_scales[-1] + survey.covariate_centres[-1]
    return relative * survey.sizes[survey.leaf] / survey.sampled[survey.leaf]
