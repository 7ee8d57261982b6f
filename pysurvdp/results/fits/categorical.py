"""`fit_categorical` and its result."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, recording
from pysurvdp.inputs.arguments import (
    Columns,
    Seed,
    check_choice,
    check_columns,
    check_sampling,
    check_seed,
    stream,
)
from pysurvdp.inputs.cluster_sample import load_responses, place_sample
from pysurvdp.inputs.population.table import load_population
from pysurvdp.inputs.responses.answers import Event
from pysurvdp.limits import MOST_UNITS
from pysurvdp.models.answers.categorical import (
    CategoricalPrior,
    design_effect,
    kappa_prior,
    sample_categorical,
)
from pysurvdp.models.answers.slots import arrange_slots
from pysurvdp.models.design_effects.answers import with_answers_design
from pysurvdp.prediction.categorical import QUANTITIES, predict_shares
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.estimates.predicted import check_group_columns
from pysurvdp.results.fits.answers import FittedAnswers
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import Axes, Description

_MODELS = ("multinomial", "two-stage", "three-stage")
_MOST_CLUSTERED_PEOPLE = 20_000_000


class FittedCategorical(FittedAnswers):
    """A Dirichlet-multinomial model of categorical answers; see `fit_categorical`."""

    kind = "categorical"

    def predict(
        self,
        event: Event = None,
        *,
        by: Columns = None,
        quantity: str = "population",
        method: str = "auto",
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Posterior draws of the share of an event, or of every cell.

        Parameters
        ----------
        event
            For some of the questions an answer or a list of answers, such as ``{"attendance": "yes"}``.
        by
            Columns of the population table. The default is the outermost area; ``[]`` is everyone.
        quantity
            "population" is the share of the actual people; "probability" and "expected" average the
            clusters' probabilities and their expectations over the people; "superpopulation" is p.
        method
            "auto" draws many unsampled clusters as one where that hardly changes the law; "exact" never does.
        rng
            By default the draws follow from the fit's seed.
        progress
            Whether to show a progress bar.
        """
        quantity = check_choice(quantity, QUANTITIES, "quantity")
        exact = check_choice(method, ("auto", "exact"), "method") == "exact"
        questions = self.sample.questions
        events = questions.events(event)
        outcome_class = np.arange(len(events))
        if event is not None:
            outcome_class = 1 - questions.outcomes_in(events[0][1]).astype(np.int64)
        grouping = self._grouping(by, len(events))
        shares = predict_shares(
            self.sample,
            self._pooled(self.posterior | self.latent),
            outcome_class,
            max(2, len(events)),
            grouping,
            quantity,
            exact=exact,
            progress=progress,
            rng=self.prediction_stream(rng),
        )
        return self._estimates(shares[:, :, : len(events)], grouping, events, quantity)

    def parameters(self, names: str | Iterable[str] | None, *, geweke: bool) -> pd.DataFrame:
        """Under the default two-stage prior κ has no posterior mean or sd, so these are NaN."""
        table = super().parameters(names, geweke=geweke)
        if len(self.area) == 1 and self.settings["prior"]["kappa"] is None and "kappa" in table.index:
            table.loc["kappa", ["mean", "sd"]] = np.nan
        return table

    def design_effect(self) -> float:
        return float(np.mean(design_effect(arrange_slots(self.sample), self.posterior)))

    def axes(self) -> Mapping[str, Axes]:
        return {"p": {"cell": self.sample.questions.outcome_names()}}

    def hyperparameters(self) -> Sequence[str]:
        return [name for name in self.posterior if name != "design_effect"]

    def describe(self) -> Description:
        stages, prior = len(self.area) + 1, CategoricalPrior(**self.settings["prior"])
        weights = f"{prior.p:g}" if isinstance(prior.p, float) else "one parameter for each cell"
        assumptions = [f"The cells' overall probabilities p have a Dirichlet prior ({weights})."]
        if stages == 1:
            assumptions.append(self._selection_assumption("The people are a simple random sample."))
        else:
            shape, rate = kappa_prior(prior, stages)
            law = (
                f"gamma with shape {shape:g} and rate {rate:g}" if rate else "flat on its inverse square root"
            )
            assumptions += [
                self._selection_assumption(
                    "Clusters, and the people in them, were sampled without regard to their answers or sizes."
                ),
                f"Each {self.area[0]}'s probabilities are Dirichlet around p, with a concentration kappa "
                f"whose prior is {law}.",
            ]
        if stages == 3:
            assumptions.append(
                f"Each {self.area[1]}'s probabilities are Dirichlet around those of its {self.area[0]}, "
                "with gamma-distributed concentrations."
            )
        facts = self._sample_facts() | {"Cells": f"{self.posterior['p'].shape[2]:,}"}
        title = f"{self.model.capitalize()} model of categorical answers"
        return Description(title, facts, [*assumptions, self._missing_assumption()])


def fit_categorical(
    questions: Columns,
    data: Any,
    *,
    population: Any,
    area: Columns = None,
    size: str | None = None,
    count: str | None = None,
    weights: str | None = None,
    missing: Any = (),
    categories: Mapping[str, Sequence[Any]] | None = None,
    complete_cases: bool = False,
    prior: CategoricalPrior | None = None,
    draws: int = 4000,
    chains: int = 4,
    rng: Seed = None,
    progress: bool | None = None,
    population_area: Columns = None,
    clusters: Columns = None,
    strata: Columns = None,
) -> Fit:
    """Fit the answers of a simple, two-stage or three-stage sample (Schuckers 1999).

    Parameters
    ----------
    questions
        One column or several. Their categories are crossed into at most 4,096 cells.
    data
        A table or a file, with one row for each person unless `count` is given.
    population
        Without areas, a number. Otherwise every cluster's size, as a table, file, Series or dict, or a
        census; see `equal_clusters`. Sizes include the sampled people.
    area
        None, the cluster's column, or the columns of the PSU and the SSU.
    size
        The population's size column, by default "N".
    count
        A column with the number of people that each row stands for.
    weights
        A column of survey weights, over all stages. With `count`, it is the weight of each person of the row.
    missing
        Answers that mean "don't know", besides empty ones. They are taken to be missing at random.
    categories
        For some questions, all their answers in order. A categorical column declares its own.
    complete_cases
        Leave out everyone with a "don't know", and predict them like the unsampled.
    prior
        A `CategoricalPrior`.
    draws, chains
        The draws kept over all the chains.
    rng
        A seed or a Generator.
    progress
        Whether to show a progress bar; by default on a terminal, for long runs.
    population_area
        The population's names for the area columns, if they differ from the sample's.
    clusters, strata
        The sample's columns of clusters and of strata, as in `fit`. The population need not have them.
    """
    sampling, seed = check_sampling(draws, chains, progress), check_seed(rng)
    names, levels = check_columns(questions, "questions"), check_columns(area, "area")
    if len(levels) > 2:
        raise SurveyError(f"area names {len(levels)} columns; give at most two, the PSU and the SSU.")
    check_group_columns(levels)
    if not isinstance(prior, CategoricalPrior | None):
        raise SurveyError(f"prior must be a CategoricalPrior, not {type(prior).__name__}.")
    prior = prior or CategoricalPrior()
    with recording() as notes:
        responses = load_responses(
            data,
            names,
            area=levels,
            count=count,
            weights=weights,
            missing=missing,
            categories=categories,
            complete_cases=complete_cases,
            most=_MOST_CLUSTERED_PEOPLE
            if levels or clusters is not None or strata is not None
            else MOST_UNITS,
            clusters=clusters,
            strata=strata,
        )
        frame = load_population(
            population, area=levels, size=size, population_area=population_area, sample=responses.table
        )
        sample = with_answers_design(place_sample(responses, frame, levels), stream(seed, "design"))
        posterior, latent = sample_categorical(sample, prior, sampling, stream(seed, "fit"))
        numbers = {name: np.asarray(value).tolist() for name, value in dataclasses.asdict(prior).items()}
        settings = {"complete_cases": bool(complete_cases), "prior": numbers}
        fit = FittedCategorical(_MODELS[len(levels)], sample, posterior, latent, settings, seed)
        fit.check_convergence()
    fit.remember(notes, data, population)
    return Fit(fit)
