"""Which terms the dynamic regression has for a panel, and the centres of their prior.

A variance is in units of the history's squared typical change, and a lifetime in periods. The search may move a
variance by orders of magnitude, so a centre only says whether a term is usually large, small or absent.
"""

from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.models.dynamic.terms import DynamicSpecification, Term
from iigatorch.series.time.calendar import Calendar

# A yearly pattern needs a year and a little, so that the level can be told from it.
_DAYS_FOR_A_YEAR = 370
# Each column is a state, and the filter's cost grows with their square.
_MOST_LAGGED_DRIVERS, _MOST_CURVED_DRIVERS = 40, 12
# Changes are measured over the longest season up to this length. A longer one would leave few of them.
_LONGEST_CHANGE_LAG = 200


def specification_for(panel: Panel, seasons: tuple[float, ...], is_catalogue: bool) -> DynamicSpecification:
    calendar = panel.calendar
    # Lifetimes are set in days, and where there are none a period stands for one.
    day = max(1.0, calendar.periods_per_week / 7)
    if calendar.slots_per_day and seasons == (calendar.season_length,):
        is_daily = calendar.unit == "day"
        seasonal = (
            _daily_terms(panel) + _growing_terms(panel, is_catalogue) if is_daily else _hourly_terms(calendar, day)
        )
        change_lag = calendar.periods_per_week
    else:
        seasonal = [_season_term(season, is_first=season == seasons[0]) for season in seasons if season > 1]
        change_lag = round(max([season for season in seasons if season <= _LONGEST_CHANGE_LAG], default=1))
    return DynamicSpecification(
        (*_level_terms(day), *seasonal, *_driver_terms(panel.driver_columns, day)),
        change_lag,
        noise=0.15,
        walk=0.003 / day,
        slope=1e-5 if day == 1 else 1e-4 / day**2,
        slope_lifetime=50 * day,
        # Within a day, logs lead because quiet hours are less noisy, which says little of their forecast.
        clear_lead=0.1 if day == 1 else None,
    )


def _level_terms(day: float) -> list[Term]:
    return [
        # Departures from the level that pass within days or hours, and within weeks or days.
        Term("fast", "trend", variance=0.3, lifetime=2.0 if day == 1 else day / 8),
        Term("slow", "trend", variance=0.3, lifetime=15.0 if day == 1 else 2 * day),
        # Nearly one sine wave, which loses its phase within a month.
        Term("cycle", "seasons", 1.0, 30 * day, "has cycle", "cycle", harmonics=2, with_mean=False, smoothness=3.0),
    ]


def _growing_terms(panel: Panel, is_catalogue: bool) -> list[Term]:
    """A Christmas peak may grow from year to year. In a catalogue that is not worth its further states."""
    years = 2 * _periods_for_a_year(panel.calendar)
    growth = Term(
        "run_up_growth",
        "seasons",
        variance=0.03 * _christmas_factor(panel),
        factor="growing run-up",
        least_history=years,
    )
    return [growth] if not is_catalogue and panel.lengths.max() >= years else []


def _daily_terms(panel: Panel) -> list[Term]:
    year, christmas = _periods_for_a_year(panel.calendar), _christmas_factor(panel)
    return [
        # The weekly pattern is large and lasts, while the weekend's share of it follows the time of year.
        Term("week", "seasons", variance=1.0, lifetime=300.0, factor="weekday"),
        Term("weekend", "seasons", variance=0.1, lifetime=30.0, factor="day off"),
        # Most series have no pattern within the month, and where there is one it is sharp.
        Term("month", "seasons", variance=0.012, phase="month", harmonics=4, with_mean=False, smoothness=0.5),
        # The shortest wave takes about three weeks. The next two terms hold what is faster.
        Term("year", "seasons", 0.5, phase="year", harmonics=16, with_mean=False, smoothness=1.2, least_history=year),
        Term("run_up", "seasons", variance=0.3 * christmas, factor="run-up", least_history=year),
        Term("year_end", "seasons", variance=0.5 * christmas, factor="year end", least_history=year),
        # These dates were chosen for standing out, so their effects are hardly shrunk.
        Term("dates", "seasons", variance=30.0, factor="returning dates"),
    ]


def _christmas_factor(panel: Panel) -> float:
    """In a country without Christmas its terms start as absent, and only the data can bring them in."""
    holidays = panel.regressors.holidays
    return 0.02 if holidays and not any(own.has_christmas or not own.feasts for own in holidays) else 1.0


def _hourly_terms(calendar: Calendar, day: float) -> list[Term]:
    harmonics, year = min(calendar.slots_per_day // 2, 16), _periods_for_a_year(calendar)
    return [
        # The shape of a day is the largest pattern, and changes over months.
        Term("day", "seasons", variance=3.0, lifetime=60 * day, phase="day", harmonics=harmonics, with_mean=False),
        # Today's shape, which lets errors be smooth within a day without changing the lasting pattern.
        Term("today", "trend", variance=0.2, lifetime=day, phase="day", harmonics=min(6, harmonics), with_mean=False),
        # Days off have a shape of their own, and single weekdays a coarse one.
        Term(
            "day_off", "seasons", variance=1.0, lifetime=200 * day, factor="day off", phase="day", harmonics=harmonics
        ),
        Term(
            "week", "seasons", variance=0.3, factor="weekday", phase="day", harmonics=min(3, harmonics), smoothness=1.0
        ),
        Term("year", "seasons", variance=0.5, phase="year", harmonics=4, with_mean=False, least_history=year),
    ]


def _season_term(season: float, is_first: bool) -> Term:
    """A longer season holds the shorter one's pattern for each of its parts, which takes more waves."""
    name, harmonics = f"season {season:g}", min(int(season // 2), 26 if is_first else 36)
    variance, lifetime = 2.0 if is_first else 0.5, 50 * season
    return Term(name, "seasons", variance, lifetime, phase=name, harmonics=harmonics, with_mean=False, smoothness=1.0)


def _driver_terms(columns: int, day: float) -> list[Term]:
    """A driver usually acts at once and along a line, so its lag and its curve start small."""
    now = Term("drivers", "drivers", variance=0.5, lifetime=500 * day, factor="drivers")
    lagged = Term("lagged", "drivers", variance=0.02, factor="lagged drivers")
    curves = Term("curves", "drivers", variance=0.05, factor="driver curves")
    most_columns = {now: columns, lagged: _MOST_LAGGED_DRIVERS, curves: _MOST_CURVED_DRIVERS}
    return [term for term, most in most_columns.items() if 0 < columns <= most]


def _periods_for_a_year(calendar: Calendar) -> int:
    return round(_DAYS_FOR_A_YEAR * (calendar.periods_per_week / 7))
