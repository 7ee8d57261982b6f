"""Remakes docs/pictures/: each step of the adaptive model, on California's schools. It reads a fit's private parts."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from PIL import Image
from scipy import special, stats

import pysurvdp as sdp
from pysurvdp.models.latent.adaptive.transform import full_table
from pysurvdp.models.latent.index.index import Index
from pysurvdp.models.posterior import Posterior
from pysurvdp.output.drawing import BLUE, GREY, INK, ORANGE, new_axes

DRAWS = 2000
SHOWN = slice(0, DRAWS, DRAWS // 40)
ENROLMENT, SCORE = "Pupils enrolled", "Latent score"
TYPES = {"E": "Elementary", "M": "Middle", "H": "High"}


def panels(count: int, height: float = 2.7) -> list[Axes]:
    return new_axes(height, width=8, columns=count)


def legend(ax: Axes, place: str = "best") -> None:
    ax.legend(frameon=False, fontsize=8.5, loc=place)


def scores(values: np.ndarray, z: np.ndarray) -> Axes:
    left, right = panels(2)
    left.hist(values, 40, color=BLUE)
    left.set(xlabel=ENROLMENT, ylabel="Sampled schools")
    right.hist(z, 30, color=BLUE)
    right.set(xlabel=SCORE)
    return left


def hierarchy(leaf: np.ndarray, z: np.ndarray, posterior: Posterior, sizes: np.ndarray) -> Axes:
    (ax,), means = panels(1, 3), posterior.parameters["mu"]
    place, own = np.argsort(np.argsort(sizes, kind="stable")) + 1, pd.Series(z).groupby(leaf).mean()
    ax.vlines(place, *np.quantile(means, [0.025, 0.975], axis=0), color=BLUE, alpha=0.35, lw=2.5)
    ax.plot(place, means.mean(axis=0), "o", color=BLUE, ms=3.5, label="The model's level, and 95% interval")
    ax.plot(place[own.index], own, "x", color=ORANGE, ms=4.5, label="The mean of the county's own scores")
    ax.set(xlabel="Counties, from the fewest schools to the most", ylabel=SCORE)
    legend(ax, "lower right")
    return ax


def transform(values: np.ndarray, z: np.ndarray, posterior: Posterior) -> Axes:
    (ax,), (knots, levels) = panels(1, 3), full_table(posterior.extras)
    ax.plot(knots[SHOWN].T, levels[SHOWN].T, color=BLUE, alpha=0.25, lw=0.8)
    ax.plot([], color=BLUE, label="T in 40 draws")
    ax.plot(z, values, ".", color=ORANGE, ms=3, label="Sampled schools")
    ax.set(xlim=(-4.2, 4.2), ylim=(0, 1.6 * values.max()), xlabel=SCORE, ylabel=ENROLMENT)
    legend(ax)
    return ax


def concentration(leaf: np.ndarray, z: np.ndarray, posterior: Posterior, names: pd.Series) -> Axes:
    found, parameters = panels(4, 2.4), posterior.parameters
    centres, sds = parameters["mu"].mean(axis=0), np.sqrt(parameters["area_sigma2"].mean(axis=0))
    for ax, county in zip(found, np.argsort(-np.bincount(leaf))[:3], strict=False):
        chances = special.ndtr((z[leaf == county] - centres[county]) / sds[county])
        ax.bar(range(1, 7), np.histogram(chances, 6, (0, 1))[0], color=BLUE)
        ax.axhline(len(chances) / 6, color=ORANGE)
        ax.set(xlabel=f"Bins in {names[county]}", xticks=range(1, 7))
    found[0].set(ylabel="Sampled schools")
    found[3].hist(parameters["alpha"], np.geomspace(1, 1e6, 30), color=GREY)
    found[3].set(xscale="log", xlabel="α", ylabel="Draws")
    return found[0]


def urns(fit: sdp.Fit, sample: pd.DataFrame, schools: pd.DataFrame) -> Axes:
    found, lines = panels(3), np.arange(0, 2501, 50)
    with warnings.catch_warnings(
        action="ignore", category=sdp.DataWarning
    ):  # The outermost shares are certain.
        estimates = fit.predict([f"at_most:{line}" for line in lines])
    counties = estimates.summary()["county"].to_numpy()
    for ax, county in zip(found, ("Los Angeles", "Kern", "Butte"), strict=True):
        own, truth = (table.loc[table["county"] == county, "enroll"] for table in (sample, schools))
        ax.plot(lines, estimates.draws[SHOWN, counties == county].T, color=BLUE, alpha=0.2, lw=0.8)
        ax.plot([], color=BLUE, label="40 draws")
        ax.ecdf(own, color=ORANGE, label="Its sample")
        ax.ecdf(truth, color=INK, label="The truth")
        ax.set(xlim=(0, lines[-1]), xlabel=ENROLMENT)
        ax.set_title(f"{county}: {len(own)} of {len(truth):,}", fontsize=10)
    found[0].set(ylabel="Share of schools at or below")
    legend(found[2])
    return found[0]


def covariates(fit: sdp.Fit) -> Axes:
    found, model = panels(3), fit._fitted.unit_model
    index, columns = Index.among(model.posterior.extras), model.survey.columns
    starts = np.cumsum([0, *(column.slots for column in columns)])
    words = {"ell": "English learners, %", "meals": "Subsidised meals, %"}
    for ax, column, start in zip(found, columns, starts, strict=False):
        slots = slice(start, start + len(column.knots))
        ax.plot(column.knots, index.effects[slots] - index.effects[slots].mean(), ".-", color=BLUE)
        ax.set(xlabel=words[column.name], ylim=(-1.6, 2))
    found[0].set(ylabel="Its part of the index")
    for edge in index.edges:
        found[2].axvline(edge, color=GREY, lw=0.7)
    found[2].plot(index.held_out[:, 0], model.posterior.extras["scores"], ".", color=ORANGE, ms=2.5)
    found[2].set(xlabel="The index, and its bands", ylabel=SCORE)
    return found[0]


def domains(fits: dict[str, sdp.Fit], schools: pd.DataFrame) -> Axes:
    found, grid = panels(3), np.linspace(0, 3000, 200)
    for (label, fit), colour in zip(fits.items(), (ORANGE, BLUE), strict=True):
        drawn = pd.concat([sdp.simulate(fit, rng=seed) for seed in range(10)])
        for ax, kind in zip(found, TYPES, strict=True):
            density = stats.gaussian_kde(drawn.loc[drawn["stype"] == kind, "enroll"], 0.12)
            ax.plot(grid, density(grid), color=colour, label=label)
    for ax, (kind, name) in zip(found, TYPES.items(), strict=True):
        truth = schools.loc[schools["stype"] == kind, "enroll"]
        ax.hist(truth, np.arange(0, 4201, 100), density=True, color=GREY, alpha=0.6, label="The truth")
        ax.set(xlim=(0, grid[-1]), xlabel=ENROLMENT, yticks=[])
        ax.set_title(f"{name} schools", fontsize=10)
    legend(found[0])
    return found[0]


def pictures(draws: int = DRAWS) -> Iterator[tuple[str, Axes]]:
    sample, schools = (sdp.datasets.load(name).dropna() for name in ("api_sample", "api_population"))

    def fit(formula: str, *columns: str, **options: str) -> sdp.Fit:
        census = schools[["snum", "county", *columns]]
        return sdp.fit(
            formula, sample, area="county", population=census, id="snum", draws=draws, rng=1, **options
        )

    plain = fit("enroll", "stype")
    model = plain._fitted.unit_model
    survey, posterior, z = model.survey, model.posterior, model.posterior.extras["scores"]
    yield "scores", scores(survey.values, z)
    yield "hierarchy", hierarchy(survey.leaf, z, posterior, survey.sizes)
    yield "transform", transform(survey.values, z, posterior)
    yield "concentration", concentration(survey.leaf, z, posterior, plain.areas["county"])
    yield "urns", urns(plain, sample, schools)
    yield "covariates", covariates(fit("api00 ~ .", "ell", "meals"))
    yield (
        "domains",
        domains({"Without domains": plain, "With": fit("enroll", "stype", domains="stype")}, schools),
    )


def main(folder: Path) -> None:
    for name, ax in pictures():
        path = folder / f"{name}.png"
        ax.figure.savefig(path, dpi=130)
        Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


if __name__ == "__main__":
    main(Path(__file__).with_name("pictures"))
