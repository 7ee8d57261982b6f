"""Every example in the README, docs/ and the releases runs, every link leads somewhere, and every vignette runs.

The R blocks are run by documents.R, in `make check-r`.
"""

import os
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from pysurvdp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
VIGNETTES = [path for path in sorted(ROOT.glob("vignettes/*.py")) if path.read_text().startswith("# %%")]

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")


def examples(text):
    """A page's Python blocks and `$ pysurvdp` lines, in order."""
    found = []
    for language, code in re.findall(r"^```(python|console)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            found.append((language, code))
        else:
            found += [
                (language, line) for line in re.findall(r"^\$ pysurvdp (.*)", code.replace("\\\n", " "), re.M)
            ]
    return found


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def programs():
    """The examples of each page; and those of a release's page, up to the last that today's page lacks."""
    today = {page.relative_to(ROOT).as_posix(): examples(page.read_text()) for page in PAGES}
    found = {Path(path).name: steps for path, steps in today.items()}
    released = (ROOT / "tests/released_examples.md").read_text()
    for number, path, text in re.findall(r"^## Release (\d+): (\S+)(.*?)(?=^## |\Z)", released, re.M | re.S):
        steps = found[f"release-{number}-{Path(path).name}"] = examples(text)
        while steps and steps[-1] in today.get(path, []):
            steps.pop()
    return [pytest.param(steps, id=name) for name, steps in found.items() if steps]


@pytest.mark.parametrize("steps", programs())
def test_the_examples_run(steps, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.symlink(ROOT / "data", "data")
    namespace = {"__name__": "__main__"}
    for language, code in steps:
        if language == "python":
            exec(compile(code, "example", "exec"), namespace)
        else:
            result = CliRunner().invoke(main, shlex.split(code, comments=True), catch_exceptions=False)
            assert result.exit_code == 0, (code, result.output)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "data/README.md"], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.S)
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose)
    targets = [(page.parent / file if file else page, anchor) for file, anchor in links]
    assert [path for path, _ in targets if not path.exists()] == []
    assert [(path.name, anchor) for path, anchor in targets if anchor and anchor not in anchors(path)] == []


def test_the_readme_links_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"]({page.relative_to(ROOT)})" not in readme] == []


def test_the_readme_quotes_its_figures_from_the_pages():
    def figures(text):
        return set(re.findall(r"\d+(?:[.,]\d+)*", text))

    claims = re.findall(r"^- .*(?:\n  .*)*", PAGES[0].read_text(), re.M)
    assert any(map(figures, claims))
    for claim in claims:
        sources = [(ROOT / path).read_text() for path in re.findall(r"\]\(([^)#]+)", claim)]
        assert figures(claim) <= figures(" ".join(sources)), claim


def test_the_site_shows_what_an_example_gives(tmp_path):
    with_output = runpy.run_path(str(ROOT / "docs/site/examples.py"))["with_output"]
    silent = "```python\nimport pandas as pd, pysurvdp as sdp\n```\n"
    code = "print('a < b')\npd.DataFrame({'x': range(20)})\nsdp.direct('y', {'y': [1, 2, None]})"
    page = with_output(f"{silent}\nThen\n\n```python\n{code}\n```\n", tmp_path)
    assert page.startswith(f"{silent}\nThen")
    for shown in ("<pre>a &lt; b</pre>", "The first 8 of 20 rows", "<td>1.500</td>", "DataWarning"):
        assert shown in page


def test_the_models_pictures_can_be_remade():
    pictures = runpy.run_path(str(ROOT / "docs/make_model_pictures.py"))["pictures"]
    shown = re.findall(r"\(pictures/(\w+)\.png\)", (ROOT / "docs/adaptive.md").read_text())
    assert [name for name, _ in pictures(draws=40)] == shown


@pytest.mark.parametrize("vignette", VIGNETTES, ids=lambda path: path.name)
def test_a_vignette_reaches_its_conclusions(vignette, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(vignette)])
    monkeypatch.syspath_prepend(vignette.parent)
    runpy.run_path(str(vignette), run_name="__main__")
    assert capsys.readouterr().out
