"""What the fits of categorical answers share."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.inputs.answers import DONT_KNOW, Questions
from pysurvdp.inputs.cluster_sample import ClusterSample, Grouping
from pysurvdp.limits import check_draws
from pysurvdp.results.estimates import Estimates, check_group_columns, estimate_rows
from pysurvdp.results.fit import Fit, State

_SAMPLE_ARRAYS = ("population_stratum", "sizes", "stratum", "answers", "counts")


class AnswersFit(Fit):
    """A fit of the answers to `questions`, in a sample clustered by `area`."""

    def __init__(
        self,
        model: str,
        sample: ClusterSample,
        posterior: dict[str, Floats],
        latent: dict[str, np.ndarray],
        settings: dict[str, Any],
        seed: int,
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(model, posterior, seed, notes)
        self.area = sample.area
        self.questions = sample.questions.names
        self._sample = sample
        self._latent = latent
        self._settings = settings

    def _grouping(self, by: Any, statistics: int) -> Grouping:
        grouping = self._sample.grouping(by)
        check_group_columns(list(grouping.labels.columns))
        draws = np.prod(next(iter(self.posterior.values())).shape[:2])
        check_draws(int(draws), len(grouping.sizes) * statistics, "estimates (groups times cells)")
        return grouping

    def _estimates(self, shares: Floats, grouping: Grouping, names: list[str], quantity: str) -> Estimates:
        """From draws shaped (draw, group, name)."""
        rows = estimate_rows(grouping.labels, names, grouping.sampled, grouping.sizes)
        notes = [f"These are the model's {quantity!r} shares, not the shares of the actual people."]
        draws = np.ascontiguousarray(shares).reshape(len(shares), -1)
        return Estimates(rows, draws, self, notes=[] if quantity == "population" else notes)

    def _pooled(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Arrays shaped (chain, draw, ...) as (draw, ...)."""
        return {name: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for name, a in arrays.items()}

    def _sample_facts(self) -> dict[str, str]:
        sample = self._sample
        partial = sample.counts[(sample.answers == DONT_KNOW).any(axis=1)].sum()
        facts = {
            "Questions": ", ".join(self.questions),
            "Sampled units": f"{sample.counts.sum():,}",
            "With partial answers": "left out" if self._settings["complete_cases"] else f"{partial:,}",
            "Population units": f"{sample.sizes.sum():,}",
        }
        for depth, column in enumerate(self.area):
            cluster = np.arange(len(sample.sizes)) if depth else sample.clusters
            facts[f"Sampled {column}"] = f"{len(np.unique(cluster[sample.stratum])):,} of {cluster[-1] + 1:,}"
        return facts

    def _missing_assumption(self) -> str:
        if self._settings["complete_cases"]:
            return "People with partial answers are left out, as if they had been chosen at random."
        return "Whether an answer is missing may depend on what was observed, but not on that answer."

    def _state(self) -> State:
        sample = self._sample
        settings = {
            "model": self.model,
            "seed": self.seed,
            "notes": list(self._notes),
            "area": list(self.area),
            "questions": list(self.questions),
            "categories": [list(categories) for categories in sample.questions.categories],
            "options": self._settings,
        }
        arrays = {f"sample_{name}": getattr(sample, name) for name in _SAMPLE_ARRAYS}
        arrays |= {f"posterior_{name}": draws for name, draws in self.posterior.items()}
        arrays |= {f"latent_{name}": draws for name, draws in self._latent.items()}
        return State(
            settings, {"population": sample.population} if len(sample.population.columns) else {}, arrays
        )

    @classmethod
    def _from_state(cls, state: State) -> Self:
        def named(prefix: str) -> dict[str, np.ndarray]:
            return {k.removeprefix(prefix): v for k, v in state.arrays.items() if k.startswith(prefix)}

        settings, arrays = state.settings, named("sample_")
        questions = Questions(tuple(settings["questions"]), tuple(map(tuple, settings["categories"])))
        population = state.tables.get(
            "population", pd.DataFrame(index=range(len(arrays["population_stratum"])))
        )
        sample = ClusterSample(tuple(settings["area"]), questions, population, **arrays)
        draws = named("posterior_"), named("latent_")
        return cls(
            settings["model"], sample, *draws, settings["options"], settings["seed"], settings["notes"]
        )
