import contextlib
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.results.fits import fitting
from tests.results.small_fits import fit_towns, sample, sizes

DATA = "s.csv --area town --population p.csv --draws 120 --seed 1"
ESTIMATE = f"estimate {DATA} --response y --model normal"
COMMANDS = {
    "continuous": (ESTIMATE, "--stat mean --stat q85"),
    "categorical": (f"categorical {DATA} --question votes", "--event votes=yes --quantity probability"),
    "probit": (f"probit {DATA} --formula votes", "--overall"),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample().to_csv("s.csv", index=False)
    sizes("town", "region").to_csv("p.csv", index=False)


def run(words, status=0):
    result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--stat q85 --by region --level 0.8", lambda fit: fit.predict("q85", by="region").summary(0.8)),
        ("--differences NA", lambda fit: fit.predict().differences("NA")),
        ("--ranks", lambda fit: fit.predict().ranks()),
        ("--exceedance 21 --overall", lambda fit: fit.predict(by=[]).exceedance(21)),
        ("--benchmark-mean 22", lambda fit: fit.predict().benchmark(mean=22).summary()),
    ],
)
def test_the_table_is_the_one_that_python_gives(options, expected):
    assert run(f"{ESTIMATE} {options} --out o.csv").stdout == ""
    found = pd.read_csv("o.csv", keep_default_na=False)
    pd.testing.assert_frame_equal(found, expected(fit_towns(model="normal")), rtol=1e-10)


def test_clusters_and_strata_reach_the_fit():
    run(f"{ESTIMATE} --clusters ward --strata town --out o.csv")
    expected = fit_towns(model="normal", clusters="ward", strata="town").predict().summary()
    pd.testing.assert_frame_equal(pd.read_csv("o.csv", keep_default_na=False), expected, rtol=1e-10)
    assert list(expected["clusters"]) == [2, 3, 3, 3, 0, 3]


def test_a_benchmark_method_without_a_benchmark_is_refused():
    assert "needs --benchmark-total" in run(f"{ESTIMATE} --benchmark-method ratio", 2).stderr


@pytest.mark.parametrize("kind", COMMANDS)
def test_predict_repeats_the_command_that_saved_the_fit(kind):
    command, options = COMMANDS[kind]
    first = run(f"{command} {options} --save fit.sdp --report first.html")
    assert run(f"predict fit.sdp {options}").stdout == first.stdout
    assert run(f"predict fit.sdp {options} --seed 2").stdout != first.stdout
    assert os.path.getsize("first.html") > 10_000
    foreign = "--event votes=yes" if kind == "continuous" else "--stat mean"
    assert f"does not apply to a {kind} fit" in run(f"predict fit.sdp {foreign}", 2).stderr


def test_a_mistake_in_predicting_does_not_lose_the_fit():
    assert "no column 'state'" in run(f"{ESTIMATE} --by state --save fit.sdp", 2).stderr
    assert "it is the input" in run("predict fit.sdp --report fit.sdp", 2).stderr
    run("predict fit.sdp --by region --report report.html")
    with open("report.html", encoding="utf-8") as page:
        assert "Estimates of y by region" in page.read()
    assert "not a saved pysurvdp fit" in run("predict s.csv", 2).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--save s.csv", "it is the input"),
        ("--report p.csv", "it is the input"),
        ("--save a --report a", "Two outputs"),
        ("--report absent/r.html", "folder does not exist"),
        ("--out o.doc", "End the name with"),
        ("--stat mode", "Unknown statistic"),
        ("--level 95", "level must lie"),
        ("--ranks --exceedance 3", "only one of"),
        ("--by region --overall", "not both"),
    ],
)
def test_mistakes_are_found_before_the_fit(options, message, monkeypatch):
    monkeypatch.setattr(fitting, "fit", lambda **_: pytest.fail("The model was fitted."))
    assert message in run(f"{ESTIMATE} {options}", 2).stderr
    assert sorted(os.listdir()) == ["p.csv", "s.csv"]


def test_bad_input_exits_with_status_2_and_no_traceback():
    words = [sys.executable, "-m", "pysurvdp", *f"estimate {DATA} --response income".split()]
    result = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: The sample 's.csv' has no column 'income'")
    assert result.stderr.count("\n") == 1


def test_warnings_go_to_standard_error_and_progress_only_if_asked():
    result = run(ESTIMATE)
    assert result.stdout.startswith("town ") and len(result.stdout.splitlines()) == 7
    assert all(line.startswith("Warning: ") for line in result.stderr.splitlines())
    assert "may not have converged" in result.stderr
    assert " draws/s" in run(f"{ESTIMATE} --progress").stderr


def test_a_terminal_shows_progress_and_ctrl_c_stops_the_run():
    pty, termios = pytest.importorskip("pty"), pytest.importorskip("termios")
    sdp.datasets.load("api_sample").to_csv("s.csv")
    with open("o.csv", "w") as earlier:
        earlier.write("earlier")
    options = (
        "--response api00 --area county --area dnum --model dpdpdp --draws 200000 --chains 1 --out o.csv"
    )
    words = ["estimate", "s.csv", *options.split(), "--population", str(sdp.datasets.path("api_districts"))]
    # A shell may start background jobs with Ctrl-C ignored.
    start = (
        "import signal; signal.signal(2, signal.default_int_handler); from pysurvdp.cli import main; main()"
    )
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    process, shown = subprocess.Popen([sys.executable, "-c", start, *words], stderr=terminal), b""
    os.close(terminal)
    try:
        while b" draws/s" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 130
        with contextlib.suppress(OSError):
            while more := os.read(screen, 4096):
                shown += more
    finally:
        process.kill()
        os.close(screen)
    assert b"Stopped." in shown and b"Traceback" not in shown
    with open("o.csv") as earlier:
        assert earlier.read() == "earlier"


@pytest.mark.parametrize(
    ("options", "words"),
    [("--formula votes", "--response is given more than once"), ("--out -", "not '-'")],
)
def test_options_that_would_be_silently_misread_are_refused(options, words):
    assert words in run(f"{ESTIMATE} {options}", 2).stderr


def test_the_short_help_option_reaches_the_commands():
    assert "--response" in run("estimate -h").stdout


def test_a_weighted_poverty_rate_in_some_towns():
    towns = sizes("town", "region").query("region == 'north'").assign(people=[2, 3, 5])
    towns.to_csv("p.csv", index=False)
    assert "--partial" in run(ESTIMATE, 2).stderr
    run(f"{ESTIMATE} --partial --stat below:90%median --population-weights people --overall --out o.csv")
    fit = fit_towns(model="normal", population=towns, partial=True)
    expected = fit.predict("below:90%median", by=[], weights="people").summary()
    pd.testing.assert_frame_equal(pd.read_csv("o.csv"), expected, rtol=1e-10)
    assert expected["N"][0] == 600
