"""The options and the output that the commands share."""

import dataclasses
import functools
import os
import re
from collections.abc import Callable
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import click

from pysurvdp.atomic import check_writable, same_file
from pysurvdp.cli import publishing
from pysurvdp.errors import SurveyError
from pysurvdp.files.file import File

if TYPE_CHECKING:
    import pandas as pd

    from pysurvdp.results.estimates.estimates import Estimates
    from pysurvdp.results.fits.fit import Fit

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def options(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, listed in the help in this order."""

    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


_FILE_SETTINGS = {
    "encoding": "The text files' encoding, such as cp1251.",
    "delimiter": "The character between fields, or 'tab'.",
    "decimal": "The decimal mark: '.' or ','.",
    "thousands": "The mark between groups of digits. Like the three options above it is detected by "
    "default, and applies to every table; --population-thousands and so on apply to the population alone.",
    "sheet": "The sample's Excel sheet: a name, or a position from 1. See also --population-sheet.",
}


def _remembered() -> dict[str, Any]:
    """The file settings, inputs and outputs of the running command."""
    context = click.get_current_context(silent=True)
    return {} if context is None else context.meta.setdefault(__name__, {})


def _remember(_context: click.Context, option: click.Parameter, value: Any) -> None:
    if value is not None and value is not False and value != ():
        _remembered()[str(option.name)] = value


def input_file(path: str, *, population: bool = False) -> File:
    """A path with the settings of `file_options`. No output of this command may then replace it."""
    given = _remembered()
    settings = {name: given.get(name) for name in _FILE_SETTINGS}
    if population:
        settings["sheet"] = None
        settings = {name: given.get(f"population_{name}", value) for name, value in settings.items()}
    return _protected(File(path, **settings))


def _protected(file: File) -> File:
    _remembered().setdefault("inputs", []).append(file)
    _check_remembered()
    return file


def _check_remembered() -> None:
    check_outputs(*map(_remembered().get, ("out", "save", *publishing.OUTPUTS)))


def check_outputs(out: str | None, *others: str | None) -> None:
    """Refuse, before the work, a table `out` or other outputs that are unwritable, inputs or each other."""
    if "-" in (out, *others):
        raise SurveyError("An output needs a file's name, not '-'. For standard output, give /dev/stdout.")
    inputs = _remembered().get("inputs", [])
    if out is not None:
        from pysurvdp.results.tables.writing import check_table_path

        check_table_path(out, inputs)
    taken = [] if out is None else [out]
    for path in (path for path in others if path is not None):
        check_writable(path, inputs=inputs)
        if any(same_file(path, other) for other in taken):
            raise SurveyError(f"Two outputs would both be written to '{path}'. Give each its own name.")
        taken.append(path)


def _data(_context: click.Context, _option: click.Parameter, value: str) -> File:
    return input_file(value)


def other_input(_context: click.Context, _option: click.Parameter, path: str | None) -> File | None:
    """A file that takes none of the settings of `file_options`."""
    return None if path is None else _protected(File(path))


def table_of_figures(_context: click.Context, _option: click.Parameter, path: str | None) -> File | None:
    """A file that takes those settings, but for the sheet."""
    return None if path is None else dataclasses.replace(input_file(path), sheet=None)


def file_or_size(_context: click.Context, _option: click.Parameter, value: str | None) -> File | int | None:
    if value is None:
        return None
    text = value.strip()
    if re.fullmatch(r"[1-9]\d{0,2}(([,_ '])\d{3}(\2\d{3})*|(\.\d{3}){2,})", text):
        return int(re.sub(r"\D", "", text))
    plain = re.fullmatch(r"\d+(\.\d{0,2})?|\d+(\.\d*)?[eE]\+?\d{1,2}", text)
    if plain and Decimal(text) == int(Decimal(text)):
        return int(Decimal(text))
    if re.fullmatch(r"[-+]?[\d.,_ ']+([eE][-+]?\d+)?", text) and not os.path.exists(value):
        raise click.BadParameter(f"{value!r} is neither a file nor a whole number such as 25000 or 2.5e4.")
    return input_file(value, population=True)


def _level(_context: click.Context, _option: click.Parameter, value: float) -> float:
    from pysurvdp.inputs.arguments import check_level

    return check_level(value)


def _output(context: click.Context, option: click.Parameter, value: str | None) -> str | None:
    _remember(context, option, value)
    _check_remembered()
    return value


# These options are read first and kept for `input_file`; a command takes no arguments for them.
file_options = options(
    *(
        click.option(
            f"--{prefix}{name}",
            help=text,
            hidden=bool(prefix),
            is_eager=True,
            expose_value=False,
            callback=_remember,
        )
        for prefix in ("", "population-")
        for name, text in _FILE_SETTINGS.items()
    )
)
data_argument = options(click.argument("data", callback=_data), file_options)
saved_fit_argument = options(click.argument("saved", callback=_data), file_options)
survey_options = options(
    click.argument("data", callback=_data),
    click.option(
        "--population",
        required=True,
        callback=file_or_size,
        help="A file of sizes or a census; without areas, the population's size.",
    ),
    click.option("--area", multiple=True, help="The area column; twice, outermost first, for three levels."),
    click.option(
        "--population-area", multiple=True, help="The population's name for each --area, if it has another."
    ),
    click.option("--size", help="The population's size column.  [default: N]"),
    file_options,
)
missing_option = click.option(
    "--missing",
    multiple=True,
    callback=lambda _context, _option, codes: codes or None,
    help="A number, text or value label that means no response; repeat for several, or give '' for none.",
)
neighbours_option = click.option(
    "--neighbours",
    "--neighbors",
    callback=other_input,
    help="A file of pairs of areas, a labelled matrix, a GAL file, or shapes with a column named as the area.",
)
progress_option = click.option("--progress/--no-progress", default=None, help="[default: on a terminal]")
sampling_options = options(
    click.option("--draws", type=int, default=4000, show_default=True, help="Kept draws over all chains."),
    click.option("--chains", type=int, default=4, show_default=True),
    click.option("--seed", "--rng", "rng", type=int, help="Makes the run repeatable."),
    progress_option,
)


def _with_groups(command: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(command)
    def grouped(*, by: tuple[str, ...], overall: bool, **arguments: Any) -> Any:
        if by and overall:
            raise click.UsageError("Give --by or --overall, not both.")
        return command(by=[] if overall else list(by) or None, **arguments)

    return grouped


# A command takes the two as one argument, `by`.
grouping_options = options(
    click.option("--by", multiple=True, help="A population column to group by.  [default: outermost area]"),
    click.option("--overall", is_flag=True, help="Estimate for the whole population."),
    _with_groups,
)
out_option = click.option(
    "--out", callback=_output, help="Write the table to a .csv, .tsv, .xlsx, .parquet, .dta or .json file."
)
table_options = options(
    click.option(
        "--level",
        type=float,
        callback=_level,
        default=0.95,
        show_default=True,
        help="The intervals' probability.",
    ),
    out_option,
)


def _checking_outputs(command: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(command)
    def checked(**arguments: Any) -> Any:
        given = _remembered()
        given.setdefault("inputs", []).append(given.get("shapes"))
        _check_remembered()
        publishing.check_request(given)
        return command(**arguments)

    return checked


# These are kept for `save` and `report`; a command takes no arguments for them.
report_option = options(
    *(
        click.option(f"--{name}", callback=_output, expose_value=False, help=text)
        for name, text in publishing.OUTPUTS.items()
    ),
    *(
        click.option(*names, callback=_remember, expose_value=False, **settings)
        for names, settings in publishing.SETTINGS.items()
    ),
    _checking_outputs,
)
result_options = options(
    table_options,
    report_option,
    click.option(
        "--save",
        callback=_output,
        expose_value=False,
        help="Also save the fit, for pysurvdp predict. The file holds the sample's values.",
    ),
)


def take(kind: Any, arguments: dict[str, Any]) -> Any:
    """Move a dataclass's fields out of a command's arguments."""
    return kind(**{field.name: arguments.pop(field.name) for field in dataclasses.fields(kind)})


def save(fit: "Fit") -> None:
    """Save the fit if --save asks for it. Call it before predicting, so that a mistake there loses no work."""
    if (path := _remembered().get("save")) is not None:
        fit.save(path)


def report(estimates: "Estimates", level: float, *, subtotals: bool = False) -> None:
    """Write the report, the workbook and the map, if their options ask for them."""
    publishing.publish(estimates, level, _remembered(), subtotals=subtotals)


def deliver(table: "pd.DataFrame", out: str | None) -> None:
    """Print a table, or write it to a file."""
    from pysurvdp.results.estimates.withholding import withhold
    from pysurvdp.results.tables.writing import format_table, write_table

    table = withhold(table, _remembered().get("least_n"))[0]
    if out is None:
        click.echo(format_table(table))
    else:
        check_outputs(out)
        write_table(table, out)
