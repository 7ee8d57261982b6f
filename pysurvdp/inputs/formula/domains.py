"""`domains`: the columns by which results will be published, as terms of the formula."""

from dataclasses import replace

import pandas as pd

from pysurvdp.errors import SurveyError
from pysurvdp.files.text_cells import na_remark, rows
from pysurvdp.inputs.formula.formulas import Formula
from pysurvdp.inputs.options import FitOptions

_FEW_GROUPS, _MOST_GROUPS_PER_UNIT = 10, 0.7
"""Beyond both, most groups have a single sampled unit, and their effects cannot be told from the units' own."""


def with_domains(formula: Formula, options: FitOptions) -> Formula:
    """The formula with (1 | d) and (1 | area:d) for each domain d, each once.

    The domains' own terms come first, so that of two terms with the same levels it is the other that is dropped.
    """
    for role, column in (("response", formula.response), ("weights", options.weights), ("id", options.id)):
        if column in options.domains:
            raise SurveyError(f"{column!r} is both the {role} and a domain. Take it out of domains.")
    own = [(domain,) for domain in options.domains]
    within = [tuple(dict.fromkeys([*options.area[:1], domain])) for domain in options.domains]
    groups = dict[frozenset[str], tuple[str, ...]]()
    for group in (*own, *formula.groups, *within):
        groups.setdefault(frozenset(group), group)
    return replace(formula, groups=tuple(groups.values()))


def check_domains(sample: pd.DataFrame, options: FitOptions) -> None:
    """Refuse a domain that does not divide the units with a response into groups."""
    for domain in (name for name in options.domains if name not in options.places):
        if (missing := sample[domain].isna()).any():
            raise SurveyError(
                f"The domain {domain!r} is missing in {rows(sample, missing)} of the sample, so those units "
                "belong to no group that can be published. Fill it in, give them a label that the population "
                f"has too, or remove those rows.{na_remark(sample)}"
            )
        groups = sample[domain].astype(str).nunique()
        if groups == 1:
            raise SurveyError(f"The domain {domain!r} has one group in the sample. Take it out of domains.")
        if groups > max(_FEW_GROUPS, _MOST_GROUPS_PER_UNIT * len(sample)):
            raise SurveyError(
                f"The domain {domain!r} has {groups:,} values among {len(sample):,} sampled units, nearly one for "
                "each. Cut it into bands, or make it a covariate instead."
            )
