"""A prediction set against its own sample: for the whole population, and for each level of each `by` column.

A gap counts if it is beyond chance, and if the model also misses the sampled units themselves. Otherwise it only shows
that the sample's areas or covariates are unlike the population's, which is what the model is there to mend.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.design.agreement import SampleMargin, unit_lines
from pysurvdp.design.indicators import INDICATORS
from pysurvdp.design.sampling import SampleDesign
from pysurvdp.errors import listing, warn
from pysurvdp.files.headers import folded
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.prediction.estimand import EVIDENCE
from pysurvdp.prediction.groups.grouping import Grouping
from pysurvdp.prediction.lines import LineParts
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.results.estimates.aggregation import weighted_sums
from pysurvdp.results.fits.predictive import replicate_units
from pysurvdp.results.fits.unit_model import UnitModel
from pysurvdp.results.tables.scales import Numerals

_CHANCE, _CHANCE_OF_WEIGHT = 0.01, 0.02
"""Of a false alarm in one column, and about a weight. With both, a prediction's stays under 5%."""
_HARMLESS = 0.5
"""A bias of this many standard errors leaves a 95% interval its 92%."""
_REPLICATES = 16
"""Of the sample, by the model. Their mean adds a sixteenth to a gap's variance."""


class _Test(NamedTuple):
    statistic: Statistic
    model: Floats
    """Each level's figure; of a total, per unit."""
    sd: Floats
    variable: Floats


@dataclass(frozen=True)
class Witness:
    """The sample of one prediction."""

    model: UnitModel
    design: SampleDesign
    """Of the sampled units in the areas that the population covers."""
    grouping: Grouping
    parts: LineParts | None
    weights: str | None
    predict: Callable[[Grouping, list[Statistic]], tuple[Floats, list[int]]]
    """A few draws for coarser groups."""
    rng: Generator

    def objections(self, statistics: Sequence[Statistic], draws: Floats) -> list[str]:
        """Give the warnings, and return each statistic's, one to a line. `draws` are (draw, group, statistic)."""
        found: dict[str, list[str]] = {each.name: [] for each in statistics}
        with np.errstate(all="ignore"):
            for column in (*self.grouping.labels.columns, None):
                for names, message in self._examine(column, statistics, draws):
                    warn(message)
                    for name in names:
                        found[name].append(message)
        return ["\n".join(found[each.name]) for each in statistics]

    def _examine(
        self, column: str | None, statistics: Sequence[Statistic], draws: Floats
    ) -> Iterator[tuple[list[str], str]]:
        by, names = [] if column is None else [column], [each.name for each in statistics]
        labels, level = code_labels(self.grouping.labels, by, role="population", quiet=True)
        coarse = self.grouping.merged(labels, level)
        margin, cells = (
            SampleMargin(self._counting, coarse.unit_group[self._inside], len(labels)),
            coarse.cells,
        )
        lacking = column is not None and self._lacks(column, cells.group, coarse.unit_group)
        weight = column is None and self._lacks(self.weights, cells.weight, coarse.unit_weights)
        remedy, suspects = self._remedy(column, coarse), "the whole population"
        if weight:
            remedy = f"Add {self.weights!r} to the formula, as a covariate that both tables have."
        tests = self._tests(margin, coarse, level, statistics, draws) if margin.testable.any() else []
        missed = [(test, at) for test in tests if (at := self._missed(margin, test, len(tests))).any()]
        if weight and not missed:
            missed = [
                (test, at) for test in tests if (at := self._follows_weight(margin, test, len(tests))).any()
            ]
        if missed:
            (test, at), wrong = missed[0], [test.statistic.name for test, _ in missed]
            gaps = (self._direct(margin, test) - test.model) ** 2 * margin.effective
            worst = int(np.where(at, gaps, -1).argmax())
            if column is not None:
                suspects = (
                    f"{column} {listing(label_names(labels[np.any([at for _, at in missed], axis=0)]), 5)}"
                )
            place = f" in {label_names(labels)[worst]!r}" if column is not None else ""
            yield (
                wrong,
                f"The sample contradicts the model's {listing(wrong, 5)} for {suspects}. {remedy}{EVIDENCE}"
                f"{test.statistic.name!r}{place}, {self._figures(margin, test, worst, coarse.counted[worst])}.",
            )
            return
        blind = (~margin.testable | (not tests)) & coarse.incomplete & (coarse.counted > 0)
        if lacking and blind.any():
            yield (
                names,
                f"The model lacks {column!r}, so it takes its groups to be alike, and the sample cannot test that "
                f"for {listing(label_names(labels[blind]), 5)}. {remedy}",
            )
        elif weight and (blind.any() or not _varies(self.model.survey.leaf, coarse.unit_weights)):
            yield (
                names,
                f"The model lacks the weight {self.weights!r}, so it takes the response to be unrelated to it, and "
                f"the sample cannot test that. {remedy}",
            )

    def _tests(
        self,
        margin: SampleMargin,
        coarse: Grouping,
        level: Ints,
        statistics: Sequence[Statistic],
        draws: Floats,
    ) -> list[_Test]:
        sizes, count, tests = self.grouping.counted, len(coarse.sizes), []
        others = [each for each in statistics if each.is_quantile or each.kind in INDICATORS]
        afresh = self.predict(coarse, others)[0] if others and count < len(level) else None
        for index, statistic in enumerate(statistics):
            if statistic.definition.linear:
                shares = (1.0 * (sizes > 0) if statistic.definition.extensive else sizes) / coarse.counted[
                    level
                ]
                own = weighted_sums(draws[:, :, index], level, [np.nan_to_num(shares)], count)
            elif statistic in others:
                own = (
                    draws[:, np.argsort(level), index]
                    if afresh is None
                    else afresh[:, :, others.index(statistic)]
                )
            else:
                continue
            figure = own.mean(axis=0)
            if statistic.is_quantile:  # The draw nearest to the mean lies on a heap if the truth must.
                figure = own[np.abs(own - figure).argmin(axis=0), np.arange(count)]
            variable = self._variable(margin, statistic, self._responses, figure)
            tests.append(_Test(statistic, figure, own.std(axis=0), variable))
        return tests

    def _missed(self, margin: SampleMargin, test: _Test, tests: int) -> Bools:
        statistic, direct = test.statistic, margin.mean(test.variable)
        quantile, definition = statistic.is_quantile, statistic.definition
        expected = statistic.value if quantile else test.model
        if quantile or definition.side or definition.of_answer:
            least = expected * (1 - expected) / margin.effective
        else:
            least = margin.simple_variance(test.variable)
        least = np.fmax(least, 0 if quantile else test.sd**2) + (1e-9 * expected) ** 2
        found = margin.beyond_chance(test.variable, direct - expected, least, _CHANCE / tests)
        if found.any() and quantile:
            found &= np.abs(self._direct(margin, test) - test.model) > 3 * test.sd
        if found.any() and not self._representative:
            gaps = margin.mean(self._residuals(margin, test))
            found &= gaps * (direct - expected) > 0
            found &= margin.beyond_chance(test.variable, gaps, least, _CHANCE / tests)
        return found

    def _follows_weight(self, margin: SampleMargin, test: _Test, tests: int) -> Bools:
        """Whether the residuals' mean moves when units count by their weights: a sharper test than of either mean."""
        times, whole = (
            self.grouping.unit_weights[self._inside],
            np.zeros(len(self._responses), dtype=np.int64),
        )
        units = SampleMargin(self.design, whole, 1)
        test = test._replace(variable=self._variable(units, test.statistic, self._responses, test.model))
        residuals, times = self._residuals(units, test), times[units.domains.used]
        moves = (times / units.mean(times) - 1) * (residuals - units.mean(residuals))
        gap, least = units.mean(moves), units.simple_variance(moves)
        harmful = gap**2 > _HARMLESS**2 * units.simple_variance(test.variable)
        return harmful & units.beyond_chance(moves, gap, least, _CHANCE_OF_WEIGHT / tests)

    def _variable(self, margin: SampleMargin, statistic: Statistic, y: Floats, model: Floats) -> Floats:
        column = None
        if self.parts is not None and statistic.column:
            column = self.parts.lines[statistic.column][self.parts.grouping.unit_group[self._inside]]
        return margin.variable(statistic, y, unit_lines(statistic, y, self._counting.weights, column), model)

    def _residuals(self, margin: SampleMargin, test: _Test) -> Floats:
        replicated = (self._variable(margin, test.statistic, y, test.model) for y in self._replicates)
        return test.variable - sum(replicated) / len(self._replicates)

    def _direct(self, margin: SampleMargin, test: _Test) -> Floats:
        if test.statistic.is_quantile:
            return margin.distribution(self._responses).quantile(test.statistic.value)
        return margin.mean(test.variable)

    def _figures(self, margin: SampleMargin, test: _Test, level: int, size: float) -> str:
        definition = test.statistic.definition
        pair = np.array([test.model[level], self._direct(margin, test)[level]])
        pair *= size if definition.extensive else 1
        text = Numerals.for_spread(
            np.abs(np.diff(pair)), percent=definition.share or definition.scale == "percent"
        )
        return f"the model gives {text(pair[0])} and the sample {text(pair[1])}"

    def _lacks(self, column: str | None, of_cells: np.ndarray, of_units: np.ndarray) -> bool:
        """Whether a column varies within areas, and plays no part in the model."""
        survey = self.model.survey
        formula = survey.formula
        used = [*formula.columns, *formula.group_columns, *survey.options.domains, *survey.cluster_columns]
        used += [*survey.options.places, *(each.name for each in survey.columns)]
        return (
            column is not None
            and folded(column) not in map(folded, used)
            and self._within(of_cells, of_units)
        )

    def _within(self, of_cells: np.ndarray, of_units: np.ndarray) -> bool:
        inside, leaf = self._inside, self.model.survey.leaf
        return _varies(self.grouping.cells.leaf, of_cells) or _varies(leaf[inside], of_units[inside])

    def _remedy(self, column: str | None, coarse: Grouping) -> str:
        survey, flexible = self.model.survey, self.model.specification.entry.effects
        named = column is None or folded(column) in map(folded, survey.options.domains)
        if not named and self._within(coarse.cells.group, coarse.unit_group):
            if not (survey.area or flexible):
                return f"Fit again with area={column!r}."
            domains = [*survey.options.domains, column]
            return f"Fit {'again' if flexible else 'the default model'} with domains={domains!r}."
        if survey.area and not flexible:
            return "Fit the default model, which assumes less."
        return (
            "Check that both tables describe the same units alike, add a covariate that explains the gap, or publish "
            "the direct estimate."
        )

    @cached_property
    def _representative(self) -> bool:
        """Whether the weighted sample stands for this population: all its areas, and its size to a tenth."""
        survey = self.model.survey
        whole = abs(survey.design_weights.sum() / survey.sizes.sum() - 1) < 0.1
        return bool(whole and self.grouping.linked and survey.sampled.all() and survey.covered.all())

    @cached_property
    def _inside(self) -> Bools:
        return self.model.survey.covered[self.model.survey.leaf]

    @cached_property
    def _responses(self) -> Floats:
        return self.model.survey.values[self._inside]

    @cached_property
    def _counting(self) -> SampleDesign:
        return self.design.counting(self.grouping.unit_weights[self._inside])

    @cached_property
    def _replicates(self) -> Floats:
        return replicate_units(self.model, _REPLICATES, self.rng)[:, self._inside]


def _varies(leaf: Ints, values: np.ndarray) -> bool:
    example = np.zeros(leaf.max(initial=0) + 1)
    example[leaf] = values
    return not np.allclose(values, example[leaf], rtol=1e-9, atol=0)
