"""The options that `categorical` and `probit` share."""

import os
import re
from collections.abc import Callable
from typing import Any

import click

import pysurvdp
from pysurvdp.cli import common
from pysurvdp.cli.figures import FigureChoice


def _pairs(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> Any:
    answers: dict[str, list[str]] = {}
    for value in values:
        question, equals, answer = value.partition("=")
        if not equals:
            raise click.BadParameter(f"{value!r} must be QUESTION=ANSWER.")
        answers.setdefault(question.strip(), []).append(answer)
    return answers or None


answer_options = common.options(
    click.option("--count", help="A column with the number of people in each row."),
    click.option("--weights", help="The sample's column of survey weights."),
    click.option("--missing", multiple=True, help='An answer that means "don\'t know".'),
    click.option(
        "--category",
        "--categories",
        "categories",
        multiple=True,
        callback=_pairs,
        metavar="QUESTION=ANSWER",
        help="Declares a question's answers, one at a time and in order.",
    ),
    click.option("--complete-cases", is_flag=True, help='Leave out everyone with a "don\'t know".'),
    click.option(
        "--event",
        multiple=True,
        callback=_pairs,
        metavar="QUESTION=ANSWER",
        help="Part of the event; two answers to one question mean either.  [default: every cell]",
    ),
    click.option(
        "--quantity",
        default="population",
        show_default=True,
        help="population, probability, expected or superpopulation.",
    ),
)


def _design_or_population(population: Any, area: tuple[str, ...], data: Any) -> Any:
    """The table of an equal-size design written like 1000x16x100, or else the population as given."""
    text = os.fspath(population) if isinstance(population, os.PathLike) else ""
    if not re.fullmatch(r"[0-9]+(x[0-9]+)+", text) or os.path.exists(text):
        return population
    *clusters, size = map(int, text.split("x"))
    if len(clusters) != len(area):
        raise click.UsageError(f"The design {text} needs {len(clusters)} --area option(s), not {len(area)}.")
    return pysurvdp.equal_clusters(dict(zip(area, clusters, strict=True)), size, sample=data)


def fit_answers(fit: Callable[..., Any], prior: type, arguments: dict[str, Any], **more: Any) -> None:
    """Fit, predict and publish. The --prior-... options go to `prior`, and `more` to the fit's `predict`."""
    more |= {name: arguments.pop(name) for name in ("event", "by", "quantity")}
    figures = common.take(FigureChoice, arguments)
    given = {name: arguments.pop(name) for name in list(arguments) if name.startswith("prior_")}
    settings = {
        name.removeprefix("prior_"): value for name, value in given.items() if value not in (None, ())
    }
    population = _design_or_population(arguments.pop("population"), arguments["area"], arguments["data"])
    fitted = fit(population=population, prior=prior(**settings), **arguments)
    common.save(fitted)
    figures.publish([fitted.predict(progress=arguments["progress"], **more)])
