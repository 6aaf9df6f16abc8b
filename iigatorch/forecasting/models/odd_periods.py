"""Which periods to discount. A model proposes them; these rules keep what is small, lasting or returns each year."""

import numpy as np

from iigatorch.forecasting.data.panel import Values

FEWEST_PERIODS = 12
# An odd period is at least this many times its expected value, or as far below it.
_ODD = 1.3
# In the last period it might start a lasting change, and in a season seen once it might be that season's peak.
_ODD_IF_LAST, _ODD_IF_UNCOMPARED = (0.6, 3.0), (1 / 3, 4.0)
# If more periods than this seem odd, that is how the series is.
_MOST = 0.2
_MOST_YEARS = 30


def confirmed(target: Values, expected: Values, year: float, tolerance: int) -> Values:
    """`expected`, which is NaN for ordinary periods, with the doubtful ones made ordinary.

    `year` is the periods in a year or 0, and a yearly peak may move by `tolerance` of them.
    """
    expected = np.where(np.isfinite(target), expected, np.nan)
    is_positive = np.nanmin(target) >= 0
    for period in np.flatnonzero(np.isfinite(expected)).tolist():
        others = _other_years(period, year, len(target))
        low, high = 1 / _ODD, _ODD
        if period == len(target) - 1:
            low, high = _ODD_IF_LAST
        if year and not others:
            low, high = min(low, _ODD_IF_UNCOMPARED[0]), max(high, _ODD_IF_UNCOMPARED[1])
        is_small = is_positive and low * expected[period] < target[period] < high * expected[period]
        if is_small or _returns(target, expected, period, others, year, tolerance):
            expected[period] = np.nan
    too_many = np.isfinite(expected).sum() > _MOST * np.isfinite(target).sum()
    return np.full_like(expected, np.nan) if too_many else expected.clip(min=0 if is_positive else -np.inf)


def yearly(season_length: int) -> tuple[float, int]:
    """`year` and `tolerance` where the season is taken for the year. Easter moves by weeks, and by a month."""
    return season_length * (season_length > 1), round(season_length / 12)


def _other_years(period: int, year: float, length: int) -> list[int]:
    places = (round(period + year * step) for step in range(-_MOST_YEARS, _MOST_YEARS + 1))
    return [place for place in places if place != period and 0 <= place < length]


def _returns(target: Values, expected: Values, period: int, others: list[int], year: float, tolerance: int) -> bool:
    """Whether most other years stand out at about that time, in the same direction and at least half as far."""
    reach, ordinary = max(3, round(year / 8)), np.where(np.isnan(expected), target, expected)

    def excess(values: Values, centre: int, width: int) -> Values:
        around = ordinary[max(0, centre - reach - width) : centre + reach + width + 1]
        level = np.nanmedian(around) if np.isfinite(around).any() else np.nan
        return (values[max(0, centre - width) : centre + width + 1] - level) / (abs(level) or 1.0)

    own = excess(target, period, 0)[0]
    alike = [(np.sign(own) * excess(target, other, tolerance) > abs(own) / 2).any() for other in others]
    return bool(own) and 2 * sum(alike) > len(alike)
