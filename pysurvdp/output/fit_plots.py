"""Plots of a fit: its sample, its chains, and its replicates of the sample."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.design.sampled_units import SampledUnits
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import Seed, check_count, check_seed, stream
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.responses.answers import DONT_KNOW, Questions
from pysurvdp.output import drawing
from pysurvdp.output.drawing import BLUE, GREY, MOST_LABELS, ORANGE, SERIES
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import Fitted, fitted_of, unit_model_of
from pysurvdp.results.fits.inspection import area_scores

_NEED = "This plot takes a fitted model"
_MOST_DOTS = 50_000
_MOST_REPLICATED_UNITS = 10_000_000
_DEFAULT_TRACES, _MOST_TRACES = 8, 40


def sample(fit: Fit | Fitted, *, ax: Axes | None = None) -> Axes:
    """A dot for each sampled unit of `fit`, in a row for each outermost area, with the areas' unweighted means.

    For categorical answers, a dot for each cluster's share of each answer. Of more than 50,000 dots, a random
    50,000 are shown. It draws on `ax`, if given.
    """
    fitted = fitted_of(fit, _NEED)
    if (units := fitted.sampled_units()) is None:
        raise SurveyError("This plot shows the sampled units, and this fit has none.")
    outer, parent = code_labels(units.places, units.area[:1], role="population", quiet=True)
    if units.questions is not None:
        return _answer_shares(units, units.questions, parent[units.place], ax)
    present, area = np.unique(parent[units.place], return_inverse=True)
    means = group_sums(area, units.values, len(present)) / np.bincount(area)
    order = np.argsort(-means, kind="stable")
    labels = label_names(outer.iloc[present[order]]) if units.area else ["Sample"]
    ax = drawing.own_or_new(ax, max(2.2, drawing.height_for(len(labels))))
    drawing.name_axes(ax, fitted.subject)
    _dot_rows(ax, units.values, np.argsort(order)[area], means[order], ("Sampled unit", "Sample mean"))
    drawing.name_rows(ax, labels, f"{''.join(units.area[:1])}, by rank of the sample mean")
    return ax


def _answer_shares(data: SampledUnits, questions: Questions, cluster: Ints, ax: Axes | None) -> Axes:
    labels, shares, overall = [], [], []
    for question, categories, answers in zip(
        questions.names, questions.categories, data.values.T, strict=True
    ):
        answered = np.bincount(cluster, data.counts * (answers != DONT_KNOW))
        for code, category in enumerate(categories):
            given = np.bincount(cluster, data.counts * (answers == code))
            labels.append(f"{question}={category}")
            shares.append(given[answered > 0] / answered[answered > 0])
            overall.append(given.sum() / answered.sum())
    ax = drawing.own_or_new(ax, drawing.height_for(len(labels)) + 0.5)
    drawing.name_axes(ax, "Share of those who answered")
    row = np.repeat(np.arange(len(labels)), list(map(len, shares)))
    names = (f"Sampled {data.area[0]}" if data.area else "Sample", "Whole sample")
    _dot_rows(ax, np.concatenate(shares), row, np.array(overall), names)
    drawing.name_rows(ax, labels, "Answers, in order")
    return ax


def _dot_rows(ax: Axes, values: Floats, row: Ints, centres: Floats, names: tuple[str, str]) -> None:
    rng, few = np.random.default_rng(0), len(centres) <= MOST_LABELS
    shown = rng.permutation(len(values))[:_MOST_DOTS]
    jitter = rng.uniform(-0.25, 0.25, len(shown)) * (np.bincount(row)[row[shown]] > 1)
    size = float(np.clip(110 / np.sqrt(len(shown)), 1.2, 5))
    dots: dict[str, Any] = {"marker": "o", "ls": "", "color": BLUE, "alpha": 0.45, "mew": 0}
    ax.plot(values[shown], row[shown] + 1 + jitter, ms=size, rasterized=len(shown) > 3000, **dots)
    marks: dict[str, Any] = {"marker": "|", "ls": "", "color": ORANGE, "mew": 1.8}
    ax.plot(centres, np.arange(1, len(centres) + 1), ms=min(500 / len(centres), 16) if few else 2, **marks)
    label = names[0] + f" ({len(shown):,} of them)" * (len(shown) < len(values))
    drawing.add_legend(ax, [(drawing.key(**dots), label), (drawing.key(ms=9, **marks), names[1])])


def trace(fit: Fit | Fitted, names: str | Iterable[str] | None = None, *, ax: Any = None) -> np.ndarray:
    """The draws of each chain of `fit`, in an array of axes with one for each parameter.

    `names` are entries of `posterior`, or rows of `parameters()` such as "mu[Alameda]". The default is the first
    eight of those by which convergence is judged. `ax` holds one set of axes for each.
    """
    fit = fitted_of(fit, _NEED)
    if names is None:
        scalars = dict(list(main_parameters(fit).items())[:_DEFAULT_TRACES])
    else:
        scalars = {}
        for name in [names] if isinstance(names, str) else names:
            whole = fit.scalars([name.partition("[")[0]])
            if name not in whole and "[" in name:
                raise SurveyError(f"This fit has no parameter {name!r}. See parameters() for the names.")
            scalars |= {name: whole[name]} if name in whole else whole
    if not scalars:
        raise SurveyError(f"There is nothing to trace: no parameter of this {fit.model} model was chosen.")
    if len(scalars) > _MOST_TRACES:
        raise SurveyError(
            f"That makes {len(scalars):,} traces, and the limit is {_MOST_TRACES}. Name single ones, such as "
            f"{list(scalars)[-1]!r}."
        )
    if ax is None:
        columns = min(len(scalars), 2)
        rows = -(-len(scalars) // columns)
        panels = drawing.new_axes(0.4 + 1.5 * rows, rows=rows, columns=columns)
        if len(panels) > len(scalars):
            panels.pop().remove()
    else:
        panels, columns = [drawing.own_or_new(each, 0) for each in np.ravel(ax)], len(scalars)
        if len(panels) != len(scalars):
            raise SurveyError(f"ax holds {len(panels)} axes, and there are {len(scalars)} parameters.")
    for index, (panel, (name, draws)) in enumerate(zip(panels, scalars.items(), strict=True)):
        for chain, values in enumerate(draws):
            panel.plot(values, color=SERIES[chain % len(SERIES)], lw=0.5, alpha=0.7, rasterized=True)
        if draws.min() > 0 and draws.max() > 30 * np.median(draws):
            panel.set_yscale("log")
        panel.margins(x=0)
        drawing.name_axes(panel, "Draw" * (index >= len(panels) - columns), title=drawing.short(name, 44))
    return np.array(panels, dtype=object)


def main_parameters(fit: Fitted) -> dict[str, Floats]:
    """The scalars by which convergence is judged; where the draws are independent, all scalars."""
    return fit.scalars(
        fit.hyperparameters() or [name for name, draws in fit.posterior.items() if draws.ndim == 2]
    )


def predictive(fit: Fit | Fitted, *, draws: int = 200, rng: Seed = None, ax: Axes | None = None) -> Axes:
    """A posterior predictive check: the sample's histogram, and the 95% range of each bar in replicate samples.

    A replicate has the real sample's areas and covariates. The end bars take in the tails. A weighted fit is
    checked against the weighted sample. `draws` replicates come from `fit`, with the seed `rng`. It draws on `ax`,
    if given.
    """
    from pysurvdp.results.fits.predictive import replicate_units

    model = unit_model_of(fit, "The predictive check takes the fit of a continuous response")
    values, weights = model.survey.values, model.survey.weights / model.survey.weights.sum()
    count = min(check_count(draws, "draws"), max(20, _MOST_REPLICATED_UNITS // len(values)))
    replicates = replicate_units(model, count, stream(fit.seed if rng is None else check_seed(rng), "check"))
    edges = _bin_edges(values)
    observed, *simulated = (
        np.bincount(np.searchsorted(edges[1:-1], each, "right"), weights, len(edges) - 1)
        for each in (values, *replicates)
    )
    lower, median, upper = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
    ax, centres = drawing.own_or_new(ax, 3.4), (edges[1:] + edges[:-1]) / 2
    bars = ax.bar(centres, observed, np.diff(edges) * 0.94, color=GREY, alpha=0.55)
    ax.vlines(centres, lower, upper, BLUE, lw=1.4)
    ax.plot(centres, median, "o", color=BLUE, ms=4)
    drawing.name_axes(ax, model.survey.response, "Share of the sample")
    drawing.in_percent(ax.yaxis)
    key = drawing.key(marker="o", color=BLUE)
    drawing.add_legend(ax, [(bars, "Observed"), (key, "Replicates: median, 95% range")])
    return ax


def residuals(fit: Fit | Fitted, *, ax: Any = None) -> np.ndarray:
    """Normal plots of the units' residuals and of the areas' effects, and the residuals against the fitted values.

    The points of a normal plot should follow its line, and the others form an even band. `fit` comes from `fit` or
    `fit_areas`. It returns an array of axes, and draws on those of `ax`, if given.
    """
    fitted = fitted_of(fit, _NEED)
    table, model = fitted.residuals().dropna(subset="residual"), fitted.unit_model
    normal = {"Areas" if model is None else "Units": table["residual"].to_numpy()}
    if model is not None and len(scores := area_scores(model)):
        normal["Areas"] = scores
    count = len(normal) + 1
    panels = (
        drawing.new_axes(2.8, columns=count)
        if ax is None
        else [drawing.own_or_new(x, 0) for x in np.ravel(ax)]
    )
    if len(panels) != count:
        raise SurveyError(f"ax holds {len(panels)} axes, and this fit has {count} plots.")

    def dots(panel: Axes, x: Any, y: Any) -> None:
        size = float(np.clip(60 / np.sqrt(max(len(x), 1)), 1.5, 4))
        panel.plot(x, y, "o", color=BLUE, ms=size, mew=0, alpha=0.6, rasterized=len(x) > 500)

    for panel, (title, values) in zip(panels, normal.items(), strict=False):
        dots(panel, special.ndtri((np.arange(len(values)) + 0.5) / len(values)), np.sort(values))
        panel.axline((0, 0), slope=1, color=ORANGE, lw=1)
        drawing.name_axes(panel, "Normal quantile", "Residual", title)
    dots(panels[-1], table["fitted"], table["residual"])
    panels[-1].axhline(0, color=ORANGE, lw=1)
    panels[-1].locator_params(axis="x", nbins=3)
    drawing.name_axes(panels[-1], "Fitted value", "Residual", "Against the fitted values")
    return np.array(panels, dtype=object)


def _bin_edges(values: Floats) -> Floats:
    """Even bins, each of which holds equally many of a rounded response's possible values."""
    low, high = np.quantile(values, [0.002, 0.998], method="nearest")
    gaps = np.diff(np.unique(values))
    step = max(gaps.min(), 1e-9 * (high - low)) if len(gaps) else max(1.0, abs(low) * 1e-6)
    bins = int(np.clip(np.sqrt(len(values)), 8, 40))
    width = step * max(1, round((high - low) / bins / step))
    return low - step / 2 + width * np.arange(int((high - low + step / 2) / width) + 2)
