"""A fitted model of a continuous response."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pysurvdp.errors import MomentWarning, listing, recording, warn
from pysurvdp.inputs.arguments import Columns, Sampling, Seed, check_choice, check_columns, stream
from pysurvdp.inputs.grouping import group_population
from pysurvdp.inputs.labels import label_names
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.posterior import Posterior, UrnDraws
from pysurvdp.models.prior import Prior
from pysurvdp.models.registry import posterior_urns, sample_posterior
from pysurvdp.models.specification import Specification
from pysurvdp.prediction.predictor import predict_draws
from pysurvdp.prediction.statistics import Statistics, parse_statistics
from pysurvdp.results.estimates import Estimates, estimate_rows
from pysurvdp.results.fit import Axes, Description, Fit, State
from pysurvdp.results.wording import describe

_PER_LEAF = ("mu", "alpha", "area_sigma2")
_PER_AREA = ("area_mu", "area_gamma", "area_gain")


class ContinuousFit(Fit):
    """What `fit` returns."""

    _kind = "continuous"

    def __init__(
        self,
        survey: Survey,
        specification: Specification,
        posterior: Posterior,
        sampling: Sampling,
        seed: int,
        notes: Sequence[str] = (),
    ) -> None:
        shape = (sampling.chains, sampling.draws_per_chain)
        by_chain = {
            name: draws.reshape(*shape, *draws.shape[1:]) for name, draws in posterior.parameters.items()
        }
        super().__init__(specification.model, by_chain, seed, notes)
        self._survey, self._specification, self._posterior, self._sampling = (
            survey,
            specification,
            posterior,
            sampling,
        )

    @classmethod
    def _sample(cls, survey: Survey, specification: Specification, sampling: Sampling, seed: int) -> Self:
        """Fit a checked survey, with no check of convergence."""
        return cls(
            survey,
            specification,
            sample_posterior(survey, specification, sampling, stream(seed, "fit")),
            sampling,
            seed,
        )

    @property
    def response(self) -> str:
        return self._survey.response

    @property
    def area(self) -> tuple[str, ...]:
        """The area columns, outermost first."""
        return self._survey.area

    @property
    def areas(self) -> pd.DataFrame:
        """The innermost areas in the order of `posterior["mu"]`, with their `n` and `N`."""
        sizes = pd.DataFrame({"n": self._survey.sampled, "N": self._survey.sizes})
        return pd.concat([self._survey.leaves.reset_index(drop=True), sizes], axis=1)

    def predict(
        self, statistics: Statistics = "mean", *, by: Columns = None, method: str = "auto", rng: Seed = None
    ) -> Estimates:
        """Posterior draws of each group's statistics.

        Parameters
        ----------
        statistics
            One or several of "mean", "total", "median", "q85", "below:500", "above:30", "poverty_gap:500",
            "gini", or a function of a group's distinct values, ascending, and their counts.
        by
            Columns of the population table. The default is the outermost area; [] is the whole population.
        method
            "exact" forbids the approximations that "auto" makes for long sums and very large populations.
        rng
            A seed or Generator. Without one the draws follow from the fit's seed.
        """
        wanted, exact = (
            parse_statistics(statistics),
            check_choice(method, ("auto", "exact"), "method") == "exact",
        )
        survey, sampling = self._survey, self._sampling
        grouping = group_population(survey, survey.area[:1] if by is None else check_columns(by, "by"))
        rows = estimate_rows(
            grouping.labels, [statistic.name for statistic in wanted], grouping.sampled, grouping.sizes
        )
        draws = predict_draws(
            survey,
            self._urns,
            grouping,
            wanted,
            draws=sampling.draws,
            exact=exact,
            rng=self._prediction_stream(rng),
            progress=sampling.progress,
        )
        heavy = [
            bool(self._urns.heavy_tails) and statistic.kind in ("mean", "total", "quantile")
            for statistic in wanted
        ]
        with recording() as notes:
            if any(heavy):
                names = listing(
                    [statistic.name for statistic, flag in zip(wanted, heavy, strict=True) if flag]
                )
                warn(
                    f"The posterior of {names} has no mean or sd, since {self._urns.heavy_tails}. The estimate is "
                    "its median, and sd is half the width of its central 68% interval.",
                    MomentWarning,
                )
            if (undefined := np.isnan(draws).any(axis=(0, 2))).any():
                warn(
                    f"Some statistics are undefined for {listing(label_names(grouping.labels[undefined]), 5)}, "
                    "and are left empty. A group needs units, and the Gini coefficient needs a positive total "
                    "in every draw."
                )
        flat = draws.reshape(sampling.draws, -1)
        return Estimates(rows, flat, self, heavy_tailed=np.tile(heavy, len(grouping.sizes)), notes=notes)

    @cached_property
    def _urns(self) -> UrnDraws:
        return posterior_urns(self._survey, self._specification, self._posterior)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_urns"}

    def _axes(self) -> Mapping[str, Axes]:
        survey = self._survey
        leaves = {"sub_area" if survey.levels == 3 else "area": label_names(survey.leaves)}
        axes: dict[str, Axes] = dict.fromkeys(_PER_LEAF, leaves)
        axes |= dict.fromkeys(_PER_AREA, {"area": label_names(survey.outer[0])})  # noqa: RUF024
        axes |= {"beta": {"coefficient": survey.coefficients}, "rho": {"level": survey.area[::-1]}}
        return {
            name: labels
            for name, labels in axes.items()
            if name in self.posterior and self.posterior[name].ndim > 2
        }

    def _hyperparameters(self) -> Sequence[str]:
        specification = self._specification
        if specification.levels == 1:
            chained = specification.prior is not None or specification.baseline in ("mixture", "skew_normal")
            return [name for name in self.posterior if name != "alpha"] if chained else []
        # Of hundreds of parameters of single areas, some would look unconverged by chance.
        return [name for name in self.posterior if name not in _PER_LEAF + _PER_AREA]

    def _describe(self) -> Description:
        return describe(self._survey, self._specification, self._sampling)

    def _state(self) -> State:
        fields = {field.name: getattr(self._survey, field.name) for field in dataclasses.fields(Survey)}
        tables = {name: value for name, value in fields.items() if isinstance(value, pd.DataFrame)}
        arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
        specification, prior = self._specification, self._specification.prior
        settings = {
            name: value for name, value in fields.items() if name not in tables and name not in arrays
        } | {
            "area": list(self.area),
            "coefficients": list(self._survey.coefficients),
            "model": specification.model,
            "baseline": specification.baseline,
            "prior": None if prior is None else [prior.location, prior.scale],
            "bounds": [
                None if end is None else repr(end) for end in specification.bounds
            ],  # JSON has no infinity
            "chains": self._sampling.chains,
            "draws_per_chain": self._sampling.draws_per_chain,
            "parameters": list(self.posterior),
            "seed": self.seed,
            "notes": list(self._notes),
        }
        arrays |= {f"posterior/{name}": draws for name, draws in self._posterior.parameters.items()}
        arrays |= {f"extra/{name}": draws for name, draws in self._posterior.extras.items()}
        return State(settings, tables, arrays)

    @classmethod
    def _from_state(cls, state: State) -> Self:
        settings, arrays = state.settings, state.arrays
        found: dict[str, Any] = settings | state.tables | arrays
        found |= {"area": tuple(settings["area"]), "coefficients": tuple(settings["coefficients"])}
        survey = Survey(**{field.name: found[field.name] for field in dataclasses.fields(Survey)})
        lower, upper = (None if end is None else float(end) for end in settings["bounds"])
        prior = None if settings["prior"] is None else Prior(*settings["prior"])
        specification = Specification(
            settings["model"], survey.levels, settings["baseline"], prior, (lower, upper)
        )
        posterior = Posterior(
            {name: arrays[f"posterior/{name}"] for name in settings["parameters"]},
            {
                name.removeprefix("extra/"): array
                for name, array in arrays.items()
                if name.startswith("extra/")
            },
        )
        sampling = Sampling(settings["chains"], settings["draws_per_chain"])
        return cls(survey, specification, posterior, sampling, settings["seed"], settings["notes"])
