"""Unordered answers. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special, stats

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.inputs.population import census as on_disk

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
QUICK = {"area": "area", "draws": 400, "chains": 1, "rng": 1}
PARTIES = np.array(["blue", "green", "red"])


@pytest.fixture(scope="module")
def voters():
    rng, size = np.random.default_rng(1), 30_000
    table = pd.DataFrame(
        {"id": range(size), "area": rng.integers(20, size=size), "age": rng.normal(size=size)}
    )
    table = table.assign(
        town=rng.choice(["a", "b"], size), wealth=rng.normal(size=size), people=rng.integers(1, 5, size)
    )
    scores = rng.normal(0, 0.4, (20, 3))[table["area"]] + rng.gumbel(size=(size, 3))
    scores += np.column_stack([table["age"], 2.0 * (table["town"] == "a") - 2, table["wealth"]])
    table["vote"] = PARTIES[scores.argmax(axis=1)]
    return table.sample(1500, random_state=1), table


def test_one_population_has_the_posterior_of_quadrature():
    counts, grid = {"blue": 5, "green": 2, "red": 9}, np.linspace(-8, 8, 4001)
    sample = pd.DataFrame({"vote": np.repeat(list(counts), list(counts.values()))})
    draws = sdp.fit("vote", sample, population=10**9, rng=1).predict().draws
    from pysurvdp.models.latent.priors import THRESHOLD_SD

    def chance(yes, no):
        p = special.ndtr(grid)
        return np.average(p, weights=p**yes * (1 - p) ** no * stats.norm.pdf(grid, 0, THRESHOLD_SD))

    red, blue = chance(9, 7), chance(5, 2)
    expected = [(1 - red) * blue, (1 - red) * (1 - blue), red]
    assert (np.abs(draws.mean(axis=0) - expected) < 4 * draws.std(axis=0) / np.sqrt(2000)).all()


@pytest.mark.parametrize("weights", [None, "people"])
@pytest.mark.parametrize(
    "formula", ["vote ~ age + wealth + town", "vote ~ . - people", "vote ~ . + (age | area)"]
)
def test_shares_add_up_and_hold_the_truth(voters, formula, weights):
    sample, table = voters
    fit = sdp.fit(formula, sample, population=table.drop(columns="vote"), id="id", domains="town", **QUICK)
    found = fit.predict(by=["area", "town"], weights=weights)
    np.testing.assert_allclose(found.draws.reshape(400, -1, 3).sum(axis=2), 1)
    times = table[weights] if weights else np.ones(len(table))
    truth = pd.crosstab(
        [table["area"], table["town"]], table["vote"], times, aggfunc="sum", normalize="index"
    )
    z = (found.draws.mean(axis=0) - truth.to_numpy().ravel()) / found.draws.std(axis=0)
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1.3


def test_bins_and_a_census_on_disk_change_nothing(voters, tmp_path, monkeypatch):
    sample, table = voters
    census = table.drop(columns=["vote", "people"])
    fit = sdp.fit("vote ~ .", sample, population=census, id="id", **QUICK)
    exact = fit.predict(method="exact").draws
    census.to_parquet(tmp_path / "census.parquet")
    monkeypatch.setattr(on_disk, "MOST_HELD_ROWS", 100)
    stored = sdp.fit("vote ~ .", sample, population=tmp_path / "census.parquet", id="id", **QUICK)
    for draws in (fit.predict().draws, stored.predict().draws):
        assert np.abs((draws - exact).mean(axis=0) / exact.std(axis=0)).max() < 0.3
        assert draws.std(axis=0).mean() == pytest.approx(exact.std(axis=0).mean(), rel=0.05)


def test_it_reaches_saved_fits_checks_reports_and_the_command_line(voters, tmp_path):
    sample, table = voters
    sample = sample.assign(psu=sample["area"] * 10 + sample["id"] % 4, w=20.0 + sample["id"] % 3)
    sizes = table.groupby(["area", "town"]).size().reset_index(name="N")
    pairs = pd.DataFrame({"a": range(19), "b": range(1, 20)})
    fit = sdp.fit(
        "vote ~ town", sample, population=sizes, clusters="psu", weights="w", neighbours=pairs, **QUICK
    )
    assert "beta[town[T.b], red]" in fit.parameters().index and fit.answers == tuple(PARTIES)
    fit.save(tmp_path / "fit.sdp")
    np.testing.assert_array_equal(sdp.load(tmp_path / "fit.sdp").predict().draws, fit.predict().draws)
    lead = fit.predict().derive(lead="`share:red` - `share:blue`").draws.reshape(400, 20, 4)
    np.testing.assert_allclose(lead[..., 3], lead[..., 2] - lead[..., 0])
    assert (sdp.check(fit, trials=4, rng=1)["verdict"] != "fails").all()
    fit.predict().report(tmp_path / "report.html")
    assert "series of yes/no questions" in (tmp_path / "report.html").read_text()
    assert set(sdp.simulate(fit, rng=1)["vote"]) == set(PARTIES)
    with pytest.raises(sdp.SurveyError, match="not numbers"):
        fit.predict("mean")
    sample.assign(vote=np.searchsorted(PARTIES, sample["vote"]) + 1).to_csv(
        tmp_path / "poll.csv", index=False
    )
    flags = "--response vote --order none --population 30000 --draws 200"
    assert (
        "share:3" in CliRunner().invoke(main, ["estimate", str(tmp_path / "poll.csv"), *flags.split()]).output
    )


def test_bad_responses_are_named(voters):
    sample, table = voters
    with pytest.raises(sdp.SurveyError, match="'name' has 20 different answers among 20"):
        sdp.fit("name", pd.DataFrame({"name": [f"person {k}" for k in range(20)]}), population=100)
    local = sample.assign(vote=sample["vote"].where(sample["area"] == 0, "red"))
    with pytest.raises(sdp.SurveyError, match="Only one area has the answers"):
        sdp.fit("vote", local, population=table["area"].value_counts(), **QUICK)
