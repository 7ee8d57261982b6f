import pandas as pd
import pytest

import pysurvdp as sdp


def test_the_slovenian_design():
    table = sdp.equal_clusters({"psu": 1000, "ssu": 16}, 100)
    assert list(table.columns) == ["psu", "ssu", "N"] and table["N"].sum() == 1_600_000
    assert not table.duplicated().any() and table.iloc[-1].tolist() == [1000, 16, 100]


def test_sampled_clusters_keep_their_labels():
    sample = pd.DataFrame({"psu": ["02", "02", "north"], "ssu": [71, 1, 72]})
    table = sdp.equal_clusters({"psu": 4, "ssu": 3}, 10, sample=sample)
    ssus = table.groupby("psu")["ssu"].agg(list).to_dict()
    assert ssus == {"02": [1, 71, 2], "north": [72, 1, 2], "1": [1, 2, 3], "3": [1, 2, 3]}


@pytest.mark.parametrize(
    ("clusters", "size", "message"),
    [
        ({"psu": 1, "ssu": 2}, 5, "has 2 'psu' clusters, but the design only 1"),
        ({"psu": 2, "ssu": 1}, 5, "has 2 'ssu' clusters in 1,"),
        ({"psu": 2.5}, 5, "whole number"),
        ({"psu": 2}, 0, "size"),
        ([1000, 16], 100, "must map"),
        ({"psu": 10**6, "ssu": 10**6}, 5, "limit"),
    ],
)
def test_impossible_designs(clusters, size, message):
    with pytest.raises(sdp.SurveyError, match=message):
        sdp.equal_clusters(clusters, size, sample=pd.DataFrame({"psu": [1, 1, 2], "ssu": [1, 2, 1]}))


def test_the_simulated_slovenian_clusters_hold_the_real_totals():
    sample, totals = sdp.datasets.load("slovenia_simulated"), sdp.datasets.load("slovenia_totals")
    questions = list(totals.columns[:3])
    assert (
        sample.value_counts(questions).to_dict()
        == totals.set_index(questions).query("count > 0")["count"].to_dict()
    )
    assert sample.groupby("psu")["ssu"].nunique().tolist() == [3] * 139
