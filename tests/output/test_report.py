import base64
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.output import report
from pysurvdp.results.fitted import fitted_of
from tests.results.small_fits import estimates_of, fit_towns, predict, sample, small_fit


class Page(HTMLParser):
    """A report's tags, text, table rows and the text in its pictures."""

    def __init__(self, estimates, folder, **settings):
        super().__init__()
        estimates.report(folder / "report.html", **settings)
        self.source = (folder / "report.html").read_text("utf-8")
        self.tags, self.text, self.rows, self.pictures, self.in_cell = set(), "", [], [], False
        self.feed(self.source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True
        elif tag == "img":
            picture = base64.b64decode(dict(attrs)["src"].removeprefix("data:image/svg+xml;base64,"))
            self.pictures.append("".join(ElementTree.fromstring(picture).itertext()))

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data


def test_the_page_holds_the_estimates_and_all_that_surrounds_them(tmp_path):
    fit = small_fit("three_levels")
    estimates = predict(fit)
    page = Page(estimates, tmp_path, level=0.9, largest_cv=0.4)
    rows = [row for row in page.rows if len(row) == 9 and row[0] != "town"]
    table = pd.concat([part for _, part in estimates.summary(0.9).groupby("statistic", sort=False)])
    assert [row[0] for row in rows] == list(table["town"])
    shown = np.array([row[1:7] for row in rows], dtype=float)
    np.testing.assert_allclose(shown, table[["n", "N", "estimate", "sd", "lower", "upper"]], atol=0.006)
    assert ["unreliable" in row[8] for row in rows] == list(table["cv"] > 0.4)
    assert 0 < (table["cv"] > 0.4).sum() < len(table)
    assert ["no sample" in row[8] for row in rows] == list(table["town"] == "Esk")
    for words in (
        *fitted_of(fit).describe().assumptions,
        *fitted_of(fit).notes,
        sdp.__version__,
        "seed was 1",
        "R-hat",
        "clusters='ward'",
    ):
        assert words in page.text
    assert len(page.pictures) == 6
    assert not re.search(r"https?:|href=|url\(|@import", page.source)


@pytest.mark.parametrize(("kind", "by"), [("adaptive", []), ("categorical", []), ("probit", None)])
def test_other_kinds_of_fit(kind, by, tmp_path):
    page = Page(predict(small_fit(kind), by=by), tmp_path)
    assert "Comparison with direct estimates" in page.text and "There is none" not in page.text
    assert ("Posterior design effect" in page.text) == (kind == "categorical")
    assert len(page.pictures) >= 3


@pytest.mark.filterwarnings("error")
def test_users_text_stays_text(tmp_path):
    label, column = "<script>$x^$&amp;東京\x01", '"><i>y'
    data = sample().replace({"town": {"Ashby": label}}).rename(columns={"y": column, "town": "<u>"})
    fit = fit_towns(
        column, data=data, area="<u>", population=dict.fromkeys(data["<u>"], 60), model="bootstrap"
    )
    page = Page(fit.predict(), tmp_path, title="</title><b>")
    assert not page.tags & {"script", "i", "u", "b"}
    shown = label.replace("\x01", r"\x01")
    assert shown in [row[0] for row in page.rows] and shown in page.pictures[0]


def test_empty_and_fully_observed_areas(tmp_path):
    data = pd.DataFrame({"town": list("aab"), "y": [1, 2, 4]})
    with recording(silent=True):
        estimates = fit_towns(data=data, population={"a": 2, "b": 1, "c": 0}, model="bootstrap").predict()
    page = Page(estimates, tmp_path)
    assert [row[8] for row in page.rows if len(row) == 9] == ["Remark", *["fully observed"] * 2, "no units"]
    assert Page(estimates, tmp_path).source == page.source


def test_a_table_that_is_cut_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "_MOST_ROWS", 80)
    page = Page(estimates_of(np.random.default_rng(1).random((9, 90, 2)), ["median", "gini"]), tmp_path)
    assert "stop at 80 rows, of 180" in page.text and "The table has 80 rows" in page.text


def test_refusals_leave_no_file(tmp_path):
    estimates = predict(small_fit("one_level"))
    for settings in ({"level": 95}, {"largest_cv": 0}, {"title": 3}):
        with pytest.raises(sdp.SurveyError, match=next(iter(settings))):
            estimates.report(tmp_path / "report.html", **settings)
    assert not list(tmp_path.iterdir())


def test_figures_are_rounded_by_the_sd():
    cases = [(12345.678, 250), (12345.678, 25), (0.123456, 0.05), (7.5, np.nan), (np.nan, 1)]
    assert [report._figure(*case) for case in cases] == ["12,346", "12,345.7", "0.1235", "7.5", "NA"]


def test_statistics_in_words():
    names = ["q1", "q2.5", "q12", "q22", "median", "above:3", "spread"]
    assert [fitted_of(small_fit("one_level")).estimand(name).title for name in names] == [
        *(f"{place} percentile of y" for place in ("1st", "2.5th", "12th", "22nd")),
        "Median of y",
        "Share with y above 3",
        "spread of y",
    ]
