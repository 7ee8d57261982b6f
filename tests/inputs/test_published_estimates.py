"""Tables of estimates as offices publish them. All values are simulated."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.errors import recording
from pysurvdp.inputs.direct_estimates import read_direct_estimates
from pysurvdp.models.latent.areas import sampler

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")

Y = np.array([63.2, 68.6, 57.9, 85.0, 41.3, 52.7, 49.8, 60.1])
SE = np.array([2.5, 4.5, 5.1, 3.0, 2.2, 6.0, 3.4, 4.1])
TABLE = pd.DataFrame({"id": list("abcdefgh"), "y": Y, "se": SE})
HELD = TABLE.assign(se=np.where(Y == 85, 0, SE))
Z95, Z90 = 1.959963985, 1.644853627
QUICK = {"draws": 200, "chains": 1, "rng": 1}


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(sampler, "_PILOT_STAGES", (15, 15))


def read(table, formula="y", area="id", **options):
    with recording(silent=True) as notes:
        return read_direct_estimates(formula, table, area=area, **options), " ".join(notes)


def as_file(table, tmp_path):
    table.to_csv(tmp_path / "table.csv", index=False)
    return tmp_path / "table.csv"


@settings(max_examples=10)
@given(st.floats(0.5, 0.999))
def test_margins_and_limits_give_the_standard_errors(level):
    half = stats.norm.ppf((1 + level) / 2) * SE
    table = TABLE.assign(moe=half, lo=Y - half, hi=Y + half)
    for options in ({"margin": "moe"}, {"limits": ["lo", "hi"]}):
        data, notes = read(table, margin_level=level, **options)
        assert data.sds == pytest.approx(SE)
        assert not notes


@pytest.mark.parametrize(
    "form", ["({:5.1f}, {:.1f})", "{:.1f}-{:.1f}", "[{:.1f}; {:.1f}]", "{:.1f}% to {:.1f}%"]
)
@pytest.mark.parametrize("shift", [0, -60])
def test_one_column_holds_both_limits(form, shift, tmp_path):
    table = TABLE.assign(y=Y + shift, ci=list(map(form.format, Y + shift - SE, Y + shift + SE)))
    for source in (table, as_file(table, tmp_path)):
        assert read(source, limits="ci")[0].sds == pytest.approx(SE / Z95)


def test_limits_made_on_the_log_scale_come_back_by_the_delta_method():
    table = TABLE.assign(lo=Y * np.exp(-Z95 * 0.4), hi=Y * np.exp(Z95 * 0.4))
    assert read(table, limits=["lo", "hi"], transform="log")[0].sds == pytest.approx(0.4 * Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of sd"),
        ({"sd": "se", "margin": "lo"}, "exactly one of sd"),
        ({"margin": "se", "margin_level": 90}, "such as 0.9"),
        ({"sd": "se", "margin_level": 0.9}, "does not apply to sd"),
        ({"limits": ["hi", "lo"]}, "lower limit first"),
        ({"limits": "lo"}, "does not hold two limits"),
        ({"sd": "se", "exact": "d"}, "true or false"),
    ],
)
def test_bad_errors_are_named(options, message):
    with pytest.raises(sdp.SurveyError, match=message):
        read(TABLE.assign(lo=Y - SE, hi=Y + SE), **options)


@pytest.mark.parametrize(
    ("argument", "name", "advice"),
    [
        ("sd", "moe", "name it in margin"),
        ("sd", "B19013_001M", "name it in margin"),
        ("sd", "variance", "square root"),
        ("margin", "std_err", "name it in sd"),
        ("margin", "B19013_001M", "margin_level=0.9"),
        ("sd", "Standard error", None),
        ("margin", "moe_95", None),
    ],
)
def test_a_name_that_suggests_another_measure_is_reported(argument, name, advice):
    notes = read(TABLE.rename(columns={"se": name}), **{argument: name})[1]
    assert advice in notes if advice else not notes


@pytest.mark.parametrize("mark", ["N", "(X)", "-", "250,000+", "2,500-", "<5", "!", "~", "#", "Suppressed"])
def test_a_withheld_figure_is_predicted(mark, tmp_path):
    table = TABLE.rename(columns={"se": "moe"}).astype(str)
    table.loc[3, ["y", "moe"]] = mark, "***"
    for source in (table, as_file(table, tmp_path)):
        data, notes = read(source, margin="moe", margin_level=0.9)
        assert data.estimates == pytest.approx(np.where(Y == 85, np.nan, Y), nan_ok=True)
        assert np.delete(data.sds, 3) == pytest.approx(np.delete(SE, 3) / Z90)
        assert repr(mark) in notes


def test_a_nation_and_its_states_are_no_areas():
    rng = np.random.default_rng(1)
    counties = pd.DataFrame({"id": [f"{s:02}{c:03}" for s in (1, 4, 5, 6) for c in range(1, 12, 2)]})
    counties = counties.assign(N=rng.integers(20_000, 90_000, 24), y=rng.uniform(0.1, 0.2, 24), se=0.02)
    states = counties.groupby(counties["id"].str[:2] + "000")[["N"]].sum().reset_index()
    wholes = pd.concat([states, pd.DataFrame({"id": ["00000"], "N": counties["N"].sum()})])
    table = pd.concat([counties, wholes.assign(y=0.15, se=[0.007] * 4 + [0.004])]).sort_values("id")
    for options in ({"size": "N"}, {}):
        data, notes = read(table, sd="se", **options)
        assert data.estimates.tolist() == counties["y"].tolist()
        assert "'00000', '01000', '04000', '05000'" in notes
    assert "hold other rows" in read(table.drop(columns="N"), sd="se")[1]
    assert len(read(table, sd="se", size="N", guess=False)[0].estimates) == 29
    assert not read(counties, sd="se", size="N")[1]
    assert not read(pd.DataFrame({"id": range(1, 60), "y": 5.0, "se": np.linspace(0.1, 1, 59)}), sd="se")[1]


@pytest.mark.parametrize("mark", ["*****", "0", "-555555555"])
def test_a_controlled_figure_is_smoothed_unless_it_is_held_exact(mark, tmp_path):
    path = as_file(TABLE.assign(se=np.where(Y == 85, mark, SE.astype(str))), tmp_path)
    data, notes = read(path, sd="se")
    assert np.isnan(data.sds[3])
    assert "exact=True" in notes
    assert read(path, sd="se", exact=True)[0].sds.tolist() == HELD["se"].tolist()


def test_an_exact_row_informs_the_others_as_quadrature_says():
    """The prior of σ is half-normal, with twice the root of the estimates' variance plus their median one."""
    table = HELD.assign(se=HELD["se"] * 4)
    variances, sigma = table["se"].to_numpy() ** 2, np.linspace(0.01, 150, 3000)[:, None]
    weights = 1 / (variances + sigma**2)
    centre = (weights * Y).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    density = (np.log(weights) - weights * (Y - centre) ** 2).sum(axis=1) - np.log(weights.sum(axis=1))
    density -= sigma[:, 0] ** 2 / (4 * (Y.var() + np.median((4 * SE) ** 2)))
    expected = np.average(Y + variances * weights * (centre - Y), axis=0, weights=np.exp(density / 2))
    mu = sdp.fit_areas("y", table, area="id", sd="se", exact=True, **QUICK | {"draws": 2000}).posterior["mu"][
        0
    ]
    assert (np.abs(mu.mean(axis=0) - expected) <= 4 * mu.std(axis=0) / 2000**0.5 + 1e-9).all()


@pytest.mark.parametrize(
    "options",
    [{"n": 30}, {"df": 5, "transform": "log", "model": "t"}, {"transform": "logit"}, {"model": "dpm"}],
)
def test_every_model_holds_an_exact_row(options):
    table = HELD.assign(y=Y / 100, se=HELD["se"] / 100)
    if options.get("transform") == "logit":
        table.loc[4, ["y", "se"]] = 0.0
    mu = sdp.fit_areas("y", table, area="id", sd="se", exact=True, **QUICK, **options).posterior["mu"][0]
    held = (table["se"] == 0).to_numpy()
    assert (mu[:, held] == table["y"][held].to_numpy()).all()
    assert mu[:, ~held].std(axis=0).mean() == pytest.approx(table["se"][~held].mean(), rel=0.25)


def test_the_mixture_cannot_hold_a_row_beside_other_effects():
    with pytest.raises(sdp.SurveyError, match="Use 'normal' or 't'"):
        sdp.fit_areas("y ~ (1 | g)", HELD.assign(g=[1, 2] * 4), area="id", sd="se", exact=True, model="dpm")


def test_margins_and_exact_rows_reach_the_command_line_saved_fits_and_check(tmp_path):
    path, saved = as_file(HELD.assign(moe=HELD["se"] * Z90), tmp_path), tmp_path / "fit.sdp"
    words = "--response y --area id --margin moe --margin-level 0.9 --exact --draws 200 --chains 1 --seed 1"
    result = CliRunner().invoke(main, ["areas", str(path), *words.split(), "--save", str(saved)])
    assert result.exit_code == 0, result.output
    fit, expected = sdp.load(saved), sdp.fit_areas("y", HELD, area="id", sd="se", exact=True, **QUICK)
    assert fit.posterior["mu"] == pytest.approx(expected.posterior["mu"], rel=1e-4)
    assert "1 held exact" in str(fit)
    assert fit.predict().summary().loc[3, ["estimate", "sd"]].tolist() == [85, 0]
    assert sdp.check(fit, trials=4, n_jobs=1)["coverage"].item() > 0.7
