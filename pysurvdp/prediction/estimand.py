"""What an estimate is of."""

from dataclasses import dataclass
from typing import Any

from pysurvdp.inputs.responses.answers import Allowed
from pysurvdp.prediction.statistics import Statistic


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

    @property
    def request(self) -> Any:
        """What asks `predict` for it again: the user's function, or else its name."""
        return (self.statistic and self.statistic.function) or self.name

    @property
    def linear(self) -> bool:
        """Whether the whole's figure follows from its groups'. What names no statistic is a mean or a share."""
        return self.statistic is None or self.statistic.definition.linear

    @property
    def extensive(self) -> bool:
        return self.statistic is not None and self.statistic.definition.extensive
