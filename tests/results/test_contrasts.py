import numpy as np
import pytest
from scipy import stats

import pysurvdp as sdp
from tests.results.small_fits import estimates_of

DRAWS = 40_000
NOISE = np.random.default_rng(3).normal(size=(DRAWS, 4, 1))


def test_differences_use_the_joint_draws():
    # Areas a and b share an error, which cancels from their difference.
    draws = np.array([10, 11, 9])[:, None] + NOISE[:, :3] + 5 * NOISE[:, 3:] * np.array([1, 1, 0])[:, None]
    table = estimates_of(draws, labels=list("abc")).differences("a")
    assert list(table["area"]) == ["b", "c"]
    np.testing.assert_allclose(table["estimate"], [1, -1], atol=0.1)
    np.testing.assert_allclose(table["sd"], np.sqrt([2, 27]), rtol=0.02)
    np.testing.assert_allclose(table["probability"], stats.norm.cdf([1, -1] / np.sqrt([2, 27])), atol=0.01)


def test_each_statistic_is_compared_with_its_own_kind():
    estimates = estimates_of(np.array([[[1, 10], [3, 50]]] * 2), ["mean", "total"], labels=[7, 8])
    for reference in (7, 7.0, "7"):
        assert list(estimates.differences(reference)["estimate"]) == [2, 40]
    with pytest.raises(sdp.SurveyError, match=r"no group 9\. The groups are '7', '8'"):
        estimates.differences(9)


def test_ranks_with_ties_and_an_undefined_area():
    draws = np.array([[3, 2, 1, np.nan], [1, 3, 3, np.nan]])[:, :, None]
    table = estimates_of(draws).ranks()
    np.testing.assert_array_equal(table["rank"], [2, 1.75, 2.25, np.nan])
    np.testing.assert_array_equal(table["p_highest"], [0.5, 0.25, 0.25, np.nan])
    np.testing.assert_array_equal(table["p_lowest"], [0.5, 0, 0.5, np.nan])
    assert table.loc[0, ["lower", "upper"]].tolist() == [1, 3]


def test_exceedance_is_strict():
    estimates = estimates_of(np.array([[1, 2, 5], [2, 2, np.nan], [3, 2, 5], [4, 2, 5]])[:, :, None])
    np.testing.assert_array_equal(estimates.exceedance(2)["probability"], [0.5, 0, np.nan])
    with pytest.raises(sdp.SurveyError, match="threshold must be a finite number"):
        estimates.exceedance("2")


def test_benchmarking_conditions_independent_normals_on_their_sum():
    centres, sds, sizes = np.array([10, 20, 30, 40]), np.array([1, 2, 0.5, 0]), np.array([100, 25, 400, 5])
    means = centres[:, None] + sds[:, None] * NOISE
    estimates = estimates_of(np.dstack([means, means * sizes[:, None]]), ["mean", "total"], population=sizes)
    adjusted = estimates.benchmark(total=14_000)
    np.testing.assert_allclose(adjusted.draws[:, 1::2].sum(axis=1), 14_000)
    np.testing.assert_allclose(adjusted.draws[:, ::2] * sizes, adjusted.draws[:, 1::2])
    variances = (sds * sizes) ** 2
    shares, table = variances / variances.sum(), adjusted.summary().iloc[1::2]
    np.testing.assert_allclose(
        table["estimate"], centres * sizes + shares * (14_000 - centres @ sizes), atol=3
    )
    np.testing.assert_allclose(table["sd"], np.sqrt(variances * (1 - shares)), rtol=0.02)
    np.testing.assert_allclose(estimates.benchmark(mean=14_000 / 530).draws, adjusted.draws)
    assert "benchmarked to a known total of 14,000" in repr(adjusted)


def test_ratio_benchmarking_scales_the_uncertain_areas_alike():
    estimates = estimates_of(np.array([[1, 3, 5], [2, 2, 5]])[:, :, None], ["total"])
    np.testing.assert_allclose(estimates.benchmark(total=13, method="ratio").draws, [[2, 6, 5], [4, 4, 5]])
    with pytest.raises(sdp.SurveyError, match="above the part already known"):
        estimates.benchmark(total=4, method="ratio")


def test_what_cannot_be_benchmarked():
    draws = np.dstack([NOISE[:9], NOISE[9:18]])
    with pytest.warns(sdp.DataWarning, match="'q85' stay as they were"):
        adjusted = estimates_of(draws, ["mean", "q85"]).benchmark(mean=1)
    np.testing.assert_array_equal(adjusted.draws[:, 1::2], draws[:, :, 1])
    for estimates, settings, message in (
        (estimates_of(draws, ["q10", "q85"]), {"total": 1}, "adjusts means and totals"),
        (estimates_of(np.ones((3, 2, 1))), {"total": 1}, "nothing to adjust"),
        (adjusted, {"total": 1, "mean": 1}, "not both"),
    ):
        with pytest.raises(sdp.SurveyError, match=message):
            estimates.benchmark(**settings)
