import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from tests.results.small_fits import estimates_of, predict, small_fit


def test_the_summary_is_that_of_the_draws():
    draws = np.random.default_rng(1).normal(-3, 2, (101, 300, 1))
    table = estimates_of(draws).summary(0.8)
    assert list(table.columns) == ["area", "statistic", "n", "N", "estimate", "sd", "cv", "lower", "upper"]
    mean, sd = draws.mean(axis=0)[:, 0], draws.std(axis=0, ddof=1)[:, 0]
    expected = [mean, sd, sd / -mean, *np.quantile(draws[:, :, 0], [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(table.loc[:, "estimate":].T, expected)


def test_constant_undefined_and_heavy_tailed_draws():
    draws = np.column_stack(
        [
            np.full(1001, 0.1),
            np.r_[np.nan, np.ones(1000)],
            np.r_[np.arange(1000), np.inf],
            np.full(1001, np.nan),
        ]
    )
    table = estimates_of(draws[:, :, None], heavy_tailed=np.array([False, False, True, False])).summary()
    assert table.loc[0, "estimate":].tolist() == [0.1, 0, 0, 0.1, 0.1]
    assert table.loc[1, "estimate":].tolist() == [1, 0, 0, 1, 1]
    assert table.loc[3, "estimate":].isna().all()
    assert table.loc[2, ["estimate", "sd"]].tolist() == pytest.approx([500, 341.345])


def test_write(tmp_path):
    estimates = predict(small_fit("bootstrap"))
    estimates.write(tmp_path / "out.csv", level=0.5)
    found = pd.read_csv(tmp_path / "out.csv", keep_default_na=False)
    pd.testing.assert_frame_equal(found, estimates.summary(0.5), rtol=1e-13)
    with pytest.raises(sdp.SurveyError, match="End the name with"):
        estimates.write(tmp_path / "out.doc")
    with pytest.raises(sdp.SurveyError, match="level must lie"):
        estimates.write(tmp_path / "other.csv", 95)
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_printed_forms_stay_short_and_keep_labels_as_text():
    labels = ["<b>$x$\x1b", *range(1, 3000)]
    estimates = estimates_of(np.arange(3000.0)[None, :, None].repeat(4, axis=0), labels=labels)
    lines = repr(estimates).splitlines()
    assert len(lines) == 13 and "2,990 rows in between" in lines[7]
    assert lines[2].startswith(r"<b>$x$\x1b") and lines[-1].split()[4] == "2999"
    assert "&lt;b&gt;<span>$</span>x" in estimates._repr_html_() and "<b>" not in estimates._repr_html_()
