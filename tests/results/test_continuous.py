"""`fit` and `predict` as a user meets them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from tests import urn_oracle

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")

SCHOOLS = sdp.datasets.load("api_population").query("county < 'K'")
SAMPLE = sdp.datasets.load("api_sample").query("county < 'K'")
COUNTIES = sdp.datasets.load("api_counties").query("county < 'K'")
DISTRICTS = sdp.datasets.load("api_districts").query("county < 'K'")
DESIGNS = {
    1: {"population": 5000},
    2: {"population": COUNTIES, "area": "county"},
    3: {"population": DISTRICTS, "area": ["county", "dnum"]},
}
MODELS = [
    (1, "dp", None),
    (1, "dp", "gamma"),
    (1, "bootstrap", None),
    *((2, model, None) for model in ("adaptive", "normal", "dpm", "dpnormal", "dpdp", "bootstrap")),
    (2, "dpnormal", "lognormal"),
    (2, "dpdp", "gamma"),
    (3, "adaptive", None),
    (3, "dpdpdp", None),
    (3, "bootstrap", None),
]
NAMES = ["mean", "q10", "q85"]


def fit(levels=2, model="dpnormal", data=SAMPLE, formula="api00", **options):
    return sdp.fit(formula, data, **{"model": model, "draws": 200, "rng": 1} | DESIGNS[levels] | options)


def test_the_summary_and_the_draws():
    estimates = fit().predict(["mean", "q85", "below:500"])
    table = estimates.summary(level=0.9)
    assert list(table.columns) == ["county", "statistic", "n", "N", "estimate", "sd", "cv", "lower", "upper"]
    assert list(table["county"][::3]) == list(COUNTIES["county"])
    assert list(table["N"][::3]) == list(COUNTIES["N"])
    assert table["n"][::3].sum() == len(SAMPLE)
    assert (table.query("county == 'Humboldt'")["n"] == 0).all()
    assert estimates.draws.shape == (200, len(table))
    np.testing.assert_allclose(table["estimate"], estimates.draws.mean(axis=0))
    np.testing.assert_allclose(table["sd"], estimates.draws.std(axis=0, ddof=1))
    np.testing.assert_allclose(
        table[["lower", "upper"]].T, np.quantile(estimates.draws, [0.05, 0.95], axis=0)
    )


@pytest.mark.parametrize(
    ("levels", "name", "meaning"),
    [
        (1, None, "dp"),
        (2, None, "adaptive"),
        (3, None, "adaptive"),
        (1, "Polya", "bootstrap"),
        (2, "DPG", "dpnormal"),
        (2, "Scott-Smith", "normal"),
        (3, "normal", "nnn"),
    ],
)
def test_defaults_and_aliases(levels, name, meaning):
    assert fit(levels, name).model == meaning


@pytest.mark.parametrize(("levels", "model", "baseline"), MODELS)
def test_row_order_and_threads_change_nothing(levels, model, baseline, monkeypatch):
    def draws(threads, shuffle):
        monkeypatch.setenv("PYSURVDP_THREADS", threads)
        options = {"population": shuffle(DESIGNS[levels]["population"])} if levels > 1 else {}
        result = fit(levels, model, shuffle(SAMPLE), baseline=baseline, draws=300, **options)
        return result.predict([*NAMES, "below:600", "gini"]).draws

    np.testing.assert_array_equal(
        draws("1", lambda rows: rows), draws("3", lambda rows: rows.sample(frac=1, random_state=1))
    )


@pytest.mark.parametrize(("levels", "model", "baseline"), MODELS)
@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e9, 0), (1, 1e9), (1, -5000)])
def test_units_move_the_results_accordingly(levels, model, baseline, factor, shift):
    shift = 0 if baseline else shift
    options = {"baseline": baseline, "draws": 600} | (
        {"bounds": (-np.inf, np.inf)} if model == "adaptive" else {}
    )
    plain = fit(levels, model, **options).predict([*NAMES, "below:600.5"]).draws
    moved = fit(levels, model, SAMPLE.assign(api00=SAMPLE["api00"] * factor + shift), **options)
    found = moved.predict([*NAMES, f"below:{600.5 * factor + shift}"]).draws.copy()
    values = np.arange(found.shape[1]) % 4 < 3
    found[:, values] = (found[:, values] - shift) / factor
    # Rounding may send a chain another way, so the laws are compared, not the draws.
    urn_oracle.assert_same_law(found.round(4), plain.round(4), range(found.shape[1]), slack=0.03)


def test_seeds():
    result = fit()
    np.testing.assert_array_equal(result.predict().draws, result.predict().draws)
    assert (result.predict(rng=2).draws != result.predict().draws).any()
    assert (fit(rng=2).posterior["theta"] != result.posterior["theta"]).all()
    for unseeded in (fit(rng=None), fit(rng=np.random.default_rng(1))):
        np.testing.assert_array_equal(fit(rng=unseeded.seed).predict().draws, unseeded.predict().draws)


def test_a_fit_crosses_to_another_process():
    result = fit(1, "dp", baseline="kernel")
    before = result.predict("q85").draws
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).predict("q85").draws, before)


def test_no_output_replaces_an_input(tmp_path):
    SAMPLE.to_csv(path := tmp_path / "sample.csv", index=False)
    result = fit(data=path)
    for write in (result.save, result.predict().write, result.predict().report):
        with pytest.raises(sdp.SurveyError, match="is the input"):
            write(path)
    assert len(pd.read_csv(path)) == len(SAMPLE)


def test_every_form_of_the_population_gives_one_result(tmp_path):
    sizes = COUNTIES.set_index("county")["N"]
    COUNTIES.to_csv(tmp_path / "counties.csv", index=False)
    expected = fit().predict(NAMES).summary()
    forms = [
        {"population": sizes},
        {"population": sizes.to_dict()},
        {"population": SCHOOLS},
        {"population": tmp_path / "counties.csv"},
        {"population": COUNTIES.rename(columns={"N": "schools"}), "size": "schools"},
    ]
    for form in forms:
        pd.testing.assert_frame_equal(fit(**form).predict(NAMES).summary(), expected, check_dtype=False)


@pytest.mark.parametrize("model", ["adaptive", "normal", "dpdp", "bootstrap"])
def test_fully_sampled_and_empty_areas(model):
    whole = SCHOOLS.query("county == 'Amador'")
    data = pd.concat([SAMPLE.query("county != 'Amador'"), whole], ignore_index=True)
    population = pd.concat([COUNTIES, pd.DataFrame({"county": ["Nowhere"], "N": [0]})], ignore_index=True)
    names = ["total", "mean", "median", "above:700", "gini", "poverty_gap:750"]
    with pytest.warns(sdp.DataWarning, match="undefined for 'Nowhere'"):
        table = fit(2, model, data, population=population).predict(names).summary().set_index("county")
    assert (table.loc["Amador", "sd"] == 0).all()
    np.testing.assert_allclose(table.loc["Amador", "estimate"], urn_oracle.statistics(names, whole["api00"]))
    np.testing.assert_array_equal(table.loc["Nowhere", "estimate"], [0] + [np.nan] * 5)
    assert table.drop("Nowhere")["estimate"].notna().all()


@pytest.mark.parametrize("model", ["adaptive", "nnn", "dpdpdp"])
def test_three_levels_by_any_column(model):
    result = fit(3, model, population=SCHOOLS, draws=1000)
    overall = result.predict("total", by=[]).summary().iloc[0]
    assert (overall["n"], overall["N"]) == (len(SAMPLE), len(SCHOOLS))
    for by in (["county"], ["county", "dnum"], ["stype"], ["county", "stype"]):
        estimates = result.predict("total", by=by)
        table = estimates.summary()
        assert list(table["N"]) == list(SCHOOLS.groupby(by).size())
        assert list(table.query("n > 0")["n"]) == list(SAMPLE.groupby(by).size())
        assert table["estimate"].sum() == pytest.approx(
            overall["estimate"], abs=6 * overall["sd"] / np.sqrt(1000)
        )
        assert estimates.draws.sum(axis=1).std() == pytest.approx(overall["sd"], rel=0.15)


def test_grouping_within_areas_needs_each_sampled_units_group():
    data = SAMPLE.drop(columns="stype")
    with pytest.raises(sdp.SurveyError, match="'stype' varies within areas"):
        fit(data=data, population=SCHOOLS).predict(by="stype")
    linked = fit(data=data, population=SCHOOLS, id="snum").predict(NAMES, by="STYPE")
    np.testing.assert_array_equal(linked.draws, fit(population=SCHOOLS).predict(NAMES, by="stype").draws)


def test_a_function_gets_distinct_values_and_their_counts():
    def average(values, counts):
        assert (np.diff(values) > 0).all() and (counts > 0).all()
        return np.average(values, weights=counts)

    estimates = fit().predict(["mean", average, lambda _, counts: counts.sum()], method="exact")
    assert list(estimates.summary()["statistic"][:3]) == ["mean", "average", "<lambda>"]
    np.testing.assert_allclose(estimates.draws[:, 1::3], estimates.draws[:, ::3])
    assert (estimates.draws[:, 2::3] == COUNTIES["N"].to_numpy()).all()
    with pytest.raises(sdp.SurveyError, match="must return one number"):
        fit().predict(lambda values, _: values)


def test_exact_refuses_what_would_not_fit():
    result = sdp.fit("y", {"y": np.random.default_rng(1).normal(size=2000)}, population=10**10, rng=1)
    for name in ("mean", "gini"):
        with pytest.raises(sdp.SurveyError, match="Use method 'auto'"):
            result.predict(name, method="exact")
    assert result.predict("q99", method="exact").summary()["estimate"][0] == pytest.approx(2.33, abs=0.15)


def test_without_moments_the_median_is_the_estimate():
    with pytest.warns(sdp.MomentWarning, match="lognormal"):
        estimates = fit(1, "dp", baseline="lognormal").predict(["mean", "below:600"])
    expected = [np.median(estimates.draws[:, 0]), estimates.draws[:, 1].mean()]
    np.testing.assert_allclose(estimates.summary()["estimate"], expected)


def test_the_sensitivity_table():
    incomes = sdp.datasets.load("family_income")
    table = sdp.baseline_sensitivity("income", incomes, population=648, draws=400, rng=1)
    positive, others = ["lognormal", "gamma", "inverse_gaussian"], ["mixture", "skew_normal", "kernel"]
    assert list(table.index) == ["bootstrap", "normal", *positive, *others]
    alone = sdp.fit("income", incomes, population=648, baseline="gamma", draws=400, rng=1).predict().summary()
    assert table.loc["gamma", "estimate"] == alone["estimate"][0]
    with pytest.warns(sdp.DataWarning, match="leaves out baseline 'gamma'"):
        table = sdp.baseline_sensitivity("income", incomes - 50, population=648, draws=40, rng=1)
    assert list(table.index) == ["bootstrap", "normal", *others]


@settings(max_examples=60)
@given(
    areas=st.lists(
        st.tuples(
            st.lists(st.integers(-3, 3) | st.floats(-1e4, 1e4, width=32), max_size=6),
            st.sampled_from([0, 1, 40, 10**9]),
        ),
        min_size=2,
        max_size=5,
    ),
    model=st.sampled_from(["adaptive", "normal", "dpm", "dpnormal", "dpdp", "bootstrap"]),
)
def test_any_small_survey_is_refused_or_gives_coherent_draws(areas, model):
    data = pd.DataFrame([(a, y) for a, (values, _) in enumerate(areas) for y in values], columns=["a", "y"])
    sizes = {a: max(len(values) + more, 1) for a, (values, more) in enumerate(areas)}
    before = data.copy()
    try:
        result = sdp.fit("y", data, area="a", population=sizes, model=model, draws=20, rng=1)
    except sdp.SurveyError:
        spreads = data.groupby("a")["y"].nunique()
        assert len(spreads) < 2 or spreads.max() < 2
        return
    draws = result.predict(["q0", "median", "q100", "below:1", "above:1", "mean", "total"]).draws
    least, median, most, below, above, mean, total = np.moveaxis(draws.reshape(20, -1, 7), 2, 0)
    assert np.isfinite(draws).all()
    assert ((least <= median) & (median <= most) & (below + above <= 1 + 1e-12)).all()
    assert ((least < 1) == (below > 0)).all() and ((most > 1) == (above > 0)).all()
    np.testing.assert_allclose(mean * list(sizes.values()), total)
    pd.testing.assert_frame_equal(data, before)
