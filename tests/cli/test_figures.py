"""The options that benchmark, combine and compare give the tables that Python gives."""

import io

import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import main
from tests.results.small_fits import fit_towns, sample, sizes

TARGETS = pd.DataFrame({"region": ["north", "south"], "estimate": [23, 19], "sd": 0.2})
STANDARD = pd.DataFrame({"x": [0, 1, 2], "N": [5, 3, 2]})


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("figures")
    options = {"population": sizes("town", "region", "x"), "model": "normal"}
    fits = [fit_towns(formula, **options) for formula in ("y ~ x", "w ~ x")]
    for name, fit in zip("ab", fits, strict=True):
        fit.save(folder / f"{name}.sdp")
    for name, table in {"t": TARGETS, "standard": STANDARD, "s": sample(), "p": sizes("town")}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "marks.csv").write_text("region;estimate\nnorth;23,125\nsouth;19,500\n")
    return folder, fits


@pytest.fixture(autouse=True)
def in_folder(saved, monkeypatch):
    monkeypatch.chdir(saved[0])


def run(words, status=0):
    result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def towns(fit):
    return fit.predict(by=["region", "town"])


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            "--by region --by town --benchmark-to t.csv --subtotals",
            lambda a, _: towns(a).benchmark(TARGETS).summary(subtotals=True),
        ),
        (
            "--by region --by town --derive twice=2*mean --aggregate region",
            lambda a, _: towns(a).derive(twice="2*mean").aggregate("region").summary(),
        ),
        (
            "--by town --by x --standardise x --standard standard.csv --differences Brill --ratio",
            lambda a, _: (
                a.predict(by=["town", "x"]).standardise("x", STANDARD).differences("Brill", ratio=True)
            ),
        ),
        (
            "--by region --benchmark-to marks.csv --decimal ,",
            lambda a, _: (
                a.predict(by="region").benchmark(TARGETS.assign(estimate=[23.125, 19.5], sd=0)).summary()
            ),
        ),
        ("--relative-to Brill", lambda a, _: a.predict().relative_to("Brill").summary()),
        (
            "--by region --by town --ranks --within region --top 2",
            lambda a, _: towns(a).ranks(within="region", top=2),
        ),
        ("--pool b.sdp", lambda a, b: sdp.pool([a.predict(), b.predict()]).summary()),
    ],
)
def test_the_table_is_the_one_that_python_gives(options, expected, saved):
    run(f"predict a.sdp {options} --out o.csv")
    tables = [pd.read_csv(file) for file in ("o.csv", io.StringIO(expected(*saved[1]).to_csv(index=False)))]
    pd.testing.assert_frame_equal(*tables, rtol=1e-10)


def test_answers_take_the_same_options():
    fit = "categorical s.csv --question votes --area town --population p.csv --draws 40 --seed 1"
    run(f"{fit} --derive lead=`votes=yes`-`votes=no` --out o.csv")
    table = pd.read_csv("o.csv", keep_default_na=False).pivot(index="town", columns="statistic")["estimate"]
    assert table["lead"].tolist() == pytest.approx((2 * table["votes=yes"] - 1).tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--benchmark-to t.csv --benchmark-mean 3", "not both"),
        ("--standardise x", "need each other"),
        ("--ratio", "--ratio needs"),
        ("--top 2", "need --ranks"),
        ("--ranks --subtotals", "only one of"),
        ("--derive mean", "a name of its own"),
        ("--derive a=mean --derive a=2*mean", "a name of its own"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    assert message in run(f"predict a.sdp {options}", 2)
