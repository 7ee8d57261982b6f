"""`study`: repeated sampling from a known population, to see how far each model's estimates can be trusted."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.assessment.area_models import AreaRoute
from pysurvdp.assessment.parallel import check_jobs, run_jobs
from pysurvdp.assessment.studies.designs import DesignFunction, StudyDesign
from pysurvdp.assessment.studies.models import Reading, StudyModel, read_models
from pysurvdp.assessment.studies.outcome import Study, score_rows
from pysurvdp.assessment.studies.truth import true_values
from pysurvdp.errors import SurveyError, listing, recording, warn
from pysurvdp.inputs.arguments import (
    Columns,
    Seed,
    check_columns,
    check_count,
    check_level,
    check_names,
    check_seed,
    stream,
)
from pysurvdp.inputs.formula.dot import candidates
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.loading import reserved_columns
from pysurvdp.inputs.responses.response import Scale, read_response
from pysurvdp.inputs.space_time.leaves import in_order_of_time
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.tables import load_table, rows
from pysurvdp.limits import MOST_ROWS
from pysurvdp.models.registry import find_model
from pysurvdp.prediction.groups.grouping import read_counts
from pysurvdp.prediction.lines import read_lines
from pysurvdp.prediction.statistics import Statistic, Statistics, parse_statistics
from pysurvdp.prediction.wanted import line_columns, wanted_statistics
from pysurvdp.results.estimates.predicted import check_group_columns
from pysurvdp.results.fits.continuous import FittedContinuous
from pysurvdp.results.fits.unit_model import UnitModel

_FOUND = ["n", "estimate", "sd", "lower", "upper"]


def study(
    formula: str,
    population: Any,
    *,
    area: Columns = None,
    n: Any = None,
    fraction: float | None = None,
    clusters: Any = None,
    psu: str | None = None,
    selection: str = "equal",
    design: DesignFunction | None = None,
    models: str | Iterable[str] | Mapping[str, str | Mapping[str, Any]] | None = None,
    statistics: Statistics | None = None,
    by: Columns | Iterable[Columns] = None,
    replicates: int = 100,
    level: float = 0.95,
    draws: int = 1000,
    chains: int = 2,
    rng: Seed = None,
    n_jobs: int = -1,
    progress: bool | None = None,
    order: Sequence[Any] | None = None,
    population_weights: str | None = None,
) -> Study:
    """Sample a known population again and again, fit every model to each sample, and score the estimates.

    Parameters
    ----------
    formula, area, order, draws, chains
        As in `fit`. Convergence is not checked: poor mixing shows in the scores.
    population
        A table or file with one row per unit and no missing response; or a function of a Generator that
        returns a new table for each replicate.
    n
        The size of the simple random sample in each innermost area: one number, a mapping from area to number,
        or a list that rotates over the areas in sorted order. 0 leaves an area unsampled.
    fraction
        In place of `n`, the share of each innermost area to sample, rounded, and at least one unit.
    clusters
        For two stages: how many innermost areas to pick at random first; with two area columns, in each outer area.
        With `psu`, how many clusters to draw in each innermost area, in any of the forms of `n`.
    psu
        The population's column of clusters. `n` or `fraction` then applies within each drawn cluster. Every fit
        is given the samples' weights, clusters and strata (the areas), unless its settings say otherwise, as in
        {"clusters": None}.
    selection
        How the clusters of `psu` are drawn: with "equal" chances, or systematically by "size".
    design
        In place of all these, a function of (population, rng) that returns the sampled rows, with any weights.
    models
        Names, or a mapping from a label to keyword arguments of `fit`. The default is `fit`'s model.
        "areas", "areas_t" and "areas_dpm" are `direct` and then `fit_areas`, and take `transform` and `neighbours`.
    statistics, by
        As in `predict`. A list of lists gives several groupings from the same fits, as in [["county"], []].
    population_weights
        `predict`'s weights: a column that says how many times each unit counts, in the truth too.
    replicates, level
        The number of samples, and the intervals' probability.
    progress
        As in `fit`.
    rng
        A seed or Generator. One seed gives one result, whatever runs the replicates.
    n_jobs
        joblib's number of workers. Inside `joblib.parallel_config(backend="dask")` the cluster does the work.
    """
    areas, response = check_columns(area, "area"), parse_formula(formula, with_groups=True).response
    sampling = StudyDesign(areas, n, fraction, clusters, design, psu, selection)
    defaults = {"formula": formula, "area": areas, "draws": draws, "chains": chains} | sampling.fit_settings
    fitted = read_models(models, defaults, response)
    times = {model.reading.options.time for model in fitted.values()}
    check_names(population_weights=population_weights)
    if population_weights is not None and any(model.of_areas for model in fitted.values()):
        raise SurveyError(
            "The models of direct estimates take no population_weights. Leave out one or the other."
        )
    plan = _StudyPlan(
        response,
        order,
        sampling,
        fitted,
        None if statistics is None else [each.function or each.name for each in parse_statistics(statistics)],
        _read_groupings(by, (*areas[:1], *(time for time in times if time and len(times) == 1))),
        population_weights,
        check_level(level),
        check_seed(rng),
        population if callable(population) else None,
    )
    replicates, n_jobs = check_count(replicates, "replicates"), check_jobs(n_jobs)
    if plan.generate is None:
        plan = dataclasses.replace(plan, known=plan.prepare(population))
    with recording(silent=True):
        known = plan.known or plan.generated(0)
    if models is None and known.scales[False].labels:
        default = find_model(None, 1, answers=True).name
        plan = dataclasses.replace(plan, models={default: next(iter(fitted.values()))})
    if (count := replicates * len(plan.models) * len(known.truth)) > MOST_ROWS:
        raise SurveyError(
            f"The study would have {count:,} rows, above the limit of {MOST_ROWS:,}. Ask for fewer replicates, "
            "models, groups or statistics."
        )
    outcomes = run_jobs(plan.run, range(replicates), n_jobs=n_jobs, label="Replicates", progress=progress)
    return _collect(plan, outcomes)


def _dotted(reading: Reading, table: pd.DataFrame) -> list[str]:
    """The columns that a dot in the formula takes or subtracts."""
    formula = dataclasses.replace(parse_formula(reading.formula, with_groups=True), without=())
    return candidates(formula, table.columns, reserved_columns(reading.options))


@dataclass(frozen=True)
class _Known:
    """One population, ready for any number of samples."""

    draw: Callable[[Generator], pd.DataFrame]
    frames: dict[Reading, pd.DataFrame]
    """What the fits are told of it: never the response."""
    truth: pd.DataFrame
    statistics: list[Statistic]
    scales: dict[bool, Scale]
    """The response's answers, by whether a model takes any numbers for answers."""


@dataclass(frozen=True)
class _Outcome:
    truth: pd.DataFrame | None
    """Only for a population of the replicate's own."""
    found: dict[str, Floats]
    refusals: dict[str, str]
    notes: list[tuple[str, str]]


@dataclass(frozen=True)
class _StudyPlan:
    response: str
    order: Sequence[Any] | None
    design: StudyDesign
    models: dict[str, StudyModel]
    statistics: Statistics | None
    groupings: list[tuple[str, ...]]
    weights: str | None
    level: float
    seed: int
    generate: Callable[[Generator], Any] | None
    known: _Known | None = None

    def generated(self, replicate: int) -> _Known:
        assert self.generate is not None
        return self.prepare(self.generate(stream(self.seed, f"population {replicate}")))

    def prepare(self, population: Any) -> _Known:
        grouped = [column for grouping in self.groupings for column in grouping]
        grouped += [] if self.weights is None else [self.weights]
        readings = dict.fromkeys(model.reading for model in self.models.values())
        time = next((reading.options.time for reading in readings if reading.options.time), None)
        asked = [] if self.statistics is None else parse_statistics(self.statistics, quiet=True)
        grouped += line_columns(asked, time).values()
        options = [reading.options for reading in readings]
        labels = [*self.design.area, *(column for each in options for column in each.places)]
        if self.design.function is None:
            labels += [column for each in options for column in (*each.clusters, *each.strata)]
            labels += [] if self.design.psu is None else [self.design.psu]
        if self.response in (*labels, *grouped):
            raise SurveyError(
                f"{self.response!r} is the response, so it cannot be an area, a cluster, a group or a weight too."
            )
        weights = [
            each.weights for each in options if each.weights is not None and self.design.function is None
        ]
        weights = [column for column in weights if column != self.design.fit_settings.get("weights")]
        used = {
            self.response,
            *labels,
            *weights,
            *grouped,
            *(name for each in readings for name in each.columns),
        }
        table = load_table(population, role="population", columns=sorted(used), labels=labels)
        told = {
            each: list(dict.fromkeys([*each.columns, *grouped, *_dotted(each, table)])) for each in readings
        }
        used = used.union(*told.values())
        if not len(table):
            raise SurveyError("The population has no rows.")
        for each in options:  # The truth's groups must come in the order of the fits'.
            table = in_order_of_time(table, each.time)
        scales = {}
        for flag in sorted({False, *(reading.as_answers for reading in readings)}):
            values, scales[flag] = read_response(
                table, self.response, order=self.order, as_answers=flag, role="population"
            )
        statistics = wanted_statistics(self.statistics, self.response, scales[flag], quiet=True)
        if (missing := np.isnan(values)).any():
            raise SurveyError(
                f"A study needs every unit's {self.response!r}, but it is missing in {rows(table, missing)}. "
                "Remove those rows."
            )
        frames = {reading: reading.frame(table, columns) for reading, columns in told.items()}
        lines = read_lines(table, statistics, time)
        truth = pd.concat(
            [self._truth(table, values, statistics, lines, by) for by in self.groupings], ignore_index=True
        )
        return _Known(self.design.sampler(table, sorted(used)), frames, truth, statistics, scales)

    def _truth(
        self,
        table: pd.DataFrame,
        values: Floats,
        statistics: list[Statistic],
        lines: dict[str, Floats],
        by: tuple[str, ...],
    ) -> pd.DataFrame:
        labels, group = code_labels(table, by, role="population", quiet=True)
        names = [statistic.name for statistic in statistics]
        weights = None if self.weights is None else read_counts(table, self.weights, "population")
        columns = {
            "grouping": " / ".join(by) or "overall",
            "group": np.repeat(label_names(labels), len(names)),
            "statistic": names * len(labels),
            "N": np.repeat(np.bincount(group, weights), len(names)),
            "truth": true_values(values, group, statistics, weights, lines),
        }
        return pd.DataFrame(columns)

    def run(self, replicate: int) -> _Outcome:
        with recording(silent=True) as shared:
            known = self.known or self.generated(replicate)
            sample = known.draw(stream(self.seed, f"sample {replicate}"))
        outcome = _Outcome(None if self.known else known.truth, {}, {}, [])
        seed = check_seed(stream(self.seed, f"fit {replicate}"))
        wanted = [statistic.function or statistic.name for statistic in known.statistics]
        surveys: dict[Reading, tuple[Survey, list[str]]] = {}
        for label, model in self.models.items():
            try:
                if model.of_areas is not None:
                    with recording(silent=True) as notes:
                        outcome.found[label] = self._by_areas(
                            model.of_areas, sample, known.frames[model.reading], known, seed
                        )
                    outcome.notes.extend((label, note) for note in dict.fromkeys([*shared, *notes]))
                    continue
                if model.reading not in surveys:
                    frame, scale = known.frames[model.reading], known.scales[model.reading.as_answers]
                    surveys[model.reading] = model.reading.survey(sample, frame, scale)
                survey, earlier = surveys[model.reading]
                with recording(silent=True) as notes:
                    fit = FittedContinuous(UnitModel.of(survey, model.reading.options, model.sampling, seed))
                    tables = [
                        fit.predict(wanted, by=by, weights=self.weights).summary(self.level)
                        for by in self.groupings
                    ]
            except SurveyError as error:
                outcome.refusals[label] = str(error)
                continue
            outcome.found[label] = np.vstack([table[_FOUND].to_numpy(dtype=float) for table in tables])
            outcome.notes.extend((label, note) for note in dict.fromkeys([*shared, *earlier, *notes]))
        return outcome

    def _by_areas(
        self,
        route: AreaRoute,
        sample: pd.DataFrame,
        frame: pd.DataFrame,
        known: _Known,
        seed: int,
    ) -> Floats:
        """Each statistic has a fit of its own."""
        figures, scale = [], known.scales[max(known.scales)]
        for statistic in known.statistics:
            found = route.estimate(sample, frame, statistic, scale, self.groupings, seed)
            figures.append(np.vstack([each.summary(self.level)[_FOUND].to_numpy(float) for each in found]))
        return np.stack(figures, axis=1).reshape(-1, len(_FOUND))


def _read_groupings(by: Any, default: tuple[str, ...]) -> list[tuple[str, ...]]:
    items = list(by) if isinstance(by, Iterable) and not isinstance(by, str) else [by]
    several = not all(isinstance(item, str) for item in items)
    groupings = [
        default if item is None else check_columns(item, "by") for item in (items if several else [items])
    ]
    for grouping in groupings:
        check_group_columns(grouping)
    return list(dict.fromkeys(groupings))


def _collect(plan: _StudyPlan, outcomes: Sequence[_Outcome]) -> Study:
    numbered = list(enumerate(outcomes))
    refusals = pd.DataFrame(
        [(label, number, reason) for number, one in numbered for label, reason in one.refusals.items()],
        columns=["model", "replicate", "reason"],
    )
    notes = pd.DataFrame(
        [(label, number, note) for number, one in numbered for label, note in one.notes],
        columns=["model", "replicate", "message"],
    )
    done = [(number, label, found) for number, one in numbered for label, found in one.found.items()]
    if not done:
        raise SurveyError(f"No model could fit any sample. {_tally(refusals, 'reason', len(outcomes))}")
    numbers, labels, found = zip(*done, strict=True)
    truths = [plan.known.truth if plan.known else outcomes[number].truth for number in numbers]
    table, lengths = pd.concat(truths, ignore_index=True), [len(part) for part in found]
    table[_FOUND] = np.vstack(found)
    table = table.assign(
        replicate=np.repeat(numbers, lengths),
        model=pd.Categorical(labels, list(plan.models)).repeat(lengths),
        n=table["n"].astype(np.int64),
        **{
            key: pd.Categorical(table[key], table[key].unique()) for key in ("grouping", "group", "statistic")
        },
    )
    table = table[["replicate", "model", "grouping", "group", "statistic", "n", "N", "truth", *_FOUND[1:]]]
    if len(refusals):
        warn(
            "Some samples were refused, so the models are scored on different samples; see `refusals`. "
            + _tally(refusals, "reason", len(outcomes))
        )
    if len(notes):
        warn(f"The fits gave warnings; see `warnings`. {_tally(notes, 'message', len(outcomes))}")
    return Study(score_rows(table, plan.level), refusals, notes, plan.level, plan.seed)


def _tally(table: pd.DataFrame, column: str, replicates: int) -> str:
    """One example of each kind of message, with the models that gave it and in how many replicates."""
    kinds = table[column].map(lambda text: re.sub(r"[\d,.]+|'[^']*'", "", text)[:30])
    lines = [
        f"\n- {listing(part['model'].unique())} in {part['replicate'].nunique()} of {replicates} replicates: "
        + part[column].iloc[0]
        for _, part in table.groupby(kinds, sort=False)
    ]
    return "".join(lines[:6]) + (f"\n- and {len(lines) - 6} more kinds" if len(lines) > 6 else "")
