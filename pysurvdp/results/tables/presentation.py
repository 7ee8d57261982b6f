"""Estimates as they are published: titled, rounded, marked where unreliable, and withheld where the sample is small.

The report, the workbook and the maps all start from here, so they agree.
"""

import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp._version import __version__
from pysurvdp.arrays import Bools, Floats
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.metadata import VARIABLE_LABELS
from pysurvdp.inputs.arguments import check_level
from pysurvdp.inputs.labels.references import find_groups
from pysurvdp.inputs.space_time.periods import period_positions
from pysurvdp.prediction.estimand import EVIDENCE, Estimand
from pysurvdp.results.estimates.aggregation import whole_population
from pysurvdp.results.estimates.contrasts import check_number
from pysurvdp.results.estimates.predicted import Predicted
from pysurvdp.results.estimates.withholding import sample_columns, withhold
from pysurvdp.results.tables.printing import percent
from pysurvdp.results.tables.scales import Numerals

_LARGEST_SHARE_SD = 0.025
"""With this sd, a share's 95% interval is 10 percentage points wide."""
BENCHMARK_NOTE = (
    "The estimates in each group add up to its target. Before is the model's own figure for the group, and the moves "
    "are those of the estimates in it."
)


class Presentation:
    """`where` fixes some `by` columns for the maps and the findings; the time column is by default its latest."""

    def __init__(
        self,
        estimates: Predicted,
        *,
        level: float = 0.95,
        labels: Mapping[str, str] | None = None,
        unit: str | None = None,
        largest_cv: float = 0.3,
        least_n: int | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> None:
        self.estimates, self.fit, self.level = estimates, estimates.fitted, check_level(level)
        self.largest_cv, self.least_n = check_number(largest_cv, "largest_cv"), least_n
        if self.largest_cv <= 0:
            raise SurveyError(f"largest_cv must be above 0, such as 0.3, not {largest_cv!r}.")
        self.unit = check_text(unit, "unit") or ""
        self.labels = self._variable_labels() | self._checked_labels({} if labels is None else labels)
        self.where, self.chosen = self._choose({} if where is None else where)
        self.table, self.withheld = withhold(estimates.summary(self.level), least_n)
        self.unreliable = self._unreliable()

    def _variable_labels(self) -> dict[str, str]:
        tables = self.fit.state().tables.values()
        return {name: text for table in tables for name, text in table.attrs.get(VARIABLE_LABELS, {}).items()}

    def _checked_labels(self, labels: Any) -> dict[str, str]:
        if not isinstance(labels, Mapping) or not all(isinstance(text, str) for text in labels.values()):
            raise SurveyError("labels must map names to text, as in {'income': 'Household income'}.")
        known = list(
            dict.fromkeys([*self._measured, *self.estimates.by, *self.fit.area, *self.estimates.names])
        )
        if unknown := [name for name in labels if name not in known]:
            raise SurveyError(
                f"labels names {listing(unknown)}, but only {listing(known, 30)} can have a label."
            )
        return dict(labels)

    @property
    def _measured(self) -> tuple[str, ...]:
        return tuple(getattr(self.fit, "questions", (self.fit.subject,)))

    def _choose(self, where: Any) -> tuple[dict[str, Any], Bools]:
        groups = self.estimates.groups
        if not isinstance(where, Mapping) or not set(where) <= set(groups.columns):
            raise SurveyError(
                f"where must map some of the grouping columns ({listing(groups.columns) or 'none'}) to one label "
                f"each, not {where!r}."
            )
        fixed, chosen, time = {}, np.ones(len(groups), dtype=bool), getattr(self.fit, "time", None)
        for column in groups.columns:
            distinct = groups[column].drop_duplicates().reset_index(drop=True)
            if column in where:
                fixed[column] = distinct[find_groups(distinct.to_frame(), [where[column]])[0]]
            elif column == time:
                fixed[column] = distinct[period_positions(distinct).argmax()]
            else:
                continue
            chosen &= (groups[column] == fixed[column]).to_numpy()
        if not chosen.any():
            raise SurveyError(f"No group has all of {listing(f'{k}={v}' for k, v in fixed.items())}.")
        return fixed, chosen

    def _unreliable(self) -> Bools:
        """A share's CV grows without limit as it nears 0, so a share must have a wide interval too."""
        table = self.table
        share = np.tile([each.is_percent for each in self.estimates.estimands], len(self.chosen))
        nearer_end = np.minimum(table["estimate"], 1 - table["estimate"])
        precise = np.where(
            share,
            table["sd"] <= np.maximum(self.largest_cv * nearer_end, _LARGEST_SHARE_SD),
            table["cv"] <= self.largest_cv,
        )
        return ~precise & (table["N"] != 0).to_numpy() & ~self.withheld

    @cached_property
    def remarks(self) -> np.ndarray:
        table = self.table
        unsampled = table["n"] == 0
        cases = {
            "no units": table["N"] == 0,
            "withheld": self.withheld,
            "unreliable, no sample": self.unreliable & unsampled,
            "unreliable": self.unreliable,
            "no sample": unsampled,
            "fully observed": (table["n"] == table["N"]) & (table["sd"] == 0),
        }
        return np.select(list(cases.values()), list(cases), "")

    @cached_property
    def whole(self) -> Predicted | None:
        """The chosen groups together; None if they have no units, or too small a sample to show."""
        if self.estimates.partial:
            return None
        whole = whole_population(self.estimates, self.chosen, list(self.where))
        return None if whole is None or withhold(whole.rows, self.least_n)[1].any() else whole

    @property
    def places(self) -> pd.DataFrame:
        """The chosen groups' labels, without the columns that `where` fixes."""
        return self.estimates.groups[self.chosen].drop(columns=list(self.where)).reset_index(drop=True)

    @property
    def noun(self) -> str:
        return "areas" if set(self.places.columns) <= set(self.fit.area) else "groups"

    def rows(self, estimand: Estimand) -> slice:
        """A statistic's rows of `table`, one for each group."""
        return slice(self.estimates.names.index(estimand.name), None, len(self.estimates.estimands))

    def chosen_rows(self, estimand: Estimand) -> np.ndarray:
        return np.arange(len(self.table))[self.rows(estimand)][self.chosen]

    def chances_beyond(self, estimand: Estimand, side: str, threshold: float | None = None) -> Floats | None:
        """Each chosen group's chance of lying "above" or "below" a number, by default the whole's in each draw."""
        line: Any = threshold
        if threshold is None:
            if estimand.extensive or self.whole is None:
                return None
            line = self.whole.draws[:, [self.estimates.names.index(estimand.name)]]
            if np.isnan(line).any():
                return None
        rows = self.chosen_rows(estimand)
        beyond = np.greater if side == "above" else np.less
        chances = beyond(self.estimates.draws[:, rows], line).mean(axis=0)
        return np.where(self.table["estimate"].iloc[rows].isna(), np.nan, chances)

    def label(self, name: str) -> str:
        return self.labels.get(name, name)

    def title(self, estimand: Estimand, *, unit: bool = False) -> str:
        """Such as "Mean of Household income (€)"."""
        title = self.labels.get(estimand.name) if estimand.name not in self._measured else None
        if title is None:
            names = "|".join(map(re.escape, sorted(self._measured, key=len, reverse=True)))
            pattern = rf"(?:^(?=\S+(?: \(|$))|(?<=\bof )|(?<=\bwith )|(?<=[,&] )|(?<=\band ))({names})(?!\w)"
            title = re.sub(pattern, lambda found: self.label(found[1]), estimand.title)
        return title + f" ({self.unit})" * (unit and bool(self.unit_of(estimand)))

    def heading(self, title: str | None) -> str:
        by = " and ".join(map(self.label, self.estimates.by))
        subject = ", ".join(map(self.label, self._measured))
        return check_text(title, "title") or f"Estimates of {subject}" + f" by {by}" * bool(by)

    @property
    def setting(self) -> str:
        """What `where` fixes, such as "year 2020"."""
        return ", ".join(f"{self.label(column)} {value}" for column, value in self.where.items())

    def unit_of(self, estimand: Estimand) -> str:
        measured = (
            estimand.statistic.definition.scale == "response" if estimand.statistic else estimand.adds_up
        )
        return self.unit if measured and not estimand.is_percent else ""

    def numerals(self, estimand: Estimand, sds: Any = None) -> Numerals:
        """How a statistic's figures print: to the precision of these sds, by default the groups'."""
        sds = np.asarray(self.table["sd"].iloc[self.rows(estimand)] if sds is None else sds, dtype=float)
        return Numerals.for_spread(sds, percent=estimand.is_percent, unit=self.unit_of(estimand))

    def whole_figure(self, estimand: Estimand) -> pd.Series:
        """The whole population's row of a summary, which is all NaN if there is none."""
        if self.whole is None:
            return pd.Series(np.nan, ["estimate", "sd", "lower", "upper"])
        return self.whole.summary(self.level, [self.estimates.names.index(estimand.name)]).iloc[0]

    def headline(self, estimand: Estimand) -> tuple[str, str]:
        """The whole population's figure and its interval in words, or nothing."""
        whole = self.whole_figure(estimand)
        if np.isnan(whole["estimate"]):
            return "", ""
        numerals = self.numerals(estimand, [whole["sd"]])
        interval = f"a {percent(self.level)} interval of {numerals.between(whole['lower'], whole['upper'])}"
        return numerals.with_unit(whole["estimate"]), re.sub("^a 8", "an 8", interval)

    def warnings(self) -> list[str]:
        return list(
            dict.fromkeys([*self.objections(), *self._discreet([*self.fit.notes, *self.estimates.notes])])
        )

    def objections(self) -> list[str]:
        """What the sample says against the figures."""
        found = (line for each in self.estimates.estimands for line in each.objections.splitlines())
        return list(dict.fromkeys(self._discreet(found)))

    def _discreet(self, notes: Iterable[str]) -> list[str]:
        return [note.partition(EVIDENCE)[0] if self.withheld.any() else note for note in notes]

    def facts(self) -> dict[str, str]:
        """The model and the data in brief. Where groups are withheld, so are the sample's extreme responses."""
        description = self.fit.describe()
        facts = {"Model": description.title} | description.facts
        return {name: text for name, text in facts.items() if not (self.least_n and name == "Responses")}

    def credit(self) -> str:
        return (
            f"Made with pysurvdp {__version__} and NumPy {np.__version__}, from {len(self.estimates.draws):,} "
            f"posterior draws. The fit's seed was {self.fit.seed}."
        )

    def reading_notes(self) -> list[str]:
        """What the columns and the remarks mean."""
        table, estimates = self.table, self.estimates
        meaning = "Each estimate is a posterior mean, and SD is the posterior standard deviation"
        if estimates.heavy_tailed.any():
            meaning += ", except where the warnings say that a median takes the mean's place"
        count, shown = int(self.unreliable.sum()), int((~self.withheld).sum())
        rule = (
            "An estimate is marked unreliable if its coefficient of variation (CV), the SD over the estimate, is "
            f"above {percent(self.largest_cv)} or undefined."
        )
        if any(each.is_percent for each in estimates.estimands):
            rule += (
                " For a percentage, the SD is set against the distance to 0% or 100%, whichever is nearer, and "
                f"must also be above {100 * _LARGEST_SHARE_SD:g} points, so that a rare outcome is not marked for "
                "being rare."
            )
        rule += f" {count:,} of the {shown:,} estimates are marked." if count else " None is marked."
        if (self.unreliable & (table["lower"] < 0)).any():
            rule += " Where a value can be negative, a CV says little: go by the interval."
        notes = [
            f"{meaning}. If the model holds, the true value lies in the interval with probability "
            f"{percent(self.level)}."
            + " Of the N units in the population, n were sampled."
            * bool(table[["n", "N"]].notna().all(axis=None)),
            rule,
        ]
        if "effective_n" in sample_columns(table):
            notes[0] += " The effective n is the size of a simple random sample that would tell as much."
        first = self.rows(estimates.estimands[0])
        groups, withheld = table.iloc[first], self.withheld[first]
        if unsampled := int(((groups["n"] == 0) & (groups["N"] != 0) & ~withheld).sum()):
            notes.append(
                f"There is no sample in {unsampled:,} of the {len(groups):,} groups, and the estimates there rest on "
                "the model alone."
            )
        if self.least_n:
            notes.append(
                f"Groups with fewer than {self.least_n:,} sampled units are withheld: {withheld.sum():,} of the "
                f"{len(groups):,}. They still count in the whole population's figures."
            )
        return notes


def check_text(text: object, name: str) -> str | None:
    if not isinstance(text, str | None):
        raise SurveyError(f"{name} must be text, not {type(text).__name__}.")
    return text
