"""The command line: one module per command, each imported only when it is asked for."""

import gc
import io
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from pysurvdp._version import __version__
from pysurvdp.errors import SurveyError

_COMMANDS = [
    "estimate",
    "areas",
    "categorical",
    "probit",
    "direct",
    "compare",
    "predict",
    "check",
    "rake",
    "compile",
]


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"pysurvdp.cli.{cmd_name}").command if cmd_name in _COMMANDS else None

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            _check_given_once(ctx, command, rest)
        return name, command, rest

    def main(self, *args: Any, **options: Any) -> Any:
        _escape_unprintable()
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except SurveyError as error:
                click.echo(f"Error: {error}", err=True)
                sys.exit(2)
            except KeyboardInterrupt:
                click.echo("Stopped.", err=True)
                sys.exit(130)


def _check_given_once(parent: click.Context, command: click.Command, args: list[str]) -> None:
    """Refuse a repeated option that takes one value, since click would silently keep the last."""
    lenient = click.Context(command, parent, resilient_parsing=True)
    given = command.make_parser(lenient).parse_args(list(args))[2]
    for option in given:
        single = isinstance(option, click.Option) and not (option.multiple or option.is_flag)
        if single and given.count(option) > 1:
            raise SurveyError(f"{option.opts[0]} is given more than once, but takes one value. Keep one.")


def _escape_unprintable() -> None:
    """Print Łódź as \\u0141ód\\u017a on a stream whose code page lacks its letters, as Windows gives a pipe."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pysurvdp")
def main() -> None:
    """Bayesian inference from sample surveys."""


def run() -> None:
    """The program's entry point. Collecting garbage among the libraries' objects would take a fifth of a short run."""
    gc.set_threshold(200_000)
    try:
        main(prog_name="pysurvdp")
    finally:
        gc.freeze()
