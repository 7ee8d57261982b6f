"""The statistics that were asked of a response, checked against its answers."""

from collections.abc import Sequence
from dataclasses import replace

from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.prediction.statistics import Statistic, Statistics, parse_statistics
from pysurvdp.prediction.units import PERIOD


def wanted_statistics(
    statistics: Statistics | None, response: str, scale: Scale, *, quiet: bool = False
) -> list[Statistic]:
    """By default the mean of numbers, or else every answer's share. A share gets its answer's number as `value`."""
    if statistics is None:
        statistics = "mean" if scale.kind == "numbers" else [f"share:{label}" for label in scale.labels]
    return [_checked(statistic, response, scale) for statistic in parse_statistics(statistics, quiet=quiet)]


def line_columns(statistics: Sequence[Statistic], time: str | None) -> dict[str, str]:
    """The columns by which the statistics' lines vary, by their key in `Statistic.column`."""
    if time is None and (names := [each.name for each in statistics if each.column == PERIOD]):
        raise SurveyError(f"{listing(names)} needs a fit with time. Without periods, leave out 'period_'.")
    return {
        each.column: str(time) if each.column == PERIOD else each.column for each in statistics if each.column
    }


def warn_of_shared_lines(statistics: Sequence[Statistic], time: str) -> None:
    if names := [each.name for each in statistics if each.reference and not each.column]:
        warn(
            f"{listing(names)} has one line for all the periods of {time!r} together, so poverty falls when all "
            f"incomes rise. For each period's own line, ask for {names[0].replace('%', '%period_')!r}."
        )


def _checked(statistic: Statistic, response: str, scale: Scale) -> Statistic:
    if not statistic.definition.of_answer:
        if scale.worded and statistic.function is None:
            raise SurveyError(
                f"The answers of {response!r} are not numbers, so they have no {statistic.name!r}. Ask for an "
                f"answer's share or count, such as 'share:{scale.labels[-1]}'."
            )
        return statistic
    if not scale.labels:
        raise SurveyError(
            f"{statistic.name!r} needs a yes/no or ordered response under model 'threshold', and {response!r} is "
            "fitted as a continuous one. Use below: or above:, or name that model."
        )
    answer = statistic.name.partition(":")[2]
    if (place := scale.find(answer)) < 0:
        raise SurveyError(
            f"{response!r} has no answer {answer!r}. Its answers are {listing(scale.labels, 30)}."
        )
    return replace(statistic, value=scale.values[place])
