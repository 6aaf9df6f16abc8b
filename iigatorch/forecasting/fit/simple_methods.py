"""The simple forecasts that a backtest sets beside ours."""

import numpy as np
from jaxtyping import Float

from iigatorch.evaluation.baselines import linear
from iigatorch.series.runs import bridged

SIMPLE_METHODS = ("last value", "last season", "drift", "linear")


def simple_forecasts(
    history: Float[np.ndarray, " periods"],
    drivers: Float[np.ndarray, "periods_and_horizon drivers"],
    season_length: int,
) -> Float[np.ndarray, "methods horizon"]:
    """In the order of SIMPLE_METHODS. The linear model has the drivers, a trend and, given two cycles, the seasons."""
    periods, t = len(history), np.arange(len(drivers))
    filled, steps = bridged(history), t[periods:] - periods
    has_season = 1 < season_length <= periods
    seasons = (t % season_length)[:, None] == np.arange(1, season_length if periods >= 2 * season_length else 1)
    target = np.concatenate([history, np.full(len(steps), np.nan)])
    fitted = linear(np.column_stack([drivers, t, seasons]), target, np.isfinite(target))
    forecasts = np.stack([
        np.full(len(steps), filled[-1]),
        filled[periods - season_length + steps % season_length] if has_season else np.full(len(steps), np.nan),
        filled[-1] + (steps + 1) * (filled[-1] - filled[0]) / (periods - 1),
        fitted[periods:],
    ])  # fmt: skip
    return forecasts.clip(min=0) if filled.min() >= 0 else forecasts
