"""Choosing the regressors that have an effect, by the evidence for each (Tipping and Faul, 2003).

Each coefficient is zero, or is drawn from N(0, v). With S and Q the precision and the score of one, given the others
that are chosen, the log Bayes factor for it is

    ½·q − ½·log(1 + v·S),        q = v·Q²/(1 + v·S)

Noise has heavy tails, and a regressor that came n times may have met a spike each time. So ½·q is replaced by what
Student's t would make of n equal errors, ½·m·log(1 + q/m) with m = n·(ν + 1). An uncertain noise level lowers m
in the same way. A chosen effect is hardly shrunk.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

ByColumn = Float[np.ndarray, "histories columns"]
_FREEDOM = 4


class Prior(NamedTuple):
    variance: ByColumn
    log_odds: ByColumn
    occurrences: ByColumn
    freedom: Float[np.ndarray, "histories 1"]
    """Of the estimate of the noise."""


def selected(
    precision: Float[np.ndarray, "histories columns columns"],
    score: ByColumn,
    prior: Prior,
    overlap: ByColumn | float = 1.0,
) -> tuple[ByColumn, ByColumn]:
    """The posterior means and variances, both 0 for a column that is not chosen. Each step adds or drops the column
    that gains most. The evidence counts `overlap` times what it is worth."""
    precision, score, variance = precision.copy(), score.copy(), prior.variance / overlap
    overlap = np.broadcast_to(overlap, score.shape)
    periods = 1 / (1 / ((_FREEDOM + 1) * prior.occurrences.clip(min=1)) + 1 / (prior.freedom + 1))
    is_chosen, rows = np.zeros(score.shape, dtype=bool), np.arange(len(score))
    for _ in range(2 * score.shape[1]):
        # For a chosen column, the same update with −v takes it out again.
        change = np.where(is_chosen[rows], -variance[rows], variance[rows])
        growth = (1 + change * precision.diagonal(axis1=1, axis2=2)[rows]).clip(min=1e-300)
        fit = variance[rows] * np.square(score[rows]) / growth / overlap[rows]
        log_odds = periods[rows] * np.log1p(fit / periods[rows]) / 2 - np.abs(np.log(growth)) / 2 + prior.log_odds[rows]
        gain = np.where(is_chosen[rows], -log_odds, log_odds)
        goes_on = gain.max(axis=1) > 0
        if not goes_on.any():
            break
        best, rows = gain.argmax(axis=1)[goes_on], rows[goes_on]
        along, step = precision[rows, best], (change / growth)[goes_on, best]
        score[rows] -= along * (step * score[rows, best])[:, None]
        precision[rows] -= (step[:, None] * along)[:, :, None] * along[:, None]
        is_chosen[rows, best] ^= True
    left = (1 - variance * precision.diagonal(axis1=1, axis2=2)).clip(min=0)
    return is_chosen * variance * score, is_chosen * prior.variance * left
