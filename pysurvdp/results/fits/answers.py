"""What the fits of categorical answers share."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.design.sampled_units import DesignCodes, Parts, SampledUnits
from pysurvdp.errors import recording
from pysurvdp.inputs.cluster_sample import CellGrouping, ClusterSample
from pysurvdp.inputs.responses.answers import DONT_KNOW, Allowed
from pysurvdp.limits import check_draws
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.estimates.predicted import check_group_columns, estimate_rows
from pysurvdp.results.fits.cautions import warn_of_zero_widths
from pysurvdp.results.fits.fitted import Fitted
from pysurvdp.results.fits.wording import design_facts
from pysurvdp.results.storage.schema import State, get_cluster_sample, put_cluster_sample


class FittedAnswers(Fitted):
    """A fit of the answers to `questions`, in a sample clustered by `area`."""

    public = ("area", "questions")
    compared_by = ()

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
        self.subject = ", ".join(self.questions)
        self.sample = sample
        self.latent = latent
        self.settings = settings

    def estimand(self, name: str, event: Allowed | None = None) -> Estimand:
        return Estimand(name, f"Share with {name}", is_share=True, event=event)

    def sampled_units(self) -> SampledUnits:
        sample, design, cells = self.sample, self.sample.design, np.arange(len(self.sample.sizes))

        def divide(by: Sequence[str]) -> Parts:
            group = sample.grouping(by).group
            return Parts(cells, sample.sizes, group, group[sample.cell])

        return SampledUnits(
            area=self.area,
            places=sample.labels(cells),
            place=sample.cell,
            values=sample.answers,
            counts=sample.counts,
            divide=divide,
            weights=sample.weights if sample.weights.size else None,
            weights_column=sample.weights_column,
            strata=DesignCodes(design.strata_columns, design.stratum) if design.stratum.size else None,
            clusters=DesignCodes(design.cluster_columns, design.cluster) if design.cluster.size else None,
            questions=sample.questions,
            areas_are_clusters=True,
        )

    def _grouping(self, by: Any, statistics: int) -> CellGrouping:
        grouping = self.sample.grouping(by)
        check_group_columns(list(grouping.labels.columns))
        draws = np.prod(next(iter(self.posterior.values())).shape[:2])
        check_draws(int(draws), len(grouping.sizes) * statistics, "estimates (groups times cells)")
        return grouping

    def _estimates(
        self, shares: Floats, grouping: CellGrouping, events: list[tuple[str, Allowed]], quantity: str
    ) -> Estimates:
        """From draws shaped (draw, group, event)."""
        estimands = [self.estimand(name, event) for name, event in events]
        rows = estimate_rows(grouping.labels, [name for name, _ in events], grouping.sampled, grouping.sizes)
        notes = [f"These are the model's {quantity!r} shares, not the shares of the actual people."]
        if self.sample.weighted and (fraction := self.sample.counts.sum() / self.sample.sizes.sum()) > 0.05:
            notes.append(f"With weights they describe the unsampled people, and {fraction:.0%} were sampled.")
        with recording() as cautions:
            incomplete = grouping.sampled < grouping.sizes
            warn_of_zero_widths([name for name, _ in events], shares, grouping.labels, incomplete)
        draws = np.ascontiguousarray(shares).reshape(len(shares), -1)
        return Estimates(
            rows, draws, self, notes=cautions + notes * (quantity != "population"), estimands=estimands
        )

    def _pooled(self, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Arrays shaped (chain, draw, ...) as (draw, ...)."""
        return {name: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for name, a in arrays.items()}

    def _sample_facts(self) -> dict[str, str]:
        sample = self.sample
        partial = sample.counts[(sample.answers == DONT_KNOW).any(axis=1)].sum()
        facts = {
            "Questions": ", ".join(self.questions),
            "Sampled units": f"{sample.counts.sum():,}",
            "With partial answers": "left out" if self.settings["complete_cases"] else f"{partial:,}",
            "Population units": f"{sample.sizes.sum():,}",
        }
        for depth, column in enumerate(self.area):
            cluster = np.arange(len(sample.sizes)) if depth else sample.clusters
            facts[f"Sampled {column}"] = f"{len(np.unique(cluster[sample.cell])):,} of {cluster[-1] + 1:,}"
        if sample.weights_column is not None:
            kish = (sample.weights @ sample.counts) ** 2 / (sample.weights**2 @ sample.counts)
            facts["Weights"] = f"{sample.weights_column} (Kish's effective size {kish:,.0f})"
        return facts | design_facts(sample.design, sample.design.correlation)

    def _selection_assumption(self, unweighted: str) -> str:
        design = "Any clusters or strata of the design other than the areas are not allowed for."
        if self.sample.design.given:
            design = (
                "The design costs every answer as much information as it costs the worst of the common ones."
            )
            unweighted = f"The people's chances of selection are unrelated to their answers. {design}"
        if not self.sample.weighted:
            return unweighted
        return (
            "The weights are the inverses of the people's chances of selection, up to one factor. The posterior is "
            f"an approximation that counts each person by that weight, and the sample by its effective size. {design}"
        )

    def _missing_assumption(self) -> str:
        if self.settings["complete_cases"]:
            return "People with partial answers are left out, as if they had been chosen at random."
        return "Whether an answer is missing may depend on what was observed, but not on that answer."

    def state(self) -> State:
        state = State({"model": self.model, "seed": self.seed, "notes": self.notes, "options": self.settings})
        put_cluster_sample(state, self.sample)
        state.put_arrays(self.posterior, "posterior/")
        state.put_arrays(self.latent, "latent/")
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        sample, settings = get_cluster_sample(state), state.settings
        draws = state.get_arrays("posterior/"), state.get_arrays("latent/")
        return cls(
            settings["model"], sample, *draws, settings["options"], settings["seed"], settings["notes"]
        )
