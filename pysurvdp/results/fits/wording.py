"""A continuous model and its data in plain words."""

import numpy as np

from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.cluster_sample import AnswersDesign
from pysurvdp.inputs.formula.agreement import describe_missing
from pysurvdp.inputs.formula.dot import describe_columns
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.specification import Specification
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.results.fits.fitted import Description

_CURVES = {
    "normal": "a normal curve",
    "lognormal": "a lognormal curve",
    "gamma": "a gamma curve",
    "inverse_gaussian": "an inverse Gaussian curve",
    "mixture": "a mixture of two normal curves",
    "skew_normal": "a skewed normal curve",
    "kernel": "a smoothed version of the sample",
}


def describe_statistic(statistic: Statistic, survey: Survey) -> Estimand:
    """With a title such as "Share with api00 below 500" for below:500. The mean of zeros and ones is a share."""
    share = statistic.definition.share or (statistic.kind == "mean" and survey.scale.values == (0, 1))
    return Estimand(statistic.name, statistic.title(survey.response), share, statistic)


def describe(survey: Survey, specification: Specification, sampling: Sampling) -> Description:
    formula = survey.response if survey.terms == "1" else f"{survey.response} ~ {survey.terms}"
    baseline = "" if specification.baseline == "normal" else f" with the {specification.baseline} baseline"
    facts = {"Sampled units": f"{len(survey.values):,}", "Population": f"{survey.sizes.sum():,}"}
    if survey.levels == 3:
        sampled = len(set(survey.parent[survey.sampled > 0]))
        facts[f"Areas ({survey.area[0]})"] = f"{len(survey.outer[0]):,}, of which {sampled:,} sampled"
    if survey.time is not None:
        periods = survey.leaf_time
        facts[f"Periods ({survey.time})"] = (
            f"{len(set(periods)):,}, of which {len(set(periods[survey.sampled > 0])):,} sampled"
        )
    if survey.levels > 1:
        name = f"{'Sub-areas' if survey.levels == 3 else 'Areas'} ({survey.area[-1]})"
        name += " by period" * (survey.time is not None)
        facts[name] = f"{len(survey.leaves):,}, of which {(survey.sampled > 0).sum():,} sampled"
    if survey.options.domains:
        facts["Domains"] = ", ".join(survey.options.domains)
    facts["Responses"] = (
        f"{survey.values.min():.6g} to {survey.values.max():.6g}, unweighted sample mean {survey.values.mean():.6g}"
    )
    if specification.entry.answers:
        counts = [(survey.values == value).sum() for value in survey.scale.values]
        facts["Responses"] = ", ".join(
            f"{label} {count:,}" for label, count in zip(survey.scale.labels, counts, strict=True)
        )
    if survey.weights_column is not None:
        facts["Weights"] = survey.weights_column
    if survey.replicate_scales.size:
        facts["Replicate weights"] = f"{len(survey.replicate_scales):,}"
    facts |= design_facts(survey, float(np.mean(survey.design_effects.correlations or 0)))
    facts |= describe_columns(survey.columns, survey.left_out)
    if missing := describe_missing(survey.agreement):
        facts["Missing"] = missing
    facts["Draws"] = f"{sampling.draws:,} in {sampling.chains} chain{'s' * (sampling.chains > 1)}"
    return Description(
        f"{formula}: {specification.model} model{baseline}", facts, _assumptions(survey, specification)
    )


def design_facts(design: Survey | AnswersDesign, icc: float) -> dict[str, str]:
    facts, unnamed = {}, "in the replicates"
    if design.stratum.size:
        facts[f"Strata ({', '.join(design.strata_columns) or unnamed})"] = (
            f"{len(np.unique(design.stratum)):,}"
        )
    if design.cluster.size:
        facts[f"Clusters ({', '.join(design.cluster_columns) or unnamed})"] = (
            f"{len(np.unique(design.cluster)):,}, with a correlation of {icc:.2g} within them"
        )
    return facts


def _assumptions(survey: Survey, specification: Specification) -> list[str]:
    within = ("In the population", "Within each area", "Within each sub-area")[survey.levels - 1]
    allowing = [
        words
        for words, used in (("the covariates", survey.terms != "1"), ("the weights", survey.weights_column))
        if used
    ]
    sentences = [
        f"{within}, the sampled units are like the unsampled ones"
        + (f", once {' and '.join(allowing)} are allowed for." if allowing else ".")
    ]
    if not survey.options.linked:
        sentences.append(
            "The sampled units are not part of the population, all of whose units are predicted."
        )
    if survey.cluster.size:
        sentences.append(
            "The units of a cluster are alike to the same degree in every area, and the sample counts for less "
            "accordingly. "
            + (
                "The unsampled units of a sampled cluster share its effect."
                if survey.row_cluster.size
                else "A cluster that was taken with certainty counts like any other, which errs on the safe side."
            )
        )
    curve = _CURVES[specification.baseline]
    entry = specification.entry
    sentences += [sentence.format(within=within, curve=curve) for sentence in entry.assumptions]
    if survey.scale.kind == "unordered":
        sentences.append(
            "The answers have no order. They are modelled as a series of yes/no questions: the commonest or not, "
            "then the next among the rest, and so on. Each question has its own effects."
        )
    if survey.coefficients and entry.covariates != "latent":
        sentences.append("The covariates have the same linear effect in every area.")
    elif survey.coefficients:
        sentences.append(
            "The covariates' effects add up on a latent scale."
            + " Those of the columns of '.' are shrunk as far as the data ask, and may be curved."
            * bool(survey.columns)
            + " Their sum acts through a curve, which may differ between areas." * entry.area_slopes
        )
    names = ["sub-areas of an area", "areas"][3 - survey.levels :] if entry.pools else []
    for name, dp in zip(names, specification.stack[1:] or [False] * len(names), strict=True):
        how = "fall into groups with equal means" if dp else "vary about a common mean"
        sentences.append(
            f"The {name} {how}, so those with few sampled units, or none, borrow from the others."
        )
    return sentences + (_latent_terms(survey, specification) if entry.effects else [])


def _latent_terms(survey: Survey, specification: Specification) -> list[str]:
    sentences = []
    if survey.varying:
        sentences.append("A slope that varies between groups is pooled too, independently of their levels.")
    if survey.groups:
        sentences.append(
            f"The effects of the levels of {', '.join(survey.groups)} are pooled, so a level with few sampled units, "
            "or none, borrows from the others."
        )
    if survey.neighbour_depth:
        sentences.append(
            f"Neighbouring values of {survey.area[survey.neighbour_depth - 1]} ({len(survey.neighbours):,} pairs) "
            "are alike as far as the data show that they are."
        )
    if survey.time is not None:
        own = ", and each area's departure from it fades with time" if survey.area else ""
        sentences.append(f"The periods follow a common trend, which is a random walk{own}.")
    if specification.log_size and survey.area and np.ptp(survey.sizes[survey.sampled > 0]):
        sentences.append(
            "The logarithm of each area's population is a covariate, so an area borrows most from areas of its own "
            "size. Set log_size to false to leave it out."
        )
    return sentences
