"""What a fit keeps of a census that stays on disk: the bins that it has made, so that it reads the files seldom."""

from collections.abc import Sequence

import numpy as np

from pysurvdp.errors import SurveyError, warn
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.prediction.groups.cells import Cells
from pysurvdp.prediction.groups.census_groups import group_census
from pysurvdp.prediction.groups.grouping import Grouping
from pysurvdp.prediction.populations import binning_of
from pysurvdp.results.fits.unit_model import UnitModel
from pysurvdp.results.storage.schema import CELLS, GROUPING, State


class CensusBins:
    def __init__(self, model: UnitModel) -> None:
        self.model, self.places = model, tuple(model.survey.leaves.columns)
        self.kept: dict[tuple[tuple[str, ...], str | None], Grouping] = {}

    def grouping(self, by: Sequence[str], weights: str | None, *, exact: bool) -> Grouping:
        survey = self.model.coded
        if exact:
            return group_census(survey, by, weights, None)
        # The bins of the innermost areas serve any grouping of whole areas.
        key = (self.places if set(by) <= set(self.places) else tuple(by), weights)
        if key not in self.kept:
            self.kept[key] = group_census(survey, key[0], weights, binning_of(survey, self.model.urns))
        found = self.kept[key]
        if key[0] == tuple(by):
            return found
        return found.merged(*code_labels(found.labels, by, role="population", quiet=True))

    def put(self, state: State) -> None:
        """Keep the areas' bins, and those of every prediction so far."""
        if self.model.survey.census is not None:
            try:
                self.grouping(self.places, None, exact=False)
            except SurveyError as error:
                warn(f"The fit is saved without its areas' bins. {error}")
        state.settings["bins"] = [[list(by), weights] for by, weights in self.kept]
        for index, grouping in enumerate(self.kept.values()):
            scatter, width = grouping.cells.scatter, grouping.cells.covariates.shape[1]
            state.put(grouping, GROUPING, f"bins/{index}/")
            state.put(grouping.cells, CELLS, f"bins/{index}/cells/")
            state.arrays[f"bins/{index}/pieces"] = np.array(list(scatter), dtype=np.int64).reshape(-1, 2)
            products = np.reshape(list(scatter.values()), (len(scatter), width, width))
            state.arrays[f"bins/{index}/scatter"] = products

    def get(self, state: State) -> None:
        for index, (by, weights) in enumerate(state.settings["bins"]):
            pieces, products = (state.arrays[f"bins/{index}/{name}"] for name in ("pieces", "scatter"))
            scatter = {
                (group, leaf): own for (group, leaf), own in zip(pieces.tolist(), products, strict=True)
            }
            cells = Cells(**state.get(CELLS, f"bins/{index}/cells/"), scatter=scatter)
            self.kept[tuple(by), weights] = Grouping(**state.get(GROUPING, f"bins/{index}/"), cells=cells)
