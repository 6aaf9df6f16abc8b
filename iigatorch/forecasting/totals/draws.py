"""From scores of Student's t to the errors of a batch of forecasts, each with its own distribution."""

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.logs import asinh
from iigatorch.forecasting.combine.shifts import shifted
from iigatorch.forecasting.predict.distribution import Distribution
from iigatorch.forecasting.rules import TotalRules

Steps = Int[np.ndarray, "series future"]
"""Of each series' forecast. A period that it has already had is negative."""
# Counting each score as so many numbers keeps a block of the interpolation in the processor's cache.
_TEMPORARIES = 64


def correlation_roots(batch: Distribution, steps: Steps) -> Float[Tensor, "series future future"]:
    """Cholesky's, of the errors in these steps."""
    assert batch.forecast.mixture.correlation is not None
    by_step, own, is_ahead = batch.forecast.mixture.correlation.cpu().numpy(), steps.clip(0), steps >= 0
    correlation = by_step[np.arange(len(steps))[:, None, None], own[:, :, None], own[:, None]]
    correlation = np.nan_to_num(correlation) * is_ahead[:, :, None] * is_ahead[:, None]
    correlation[:, *np.diag_indices(steps.shape[1])] = 1 + batch.state.rules.totals.jitter
    return torch.linalg.cholesky(torch.from_numpy(correlation)).float()


def errors_at(
    batch: Distribution,
    scores: Float[np.ndarray, "series future half_the_draws"],
    steps: Steps,
    rows: Int[np.ndarray, " series"],
    unit: float,
) -> Float[np.ndarray, "series future draws"]:
    """In float32, and so in units that it can hold. `rows` number the series for their random draws."""
    own = np.arange(len(steps))[:, None], steps.clip(0)
    table = ((batch.quantiles_by_score - batch.point[..., None]) / unit)[own].reshape(steps.size, -1)
    errors = _interpolated(table.astype(np.float32), scores.reshape(steps.size, -1), batch.state.rules.totals)
    errors = errors.reshape(*steps.shape, -1)
    # On each path a shift lasts or passes, and a common one does so in all series alike.
    for index, anomalies in batch.forecast.fitted.windows.anomalous:
        if anomalies.shifts:
            point = batch.point[index, steps[index].clip(0), None]
            values = unit * errors[index].astype(float) + point
            for place, shift in enumerate(anomalies.shifts):
                stream = [0, 1] if shift.is_common else [1 + int(rows[index]), 1 + place]
                random = np.random.default_rng([batch.state.seed, *stream])
                values = shifted(values, shift, random.random(errors.shape[2]) < shift.lasting)
            errors[index] = (values.clip(*batch.state.settings.limits) - point) / unit
    return errors


def _interpolated(
    table: Float[np.ndarray, "cells scores"], scores: Float[np.ndarray, "cells half_the_draws"], rules: TotalRules
) -> Float[np.ndarray, "cells draws"]:
    """At the scores, and then at their mirror images."""
    values, slopes = torch.from_numpy(table), torch.from_numpy(np.diff(table, axis=1))
    found = values.new_empty(len(scores), 2, scores.shape[1])
    for block in spans(len(scores), _TEMPORARIES * scores.shape[1]):
        steps = asinh(torch.from_numpy(scores[block])).div_(rules.score_step)
        place = torch.stack([steps, -steps], dim=1).flatten(1).add_(rules.score_steps)
        left = place.clamp_(0, 2 * rules.score_steps - 1e-3).long()
        torch.addcmul(
            values[block].gather(1, left), slopes[block].gather(1, left), place.frac_(), out=found[block].flatten(1)
        )
    return found.flatten(1).numpy()
