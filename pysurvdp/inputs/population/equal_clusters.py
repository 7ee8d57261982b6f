"""The population table of a design whose clusters all have one size."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import check_columns, check_count
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.labels.spelling import label_key, label_text
from pysurvdp.inputs.tables import load_table
from pysurvdp.limits import check_rows


def equal_clusters(clusters: Mapping[str, int], size: int, *, sample: Any = None) -> pd.DataFrame:
    """The population table of an equal-size design, with the area columns and `N`.

    ``equal_clusters({"psu": 1000, "ssu": 16}, 100)`` is 1,000 PSUs of 16 SSUs of 100 people.

    Parameters
    ----------
    clusters
        For each area column, outermost first, the number of clusters within the level above.
    size
        The units in each innermost cluster.
    sample
        A table or file whose clusters keep their labels; the others get unused numbers. Without it the
        clusters of each level are numbered from 1.
    """
    if not isinstance(clusters, Mapping) or not 1 <= len(clusters) <= 2 or "N" in clusters:
        raise SurveyError(
            "clusters must map one or two area columns, neither called 'N', to numbers of clusters, "
            f"such as {{'psu': 1000, 'ssu': 16}}, not {clusters!r}."
        )
    area = check_columns(list(clusters), "clusters")
    counts = [check_count(clusters[column], f"The number of {column!r} clusters") for column in area]
    units = check_count(size, "size")
    check_rows(math.prod(counts), len(area) + 1, "The population")
    sampled = pd.DataFrame(columns=list(area))
    if sample is not None:
        table = load_table(sample, role="sample", columns=area, labels=area)
        sampled = code_labels(table, area, role="sample")[0]
    text = [any(isinstance(label, str) for label in sampled[column]) for column in area]
    outer = _fill(sampled[area[0]].unique().tolist(), counts[0], text[0], f"{area[0]!r} clusters")
    if len(area) == 1:
        return pd.DataFrame({area[0]: outer, "N": units})
    inner = {
        label: _fill(within.tolist(), counts[1], text[1], f"{area[1]!r} clusters in {listing([label])}")
        for label, within in sampled.groupby(area[0], observed=True)[area[1]]
    }
    plain = _fill([], counts[1], text[1], "")
    return pd.DataFrame(
        {
            area[0]: pd.Series(outer).repeat(counts[1]).to_numpy(),
            area[1]: list(itertools.chain.from_iterable(inner.get(label, plain) for label in outer)),
            "N": units,
        }
    )


def _fill(labels: list[Any], count: int, text: bool, what: str) -> list[Any]:
    """The sampled labels, then numbers that none of them could be read as."""
    if len(labels) > count:
        raise SurveyError(f"The sample has {len(labels):,} {what}, but the design only {count:,}.")
    taken = {label_key(label_text(label)) for label in labels}
    unused = (str(n) if text else n for n in itertools.count(1) if label_key(str(n)) not in taken)
    return [*labels, *itertools.islice(unused, count - len(labels))]
