"""What an estimate is of."""

from dataclasses import dataclass
from typing import Any

from pysurvdp.inputs.responses.answers import Allowed
from pysurvdp.prediction.statistics import Statistic

EVIDENCE = " For example, for "
"""In an objection, what comes before the figures. Those are left out wherever small groups are withheld."""


@dataclass(frozen=True)
class Estimand:
    """What is estimated for each group: a statistic of a response, or the share of an event."""

    name: str
    """As the summary's `statistic` column has it."""
    title: str
    """Such as "Share with api00 below 500"."""
    is_share: bool = False
    statistic: Statistic | None = None
    event: Allowed | None = None
    source: int = 0
    """Estimands with the same number were computed from the same drawn populations."""
    expression: str | None = None
    """Of a derived statistic: how it follows from the others."""
    of_fit: bool = True
    """Whether `predict` gives it, so that it can be predicted again, checked, or set beside direct estimates."""
    adds_up: bool = True
    """False once it is derived, standardised or compared, whatever its statistic."""
    objections: str = ""
    """What the sample says against its figures, or cannot test: one warning to a line."""

    @property
    def request(self) -> Any:
        """What asks `predict` for it again: the user's function, or else its name."""
        return (self.statistic and self.statistic.function) or self.name

    @property
    def linear(self) -> bool:
        """Whether the whole's figure follows from its groups'. What names no statistic is a mean or a share."""
        return self.adds_up and (self.statistic is None or self.statistic.definition.linear)

    @property
    def extensive(self) -> bool:
        return self.statistic is not None and self.statistic.definition.extensive

    @property
    def of_answer(self) -> bool:
        """Whether it is the share or count of one of several answers, which exclude each other."""
        return self.event is not None or (self.statistic is not None and self.statistic.definition.of_answer)

    @property
    def is_count(self) -> bool:
        return self.extensive and self.statistic is not None and self.statistic.definition.scale is None

    @property
    def is_percent(self) -> bool:
        return self.is_share or (self.statistic is not None and self.statistic.definition.scale == "percent")
