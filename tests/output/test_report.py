import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.files.metadata import VARIABLE_LABELS
from pysurvdp.output import methods, report
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.tables.scales import Numerals, axis_limits
from tests.output.pages import Page, squares
from tests.results.small_fits import estimates_of, fit_towns, predict, sample, sizes, small_fit


@pytest.fixture
def brief(monkeypatch):
    """Leaves out the sections that take the time, and those that made-up estimates cannot have."""
    monkeypatch.setattr(methods, "_sample_plots", lambda _: [])
    monkeypatch.setattr(methods, "convergence", lambda _: report.Section("Convergence"))
    monkeypatch.setattr(methods, "directly_estimable", lambda _: [])


def number(text):
    return float(text.replace(",", "").rstrip("%")) / (100 if text.endswith("%") else 1)


def test_the_page_holds_the_estimates_and_all_that_surrounds_them(tmp_path):
    fit = small_fit("three_levels")
    estimates = predict(fit)
    page = Page(estimates, tmp_path, level=0.9, largest_cv=0.04, shapes=squares())
    table = pd.concat([part for _, part in estimates.summary(0.9).groupby("statistic", sort=False)])
    assert [row["town"] for row in page.estimates] == list(table["town"])
    shown = [
        [
            number(text)
            for text in (row["n"], row["N"], row["Estimate"], row["SD"], *row["90% interval"].split(" to "))
        ]
        for row in page.estimates
    ]
    np.testing.assert_allclose(shown, table[["n", "N", "estimate", "sd", "lower", "upper"]], atol=0.0051)
    assert all(row["Estimate"].endswith("%") for row in page.estimates[12:])
    marked = ["unreliable" in row["Remark"] for row in page.estimates[:12]]
    assert marked == list(table["cv"][:12] > 0.04) and 0 < sum(marked) < 12
    assert ["no sample" in row["Remark"] for row in page.estimates] == list(table["town"] == "Esk")
    for words in (
        *fitted_of(fit).describe().assumptions,
        *fitted_of(fit).notes,
        sdp.__version__,
        "seed was 1",
    ):
        assert words in page.text
    headings = re.findall("<h2>(.*)</h2>", page.source)
    assert (headings[0], headings[-2:]) == ("Findings", ["Convergence", "All estimates"])
    assert page.source.count('<figure class="map">') == 5 and "R-hat" in page.text
    assert not re.search(r"https?:|href=|url\(|@import|<script", page.source)


def test_the_headline_is_the_populations_figure_and_not_the_samples(tmp_path, brief):
    data = pd.DataFrame(
        {"town": np.repeat(["big", "small"], 40), "y": np.repeat([10, 50], 40) + np.arange(80) % 5}
    )
    fit = fit_towns(data=data, population={"big": 9000, "small": 1000}, model="bootstrap", draws=400)
    estimates = fit.predict(["mean", "median", "total", "below:20"])

    def headlines(estimates):
        return [
            number(text)
            for text in re.findall("<strong>([^<]*)</strong> <span>", Page(estimates, tmp_path).source)
        ]

    assert headlines(estimates) == pytest.approx([16, 12.2, 160_000, 0.9], rel=0.04)
    with recording(silent=True):
        assert headlines(estimates.benchmark(mean=17))[::2] == pytest.approx([17, 170_000])


def test_the_findings_say_how_sure_the_order_is(tmp_path, brief):
    # Of three pairs, the top two are level and the bottom two far apart.
    draws = np.random.default_rng(1).normal([30.01, 30, 20, 20, 15, 0], 1, (4000, 6))
    draws[:, :2] += [30.01, 30] - draws[:, :2].mean(axis=0)
    page = Page(estimates_of(draws[:, :, None], labels=list("abcdef")), tmp_path)
    assert re.search(
        r"highest estimate is for a: 30.0.* truly is the highest is (4[89]|5[012])%", page.findings
    )
    assert re.search(r"lowest estimate is for f: .* truly is the lowest is over 99%", page.findings)
    assert "6 groups, 2 are above the whole population's figure and 2 are below" in page.findings
    chances = {row[0]: row[-1] for row in page.tables[0]}
    assert chances["a"] == "over 99%" and number(chances["c"]) == pytest.approx(0.5, abs=0.03)


def test_tied_groups_share_the_chance_of_being_lowest(tmp_path, brief):
    draws = np.broadcast_to([0.0, 0, 0, 0, 0.5], (10, 5))[:, :, None]
    assert "truly is the lowest is 25%" in Page(estimates_of(draws, ["below:1"]), tmp_path).findings


def test_a_rare_rate_is_not_unreliable_for_being_rare(tmp_path, brief):
    rng = np.random.default_rng(1)
    draws = np.column_stack(
        [rng.beta(a, b, 4000) for a, b in ((2.8, 130), (130, 2.8), (2, 8), (8, 2), (50, 50))]
    )
    rows = Page(estimates_of(draws[:, :, None], ["below:1"]), tmp_path).estimates
    assert rows[0]["Estimate"] == "2.1%" and number(rows[0]["CV"]) > 0.5
    assert [row["Remark"] for row in rows] == ["", "", "unreliable", "unreliable", ""]


def test_many_areas_keep_their_names_and_one_extreme_area_leaves_the_scale_alone(tmp_path, brief):
    centres = np.append(np.arange(99), 1e5)
    draws = np.random.default_rng(1).normal(centres, 2, (200, 100))[:, :, None]
    page = Page(estimates_of(draws, labels=[f"area {i}" for i in range(100)]), tmp_path)
    assert [row["area"] for row in page.estimates] == [f"area {i}" for i in range(100)]
    assert page.tables[0][1][0] == "area 99" and "runs off the scale" in page.findings
    dots = [float(at) for at in re.findall(r"--e:([\d.]+)%", page.source)][-100:-1]
    assert np.ptp(dots) > 80


def test_withheld_groups_leave_no_figure(tmp_path):
    data = sample().assign(y=lambda data: data["y"].mask(data["town"] == "Ashby", data["y"] + 700))
    estimates = fit_towns(
        data=data, model="bootstrap", population=sizes("town").query("town != 'Esk'")
    ).predict()
    shown, hidden = (
        Page(estimates, tmp_path, shapes=squares(estimates.summary()["town"]), least_n=n) for n in (8, 9)
    )
    assert re.search(r"\b7[12]\d\b", shown.text) and "Ashby" in shown.findings
    assert not re.search(r"\b7[12]\d\b", hidden.text) and "Ashby" not in hidden.findings
    assert [hidden.estimates[0][name] for name in ("Estimate", "SD", "n", "Remark")] == [
        "",
        "",
        "8",
        "withheld",
    ]
    assert "Withheld" in hidden.findings
    assert [
        table[1][1] for page in (shown, hidden) for table in page.tables if "Median gain" in table[0]
    ] == ["5", "4"]
    assert "whole population," not in Page(estimates, tmp_path, least_n=1000).findings


def test_labels_come_from_the_user_or_else_from_the_file(tmp_path, brief):
    data = sample()
    data.attrs[VARIABLE_LABELS] = {"y": "Weekly rent", "town": "Town"}
    estimates = predict(fit_towns(data=data, model="normal"))
    page = Page(estimates, tmp_path, unit="€")
    for words in (
        "Estimates of Weekly rent by Town",
        "Mean of Weekly rent (€)",
        "Share with Weekly rent below 21\n",
    ):
        assert words in page.text
    assert re.search(r"<strong>€2\d\.\d+</strong>", page.source)
    page = Page(estimates, tmp_path, labels={"y": "rent of y", "below:21": "Cheap homes"})
    assert all(words in page.findings for words in ("Median of rent of y\n", "Cheap homes", "by Town"))


@pytest.mark.parametrize(("kind", "by"), [("adaptive", []), ("categorical", []), ("probit", None)])
def test_other_kinds_of_fit(kind, by, tmp_path):
    page = Page(
        predict(small_fit(kind), by=by), tmp_path, labels={"votes": "Voted"} if kind == "probit" else None
    )
    assert "Comparison with direct estimates" in page.text and "There is none" not in page.text
    assert ("Posterior design effect" in page.text) == (kind == "categorical")
    assert ("Share with Voted=yes" in page.findings) == (kind == "probit")
    assert len(page.pictures) >= 3 and "for the whole population" in page.findings


@pytest.mark.filterwarnings("error")
def test_users_text_stays_text(tmp_path):
    label, column = "<script>$x^$&amp;東京\x01{{ 7 * 7 }}", '"><i>$y^$'
    data = sample().replace({"town": {"Ashby": label}}).rename(columns={"y": column, "town": "<u>"})
    towns = dict.fromkeys(data["<u>"], 60)
    fit = fit_towns(column, data=data, area="<u>", population=towns, model="bootstrap")
    shapes = squares(list(towns), "<u>")
    page = Page(
        fit.predict(), tmp_path, title="</title><b>", unit='"><em>', labels={"<u>": "<s>"}, shapes=shapes
    )
    assert not page.tags & {"script", "i", "u", "b", "em", "s"} and "</title><b>" not in page.source
    assert label.replace("\x01", r"\x01") in [row["<s>"] for row in page.estimates]
    assert any(column in picture for picture in page.pictures)


def test_empty_and_fully_observed_areas(tmp_path):
    data = pd.DataFrame({"town": list("aab"), "y": [1, 2, 4]})
    with recording(silent=True):
        estimates = fit_towns(data=data, population={"a": 2, "b": 1, "c": 0}, model="bootstrap").predict()
    page = Page(estimates, tmp_path)
    assert [row["Remark"] for row in page.estimates] == ["fully observed", "fully observed", "no units"]
    assert Page(estimates, tmp_path).source == page.source


def test_a_table_that_is_cut_says_so(tmp_path, monkeypatch, brief):
    monkeypatch.setattr(report, "_MOST_ROWS", 80)
    page = Page(estimates_of(np.random.default_rng(1).random((9, 90, 2)), ["mean", "total"]), tmp_path)
    assert "stop at 80 rows, of 180" in page.text and "The table has 80 rows" in page.text


def test_refusals_leave_no_file(tmp_path):
    estimates = predict(small_fit("bootstrap"))
    for wrong in (
        *({"level": 95}, {"largest_cv": 0}, {"title": 3}, {"unit": 3}, {"least_n": -1}, {"shapes": 3}),
        *({"labels": {"wage": "Wage"}}, {"labels": "y"}, {"where": {"year": 2020}}),
    ):
        with pytest.raises(sdp.SurveyError, match=next(iter(wrong))):
            estimates.report(tmp_path / "report.html", **wrong)
    assert not list(tmp_path.iterdir())


def test_figures_are_rounded_by_the_sd():
    cases = [(12345.678, 250), (12345.678, 2.5), (0.123456, 0.05), (7.5, np.nan), (np.nan, 1), (-0.001, 1)]
    texts = [Numerals.for_spread(np.array([sd]))(value) for value, sd in cases]
    assert texts == ["12,346", "12,345.7", "0.123", "7.5", "NA", "0.0"]
    assert Numerals.for_spread(np.array([0.011]), percent=True)(0.0402) == "4.0%"


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.floats(-1e9, 1e9), st.floats(0, 1e9)), min_size=1, max_size=30))
def test_an_axis_has_room_for_most_estimates(rows):
    estimate, half = np.array(rows).T
    left, right = axis_limits(estimate, estimate - half, estimate + half)
    assert left < right and ((left <= estimate) & (estimate <= right)).mean() >= 0.5


def test_statistics_in_words():
    names = ["q1", "q2.5", "q12", "q22", "median", "above:3", "spread"]
    assert [fitted_of(small_fit("one_level")).estimand(name).title for name in names] == [
        *(f"{place} percentile of y" for place in ("1st", "2.5th", "12th", "22nd")),
        "Median of y",
        "Share with y above 3",
        "spread of y",
    ]


def test_the_headline_counts_units_as_the_estimates_do(tmp_path):
    census = sizes("town").assign(members=[1, 1, 1, 1, 1, 500])
    data = sample().assign(y=lambda data: data["y"] + 100 * (data["town"] == "NA"))
    fit = fit_towns(data=data, population=census, model="normal")
    page = Page(fit.predict("median", weights="members"), tmp_path)
    assert number(re.search("<strong>([^<]*)</strong> <span>", page.source)[1]) > 110
    assert "Comparison with direct estimates" in page.text and "unweighted sample mean" in page.text


def test_a_clustered_fit_of_a_yes_no_answer_over_time(tmp_path):
    data = sample().assign(
        y=lambda data: (data["votes"] == "yes") * 1, year=lambda data: 2009 + data.index % 2
    )
    population = pd.concat(sizes("town").assign(year=year) for year in (2009, 2010))
    estimates = fit_towns(data=data, population=population, time="year", clusters=["town", "ward"]).predict(
        "mean"
    )
    page = Page(estimates, tmp_path, shapes=squares(), least_n=1)
    assert "for 6 areas" in page.text and "(year 2010)" in page.findings
    assert len(page.estimates) == 12 and page.estimates[0]["Estimate"].endswith("%")
    assert [row["Clusters"] for row in page.estimates if row["town"] in ("Brill", "Esk")] == [
        "3",
        "3",
        "0",
        "0",
    ]
