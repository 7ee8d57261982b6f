"""Benchmarking: which statistics move, within what limits, and the record of what was done."""

import dataclasses
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, group_starts
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.results.estimates.aggregation import regroup
from pysurvdp.results.estimates.moves import move
from pysurvdp.results.estimates.predicted import Predicted
from pysurvdp.results.estimates.targets import Targets

_ROUNDING = 0.005
"""Targets that others imply may be off by this much, as published percentages are."""
_OTHER_UNIT = 0.9
"""Powers of ten between a target and its estimate that suggest another unit, such as years for months."""
_RECORD = ["Statistic", "Group", "Target", "Its SD", "Before", "Mean move", "Largest move", "Moved most"]
_COMPARED_DRAWS = 200
"""Two statistics are one quantity if so many draws agree."""


def benchmark(estimates: Predicted, targets: Targets, method: str) -> Predicted:
    time = estimates.fitted.time
    if time and time not in targets.by and (time not in estimates.by or estimates.groups[time].nunique() > 1):
        warn(
            f"The target has no {time!r}, so it is taken for all periods together: a total as their sum, and a mean "
            f"as their average. For a target in each period, give a table with the column {time!r} as to."
        )
    earlier = () if estimates.benchmarks is None else estimates.benchmarks["Statistic"].tolist()
    if again := [estimates.names[at] for at in targets.figures if estimates.names[at] in earlier]:
        warn(
            f"{listing(again)} was benchmarked before. The earlier targets hold only if the new ones agree with them."
        )
    return _Benchmarking(estimates, targets, method == "ratio").result()


class _Benchmarking:
    """It works on totals shaped (group, draw): a mean or a share counts N times."""

    def __init__(self, estimates: Predicted, targets: Targets, alike: bool) -> None:
        self.estimates, self.targets, self.alike, self.sizes = estimates, targets, alike, estimates.sizes
        estimates.check_whole()
        self.estimands, (labels, group) = estimates.estimands, regroup(estimates, targets.by)
        self.names, filled = label_names(labels), np.flatnonzero(self.sizes != 0)
        self.members = np.split(
            filled[np.argsort(group[filled], kind="stable")], group_starts(group[filled], len(labels))[1:-1]
        )
        if np.isnan(self.sizes).any() and not all(self.estimands[at].extensive for at in targets.figures):
            raise SurveyError("Benchmarking needs each group's population size, and this fit was given none.")
        # The largest of several answers comes last, and takes what is left.
        self.order = sorted(targets.figures, key=lambda at: self._totals(at, _COMPARED_DRAWS).sum())

    def _scale(self, at: int) -> Floats:
        return np.ones(len(self.sizes)) if self.estimands[at].extensive else self.sizes

    def _size(self, at: int, members: Ints) -> float:
        """What makes a total of the figure of these groups together."""
        return 1.0 if self.estimands[at].extensive else self.sizes[members].sum()

    def _totals(self, at: int, draws: int | None = None) -> Floats:
        totals = np.multiply(self.estimates.grid[:draws, :, at].T, self._scale(at)[:, None], order="C")
        totals[self.sizes == 0] = 0.0
        return totals

    def _rest(self, totals: Floats, wanted: bool) -> Floats:
        return self.sizes[:, None] - totals if wanted else totals

    @cached_property
    def leaders(self) -> dict[int, tuple[int, bool]]:
        """The statistic that each follows, as a total does a mean; and whether it is N less that, as no is of yes."""
        linear = [at for at, each in enumerate(self.estimands) if each.linear and at not in self.order]
        first, found = {at: self._totals(at, _COMPARED_DRAWS) for at in (*self.order, *linear)}, {}
        for at, own in first.items():
            close = partial(np.allclose, own, rtol=1e-6, atol=1e-9 * np.abs(own).max())
            versions = ((other, rest) for other in first for rest in (False, True))
            twins = (each for each in versions if close(self._rest(first[each[0]], each[1])))
            found[at] = next(twins, (at, False))
        return found

    def result(self) -> Predicted:
        estimates, leaders = self.estimates, self.leaders
        led = [at for at in self.order if leaders[at][0] == at]
        answers = [at for at in leaders if leaders[at][0] == at and self.estimands[at].of_answer]
        answers *= any(at in answers for at in led)
        totals, room = {at: self._totals(at) for at in {*led, *answers}}, self.sizes[:, None]
        for at in led:
            if at not in answers:
                self._move(at, totals[at], self._ceilings(at, totals[at]))
                continue
            # Each answer moves within what the earlier ones leave, and the later ones share the rest as they did.
            answers.remove(at)
            if (before := room - totals[at]).max() > 1e-9 * self.sizes.max():
                self._move(at, totals[at], room)
            room = np.maximum(room - totals[at], 0.0)
            for other in answers:
                even = np.full(room.shape, 1 / len(answers))
                left = before > 1e-12 * self.sizes[:, None]
                totals[other] = room * np.divide(totals[other], before, out=even, where=left)
        moved = [at for at in leaders if leaders[at][0] in totals]
        if others := [name for at, name in enumerate(estimates.names) if at not in moved]:
            warn(f"{listing(others)} stay as they were, since they have no target or do not add up.")
        grid, heavy = estimates.grid.astype(float), estimates.heavy_tailed.reshape(len(self.sizes), -1).copy()
        for at in moved:
            leader, rest = leaders[at]
            with np.errstate(invalid="ignore"):
                own = self._rest(totals[leader], rest) / self._scale(at)[:, None]
            # What is known exactly keeps its last digit.
            known = (np.ptp(own, axis=1) == 0) & np.isclose(own[:, 0], grid[0, :, at], 1e-12, 0)
            own = np.clip(own, 0, 1) if self.estimands[at].is_share else own
            np.copyto(grid[:, :, at], own.T, where=~known & (self.sizes != 0))
            heavy[:, at] = False  # Only means add up to the targets.
        return self._recorded(estimates.rebuilt(estimates.rows.iloc[:: len(self.estimands)], grid, heavy))

    def _ceilings(self, at: int, totals: Floats) -> Floats | None:
        """N for a share or a count, infinity for a figure that cannot be negative, and else None."""
        estimand, fitted = self.estimands[at], self.estimates.fitted
        given, units = fitted.direct_estimates, fitted.unit_model
        rate = fitted.estimand(given.statistic if given else "mean").is_share
        counted = estimand.is_share or estimand.is_count or (rate and estimand.name == "total")
        counted = counted or (estimand.is_percent and bool((self.sizes >= totals.T).all()))
        if counted and not np.isnan(self.sizes).any():
            return self.sizes[:, None]
        # A normal model of positive data may have a few negative draws, which count as 0.
        least = np.nanmin(given.estimates) if given else units.survey.values.min() if units else 0
        if totals.min() >= 0 or (least >= 0 and totals.mean(axis=1).min() >= 0):
            return np.full((len(totals), 1), np.inf)
        if self.alike:
            raise SurveyError("Method 'ratio' needs positive totals. Use 'variance'.")
        return None

    def _move(self, at: int, totals: Floats, ceilings: Floats | None) -> None:
        """In place. Groups that are known exactly stay."""
        name = self.estimands[at].name
        lowest, highest = totals.min(axis=1), totals.max(axis=1)
        if (undefined := ~np.isfinite(lowest + highest)).any():
            groups = listing(label_names(self.estimates.groups[undefined]), 5)
            raise SurveyError(
                f"{name!r} is infinite or undefined in some draws for {groups}, so it has no sum."
            )
        varies = highest - lowest > 1e-12 * np.abs(highest)
        heavy = self.estimates.heavy_tailed[at :: len(self.estimands)]
        for place, (own, target, sd) in enumerate(zip(self.members, *self.targets.figures[at], strict=True)):
            if not len(own):
                continue
            free, size = own[varies[own]], self._size(at, own)
            known = lowest[own[~varies[own]]].sum()
            start = f"The target of {name!r} for {self.names[place]!r} is {target:,.6g}"
            if not len(free):
                if np.isclose(target * size, known):
                    continue
                raise SurveyError(
                    f"{start}, but every group there is known exactly and gives {known / size:,.6g}. "
                    "There is nothing to adjust."
                )
            room = None if ceilings is None else ceilings[free]
            goal, most = target * size - known, np.inf if room is None else room.sum(axis=0).mean()
            if room is not None and not 0 < goal < most:
                above = f", and below {(known + most) / size:,.6g}" * bool(np.isfinite(most))
                percent = self.estimands[at].is_percent and bool(target > 1)
                raise SurveyError(
                    f"{start}, which is out of reach. It must lie above the part already known, {known / size:,.6g}"
                    f"{above}.{' Give a share as a fraction, not a percentage.' * percent}"
                )
            if room is not None and (sd * size) ** 2 >= goal * (most - goal):
                raise SurveyError(
                    f"{start}, which cannot have an sd as large as {sd:,.6g}. Give both in the same unit."
                )
            # Each group has its own order, so the targets' errors are independent.
            order = np.random.default_rng([self.estimates.fitted.seed, place]).permutation(totals.shape[1])
            totals[free] = move(
                totals[free], room, goal, sd * size, order, alike=self.alike, heavy=heavy[free].any()
            )

    def _recorded(self, adjusted: Predicted) -> Predicted:
        """With a note, and a row of `benchmarks` for each target. Refuses targets that contradict each other."""
        records, notes, groups = [], [], label_names(adjusted.groups)
        for at in self.targets.figures:
            name, before = self.estimands[at].name, self.estimates.grid[:, :, at].mean(axis=0, dtype=float)
            if (heavy := self.estimates.heavy_tailed[at :: len(self.estimands)]).any():
                before[heavy] = np.median(self.estimates.grid[:, heavy, at], axis=0)
            after = adjusted.grid[:, :, at].mean(axis=0)
            moves = np.nan_to_num(np.abs(after - before))
            (aims, sds), far_off = self.targets.figures[at], []
            for label, own, target, sd in zip(self.names, self.members, aims, sds, strict=True):
                if not len(own):
                    continue
                weights = self._scale(at)[own] / self._size(at, own)
                found = after[own] @ weights
                typical = max(np.abs(after[own]) @ weights, self.estimands[at].is_share)
                if abs(found - target) > _ROUNDING * typical:
                    raise SurveyError(
                        f"The target of {name!r} for {label!r} is {target:,.6g}, but the other targets make it "
                        f"{found:,.6g}. Correct them, or leave this statistic out of the table."
                    )
                far, old = own[moves[own].argmax()], before[own] @ weights
                comparable = target * old > 0 and not self.estimands[at].is_share
                if comparable and abs(np.log10(target / old)) > _OTHER_UNIT:
                    far_off.append(f"for {label!r} it is {target:,.6g}, against {old:,.6g}")
                records.append((name, label, target, sd, old, moves[own].mean(), moves[far], groups[far]))
            if 2 * len(far_off) > len(self.names):
                warn(
                    f"The target of {name!r} is far from the estimates: {far_off[0]}. Check that both have one unit."
                )
            notes.append(
                f"{name!r} is benchmarked to {self.targets.words}. The estimates moved by "
                f"{moves[self.sizes != 0].mean():,.3g} on average, and at most by {moves.max():,.3g} "
                f"({groups[moves.argmax()]})."
            )
        table = pd.concat([adjusted.benchmarks, pd.DataFrame(records, columns=_RECORD)], ignore_index=True)
        return dataclasses.replace(adjusted.noting(*notes), benchmarks=table)
