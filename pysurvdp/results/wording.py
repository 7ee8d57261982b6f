"""A continuous model and its data in plain words."""

from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.specification import Specification
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.results.fitted import Description, Estimand

_CURVES = {
    "normal": "a normal curve",
    "lognormal": "a lognormal curve",
    "gamma": "a gamma curve",
    "inverse_gaussian": "an inverse Gaussian curve",
    "mixture": "a mixture of two normal curves",
    "skew_normal": "a skewed normal curve",
    "kernel": "a smoothed version of the sample",
}


def describe_statistic(statistic: Statistic, response: str) -> Estimand:
    """With a title such as "Share with api00 below 500" for below:500."""
    return Estimand(statistic.name, statistic.title(response), statistic.definition.share, statistic)


def describe(survey: Survey, specification: Specification, sampling: Sampling) -> Description:
    formula = survey.response if survey.terms == "1" else f"{survey.response} ~ {survey.terms}"
    baseline = "" if specification.baseline == "normal" else f" with the {specification.baseline} baseline"
    facts = {"Sampled units": f"{len(survey.values):,}", "Population": f"{survey.sizes.sum():,}"}
    if survey.levels == 3:
        sampled = len(set(survey.parent[survey.sampled > 0]))
        facts[f"Areas ({survey.area[0]})"] = f"{len(survey.outer[0]):,}, of which {sampled:,} sampled"
    if survey.levels > 1:
        name = f"{'Sub-areas' if survey.levels == 3 else 'Areas'} ({survey.area[-1]})"
        facts[name] = f"{len(survey.leaves):,}, of which {(survey.sampled > 0).sum():,} sampled"
    facts["Responses"] = (
        f"{survey.values.min():.6g} to {survey.values.max():.6g}, mean {survey.values.mean():.6g}"
    )
    if survey.weights_column is not None:
        facts["Weights"] = survey.weights_column
    facts["Draws"] = f"{sampling.draws:,} in {sampling.chains} chain{'s' * (sampling.chains > 1)}"
    return Description(
        f"{formula}: {specification.model} model{baseline}", facts, _assumptions(survey, specification)
    )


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
    curve = _CURVES[specification.baseline]
    entry = specification.entry
    sentences += [sentence.format(within=within, curve=curve) for sentence in entry.assumptions]
    if survey.coefficients:
        sentences.append(
            "The covariates act linearly on a latent scale, more strongly in some areas than in others."
            if entry.covariates == "latent"
            else "The covariates have the same linear effect in every area."
        )
    names = ["sub-areas of an area", "areas"][3 - survey.levels :] if entry.pools else []
    for name, dp in zip(names, specification.stack[1:] or [False] * len(names), strict=True):
        how = "fall into groups with equal means" if dp else "vary about a common mean"
        sentences.append(
            f"The {name} {how}, so those with few sampled units, or none, borrow from the others."
        )
    return sentences
