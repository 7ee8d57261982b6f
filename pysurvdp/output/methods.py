"""The report's sections for a methodologist: the model, direct estimates, the checks and convergence."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.assessment.check.check import check
from pysurvdp.assessment.comparison.direct import directly_estimable
from pysurvdp.errors import SurveyError, listing, recording
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.output import drawing, estimate_plots, fit_plots
from pysurvdp.output.findings import Gain
from pysurvdp.output.page import Picture, Section, Table
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.fits.diagnostics import LARGEST_R_HAT, LEAST_EFFECTIVE_DRAWS, parameter_table
from pysurvdp.results.fits.fitted import Fitted
from pysurvdp.results.tables.presentation import Presentation
from pysurvdp.results.tables.printing import percent

_CHECK_COLUMNS = (
    *("statistic", "verdict", "level", "coverage", "coverage_se", "relative_error"),
    *("unsampled_coverage", "unsampled_coverage_se"),
)
_MOST_PARAMETERS, _MOST_AREAS = 200, 3500
_MOST_VECTOR_POINTS = 500


def model(presentation: Presentation) -> Section:
    description = presentation.fit.describe()
    blocks: list[Any] = [
        presentation.facts(),
        description.assumptions,
        _covariates(presentation),
        _shrinkage(presentation),
    ]
    return Section("Data, model and assumptions", [*filter(None, blocks)])


def _covariates(presentation: Presentation) -> Section | None:
    fit = presentation.fit
    if (fit.unit_model is None and fit.direct_estimates is None) or (table := fit.covariates()).empty:
        return None
    names = [
        presentation.label(name) + f": {level}" * bool(level)
        for name, level in table[["covariate", "level"]].to_numpy()
    ]
    layout = {"survey": ("Survey", "{:,.4g}"), "population": ("Population", "{:,.4g}"), "z": ("z", "{:.1f}")}
    layout |= {
        "survey_missing": ("Missing in survey", "{:.0%}"),
        "population_missing": ("In population", "{:.0%}"),
    }
    shown = {name: _fixed(table[column], form) for column, (name, form) in layout.items()}
    shown |= {"Explains": _fixed(table["explained"], "{:.1%}"), "Note": table["note"]}
    meaning = (
        f"Together the covariates explain {table['explained'].sum():.0%} of the variance, on the model's scale. A row "
        "gives a covariate's mean, or one level's share. A z beyond 3 or so suggests that the tables differ."
    )
    doubtful = ((table["note"] != "") & table["explained"].notna()).tolist()
    return Section(
        "Covariates", [meaning, Table.of(pd.DataFrame({"Covariate": names, **shown}), doubtful, remark=True)]
    )


def _shrinkage(presentation: Presentation) -> Section | None:
    if (data := presentation.fit.direct_estimates) is None:
        return None
    table = presentation.fit.residuals()[:_MOST_AREAS]
    shown = {
        "Area": label_names(table[data.keys]),
        "Shrinkage": _fixed(table["shrinkage"], "{:.0%}").to_numpy(),
    }
    meaning = (
        "At 0% an area keeps its direct estimate, and at 100% its figure rests on the other areas alone."
    )
    if len(table) < len(data.estimates):
        meaning += f" These are the first {_MOST_AREAS:,}; Fit.residuals gives all."
    return Section("Shrinkage", [meaning, Table.of(pd.DataFrame(shown))])


class Comparison:
    """The estimates beside the direct ones, under the fit's own design."""

    def __init__(self, presentation: Presentation, estimands: Sequence[Estimand]) -> None:
        self.presentation, self.refusal = presentation, ""
        self.estimands = [each for each in directly_estimable(presentation.estimates) if each in estimands]
        self.table, self.doubts = pd.DataFrame({"statistic": [], "gain": []}), list[str]()
        if not self.estimands or presentation.withheld.all():
            return
        try:
            table, self.doubts = estimate_plots.own_comparison(
                presentation.estimates, self.estimands, presentation.level
            )
        except SurveyError as error:
            self.refusal = f"There is none. {error}"
            return
        withheld = presentation.withheld[presentation.rows(estimands[0])]
        self.chosen = np.repeat(presentation.chosen[~withheld], len(self.estimands))
        self.table = table[np.repeat(~withheld, len(self.estimands))]

    def gain(self, estimand: Estimand, *, chosen_only: bool = True) -> Gain:
        if self.table.empty or not self._may_gain(estimand):
            return Gain(np.nan, 0)
        table = self.table[(self.chosen | (not chosen_only)) & (self.table["statistic"] == estimand.name)]
        # A share's variance of 0, where all the answers are alike, belongs in the average.
        alike = estimand.is_share & (table["direct_sd"] == 0) & (table["direct_n"] > 1) & (table["sd"] > 0)
        table = table[np.isfinite(table["gain"]) | alike]
        direct, model = ((table[name] ** 2).sum() for name in ("direct_sd", "sd"))
        return Gain(direct / model if model else np.nan, len(table))

    def _may_gain(self, estimand: Estimand) -> bool:
        """Not if the sample objects; nor after benchmarking, when the sds are the targets' as much as the model's."""
        return not estimand.objections and self.presentation.estimates.benchmarks is None

    def section(self) -> Section | None:
        heading, estimates = "Comparison with direct estimates", self.presentation.estimates
        if self.table.empty:
            return Section(heading, [self.refusal]) if self.refusal else None
        meaning = (
            "A direct estimate uses a group's own sample and no model. Its design is the one that the model was "
            "given. The gain is the direct variance over the posterior variance, so 2 is like a sample twice as "
            "large. In a small sample the direct variance is itself uncertain, and more often too small than too "
            "large, so the overall gain compares the variances' sums."
        )
        partial = "The direct estimates leave out people who did not answer every question concerned."
        brief = self._gains() if estimates.by else self._side_by_side()
        brief.insert(0, "Statistic", [self.presentation.title(each) for each in self.estimands])
        return Section(
            heading, [meaning, self.doubts + [partial] * estimates.of_events, Table.of(brief), *self._plot()]
        )

    def _gains(self) -> pd.DataFrame:
        gains = pd.DataFrame([self.gain(each, chosen_only=False) for each in self.estimands])
        medians = self.table.groupby("statistic", sort=False)["gain"].median().reset_index(drop=True)
        medians = medians.where(list(map(self._may_gain, self.estimands)))
        ratios = {"Overall gain": gains["ratio"], "Median gain": medians}
        shown = {name: _fixed(values, "{:,.2f}") for name, values in ratios.items()}
        return pd.DataFrame({"Groups compared": gains["groups"], **shown})

    def _side_by_side(self) -> pd.DataFrame:
        figures = {"estimate": "Model", "sd": "SD", "direct_estimate": "Direct", "direct_sd": "SE"}
        ratios = {
            "deff": "Cochran's design effect",
            "posterior_deff": "Posterior design effect",
            "gain": "Gain",
        }
        table, numerals = self.table, [self.presentation.numerals(each) for each in self.estimands]
        table = table.assign(gain=table["gain"].where(list(map(self._may_gain, self.estimands))))
        shown: dict[str, Any] = {
            name: [text(value) for text, value in zip(numerals, table[column], strict=True)]
            for column, name in figures.items()
        }
        shown |= {
            name: _fixed(table[column], "{:,.2f}") for column, name in ratios.items() if column in table
        }
        return pd.DataFrame(shown)

    def _plot(self) -> list[Picture]:
        estimand = self.estimands[0]
        first = self.table[self.table["statistic"] == estimand.name]
        if np.isfinite(first["direct_estimate"] + first["estimate"]).sum() <= 1:
            return []
        ax = estimate_plots.direct(first)
        ax.set(xlabel="Direct estimate", ylabel="Model estimate")
        if estimand.is_percent:
            drawing.in_percent(ax.xaxis, ax.yaxis)
        caption = (
            f"{self.presentation.title(estimand, unit=True)} in the sampled groups. Large samples should lie near "
            "the line, and small ones be drawn towards the centre."
        )
        return [Picture.of(ax, caption, dense=len(first) > _MOST_VECTOR_POINTS)]


class Checked:
    """What `check` found, if it was asked for or its table was given, and the sample beside the model."""

    def __init__(self, presentation: Presentation, estimands: Sequence[Estimand], request: Any) -> None:
        self.presentation, self.notes, estimates = presentation, list[str](), presentation.estimates
        if request is True:
            if not (wanted := [each.request for each in estimands if each.of_fit]):
                raise SurveyError(
                    "check tries what predict gives. Run it on the fit, and give its table as check."
                )
            by = None if estimates.fitted.unit_model is None else estimates.by
            with recording() as self.notes:
                request = check(
                    estimates.fitted,
                    wanted,
                    level=presentation.level,
                    by=by,
                    population_weights=estimates.weights,
                )
        elif request is False or request is None:
            request = pd.DataFrame(columns=list(_CHECK_COLUMNS))
        if not isinstance(request, pd.DataFrame) or not set(_CHECK_COLUMNS) <= set(request.columns):
            raise SurveyError("check must be True, False or the table that check returned.")
        self.table = request[request["statistic"].isin(estimates.names)].drop_duplicates("statistic")
        if len(request) and self.table.empty:
            raise SurveyError(
                f"The check is of {listing(request['statistic'])}, but the estimates are of {listing(estimates.names)}."
            )

    def caution(self, estimand: Estimand) -> str:
        """What to say beside a statistic's findings."""
        for row in self.table[self.table["statistic"] == estimand.name].itertuples():
            if row.verdict == "fails":
                return (
                    f"Do not rely on these intervals. In trials on this sample, the model's {percent(row.level)} "
                    f"intervals held only about {row.coverage:.0%} of the time."
                )
        return ""

    def assurance(self) -> list[str]:
        verdicts = self.table["verdict"]
        if verdicts.empty:
            return []
        if (verdicts == "passes").all():
            return [
                "The model was tried on this sample, and its intervals held about as often as they claim."
            ]
        return [
            f"The model was tried on this sample. Of {len(verdicts):,} statistics checked, the intervals passed for "
            f"{(verdicts == 'passes').sum():,} and failed for {(verdicts == 'fails').sum():,}."
            + " The sample is too small to tell for the rest."
            * bool((verdicts == "unclear").any())
        ]

    def section(self) -> Section | None:
        blocks = [*self._trials(), *_sample_plots(self.presentation), *_residual_plots(self.presentation)]
        return Section("Does the model fit the sample?", blocks) if blocks else None

    def _trials(self) -> list[Any]:
        table, presentation = self.table, self.presentation
        if table.empty:
            checkable = (
                presentation.fit.unit_model is not None or presentation.fit.direct_estimates is not None
            )
            return [
                "The intervals were not tried on this sample. check=True, or --check, does that."
            ] * checkable

        def with_error(name: str) -> list[str]:
            pairs = zip(table[name], table[f"{name}_se"], strict=True)
            return ["NA" if pd.isna(share) else f"{share:.0%} ± {100 * error:.1f}" for share, error in pairs]

        shown = {
            "Statistic": [
                presentation.title(presentation.estimates.choose(name)) for name in table["statistic"]
            ],
            "Claimed": table["level"].map(percent),
            "Held": with_error("coverage"),
            "Held without a sample": with_error("unsampled_coverage"),
            "Error, direct = 1": _fixed(table["relative_error"], "{:.2f}"),
            "Verdict": table["verdict"],
        }
        meaning = (
            "The model was refitted to halves of the sample, drawn by its design, and asked to predict the other "
            "half; some areas were left out altogether. Where that refuted a simpler model than the default, or the "
            "design was ignored, a fuller model judged the intervals. The table says how often they can be "
            "expected to hold, with one standard error in points. No such trial can show what the sample lacks, such "
            "as clusters that were not declared, or areas unlike all the sampled ones."
        )
        return [meaning, Table.of(pd.DataFrame(shown), (table["verdict"] == "fails").tolist(), remark=True)]


def _sample_plots(presentation: Presentation) -> list[Any]:
    fit = presentation.fit
    if fit.unit_model is not None:
        ax = fit_plots.predictive(fit)
        unit = f" ({presentation.unit})" * bool(presentation.unit)
        drawing.name_axes(ax, presentation.label(fit.subject) + unit, ax.get_ylabel())
        caption = (
            "The sample, and replicates of it drawn from the fitted model. About one bar in twenty may end outside "
            "its range by chance. More than that, or a run of them, casts doubt on percentiles and shares. This "
            "picture is lenient to a model that redraws the sampled values."
        )
        if fit.unit_model.survey.cluster.size:
            caption += " The replicates are not clustered as the sample is, so their ranges are too narrow."
        return [Picture.of(ax, caption)]
    # The dots are small areas' own figures.
    if fit.area and fit.sampled_units() is not None and not presentation.least_n:
        return [Picture.of(fit_plots.sample(fit), "How the sampled clusters differ in their answers.")]
    return []


def _residual_plots(presentation: Presentation) -> list[Picture]:
    fit = presentation.fit
    # The dots are single units, or small areas' own figures.
    if presentation.least_n or not (fit.direct_estimates or (fit.unit_model and fit.area)):
        return []
    caption = "The residuals. Points should follow the line in a normal plot, and form an even band in the last one."
    return [Picture.of(fit_plots.residuals(fit)[0], caption)]


def convergence(fit: Fitted) -> Section:
    if not fit.hyperparameters():
        return Section(
            "Convergence", ["This model's draws are independent, so there are no chains to converge."]
        )
    scalars = fit_plots.main_parameters(fit)
    table = parameter_table(list(scalars), np.stack(list(scalars.values()), axis=2), geweke=False)
    doubtful = ((table["r_hat"] > LARGEST_R_HAT) | (table["ess_bulk"] < LEAST_EFFECTIVE_DRAWS)).to_numpy()
    verdict = f"{doubtful.sum():,} of these {len(table):,} miss that aim, and are shaded: ask for more draws."
    if not doubtful.any():
        verdict = "All meet that aim." if table["r_hat"].notna().any() else "The draws are too few to tell."
    # Parameters differ in scale, so each figure is rounded by itself.
    layout = {"q50": ("Median", "{:.4g}"), "q2.5": ("2.5%", "{:.4g}"), "q97.5": ("97.5%", "{:.4g}")}
    layout |= {"r_hat": ("R-hat", "{:.3f}"), "ess_bulk": ("Effective draws", "{:,.0f}")}
    layout |= {"ess_tail": ("In the tails", "{:,.0f}")}
    shown = pd.DataFrame({name: _fixed(table[column], form) for column, (name, form) in layout.items()})
    keep = np.sort(np.argsort(~doubtful, kind="stable")[:_MOST_PARAMETERS])
    return Section(
        "Convergence",
        [
            f"The main parameters should have an R-hat of at most {LARGEST_R_HAT} and at least "
            f"{LEAST_EFFECTIVE_DRAWS} effective draws. {verdict}",
            Table.of(shown.iloc[keep].rename_axis("Parameter"), doubtful[keep]),
            f"The table shows {len(keep):,} of them. Fit.parameters gives them all."
            * (len(keep) < len(table)),
            Picture.of(
                fit_plots.trace(fit)[0], "The chains, one colour each. They should overlap, with no trend."
            ),
        ],
    )


def _fixed(values: pd.Series, form: str) -> pd.Series:
    return values.map(form.format, na_action="ignore")
