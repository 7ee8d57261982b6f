"""The Bayesian bootstrap, or Pólya posterior: each area's unsampled units copy its sampled values.

It has no level above the areas. So in each draw an unsampled area borrows the sample of a random sampled
area, and an unsampled sub-area that of a random sampled sub-area of its own or its donor area.
"""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import group_starts, group_sums
from pysurvdp.errors import listing, warn
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.posterior import Posterior, UrnDraws
from pysurvdp.models.specification import Specification


def sample(survey: Survey, specification: Specification, sampling: Sampling, rng: Generator) -> Posterior:
    sampled, empty = np.flatnonzero(survey.sampled), np.flatnonzero(survey.sampled == 0)
    if not empty.size:
        return Posterior({})
    warn(
        "The bootstrap has no model for areas without a sample, so in each draw they borrow the sample of "
        f"another at random: {listing(label_names(survey.leaves.iloc[empty]), 5)}."
    )
    starts = group_starts(survey.parent[sampled], len(survey.outer[0]))
    counts = np.diff(starts)
    areas = np.where(
        counts > 0, np.arange(len(counts)), rng.choice(np.flatnonzero(counts), (sampling.draws, len(counts)))
    )
    lender = areas[:, survey.parent[empty]]
    return Posterior({}, {"donors": sampled[starts[lender] + rng.integers(counts[lender])].astype(np.int64)})


def urns(survey: Survey, specification: Specification, posterior: Posterior) -> UrnDraws:
    leaves, donors = len(survey.leaves), None
    if "donors" in posterior.extras:
        donors = np.tile(np.arange(leaves), (len(posterior.extras["donors"]), 1))
        donors[:, survey.sampled == 0] = posterior.extras["donors"]
    # With no baseline, the location and scale only tell the predictor where to look first.
    totals = group_sums(survey.leaf, survey.values, leaves)
    means = np.where(survey.sampled > 0, totals / np.maximum(survey.sampled, 1), survey.values.mean())
    spread = np.std(survey.values - means[survey.leaf]) or np.ptp(survey.values) or 1.0
    return UrnDraws(means[None], np.array([[spread]]), np.zeros((1, 1)), donors=donors)
