"""The design's effects on several questions: those that `fit` would find for the common answer that suffers most."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.errors import unrecorded
from pysurvdp.inputs.cluster_sample import ClusterSample
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.reading import read_survey
from pysurvdp.inputs.responses.answers import DONT_KNOW
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.answers.weighting import common_answers
from pysurvdp.models.design_effects.cluster_errors import add_cluster_errors
from pysurvdp.models.design_effects.estimation import with_design_effects
from pysurvdp.models.posterior import Posterior

_SHIFTS = 500
"""So many draws of the shifts are kept, which gives their sd an error of 3%."""


def with_answers_design(sample: ClusterSample, rng: Generator) -> ClusterSample:
    """The sample with the effects of its clusters and strata. Its model allows for those of the weights itself."""
    if not sample.design.given:
        return sample
    rows = np.repeat(sample.informative, sample.counts[sample.informative])
    survey, found = _as_survey(sample, rows), []
    for answers in sample.answers[rows[survey.units.index]].T:
        asked, codes = survey.subset(answers != DONT_KNOW), answers[answers != DONT_KNOW]
        for code in common_answers(np.bincount(codes, asked.expansion) / asked.expansion.sum()):
            effects = with_design_effects(replace(asked, values=1.0 * (codes == code))).design_effects
            # The size bias has its own sign for each answer, so it counts as an error of either sign.
            doubt = float(np.hypot(effects.size_covariance, effects.size_covariance_sd))
            found.append(replace(effects, weighting=1.0, size_covariance=0.0, size_covariance_sd=doubt))
    if not found:
        return sample
    normalised, cells = survey.normalised, np.argsort(survey.leaves["cell"].to_numpy(dtype=np.int64))
    worst = max(found, key=lambda effects: survey.sampled**2 @ normalised.variances(effects))
    factors = normalised.variances(worst, shared=False) / np.maximum(normalised.unit_squares, 1e-300)
    design = replace(sample.design, factors=factors[cells])
    if survey.cluster.size:
        errors = add_cluster_errors(
            replace(survey, design_effects=worst), Posterior({}, {}), _SHIFTS, rng, latent=False
        )
        shifts = errors.extras.get("cluster_shifts", np.empty((0, len(cells))))
        design = replace(design, correlation=float(np.mean(worst.correlations)), shifts=shifts[:, cells])
    return replace(sample, design=design)


def _as_survey(sample: ClusterSample, rows: np.ndarray) -> Survey:
    """A unit for each of these rows, with the cells as areas and any response."""
    design = {"weights": sample.weights, "clusters": sample.design.cluster, "strata": sample.design.stratum}
    columns = {name: values[rows] for name, values in design.items() if values.size}
    table = pd.DataFrame({"y": np.arange(len(rows)), "cell": sample.cell[rows], **columns})
    population = pd.DataFrame({"cell": np.arange(len(sample.sizes)), "N": sample.sizes})
    options = FitOptions.among({"area": "cell", "guess": False} | {name: name for name in columns})
    survey = unrecorded(lambda: read_survey("y", table, population, options))[0]
    return replace(survey, cluster_columns=sample.design.cluster_columns)
