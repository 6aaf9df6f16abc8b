"""What the network model's mathematics takes as given."""

from dataclasses import dataclass

from iigatorch.forecasting.models.network.prior import Prior
from iigatorch.forecasting.models.scales import CALENDAR_INPUTS
from iigatorch.networks.mlp import MLP


@dataclass(frozen=True)
class Specification:
    prior: Prior
    season_length: int
    hidden: int

    def network(self, drivers: int) -> MLP:
        # Without hidden units it keeps one that is switched off, so that the layout of the weights stays.
        return MLP(2 * drivers + CALENDAR_INPUTS, (max(1, self.hidden),), linear=True)
