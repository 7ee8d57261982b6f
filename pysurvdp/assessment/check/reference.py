"""The reference of `check`: a fuller model of the whole sample, which judges the fit's real intervals.

Halves of a sample show that a model is wrong, but their noise hides much of the harm. A calibrated posterior does not:
the chance that it gives an interval is how often such intervals hold. The reference has any design that the fit
ignored. It is the default model only where the halves refute the fit's, since a true model rightly has shorter
intervals than a flexible one.
"""

from dataclasses import dataclass

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, recording, warn
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.design_effects.estimation import with_design_effects
from pysurvdp.models.specification import specify
from pysurvdp.prediction.statistics import Statistic, parse_statistics
from pysurvdp.results.estimates.predicted import Predicted, predicted_of
from pysurvdp.results.fits.continuous import FittedContinuous
from pysurvdp.results.fits.unit_model import UnitModel

_SAMPLING = Sampling(1, 500, False)


@dataclass(frozen=True)
class Reference:
    model: UnitModel
    designed: Survey
    """The fit's own survey, or a copy with the design that the fit ignored."""
    real: Predicted
    level: float
    seed: int

    @property
    def probes(self) -> list[Statistic]:
        """What the halves must also predict, to show a wrong shape or spread; nothing if no model is more flexible."""
        survey = self.model.survey
        simpler = not self.model.specification.entry.effects and survey.levels > 1 and not survey.means_only
        return parse_statistics(["q10", "median", "q90", "sd"]) if simpler else []

    def hits(self, *, refuted: bool) -> Floats | None:
        """Whether each of its draws lies in the fit's interval, shaped (draw, group, statistic).

        NaN marks what is undefined, and groups with no unit or every unit sampled. There are none if the fit is its
        own reference.
        """
        survey, real = self.designed, self.real
        if survey is self.model.survey and not refuted:
            return None
        wanted = [each.request for each in real.estimands]
        try:
            with recording(silent=True):
                survey = survey if survey is self.model.survey else with_design_effects(survey)
                specification = specify(survey, survey.options) if refuted else self.model.specification
                fitted = FittedContinuous(UnitModel.fit(survey, specification, _SAMPLING, self.seed))
                draws = predicted_of(fitted.predict(wanted, by=real.by, weights=real.weights)).draws
        except SurveyError as error:
            warn(f"The check rests on halves of the sample alone, since its reference model refused. {error}")
            return None
        summary = real.summary(self.level)
        lower, upper = summary["lower"].to_numpy(), summary["upper"].to_numpy()
        margin = 1e-10 * np.maximum(np.abs(lower), np.abs(upper))
        inside = (lower - margin <= draws) & (draws <= upper + margin)
        scored = summary["n"].between(0, summary["N"], inclusive="neither").to_numpy() & np.isfinite(margin)
        return np.where(scored & ~np.isnan(draws), inside, np.nan).reshape(len(draws), -1, len(wanted))
