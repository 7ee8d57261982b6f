import inspect

import pytest

import pysurvdp as sdp
from pysurvdp.cli import estimate
from pysurvdp.inputs.options import OPTIONS, FitOptions
from pysurvdp.results.fits.continuous import FittedContinuous
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.storage import saving
from tests.inputs.five_areas import SAMPLE, SIZES
from tests.results.test_saving import FIXTURES


def test_fit_the_record_and_the_command_line_have_the_same_options():
    defaults = {name: each.default for name, each in inspect.signature(sdp.fit).parameters.items()}
    assert set(defaults) - set(OPTIONS) == {
        "formula",
        "data",
        "population",
        "draws",
        "chains",
        "rng",
        "progress",
    }
    assert vars(FitOptions(**{name: defaults[name] for name in OPTIONS})) == vars(FitOptions())
    assert set(OPTIONS) <= {each.name for each in estimate.command.params}


def test_plain_options_are_saved_and_unknown_ones_refused():
    given = {"area": "area", "weights": "income", "strata": ["sex"], "partial": True}
    fit = sdp.fit("y", SAMPLE, population=SIZES, model="bootstrap", draws=20, rng=1, **given)
    assert fitted_of(saving.loads(saving.dumps(fit))).survey.options == FitOptions(**given) != FitOptions()
    state = fitted_of(fit).state()
    state.settings["options"]["of_a_later_release"] = True
    with pytest.raises(sdp.SurveyError, match=r"of_a_later_release.*Upgrade"):
        FittedContinuous.from_state(state)


def test_older_files_get_the_options_that_their_surveys_show():
    fits = [fitted_of(sdp.load(path)) for path in FIXTURES.glob("version_[12]/*.sdp")]
    surveys = [fit.survey for fit in fits if fit.kind == "continuous"]
    assert any(survey.options.weights for survey in surveys)
    for survey in surveys:
        options = survey.options
        assert list(options.places) == list(survey.leaves.columns)
        assert bool(options.clusters) == bool(survey.cluster.size)
        assert bool(options.weights and options.weighting == "likelihood") == bool(survey.design_weights.size)
