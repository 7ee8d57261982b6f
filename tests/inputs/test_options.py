import inspect

import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import estimate, main
from pysurvdp.errors import recording
from pysurvdp.inputs.options import OPTIONS, FitOptions
from pysurvdp.results.fits.continuous import FittedContinuous
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.storage import saving
from tests.inputs.five_areas import SAMPLE, SIZES
from tests.results.test_saving import FIXTURES
from tests.surveys import read_survey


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


AREAS = pd.DataFrame({"area": list("aabbcc"), "y": [1.0, 2, 4, 8, 16, 32]})
LISTED = pd.DataFrame({"area": list("abc"), "N": [100, 250, 430]})
WITH_TOTAL = pd.concat([LISTED, pd.DataFrame({"area": ["Total"], "N": [780]})], ignore_index=True)


def read(sample, population, **options):
    with recording(silent=True) as notes:
        return read_survey("y", sample, population=population, area="area", **options), notes


def test_without_guessing_sizes_are_taken_as_they_are():
    assert list(read(AREAS, WITH_TOTAL)[0].sizes) == [100, 250, 430]
    survey, notes = read(AREAS, WITH_TOTAL, guess=False)
    assert (sorted(survey.sizes), notes) == ([100, 250, 430, 780], [])
    thousands = LISTED.rename(columns={"N": "people (thousands)"})
    for guess, total in ((True, 780_000), (False, 780)):
        assert read(AREAS, thousands, size="people (thousands)", guess=guess)[0].sizes.sum() == total
    outline = pd.DataFrame({"area": ["a", None, "b", None, "c", None], "sex": list("fmfmfm"), "N": 50})
    assert list(read(AREAS, outline)[0].sizes) == [100] * 3
    with pytest.raises(sdp.SurveyError, match="empty in rows 1, 3, 5"):
        read(AREAS, outline, guess=False)


def test_without_guessing_a_sample_and_a_census_keep_their_last_rows(tmp_path, monkeypatch):
    sample, census, parquet = (tmp_path / name for name in ("sample.csv", "census.csv", "census.parquet"))
    rows = pd.concat([AREAS, pd.DataFrame({"area": ["Total"], "y": [63.0]})])
    rows.to_csv(sample, index=False)
    for path, write in ((census, "to_csv"), (parquet, "to_parquet")):
        getattr(rows.rename(columns={"y": "x"}), write)(path, index=False)
    assert [len(read(sample, WITH_TOTAL, guess=guess)[0].values) for guess in (True, False)] == [6, 7]
    assert [read(AREAS, census, guess=guess)[0].sizes.sum() for guess in (True, False)] == [6, 7]
    monkeypatch.setattr("pysurvdp.inputs.population.census.MOST_HELD_ROWS", 0)
    with pytest.raises(sdp.SurveyError, match="area called 'Total'"):
        read(AREAS, parquet)
    assert read(AREAS, parquet, guess=False)[0].sizes.sum() == 7


@pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")
def test_no_guess_reaches_both_commands_and_a_saved_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    AREAS.to_csv("sample.csv", index=False)
    WITH_TOTAL.to_csv("sizes.csv", index=False)
    direct = {"area": [*"abcdef", "Total"], "estimate": [1, 2, 4, 3, 6, 5, 21], "sd": 1}
    pd.DataFrame(direct).to_csv("direct.csv", index=False)
    estimate = "estimate sample.csv --response y --population sizes.csv --model normal --save fit.sdp"
    for words in (estimate, "areas direct.csv"):
        for flag in ("", "--no-guess"):
            command = f"{words} --area area --draws 20 --seed 1 --out out.csv {flag}"
            assert CliRunner().invoke(main, command.split(), catch_exceptions=False).exit_code == 0
            assert ("Total" in set(pd.read_csv("out.csv")["area"])) == bool(flag)
    assert not fitted_of(sdp.load("fit.sdp")).survey.options.guess
