"""Runs a page's examples, and puts what each one prints, returns or draws below it."""

import ast
import base64
import contextlib
import html
import io
import re
import shlex
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from click.testing import CliRunner
from matplotlib.axes import Axes

from pysurvdp import SurveyWarning
from pysurvdp.cli import main

BLOCK = re.compile(r"^```(python|console)\n(.*?)^```\n", re.M | re.S)
MOST_ROWS = 8


def with_output(page: str, folder: Path) -> str:
    """The page's Markdown, with HTML below each example. Reports that the examples write are copied to `folder`."""
    namespace = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        language, code = block.groups()
        shown = [*(_python(code, namespace) if language == "python" else _console(code)), *_reports(folder)]
        if not shown:
            return block[0]
        return f'{block[0]}\n```{{raw}} html\n<div class="output">\n{"".join(shown)}\n</div>\n```\n'

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return BLOCK.sub(run, page)


def _python(code: str, namespace: dict) -> list[str]:
    """As at Python's prompt, the value of each bare expression is shown."""
    shown = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", SurveyWarning)
        for statement in ast.parse(code).body:
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                value = _execute(statement, namespace)
            shown += [_text(printed.getvalue())] if printed.getvalue() else []
            shown += [] if value is None else [_value(value)]
    # A printed fit repeats its warnings.
    words = " ".join(html.unescape("".join(shown)).split())
    said = dict.fromkeys((found.category.__name__, str(found.message)) for found in caught)
    notes = [f"<b>{name}:</b> {html.escape(text)}" for name, text in said if text not in words]
    return [*(f'<p class="warned">{note}</p>' for note in notes), *shown]


def _execute(statement: ast.stmt, namespace: dict) -> object:
    if isinstance(statement, ast.Expr):
        return eval(compile(ast.Expression(statement.value), "example", "eval"), namespace)
    return exec(compile(ast.Module([statement], []), "example", "exec"), namespace)


def _console(code: str) -> Iterator[str]:
    for line in re.findall(r"^\$ pysurvdp (.*)", code.replace("\\\n", " "), re.M):
        result = CliRunner().invoke(main, shlex.split(line, comments=True), catch_exceptions=False)
        if result.exit_code:
            raise RuntimeError(f"pysurvdp {line}: {result.output}")
        if result.output:
            yield _text(result.output)


def _reports(folder: Path) -> Iterator[str]:
    for report in sorted(Path().glob("*.html")):
        folder.mkdir(parents=True, exist_ok=True)
        name = f"example-{report.name}"
        shutil.move(report, folder / name)
        yield f'<p><a href="{name}">Open {report.name}</a></p>'


def _value(value: object) -> str:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.flat[0]
    if isinstance(value, Axes):
        return _picture(value)
    if isinstance(value, pd.DataFrame):
        return _table(value)
    return _text(_number(value) if isinstance(value, float) else repr(value))


def _text(text: str) -> str:
    return f"<pre>{html.escape(text.rstrip())}</pre>"


def _number(value: float) -> str:
    decimals = 0 if abs(value) >= 1000 or value % 1 == 0 else 1 if abs(value) >= 10 else 3
    return f"{value:,.{decimals}f}"


def _table(table: pd.DataFrame) -> str:
    first = table.reset_index() if any(table.index.names) else table
    rows = first.head(MOST_ROWS).to_html(index=False, border=0, na_rep="", float_format=_number)
    return rows + f"<p>The first {MOST_ROWS} of {len(table):,} rows</p>" * (len(table) > MOST_ROWS)


def _picture(ax: Axes) -> str:
    picture, dpi = io.BytesIO(), 150
    ax.figure.savefig(picture, format="png", dpi=dpi)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    width = round(90 * ax.figure.get_figwidth())
    return f'<img src="{source}" width="{width}" alt="The plot that this example draws">'
