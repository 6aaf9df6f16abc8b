"""What all batches of a table are fitted with."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from jaxtyping import Bool

from iigatorch.forecasting.data.folds import FEWEST_VALUES, REFIT_GROWTH, Chosen, Folds
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.base import Context, Model, Training
from iigatorch.forecasting.models.pooled.model import PooledNetwork

_GROUP_MEMBERS = 4
_MOST_SERIES = 512
"""In the sample from which a model learns what all series have in common."""


@dataclass(frozen=True)
class Plan:
    model: Model
    """For the real forecasts."""
    context: Context
    training: Training
    horizon: int
    can_be_unknown: Bool[np.ndarray, " drivers"]
    """The columns that do not follow from the date."""
    earlier_models: dict[int, Model] = field(default_factory=dict)
    """For the backtests, by the periods of the table that each knows, latest first."""
    network: PooledNetwork | None = None
    earlier_network: PooledNetwork | None = None
    """It knows the table as the latest of the earlier models does."""
    has_siblings: bool = False

    def model_at(self, origin: int | None) -> Model:
        """That of a backtest from this origin, or for None that of the real forecasts."""
        may_serve = [model for known, model in self.earlier_models.items() if origin and known <= origin]
        return may_serve[0] if may_serve else self.model

    def for_groups(self, sums: Panel) -> "Plan":
        """A direct forecast of a group is only one voice among several, so it gets the quickest settings."""
        settings = replace(self.training.settings, members=_GROUP_MEMBERS, pool=self.model.pools_long_histories)
        model, training = self.model.for_groups(sums, settings), self.training._replace(settings=settings)
        return Plan(model, self.context, training, self.horizon, sums.can_be_unknown)

    def by_model(self, folds: Folds) -> Iterator[tuple[Model, Chosen]]:
        """The folds that each model serves, with the real ones first. A backtest has the latest that it may know."""
        found, left = {self.model: folds.exist & ~folds.are_backtests}, folds.are_backtests
        for known, model in self.earlier_models.items():
            found[model] = found.get(model, False) | (left & (folds.origins >= known))
            left = left & (folds.origins < known)
        return ((model, chosen) for model, chosen in found.items() if chosen.any())


def learnt_models(folds: Folds, model: Model, context: Context, training: Training) -> tuple[Model, dict[int, Model]]:
    """The model of the real forecasts, and those of the backtests.

    To learn only a few times, the table is cut at its usual origin, and for series with an earlier one at two, four or
    more times as far from its end.
    """
    sample = folds.take(np.arange(0, len(folds), 1 + len(folds) // _MOST_SERIES))
    end, usual = int(folds.origins.max()), folds.usual_origin
    earlier, cut = dict[int, Model](), usual
    origins = folds.origins[folds.are_backtests]
    while cut is not None and len(origins):
        if (origins >= cut).any():
            table = _usable(sample.at(cut))
            earlier[cut] = model.for_backtests(table).learnt_from(context, table, training)
        origins = origins[origins < cut]
        cut -= end - cut
    if usual is not None and end <= REFIT_GROWTH * usual and model.for_backtests(_usable(sample.at(usual))) is model:
        return earlier[usual], earlier
    return model.learnt_from(context, _usable(sample.real), training), earlier


def _usable(folds: Folds) -> Windows:
    windows = folds.windows()
    return windows.take(np.flatnonzero(windows.counts >= FEWEST_VALUES))
