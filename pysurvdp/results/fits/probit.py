"""`fit_probit` and its result."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pysurvdp.errors import SurveyError, listing, recording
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
from pysurvdp.inputs.formula.formulas import check_enough_rows, parse_formula
from pysurvdp.inputs.formula.matrices import design_matrices
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.labels.respelling import as_in_population
from pysurvdp.inputs.population.table import load_population
from pysurvdp.inputs.responses.answers import Event
from pysurvdp.models.answers.probit import ProbitPrior, coefficient_owners, omega_df, sample_probit
from pysurvdp.prediction.categorical import QUANTITIES
from pysurvdp.prediction.probit import predict_probit
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.estimates.predicted import check_group_columns
from pysurvdp.results.fits.answers import FittedAnswers
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import Axes, Description

_MOST_PEOPLE = 2_000_000


class FittedProbit(FittedAnswers):
    """A hierarchical multivariate probit of yes/no answers; see `fit_probit`."""

    kind = "probit"

    def predict(
        self,
        event: Event = None,
        *,
        by: Columns = None,
        quantity: str = "population",
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Estimates:
        """Posterior draws of the share of an event, or of every cell.

        Parameters
        ----------
        event
            An answer to some of the questions, such as ``{"attendance": "yes"}``.
        by
            Columns of the population table. The default is the area; ``[]`` is everyone.
        quantity
            "population" is the share of the actual people, and "probability" the mean of their
            probabilities. "expected" averages these over the coefficients of the unsampled clusters, and
            "superpopulation" over those of every cluster.
        rng
            By default the draws follow from the fit's seed.
        progress
            Whether to show a progress bar.
        """
        quantity = check_choice(quantity, QUANTITIES, "quantity")
        events, wanted = self.sample.questions.events(event), None
        if event is not None:
            wanted = {q: codes[0] for q, codes in events[0][1].items() if len(codes) == 1}
        grouping = self._grouping(by, len(events))
        shares = predict_probit(
            self.sample,
            self.latent["x"],
            coefficient_owners(self.settings["terms"]),
            self._pooled(self.posterior | {"completed": self.latent["completed"]}),
            wanted,
            grouping,
            quantity,
            progress=progress,
            rng=self.prediction_stream(rng),
        )
        return self._estimates(shares, grouping, events, quantity)

    def axes(self) -> Mapping[str, Axes]:
        sample, terms = self.sample, self.settings["terms"]
        names = [f"{q}: {term}" for q, own in zip(self.questions, terms, strict=True) for term in own]
        cells = sample.cell[sample.informative]
        first = np.unique(sample.clusters[cells], return_index=True)[1]
        clusters = {"cluster": label_names(sample.labels(cells[first]))}
        pairs = {"pair": [f"{a} & {b}" for a, b in itertools.combinations(self.questions, 2)]}
        return {
            "b": {"coefficient": names},
            "omega": {"coefficient": names, "other_coefficient": names},
            "correlation": pairs if self.settings["correlation"] == "shared" else clusters | pairs,
            "beta": clusters | {"coefficient": names},
        }

    def hyperparameters(self) -> Sequence[str]:
        shared = "correlation" in self.posterior and self.settings["correlation"] == "shared"
        return ["b", "omega", *["correlation"] * shared]

    def describe(self) -> Description:
        prior, questions = ProbitPrior(**self.settings["prior"]), self.sample.questions
        positive = [f"{q}={c[1]}" for q, c in zip(questions.names, questions.categories, strict=True)]
        assumptions = [
            f"A positive latent normal variable stands for the answer {', '.join(positive)}.",
            self._selection_assumption(
                "Clusters, and the people in them, were sampled without regard to their answers, given the "
                "covariates."
            ),
            f"Each {self.area[0]}'s coefficients are multivariate normal. For standardised covariates their "
            f"means have normal priors with sd {prior.b_sd:g}, and their covariance an inverse Wishart prior "
            f"with {omega_df(prior, self.posterior['b'].shape[2]):g} degrees of freedom and scale "
            f"{prior.omega_scale:g}.",
            self._missing_assumption(),
        ]
        if len(self.questions) > 1:
            shared = self.settings["correlation"] == "shared"
            which = "All clusters share one" if shared else "Each cluster has its own"
            assumptions.insert(1, f"{which} latent correlation matrix, with a uniform prior.")
        facts = {"Formulas": "; ".join(self.settings["formulas"])} | self._sample_facts()
        return Description("Hierarchical multivariate probit", facts, assumptions)


def fit_probit(
    formulas: Columns,
    data: Any,
    *,
    area: Columns,
    population: Any,
    size: str | None = None,
    count: str | None = None,
    weights: str | None = None,
    missing: Any = (),
    categories: Mapping[str, Sequence[Any]] | None = None,
    complete_cases: bool = False,
    correlation: str = "shared",
    prior: ProbitPrior | None = None,
    draws: int = 4000,
    chains: int = 4,
    rng: Seed = None,
    progress: bool | None = None,
    population_area: Columns = None,
) -> Fit:
    """Fit yes/no answers with covariates, from a two-stage sample (Schuckers 1999, chapter 4).

    Parameters
    ----------
    formulas
        One for each question, at most 12, such as ``["attendance ~ age", "independence ~ age + sex"]``.
        The coefficients raise the chance of the second answer in sorted or declared order: yes, True, 1.
    area
        The cluster's column.
    population
        The size of every covariate cell of every cluster, as a table or file, or a census. Sizes include
        the sampled people.
    correlation
        "shared" for one matrix of correlations between the questions, or "cluster" for one in each.
    prior
        A `ProbitPrior`.
    data, size, count, weights, missing, categories, complete_cases, draws, chains, rng, progress, population_area
        As in `fit_categorical`.
    """
    sampling, seed = check_sampling(draws, chains, progress), check_seed(rng)
    texts, levels = check_columns(formulas, "formulas"), check_columns(area, "area")
    parsed = [parse_formula(text) for text in texts]
    correlation = check_choice(correlation, ("shared", "cluster"), "correlation")
    if len(levels) != 1:
        raise SurveyError(f"The probit takes one area column, the cluster's, not {len(levels)}.")
    check_group_columns(levels)
    if not isinstance(prior, ProbitPrior | None):
        raise SurveyError(f"prior must be a ProbitPrior, not {type(prior).__name__}.")
    prior = prior or ProbitPrior()
    covariates = list(dict.fromkeys(column for formula in parsed for column in formula.columns))
    with recording() as notes:
        responses = load_responses(
            data,
            [formula.response for formula in parsed],
            area=levels,
            covariates=covariates,
            count=count,
            weights=weights,
            missing=missing,
            categories=categories,
            complete_cases=complete_cases,
            most=_MOST_PEOPLE,
        )
        for name, answers in zip(responses.questions.names, responses.questions.categories, strict=True):
            if len(answers) > 2:
                raise SurveyError(
                    f"The probit needs two answers to {name!r}, but there are {listing(answers)}. Name "
                    'those that mean "don\'t know" in missing, or use fit_categorical.'
                )
        frame = load_population(
            population,
            area=levels,
            size=size,
            covariates=covariates,
            population_area=population_area,
            sample=responses.table,
        )
        responses = dataclasses.replace(
            responses, table=as_in_population(responses.table, frame.table, covariates)
        )
        people = responses.table[covariates].iloc[
            np.repeat(np.arange(len(responses.counts)), responses.counts)
        ]
        designs = [design_matrices(formula, people, frame.table, complete=True)[:3] for formula in parsed]
        sample = place_sample(responses, frame, levels, covariates)
        for names, _, _ in designs:
            check_enough_rows(names, len(people))
        terms = [["Intercept", *names] for names, _, _ in designs]
        ones = np.ones((len(sample.sizes), 1))
        x = np.hstack([part for _, _, matrix in designs for part in (ones, matrix[sample.first_rows])])
        owner, shared = coefficient_owners(terms), correlation == "shared"
        posterior, latent = sample_probit(
            sample, x, owner, prior, sampling, stream(seed, "fit"), shared=shared
        )
        settings = {
            "complete_cases": bool(complete_cases),
            "correlation": correlation,
            "formulas": list(texts),
            "prior": dataclasses.asdict(prior),
            "terms": terms,
        }
        fit = FittedProbit("probit", sample, posterior, latent | {"x": x}, settings, seed)
        fit.check_convergence()
    fit.remember(notes, data, population)
    return Fit(fit)
