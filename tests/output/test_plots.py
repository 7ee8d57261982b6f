import io
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import pysurvdp as sdp
from pysurvdp.output.fit_plots import _bin_edges
from tests.results.small_fits import estimates_of, fit_towns, predict, sample, small_fit

plots = sdp.plots


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def test_estimates_stand_by_their_labels_with_their_intervals_and_true_values():
    estimates = predict(small_fit("bootstrap"))
    ax = plots.estimates(estimates, "Mean", level=0.5, truth={"NA": 19.5})
    table = estimates.summary(0.5).query("statistic == 'mean'").set_index("town").loc[labels(ax)]
    assert table["estimate"].is_monotonic_decreasing
    drawn = sorted((a[1], a[0], b[0]) for lines in ax.collections for a, b in lines.get_segments())
    np.testing.assert_allclose(np.array(drawn)[:, 1:], table[["lower", "upper"]])
    _, unsampled, truth = (line.get_xydata() for line in ax.lines)
    assert unsampled.tolist() == [[table["estimate"]["Esk"], labels(ax).index("Esk") + 1]]
    assert truth[labels(ax).index("NA"), 0] == 19.5 and np.isnan(truth[:, 0]).sum() == 5


def test_thousands_of_areas_are_ranked_in_a_figure_of_ordinary_size():
    ax = plots.estimates(estimates_of(np.random.default_rng(1).normal(size=(20, 3000, 1))))
    assert len(ax.get_yticks()) < 15 and ax.figure.get_figheight() < 9
    assert len(ax.lines[0].get_xdata()) == 3000


def test_labels_are_not_read_as_mathematics():
    bad = r"_$\nosuchcommand{$"
    data = sample().replace({"town": {"Ashby": bad}}).rename(columns={"y": bad})
    fit = fit_towns(bad, data=data, population=dict.fromkeys(data["town"], 60), model="normal")
    estimates = fit.predict()
    density = plots.densities({bad: estimates}, bad)
    assert density.get_legend().get_texts()[0].get_text() == bad
    others = (
        plots.estimates(estimates),
        plots.direct(estimates),
        plots.sample(fit),
        plots.predictive(fit, draws=5),
    )
    for ax in (density, *others, *plots.trace(fit, f"mu[{bad}]")):
        ax.figure.savefig(io.BytesIO(), format="svg")


def test_direct_takes_estimates_or_the_comparison():
    fit = small_fit("bootstrap")
    table = sdp.compare_direct(fit)
    for given in (fit.predict(), table):
        points = plots.direct(given).collections[0].get_offsets()
        np.testing.assert_allclose(points, table[["direct_estimate", "estimate"]].dropna())


def test_densities_are_the_posteriors_and_keep_within_its_bounds():
    rng = np.random.default_rng(1)
    draws = {"normal": rng.normal(5, 2, 50_000), "flat": rng.random(50_000), "known": np.full(9, 3)}
    ax = plots.densities({name: estimates_of(each[:, None, None]) for name, each in draws.items()})
    (x, y), (flat_x, flat_y), (known, _) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(y, stats.norm.pdf(x, 5, 2), atol=0.008)
    np.testing.assert_allclose(flat_y, 1, atol=0.06)
    assert 0 < flat_x.min() < flat_x.max() < 1 and list(known) == [3, 3]


def test_the_sample_has_a_dot_for_each_unit():
    ax = plots.sample(small_fit("three_levels"))
    y, row = ax.lines[0].get_data()
    towns = np.array(labels(ax))[np.round(row).astype(int) - 1]
    assert sorted(zip(towns, y, strict=True)) == sorted(zip(sample()["town"], sample()["y"], strict=True))
    ax = plots.sample(small_fit("categorical"))
    shares = dict(zip(labels(ax), ax.lines[1].get_xdata(), strict=True))
    assert shares["owns=yes"] == pytest.approx((sample()["owns"].dropna() == "yes").mean())


def test_traces_on_the_callers_axes():
    fit, panels = small_fit("three_levels"), Figure().subplots(2)
    assert list(plots.trace(fit, ["theta", "mu[Ashby / 2]"], ax=panels)) == list(panels)
    np.testing.assert_array_equal(
        [line.get_ydata() for line in panels[1].lines], fit.posterior["mu"][:, :, 1]
    )


@pytest.mark.parametrize(("model", "fits"), [("normal", False), ("bootstrap", True)])
def test_the_predictive_check_shows_a_wrong_shape(model, fits):
    data = pd.DataFrame({"y": np.random.default_rng(1).exponential(size=600)})
    ax = plots.predictive(fit_towns(data=data, area=None, population=10**5, model=model))
    observed = np.array([bar.get_height() for bar in ax.patches])
    lower, upper = np.array(ax.collections[0].get_segments())[:, :, 1].T
    assert observed.sum() == pytest.approx(1)
    assert (((observed < lower) | (observed > upper)).sum() <= 1) == fits


def test_bins_hold_equally_many_rounded_values():
    assert list(_bin_edges(np.tile([1.0, 2, 3], 200))) == [0.5, 1.5, 2.5, 3.5]
    assert set(np.diff(_bin_edges(np.arange(100.0)))) == {10}
    assert list(_bin_edges(np.full(5, 7.0))) == [6.5, 7.5]


def test_no_display_and_no_change_to_matplotlib(tmp_path):
    before = dict(dict.items(matplotlib.rcParams))
    predict(small_fit("one_level")).report(tmp_path / "report.html")
    assert plots.sample(small_fit("one_level")).figure._repr_png_().startswith(b"\x89PNG")
    assert dict(dict.items(matplotlib.rcParams)) == before
    code = "import sys, pysurvdp.output.drawing as d; d.new_axes(2)[0].figure._repr_png_(); print(sorted(sys.modules))"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "matplotlib.figure" in modules and "pyplot" not in modules


def test_refusals():
    fit = small_fit("three_levels")
    estimates = predict(fit)
    for call, message in (
        (lambda: plots.estimates(fit), "takes the Estimates"),
        (lambda: plots.estimates(estimates, "gini"), "They have 'mean'"),
        (lambda: plots.estimates(estimates, truth={"Paris": 1}), "no group 'Paris'"),
        (lambda: plots.direct(fit.predict(lambda y, counts: y @ counts)), "no direct estimator"),
        (lambda: plots.densities(estimates), "Say which group"),
        (lambda: plots.sample(estimates), "takes a fitted model"),
        (lambda: plots.trace(fit, "mu[Paris]"), "no parameter"),
        (lambda: plots.trace(small_fit("bootstrap")), "nothing to trace"),
        (lambda: plots.predictive(small_fit("categorical")), "continuous response"),
    ):
        with pytest.raises(sdp.SurveyError, match=message):
            call()


def test_many_areas_have_their_ends_named_and_an_extreme_one_runs_off_the_axis():
    draws = np.random.default_rng(1).normal(np.append(np.arange(99), 1e5), 2, (200, 100))[:, :, None]
    ax = plots.estimates(estimates_of(draws, labels=[f"area {i}" for i in range(100)]))
    texts = "\n".join(text.get_text() for text in ax.texts)
    assert (
        "Highest\n1. area 99\n" in texts
        and "100. area 0" in texts
        and "100,000" in texts.replace("99,999", "100,000")
    )
    assert -15 < ax.get_xlim()[0] < 0 and 98 < ax.get_xlim()[1] < 115
