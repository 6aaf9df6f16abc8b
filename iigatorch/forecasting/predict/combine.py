"""From a model's members to one forecast."""

from iigatorch.forecasting.models.base import Context, Model
from iigatorch.forecasting.models.forecasts import Forecasts, Path
from iigatorch.forecasting.models.histories import Histories
from iigatorch.forecasting.models.mixture import Mixture


def mixed(model: Model, context: Context, forecasts: Forecasts, histories: Histories) -> Mixture:
    return Mixture.of(forecasts, histories, model.season_length > 1, context.rules.ranges)


def own_forecast(model: Model, context: Context, histories: Histories, horizon: int) -> tuple[Path, Path]:
    """The forecast from each history's own past, and its deviation."""
    forecasts = model.forecast_alone(histories, horizon, context.query._replace(is_joint=False))
    mixture = mixed(model, context, forecasts, histories)
    return mixture.point, mixture.half_widths(1.0).mean(dim=0)
