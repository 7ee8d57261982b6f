import pytest

import pysurvdp as sdp


def test_the_california_tables_agree():
    schools, sample, counties = (
        sdp.datasets.load(f"api_{name}") for name in ("population", "sample", "counties")
    )
    assert (len(schools), round(schools["api00"].mean(), 4)) == (6194, 664.7126)
    assert counties.set_index("county")["N"].to_dict() == schools["county"].value_counts().to_dict()
    assert len(sample.merge(schools)) == len(sample) == 625
    assert len(set(counties["county"]) - set(sample["county"])) == 4


def test_every_data_set_has_its_source_stated():
    credits = sdp.datasets.path("api_sample").with_name("README.md").read_text()
    assert [name for name in sdp.datasets.names() if f"`{name}`" not in credits] == []


def test_an_unknown_name_lists_the_others():
    with pytest.raises(sdp.SurveyError, match="'api_sample'"):
        sdp.datasets.load("../README")
