"""The forecast that a series' siblings suggest.

With x its drivers and the log of its pool's index, less their centres, and b ~ N(b̂, diag V) its coefficients,

    log yₜ = b·xₜ + log rₜ

The remainder r is forecast from its own past and multiplied by exp(b̂·x). Where the future x has the deviations s, the
logarithm has the further variance Σₖ xₖ²·Vₖ from the coefficients, which lasts, and Σₖ (b̂ₖ·sₖ)², which accumulates.
"""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.logs import log_with_knee
from iigatorch.forecasting.data.siblings import transformed
from iigatorch.forecasting.data.windows import Windows
from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.covariances import accumulating, lasting
from iigatorch.forecasting.models.forecasts import Forecasts, Path, Scenario
from iigatorch.forecasting.models.future import untrained_forecast
from iigatorch.forecasting.models.growth import Limited, within_growth
from iigatorch.series.runs import padded


@dataclass(frozen=True)
class SiblingForecasts:
    """All that does not depend on the future's drivers, for the windows that have siblings."""

    rows: Int[Tensor, " helped"]
    remainders: Limited
    log_index: Path
    index_deviation: Path
    knees: Float[Tensor, "helped 1 drivers"]
    centres: Float[Tensor, "helped 1 drivers"]
    coefficients: Float[Tensor, "helped 1 drivers_and_index"]
    variances: Float[Tensor, "helped 1 drivers_and_index"]
    largest_effect: float

    @classmethod
    def of(cls, model: Model, context: Context, windows: Windows, horizon: int) -> "SiblingForecasts":
        rows = np.flatnonzero(windows.siblings)
        helped, regressions = windows.take(rows), windows.siblings[rows]
        knees = np.array([regression.pool.knees for regression in regressions])[:, None]
        coefficients = np.array([regression.coefficients for regression in regressions])[:, None]
        variances = np.array([regression.variances for regression in regressions])[:, None]
        drivers = transformed(helped.drivers, knees) * helped.past[..., None]
        centres = drivers.sum(axis=1, keepdims=True) / helped.lengths[:, None, None]
        effects = padded([regression.index_effect for regression in regressions], np.nan)
        effects += ((drivers - centres) * coefficients[..., :-1]).sum(axis=2)
        histories = model.histories(context, helped.with_target(helped.target / np.exp(effects)), horizon)
        priors = [regression.pool.prior for regression in regressions]
        remainders = model.predict_untrained(histories, horizon, context.query, priors)
        log_index, index_deviation = _future_index(model, context, helped, horizon)
        tensor = histories.target.new_tensor
        return cls(
            torch.tensor(rows, device=context.device),
            within_growth(remainders, histories, helped, context.rules),
            log_index,
            index_deviation,
            tensor(knees),
            tensor(centres),
            tensor(coefficients),
            tensor(variances),
            context.rules.pool.largest_effect,
        )

    def predict(self, scenario: Scenario) -> Forecasts:
        """For every window. One without siblings gets another's members, which must then have no weight."""
        drivers = scenario.drivers[self.rows]
        in_logs = self.knees > 0
        knees = torch.where(in_logs, self.knees, 1.0)
        moves = torch.where(in_logs, log_with_knee(drivers, knees), drivers) - self.centres
        deviation = torch.zeros_like(moves) if scenario.deviation is None else scenario.deviation[self.rows]
        deviation = deviation / torch.where(in_logs, drivers.maximum(knees), 1.0)
        inputs = torch.cat([moves, self.log_index[..., None]], dim=2)
        input_deviation = torch.cat([deviation, self.index_deviation[..., None]], dim=2)

        effect = (inputs * self.coefficients).sum(dim=2).clamp(-self.largest_effect, self.largest_effect)
        forecasts = self.remainders.forecasts.multiplied(effect)
        forecasts = forecasts.widened((inputs.square() * self.variances).sum(dim=2), lasting)
        forecasts = forecasts.widened((input_deviation * self.coefficients).square().sum(dim=2), accumulating)
        windows = torch.arange(len(scenario.drivers), device=drivers.device)
        return forecasts.take(torch.searchsorted(self.rows, windows).clamp(max=len(self.rows) - 1))


def _future_index(model: Model, context: Context, helped: Windows, horizon: int) -> tuple[Path, Path]:
    """The logarithm of each window's index, and its deviation."""
    pools = list(dict.fromkeys(regression.pool for regression in helped.siblings))
    indices = helped.alone(
        padded([pool.index for pool in pools], np.nan),
        lengths=np.array([len(pool.index) for pool in pools]),
        starts=np.array([pool.start for pool in pools]),
    )
    index, deviation = untrained_forecast(model, context, model.histories(context, indices, horizon), horizon)
    index = index.clamp(min=np.exp(-context.rules.pool.largest_effect))
    rows = [pools.index(regression.pool) for regression in helped.siblings]
    return index.log()[rows], (deviation / index)[rows]
