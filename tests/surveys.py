"""A survey as the models get it, from `fit`'s arguments."""

from pysurvdp.inputs import reading
from pysurvdp.inputs.options import FitOptions
from pysurvdp.models.design_effects.estimation import with_design_effects


def read_survey(formula, data, *, population, as_answers=False, **options):
    survey = reading.read_survey(formula, data, population, FitOptions(**options), as_answers=as_answers)
    return with_design_effects(survey)
