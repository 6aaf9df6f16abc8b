"""A table's histories as the regressions from which their responses are found."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float

from iigatorch.core.caching import cached_property
from iigatorch.forecasting.adjust.evidence import MOST_NEGATIVE, Evidence, evidence_of
from iigatorch.forecasting.adjust.nuisance import GROWTH, season_columns, waves_of
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.data.responses import Basis, Term
from iigatorch.forecasting.data.smoothing import PeriodTables
from iigatorch.forecasting.data.windows import Windows

# The prior's deviations, in logs for one unit: of a driver itself, and of its bends and running means.
_IMMEDIATE, _CARRIED = 0.5, 0.15
_DAY_WAVES, _YEAR_WAVES, _WAVE = 6, 3, 0.2
# In a shorter history, waves of the year could stand for the time itself.
_FEWEST_YEARS = 1.5
# A driver that varies by less than this share of its size is constant.
_ROUNDING = 1e-9
_LATEST_PERIODS = 4000
# A driver acts as far again as it has ranged. A positive one may also grow as much again, but by this factor at most.
_MOST_GROWTH = 4.0
# The scale of a series of both signs is at least so many of its deviations, so that its effects suit the priors.
_SCALE_DEVIATIONS = 5.0
# Effects that add could take a series below zero, unless its values stay above this share of its mean.
_LOWEST_SHARE, _LARGEST_LOG = 0.25, 50.0
# Real errors are not as independent as the regression takes them to be, so no table counts as more periods than this.
_MOST_PERIODS, _LEAST_GAIN = 80, 7.0


def immediate_basis(table: Folds, is_free: Bool[np.ndarray, " drivers"]) -> Basis:
    """Of each free driver that has varied in some series, and of each promotion a period earlier."""
    histories = [one.drivers[:end] for one, end in zip(table.series, table.lengths, strict=True)]
    lows, highs, means, deviations = (
        np.array([measure(own, axis=0) for own in histories]) for measure in (np.min, np.max, np.mean, np.std)
    )
    is_relative = lows.min(axis=0) > 0
    sizes = np.where(is_relative, means, 1.0)
    low, high = ((lows - means) / sizes).min(axis=0), ((highs - means) / sizes).max(axis=0)
    varies = deviations > _ROUNDING * np.abs(means)
    in_logs = (1 + high) * np.minimum(_MOST_GROWTH, (1 + high) / np.where(is_relative, 1 + low, np.inf)) - 1
    limits = np.stack([2 * low - high, np.maximum(2 * high - low, np.where(is_relative, in_logs, 0.0))])
    is_usually_off = 2 * sum((own == 0).sum(axis=0) for own in histories) > table.lengths.sum()
    terms = []
    for driver in np.flatnonzero(is_free & varies.any(axis=0)).tolist():
        unit = float(np.median((deviations / sizes)[varies[:, driver], driver]))
        terms += [Term(driver, unit), *[Term(driver, unit, delay=1)] * int(is_usually_off[driver])]
    return Basis(np.empty(0), is_relative, limits).with_terms(terms)


def prior_deviations(basis: Basis) -> Float[np.ndarray, " terms"]:
    return np.array([_IMMEDIATE if term.is_plain else _CARRIED for term in basis.terms])


def is_clear_gain(gains: Float[np.ndarray, " series"], periods: Float[np.ndarray, " series"]) -> bool:
    """The gains are in log evidence per period. n series that err together count as √n."""
    return bool(min(_MOST_PERIODS, periods.sum() / np.sqrt(len(gains))) * gains.mean() > _LEAST_GAIN)


@dataclass(frozen=True)
class Regressions:
    windows: Windows
    season_length: int
    adds: bool = False
    """Whether the effects add wherever they can. In a series of both signs they always do."""

    @cached_property
    def scales(self) -> Float[np.ndarray, " histories"]:
        """As in `Response`."""
        target = np.ma.masked_invalid(self.windows.target)
        size, is_signed = np.abs(target).mean(axis=1), (target < 0).mean(axis=1) > MOST_NEGATIVE
        if_positive = size * (self.adds & (target.min(axis=1) > _LOWEST_SHARE * size))
        return np.ma.where(is_signed, np.maximum(size, _SCALE_DEVIATIONS * target.std(axis=1)), if_positive).filled(0.0)

    def had_better_add(self, basis: Basis) -> bool:
        """Whether the histories that allow both are clearly likelier with effects that add."""
        adding = replace(self, adds=True)
        if not len(rows := np.flatnonzero(adding.scales != self.scales)):
            return False
        in_logs, plain = (own.evidence(basis, basis.with_terms([])) for own in (self, adding))
        sizes = np.nanmean(np.log(self.windows.target[rows] / adding.scales[rows, None]), axis=1)
        return is_clear_gain(np.log(in_logs.noise / plain.noise)[rows] + sizes, plain.freedom[rows])

    @cached_property
    def centres(self) -> Float[np.ndarray, "histories drivers"]:
        return self.windows.drivers.sum(axis=1) / self.windows.lengths[:, None]

    def columns(self, basis: Basis) -> PeriodTables:
        return basis.columns(self.windows.stretches, self.centres)

    def evidence(self, basis: Basis, beside: Basis) -> Evidence:
        """For the terms of one basis, with those of another allowed for. It is from the latest periods."""
        usual, deviations = self._nuisance
        nuisance = np.dstack([usual, self.columns(beside)])
        deviations = np.r_[deviations, prior_deviations(beside), prior_deviations(basis)]
        # The evidence is on the logarithms, and these are the scaled values.
        target, adds = self.windows.target.copy(), self.scales > 0
        target[adds] = np.exp((target[adds] / self.scales[adds, None]).clip(-_LARGEST_LOG, _LARGEST_LOG))
        parts = target, nuisance, self.columns(basis)
        if self.windows.lengths.max() > _LATEST_PERIODS:
            firsts = (self.windows.lengths - _LATEST_PERIODS).clip(min=0)
            latest = np.arange(len(firsts))[:, None], firsts[:, None] + np.arange(_LATEST_PERIODS)
            parts = parts[0][latest], parts[1][latest], parts[2][latest]
        return evidence_of(*parts, deviations, None)

    @cached_property
    def _nuisance(self) -> tuple[PeriodTables, Float[np.ndarray, " columns"]]:
        """The growth and the seasons, with their prior deviations."""
        windows, calendar = self.windows, self.windows.calendar
        steps = np.broadcast_to(np.arange(windows.target.shape[1]), windows.target.shape)
        year = calendar.periods_per_year(self.season_length)
        parts = [(steps[..., None], GROWTH)]
        if not calendar.slots_per_day:
            parts.append(season_columns(steps, year or 1))
        else:
            weekdays, slots = np.divmod(windows.slots(self.season_length), calendar.slots_per_day)
            of_the_day = waves_of(slots / calendar.slots_per_day, min(_DAY_WAVES, calendar.slots_per_day // 2))
            has_years = windows.lengths[:, None, None] > _FEWEST_YEARS * year
            of_the_year = waves_of(steps[:1] / year, _YEAR_WAVES if has_years.any() else 0) * has_years
            at_weekends = of_the_day * (weekdays >= 5)[..., None]
            parts += [season_columns(weekdays, 7), (of_the_day, _WAVE), (at_weekends, _WAVE), (of_the_year, _WAVE)]
        tables, deviations = zip(*parts, strict=True)
        return np.dstack(tables), np.repeat(deviations, [table.shape[2] for table in tables])
