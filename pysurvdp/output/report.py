"""The report: one HTML page with no scripts and no links, which holds its own pictures."""

import base64
import html
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from importlib import resources

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pysurvdp._version import __version__
from pysurvdp.atomic import Path, atomic_write, check_writable
from pysurvdp.design.comparison import directly_estimable
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import check_level
from pysurvdp.output import estimate_plots, fit_plots
from pysurvdp.results.contrasts import check_number
from pysurvdp.results.diagnostics import LARGEST_R_HAT, LEAST_EFFECTIVE_DRAWS, parameter_table
from pysurvdp.results.fitted import Fitted
from pysurvdp.results.predicted import Predicted
from pysurvdp.results.printing import escape, facts_html, list_html, percent, table_html
from pysurvdp.results.writing import printable

_MOST_ROWS = 30_000
_MOST_UNSCROLLED = 70
_MOST_PLOTTED = 8
_MOST_PARAMETERS = 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    estimates: Predicted, path: Path, *, level: float, title: str | None, largest_cv: float
) -> None:
    level = check_level(level)
    if check_number(largest_cv, "largest_cv") <= 0:
        raise SurveyError(f"largest_cv must be above 0, such as 0.3, not {largest_cv!r}.")
    if not isinstance(title, str | None):
        raise SurveyError(f"title must be text, not {type(title).__name__}.")
    check_writable(path, inputs=estimates.fitted.inputs)
    # Text stays text in the pictures, so the reader's fonts draw whatever script matplotlib's lack.
    style = ["default", {"svg.fonttype": "none", "svg.hashsalt": "pysurvdp", "font.size": 9.5}]
    with matplotlib.style.context(style), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        page = "\n".join(_Report(estimates, level, largest_cv).page(title))
    with atomic_write(path) as file:
        file.write(page.encode(errors="replace"))


class _Report:
    def __init__(self, estimates: Predicted, level: float, largest_cv: float) -> None:
        self.estimates, self.fit, self.level, self.largest_cv = estimates, estimates.fitted, level, largest_cv
        self.table = estimates.summary(level)
        self.unreliable = ~(self.table["cv"] <= largest_cv) & (self.table["N"] != 0)
        self.figures = 0

    def page(self, title: str | None) -> Iterator[str]:
        fit, by, description = self.fit, self.estimates.by, self.fit.describe()
        title = title or f"Estimates of {fit.subject}" + (f" by {' and '.join(by)}" if by else "")
        yield (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>{html.escape(printable(title))}</title>"
            f"<style>{resources.files(__package__).joinpath('report.css').read_text('utf-8')}</style></head><body>"
            f"<header><h1>{escape(title)}</h1><p>{escape(description.title)}</p></header>"
        )
        if notes := list(dict.fromkeys([*fit.notes, *self.estimates.notes])):
            yield f"<aside><strong>Warnings and notes</strong>{list_html(notes)}</aside>"
        yield f"<h2>Data</h2>{facts_html(description.facts)}"
        yield f"<h2>Model and assumptions</h2>{list_html(description.assumptions)}"
        yield from self.results()
        yield from self.comparison()
        yield from self.checks()
        yield from self.convergence()
        yield (
            f"<footer>Made with pysurvdp {__version__} and NumPy {np.__version__}, from "
            f"{len(self.estimates.draws):,} posterior draws. The fit's seed was {fit.seed}.</footer></body></html>\n"
        )

    def results(self) -> Iterator[str]:
        estimates, table, names = self.estimates, self.table, self.estimates.names
        meaning = "Each estimate is a posterior mean, and SD is the posterior standard deviation"
        if estimates.heavy_tailed.any():
            meaning += ", except where the notes above say that a median takes the mean's place"
        yield (
            f"<h2>Estimates</h2><p>{meaning}. "
            f"If the model holds, the true value lies in the interval with probability {percent(self.level)}."
            + " Of the N units in the population, n were sampled."
            * bool(table[["n", "N"]].notna().any().all())
            + "</p>"
        )
        yield f"<p>{escape(self.reliability())}</p>"
        if not estimates.by:
            yield self.rows(table, ["statistic"])
            if estimates.of_events and len(names) > 1:
                yield self.figure(
                    estimate_plots.estimates(estimates, level=self.level), "The share of each cell."
                )
                return
            for name in table.loc[table["sd"] > 0, "statistic"][:_MOST_PLOTTED]:
                caption = f"{estimates.choose(name).title}: the posterior distribution."
                yield self.figure(estimate_plots.densities(estimates, statistic=name), caption)
            return
        shown = names[: max(1, _MOST_ROWS * len(names) // len(table))]
        for index, name in enumerate(shown):
            part, title = table[table["statistic"] == name], estimates.choose(name).title
            yield f"<h3>{escape(title)}</h3>"
            if index < _MOST_PLOTTED and part["estimate"].notna().any():
                ax = estimate_plots.estimates(estimates, name, level=self.level)
                yield self.figure(ax, f"{title}, from the largest estimate to the smallest.")
            yield self.rows(part.iloc[:_MOST_ROWS], list(estimates.by))
        if len(table) > _MOST_ROWS:
            yield (
                f"<p>The tables stop at {_MOST_ROWS:,} rows, of {len(table):,}. Estimates.write, or --out, "
                "gives them all.</p>"
            )

    def reliability(self) -> str:
        count, limit = int(self.unreliable.sum()), percent(self.largest_cv)
        rule = f"An estimate is marked unreliable if its coefficient of variation (CV) is above {limit} or undefined"
        text = f"{rule}: {f'{count:,} of the {len(self.table):,}' if count else 'none'} here."
        if ((self.table["lower"] < 0) & self.unreliable).any():
            text += " Where a value can be negative, a CV says little: go by the interval."
        groups = self.table.iloc[:: len(self.estimates.names)]
        if unsampled := int(((groups["n"] == 0) & (groups["N"] != 0)).sum()):
            text += (
                f" There is no sample in {unsampled:,} of the {len(groups):,} groups, and the estimates there rest "
                "on the model alone."
            )
        return text

    def rows(self, part: pd.DataFrame, labels: list[str]) -> str:
        unreliable, empty = self.unreliable[part.index].to_numpy(), (part["N"] == 0).to_numpy()
        unsampled = (part["n"] == 0).to_numpy()
        remarks = np.select(
            [
                empty,
                unreliable & unsampled,
                unreliable,
                unsampled,
                (part["n"] == part["N"]) & (part["sd"] == 0),
            ],
            ["no units", "unreliable, no sample", "unreliable", "no sample", "fully observed"],
            "",
        )
        tail = (1 - self.level) / 2
        figures = {"Estimate": "estimate", "SD": "sd", percent(tail): "lower", percent(1 - tail): "upper"}
        shown = {name: part[name].map(_count) for name in ("n", "N") if self.table[name].notna().any()}
        # One statistic's figures share their decimals; the whole population's rows are different statistics.
        spread = part["sd"].where(part["sd"] > 0)
        spread = pd.Series(spread.dropna().median(), part.index) if self.estimates.by else spread
        shown |= {name: part[column].combine(spread, _figure) for name, column in figures.items()}
        shown["CV"] = part["cv"].map(lambda cv: f"{cv:.1%}" if np.isfinite(cv) else "NA")
        table = pd.concat([part[labels].astype(str), pd.DataFrame(shown).assign(Remark=remarks)], axis=1)
        marks = ["doubtful" * bool(flag) for flag in unreliable]
        return _boxed(table, numeric=list(shown), marks=marks)

    def comparison(self) -> Iterator[str]:
        estimates = self.estimates
        estimands = directly_estimable(estimates)[:_MOST_PLOTTED]
        if not estimands:
            return
        yield "<h2>Comparison with direct estimates</h2>"
        try:
            table, doubts = estimate_plots.own_comparison(estimates, estimands, self.level)
        except SurveyError as error:
            yield f"<p>There is none. {escape(str(error))}</p>"
            return
        yield (
            "<p>A direct estimate uses a group's own sample and no model. The design is taken from the model's areas, "
            "sizes and weights; other strata and clusters are not allowed for. The gain is the direct variance over "
            "the posterior variance, so 2 is like a sample twice as large. In a small sample the direct variance is "
            "itself uncertain, and where the answers are all alike there is none to compare.</p>"
        )
        if estimates.of_events:
            doubts.append(
                "The direct estimates leave out people who did not answer every question concerned."
            )
        yield list_html(doubts)
        if estimates.by:
            gains = table.groupby("statistic", sort=False)["gain"]
            quartiles = {"Lower quartile": 0.25, "Median gain": 0.5, "Upper quartile": 0.75}
            brief = pd.DataFrame({"Groups compared": gains.count()})
            brief = brief.assign(**{name: gains.quantile(share) for name, share in quartiles.items()})
        else:
            columns = {"estimate": "Model", "sd": "SD", "direct_estimate": "Direct", "direct_sd": "SE"}
            columns |= {
                "deff": "Cochran's design effect",
                "posterior_deff": "Posterior design effect",
                "gain": "Gain",
            }
            brief = table.set_index("statistic").filter(items=list(columns)).rename(columns=columns)
        ratios = [
            name for name in brief.columns if name not in ("Groups compared", "Model", "SD", "Direct", "SE")
        ]
        brief[ratios] = brief[ratios].map("{:,.2f}".format, na_action="ignore")
        yield _boxed(brief, numeric=ratios)
        first = table[table["statistic"] == estimands[0].name]
        if (first["direct_estimate"] + first["estimate"]).notna().sum() > 1:
            caption = (
                f"{estimands[0].title} in the sampled groups. Large samples should lie near the "
                "line, and small ones be drawn towards the centre."
            )
            ax = estimate_plots.direct(first)
            ax.set(xlabel="Direct estimate", ylabel="Model estimate")
            yield self.figure(ax, caption)

    def checks(self) -> Iterator[str]:
        if self.fit.unit_model is None:
            if self.fit.area and self.fit.sampled_units() is not None:
                yield "<h2>The sample</h2>"
                yield self.figure(
                    fit_plots.sample(self.fit), "How the sampled clusters differ in their answers."
                )
            return
        yield "<h2>Does the model fit the sample?</h2>"
        yield self.figure(
            fit_plots.predictive(self.fit),
            "The sample, and replicates of it drawn from the fitted model. About one bar in twenty may end outside "
            "its range by chance. More than that, or a run of them, casts doubt on percentiles and shares. The "
            "check is lenient to a model that redraws the sampled values.",
        )

    def convergence(self) -> Iterator[str]:
        yield "<h2>Convergence</h2>"
        fit = self.fit
        if not fit.hyperparameters():
            yield "<p>This model's draws are independent, so there are no chains to converge.</p>"
            return
        table = _parameters(fit)
        doubtful = (table["r_hat"] > LARGEST_R_HAT) | (table["ess_bulk"] < LEAST_EFFECTIVE_DRAWS)
        verdict = (
            f"{doubtful.sum():,} of these {len(table):,} miss that aim, and are shaded: ask for more draws."
        )
        if not doubtful.any():
            verdict = (
                "All meet that aim." if table["r_hat"].notna().any() else "The draws are too few to tell."
            )
        yield (
            f"<p>The main parameters should have an R-hat of at most {LARGEST_R_HAT} and at least "
            f"{LEAST_EFFECTIVE_DRAWS} effective draws. {verdict}</p>"
        )
        # Parameters differ in scale, so each figure is rounded by itself.
        layout = {"q50": ("Median", "{:.4g}"), "q2.5": ("2.5%", "{:.4g}"), "q97.5": ("97.5%", "{:.4g}")}
        layout |= {"r_hat": ("R-hat", "{:.3f}"), "ess_bulk": ("Effective draws", "{:,.0f}")}
        layout |= {"ess_tail": ("In the tails", "{:,.0f}")}
        shown = pd.DataFrame(
            {
                name: table[column].map(form.format, na_action="ignore")
                for column, (name, form) in layout.items()
            }
        )
        keep = np.sort(np.argsort(~doubtful.to_numpy(), kind="stable")[:_MOST_PARAMETERS])
        marks = ["doubtful" * bool(flag) for flag in doubtful.iloc[keep]]
        yield _boxed(shown.iloc[keep], numeric=list(shown), marks=marks)
        if len(keep) < len(table):
            yield f"<p>The table shows {len(keep):,} of them. Fit.parameters gives them all.</p>"
        caption = "The chains, one colour each. They should overlap, with no trend."
        yield self.figure(fit_plots.trace(fit)[0], caption)

    def figure(self, ax: Axes, caption: str) -> str:
        self.figures += 1
        picture = io.BytesIO()
        for artist in (*ax.collections, *ax.lines):
            artist.set_rasterized(artist.get_rasterized() or len(self.estimates.groups) > 500)
        ax.figure.savefig(picture, format="svg", dpi=150, metadata={"Date": None, "Creator": None})  # type: ignore[union-attr]
        return (
            f'<figure><img alt="{html.escape(printable(caption))}" '
            f'src="data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}">'
            f"<figcaption><strong>Figure {self.figures}.</strong> {escape(caption)}</figcaption></figure>"
        )


def _count(value: float) -> str:
    return "NA" if np.isnan(value) else f"{round(value):,}"


def _figure(value: float, sd: float) -> str:
    """A value to the decimal place of the sd's third digit."""
    if np.isnan(value):
        return "NA"
    if not 1e-8 < sd < 1e15:
        return f"{value:,.8g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(sd)))}f}"


def _boxed(table: pd.DataFrame, **layout: Sequence[str]) -> str:
    if len(table) <= _MOST_UNSCROLLED:
        return f'<div class="rows">{table_html(table, **layout)}</div>'
    return (
        f'<div class="rows long">{table_html(table, **layout)}</div>'
        f'<p class="small">The table has {len(table):,} rows. On a screen, scroll it to see them all.</p>'
    )


def _parameters(fit: Fitted) -> pd.DataFrame:
    scalars = fit_plots.main_parameters(fit)
    return parameter_table(list(scalars), np.stack(list(scalars.values()), axis=2), geweke=False)
