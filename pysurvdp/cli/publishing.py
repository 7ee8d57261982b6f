"""The options that write a report, a map or a workbook, and the writing."""

import os
from collections.abc import Mapping, MutableMapping
from typing import TYPE_CHECKING, Any

import click

from pysurvdp.errors import SurveyError

if TYPE_CHECKING:
    from pysurvdp.results.estimates.estimates import Estimates

OUTPUTS = {
    "report": "Also write a self-contained HTML report.",
    "workbook": "Also write a formatted .xlsx workbook, with a sheet for each statistic.",
    "map": "Also write a map of the first statistic, as .png, .svg or .pdf. It needs --shapes.",
}
_PICTURES = (".png", ".svg", ".pdf")
_PAIRS = ("labels", "where")
SETTINGS: dict[tuple[str, ...], dict[str, Any]] = {
    ("--shapes",): {"help": "A file of the areas' outlines, for maps, with a column named as the area."},
    ("--layer",): {"help": "Its layer, if it has several."},
    ("--title",): {"help": "The report's and the workbook's."},
    ("--label", "labels"): {
        "multiple": True,
        "metavar": "NAME=TEXT",
        "help": "Words for the response, a grouping column or a statistic.  [default: the files' variable labels]",
    },
    ("--unit",): {"help": "The response's, such as kg."},
    ("--largest-cv",): {"type": float, "help": "Mark an estimate above this as unreliable.  [default: 0.3]"},
    ("--least-n",): {
        "type": click.IntRange(0),
        "help": "Withhold groups with fewer sampled units, in every output.",
    },
    ("--where",): {
        "multiple": True,
        "metavar": "COLUMN=LABEL",
        "help": "Hold a grouping column fixed in maps.",
    },
    ("--check",): {"is_flag": True, "help": "Try the model on halves of the sample, and report how it does."},
}
_SERVES = {
    "shapes": ("report", "map"),
    "where": ("report", "map"),
    "check": ("report",),
    "title": ("report", "workbook"),
    "largest_cv": ("report", "workbook"),
    "labels": tuple(OUTPUTS),
    "unit": tuple(OUTPUTS),
}


def check_request(given: MutableMapping[str, Any]) -> None:
    """Refuse, before the fit, options that would do nothing or that cannot work; and read the shapes."""
    for name, outputs in _SERVES.items():
        if name in given and not any(output in given for output in outputs):
            flag = name.replace("_", "-").replace("labels", "label")
            raise click.UsageError(f"--{flag} needs {' or '.join(f'--{output}' for output in outputs)}.")
    if needy := [name for name in ("map", "layer") if name in given and "shapes" not in given]:
        raise click.UsageError(f"--{needy[0]} needs --shapes.")
    if "map" in given and os.path.splitext(given["map"])[1].lower() not in _PICTURES:
        raise SurveyError(
            f"Cannot write a map as '{given['map']}'. End the name with {', '.join(_PICTURES)}."
        )
    for name in _PAIRS:
        if any("=" not in pair for pair in given.get(name, ())):
            raise click.UsageError(f"--{name.removesuffix('s')} takes a name and a text joined by '='.")
    if "workbook" in given:
        from pysurvdp.results.tables.workbook import check_workbook_path

        check_workbook_path(given["workbook"])
    if "shapes" in given:
        from pysurvdp.files.file import File
        from pysurvdp.files.shapes import read_shapes

        given["shapes"] = File(given["shapes"], sheet=given.get("layer"))
        read_shapes(given["shapes"])


def publish(estimates: "Estimates", level: float, given: Mapping[str, Any], *, subtotals: bool) -> None:
    def settings(output: str) -> dict[str, Any]:
        found = {
            name: given[name] for name, outputs in _SERVES.items() if name in given and output in outputs
        }
        known = [*map(str, estimates.summary()["statistic"].unique())] if "labels" in found else []
        found |= {name: dict(_split(pair, known) for pair in found[name]) for name in _PAIRS if name in found}
        return found | {"level": level, "least_n": given.get("least_n")}

    if "report" in given:
        estimates.report(given["report"], **settings("report"))
    if "workbook" in given:
        estimates.workbook(given["workbook"], **settings("workbook"), subtotals=subtotals)
    if "map" in given:
        from pysurvdp.atomic import atomic_write
        from pysurvdp.plots import map as draw_map

        figure: Any = draw_map(estimates, **settings("map")).figure
        with atomic_write(given["map"]) as file:
            figure.savefig(file, format=os.path.splitext(given["map"])[1][1:].lower(), dpi=200)


def _split(pair: str, names: list[str]) -> tuple[str, str]:
    """At the first "=", unless that is within a statistic's name, such as votes=yes."""
    own = [name for name in names if pair.startswith(f"{name}=")]
    name = max(own, key=len) if own else pair.partition("=")[0]
    return name, pair[len(name) + 1 :]
