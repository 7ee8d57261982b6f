"""`pysurvdp direct`: design-based estimates."""

from typing import Any

import click

import pysurvdp
from pysurvdp.cli.common import data_argument, deliver, missing_option, options, table_options

replicate_options = options(
    click.option(
        "--replicate-weights", multiple=True, help="A column of replicate weights, or a range such as w1-w80."
    ),
    click.option("--replicate-method", help="jk1, jk2, jkn, brr, fay, bootstrap, sdr, acs or other."),
    click.option(
        "--replicate-scale",
        multiple=True,
        type=float,
        help="The squared deviations' multiplier; once, or once per replicate.  [default: the method's]",
    ),
    click.option("--fay", type=float, help="Fay's factor for BRR, such as 0.5."),
    click.option(
        "--mse/--no-mse",
        default=None,
        help="Take deviations from the full estimate, not the replicates' mean.  [default: for acs]",
    ),
)


def number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@click.command("direct")
@data_argument
@click.option(
    "--response",
    required=True,
    multiple=True,
    help="A column of numbers or of categories; once for each plausible value.",
)
@click.option("--by", multiple=True, help="A column that names the domains.  [default: the whole population]")
@click.option(
    "--where", help="A condition, such as \"age >= 18 & sex == 'f'\". Other rows stay in the design."
)
@click.option(
    "--reference",
    multiple=True,
    help="Give differences from this domain: its label, or COLUMN=LABEL for some of --by.",
)
@click.option("--ratio", is_flag=True, help="Give ratios to the reference, not differences.")
@click.option(
    "--stat",
    "--statistics",
    "statistics",
    multiple=True,
    default=["mean"],
    show_default=True,
    help="Any statistic of a model, such as mean, total, median, q85, gini, below:500 or below:60%median.",
)
@click.option(
    "--categorical/--numeric", default=None, help="How to read the response.  [default: by its type]"
)
@missing_option
@click.option("--strata", multiple=True, help="A column that names the strata.")
@click.option("--clusters", multiple=True, help="A stage's sampling units; once per stage, outermost first.")
@click.option("--weights", help="The column of sampling weights.  [default: from --fpc, or equal]")
@click.option(
    "--fpc",
    multiple=True,
    help="A stage's population size or sampling fraction, as a column or a number; once per stage.",
)
@click.option(
    "--calibration", help="The variables to which the weights were calibrated, such as 'sex:age + region'."
)
@click.option(
    "--lonely-psu",
    default="fail",
    show_default=True,
    help="For a stratum with one PSU: fail, remove, certainty, adjust or average.",
)
@click.option(
    "--df",
    default="inf",
    show_default=True,
    help="The intervals' degrees of freedom: a number, design or domain.",
)
@click.option(
    "--interval",
    default="wald",
    show_default=True,
    help="For proportions: wald, or to stay within 0 and 1, logit, beta or wilson. For ratios: wald or log.",
)
@replicate_options
@click.option("--engine", default="native", show_default=True, help="native, or r for R's survey package.")
@table_options
def command(
    fpc: tuple[str, ...], df: str, reference: tuple[str, ...], out: str | None, **arguments: Any
) -> None:
    """Design-based estimates and design effects from the sample in DATA."""
    corrections = [number_or_word(value) for value in fpc]
    arguments["replicate_scale"] = arguments["replicate_scale"] or None
    named = dict(
        entry.split("=", 1) for entry in reference if "=" in entry and entry.split("=")[0] in arguments["by"]
    )
    arguments["reference"] = (named if len(named) == len(reference) else " / ".join(reference)) or None
    deliver(pysurvdp.direct(fpc=corrections, df=number_or_word(df), **arguments), out)
