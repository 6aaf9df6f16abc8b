"""The columns that dates give, against pandas and the `holidays` package."""

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter

from iigatorch.forecasting.data.date_columns import DateColumns
from iigatorch.forecasting.data.feasts import feast_columns
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.request import Request


def panel_of(times, **settings):
    return make_panel(pd.DataFrame({"t": times, "y": 1.0}), Request("y", "t"), ForecastSettings(**settings))


@pytest.mark.parametrize("year", [2023, 2024])
def test_a_year_is_one_turn_and_its_last_weeks_lie_on_the_same_dates(year):
    days = pd.date_range(f"{year}-01-01", f"{year}-12-31")
    panel = panel_of(days)
    found = DateColumns().columns(panel.calendar, panel.ordinals(0, np.arange(-len(days), 0)), None)
    np.testing.assert_allclose(found["year"][:, 0], np.arange(len(days)) / len(days))
    assert days[found["run-up"].argmax(axis=0)[[0, -1]]].strftime("%m-%d").tolist() == ["11-19", "12-19"]


@pytest.mark.parametrize(
    ("times", "periods"),
    [
        (pd.date_range("2020-01-06", periods=260, freq="W-MON"), "W-SUN"),
        (pd.date_range("2020-01-05", periods=260, freq="W-SUN"), "W-SUN"),
        (pd.date_range("2020-01-03", periods=260, freq="W-FRI"), "W-FRI"),
        (pd.period_range("2020-01-01", periods=260, freq="W-WED"), "W-WED"),
        (pd.date_range("2020-01-01", periods=20, freq="QS"), "Q"),
        (pd.date_range("2020-01-01", periods=20, freq="QE"), "Q"),
    ],
)
@pytest.mark.parametrize("shift", range(-3, 4))
def test_a_feast_falls_in_the_period_that_holds_its_day(times, periods, shift):
    """A week that is dated on a Monday starts then, and any other ends then."""
    days = pd.DatetimeIndex([easter(year) for year in range(2020, 2025)]) + pd.Timedelta(days=shift)
    panel, window = panel_of(times), days.to_numpy().astype("datetime64[D]").astype(int)[:, None]
    found = feast_columns(panel.calendar, panel.ordinals(0, np.arange(-len(times), 0)), [window])[:, 0]
    own = times if isinstance(times, pd.PeriodIndex) else times.to_period(periods)
    expected = pd.Series(own.isin(days.to_period(periods)), dtype=float)
    np.testing.assert_allclose(
        found, expected - (expected.groupby(own.quarter).transform("mean") if periods == "Q" else 0)
    )


def test_a_short_history_of_hours_still_knows_which_feasts_move():
    known = panel_of(pd.date_range("2024-01-01", periods=50, freq="h"), holidays="DE").regressors.holidays[0]
    good_fridays = {
        date for date, name in holidays.DE(years=range(2024, 2035), language="en_US").items() if "Good" in name
    }
    feasts = [set(days.astype("datetime64[D]").tolist()) for days in known.feasts.values()]
    assert any(good_fridays <= days for days in feasts)
