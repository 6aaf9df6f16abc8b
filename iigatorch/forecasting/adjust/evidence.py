"""What histories say of their regressors, once their level, season and drivers are allowed for.

    u = level + N·a + Z·b + noise,        a ~ N(0, diag s²)

u is the logarithm of the target, N holds the season and the drivers, and Z the regressors. The level is a random walk.
The errors of exponential smoothing, ũ, Ñ and Z̃, are free of it (Durbin and Koopman, Time Series Analysis by State
Space Methods, 2012, chapter 2), which leaves a plain regression. With a integrated out, the log likelihood of b is

    bᵀ·score − ½·bᵀ·precision·b

Periods get Huber's weights, at first from a fit without regressors, so that one spike does not pass for an effect.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.forecasting.adjust.residual import NORMAL_MAD
from iigatorch.forecasting.data.smoothing import PeriodTables, running_means
from iigatorch.series.zeros import LOG_OFFSET

Rows = Float[np.ndarray, "histories periods"]
# Of the level's smoothing, in periods. Each history takes the one that leaves it the smallest errors.
_HALF_LIVES, _FIRST_HALF_LIFE = (0.5, 1.5, 5.0, 16.0), 5.0
_HUBER = 2.0
# On the scale of u. Below this, the errors are those of the regression's form, and no noise.
_LEAST_NOISE = 0.005
# A history with a larger share of negative values has no logarithm, and its effects add.
MOST_NEGATIVE = 0.05


class Evidence(NamedTuple):
    precision: Float[np.ndarray, "histories columns columns"]
    score: Float[np.ndarray, "histories columns"]
    occurrences: Float[np.ndarray, "histories columns"]
    noise: Float[np.ndarray, " histories"]
    freedom: Float[np.ndarray, " histories"]
    """The degrees of freedom of that estimate."""
    errors: Rows
    """In units of the noise; 0 where unknown."""
    weekdays: Float[np.ndarray, "histories 7"]
    scale: Float[np.ndarray, " histories"]


class Weekdays(NamedTuple):
    """Where N starts with an indicator of each weekday, and Z with "own weekday"."""

    true: Int[np.ndarray, "histories periods"]
    effective: Int[np.ndarray, "histories periods"]
    rest_day: Int[np.ndarray, " histories"]


def evidence_of(
    target: Rows,
    nuisance: PeriodTables,
    regressors: PeriodTables,
    deviations: Float[np.ndarray, " all_columns"],
    weekdays: Weekdays | None,
) -> Evidence:
    """`deviations` are the prior's, of N and then of Z. The target is NaN where unknown."""
    known = np.isfinite(target)
    count = nuisance.shape[2]
    scaled = _Scaled(target)
    table = np.dstack([nuisance, regressors, scaled.logs(0.0)])

    def weekday_gaps(fit: _Fit) -> Float[np.ndarray, "histories 7"]:
        """It also sets the column that depends on them."""
        if weekdays is None:
            return np.zeros((len(target), 7))
        gaps = fit.sizes[:, :7] - np.take_along_axis(fit.sizes, weekdays.rest_day[:, None], axis=1)
        table[..., count] = np.take_along_axis(gaps, weekdays.true, 1) - np.take_along_axis(gaps, weekdays.effective, 1)
        return gaps

    even = known.astype(float)
    half_lives = np.full(len(target), _FIRST_HALF_LIFE)
    noise = _noise(_errors(table[..., -1], even, half_lives))
    plain = _Fit.of(np.dstack([nuisance, table[..., -1]]), even, half_lives, deviations[:count], noise)
    weekday_gaps(plain)

    weights = _huber(plain.errors, known, _noise(plain.errors))
    first = _Fit.of(table, weights, half_lives, deviations, plain.noise)
    table[..., -1] = scaled.logs(_fitted(table[..., count:-1], first.sizes[:, count:]))
    left = table[..., -1] - _fitted(table[..., :-1], first.sizes)
    gaps = weekday_gaps(first)

    by_life = np.stack([_errors(left, weights, np.full(len(left), life)) for life in _HALF_LIVES])
    best = np.nansum(np.abs(by_life), axis=2).argmin(axis=0)
    errors = by_life[best, np.arange(len(left))]
    # With many columns for its length, a history's errors are smaller than its noise.
    weights = _huber(errors, known, _noise(errors) * np.sqrt(known.sum(axis=1) / (first.freedom + 1)))
    final = _Fit.of(table, weights, np.take(_HALF_LIVES, best), deviations, first.noise)

    gram = final.gram / np.square(final.noise)[:, None, None]
    of_nuisance = gram[:, :count, :count] + np.diag(deviations[:count] ** -2)
    between = gram[:, :count, count:]
    reduced = gram[:, count:, count:] - between.mT @ np.linalg.solve(of_nuisance, between)
    seen = regressors * known[..., None]
    changes = (seen[:, 0] != 0) + np.count_nonzero(seen[:, 1:] != seen[:, :-1], axis=1)
    return Evidence(
        precision=reduced[:, :-1, :-1],
        score=reduced[:, :-1, -1],
        occurrences=np.ceil(changes / 2),
        noise=final.noise,
        freedom=final.freedom,
        errors=np.nan_to_num(final.errors * np.sqrt(weights)) / final.noise[:, None],
        weekdays=gaps,
        scale=scaled.scale,
    )


def mean_correlation(blocks: list[tuple[Rows, Int[np.ndarray, " histories"]]]) -> float:
    """The mean product of two series' errors in one period, and at least 0. Each block has their first periods too."""
    errors = np.concatenate([own.ravel() for own, _ in blocks])
    periods = np.concatenate([(firsts[:, None] + np.arange(own.shape[1])).ravel() for own, firsts in blocks])
    sums, counts, squares = np.bincount(periods, errors), np.bincount(periods, errors != 0), errors @ errors
    pairs = squares * (counts @ (counts - 1))
    return float(np.clip((sums @ sums - squares) * counts.sum() / pairs, 0, 1)) if pairs else 0.0


class _Scaled:
    """A history with zeros is lifted by c before its logarithm is taken, and the more of them, the more. That makes
    each effect look smaller, by the mean of y/(y + c), so u is divided by that."""

    def __init__(self, target: Rows) -> None:
        self._known, self._target = np.isfinite(target), np.nan_to_num(target)
        size = self._mean(np.abs(self._target)).clip(min=np.finfo(float).tiny)
        is_signed = self._mean(self._target < 0) > MOST_NEGATIVE
        self.scale, self._target = np.where(is_signed, size, 0.0)[:, 0], self._target / size
        self._positive, zeros = self._target.clip(min=0), self._mean(self._target <= 0)
        self._lift = np.where(zeros > 0, np.maximum(LOG_OFFSET, zeros / (1 - zeros).clip(min=1e-3)), 1e-300)
        self._slope = self._mean(self._positive / (self._positive + self._lift)).clip(min=1e-3)

    def logs(self, effects: Rows | float) -> Rows:
        """u, which is exact only near these effects. A closure needs two steps to get there."""
        lifted = np.log(self._positive * np.exp(-np.clip(effects, -30, 30)) + self._lift) / self._slope + effects
        return np.where(self.scale[:, None] > 0, self._target, lifted) * self._known

    def _mean(self, values: np.ndarray) -> Float[np.ndarray, "histories 1"]:
        return (values * self._known).sum(axis=1, keepdims=True) / self._known.sum(axis=1, keepdims=True).clip(min=1)


class _Fit(NamedTuple):
    gram: Float[np.ndarray, "histories columns columns"]
    sizes: Float[np.ndarray, "histories inputs"]
    errors: Rows
    noise: Float[np.ndarray, " histories"]
    freedom: Float[np.ndarray, " histories"]

    @classmethod
    def of(
        cls, table: PeriodTables, weights: Rows, half_lives: np.ndarray, deviations: np.ndarray, noise: np.ndarray
    ) -> "_Fit":
        """Of the last column on the others. `noise` is a guess, which weighs the prior against the errors."""
        smoothed, is_used = _smoothing_errors(table, weights, half_lives)
        roots = np.sqrt(weights) * is_used
        smoothed *= roots[..., None]
        gram = smoothed.mT @ smoothed
        inverse = np.linalg.inv(gram[:, :-1, :-1] + np.square(noise[:, None, None]) * np.diag(deviations**-2))
        sizes = (inverse @ gram[:, :-1, -1:])[..., 0]
        weighted = smoothed[..., -1] - _fitted(smoothed[..., :-1], sizes)
        freedom = is_used.sum(axis=1) - (inverse * gram[:, :-1, :-1]).sum(axis=(1, 2))
        # The guess counts as one period, so that a fit with no freedom left does not seem exact.
        variance = (np.square(weighted).sum(axis=1) + np.square(noise)) / (freedom + 1)
        errors = np.divide(weighted, roots, out=np.full_like(roots, np.nan), where=is_used)
        return cls(gram, sizes, errors, np.sqrt(variance).clip(min=_LEAST_NOISE), freedom)


def _smoothing_errors(
    table: PeriodTables, weights: Rows, half_lives: Float[np.ndarray, " histories"]
) -> tuple[PeriodTables, Bool[np.ndarray, "histories periods"]]:
    """Each value less the weighted running mean of those before it, and where there are both."""
    before = running_means(table, weights, half_lives)[:, :-1]
    is_used = np.zeros(weights.shape, dtype=bool)
    is_used[:, 1:] = np.isfinite(before[..., 0]) & (weights[:, 1:] > 0)
    errors = np.empty_like(table)
    np.subtract(table[:, 1:], before, out=errors[:, 1:])
    errors[~is_used] = 0
    return errors, is_used


def _errors(values: Rows, weights: Rows, half_lives: np.ndarray) -> Rows:
    found, is_used = _smoothing_errors(values[..., None], weights, half_lives)
    return np.where(is_used, found[..., 0], np.nan)


def _fitted(table: PeriodTables, sizes: Float[np.ndarray, "histories columns"]) -> Rows:
    return (table @ sizes[..., None])[..., 0]


def _noise(errors: Rows) -> Float[np.ndarray, " histories"]:
    """By the median error, or by half the mean one where most are nearly zero."""
    sizes, count = np.sort(np.abs(errors), axis=1), np.isfinite(errors).sum(axis=1)
    median, mean = sizes[np.arange(len(sizes)), count // 2], np.nansum(sizes, axis=1) / count.clip(min=1)
    return np.fmax(np.fmax(median, mean / 2) / NORMAL_MAD, _LEAST_NOISE)


def _huber(errors: Rows, known: Bool[np.ndarray, "histories periods"], noise: Float[np.ndarray, " histories"]) -> Rows:
    return known / np.fmax(1, np.abs(errors) / (_HUBER * noise[:, None]))
