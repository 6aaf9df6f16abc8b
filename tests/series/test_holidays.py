"""Each country's holidays, against the `holidays` package's own table and other calendars."""

import datetime

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import EASTER_ORTHODOX, easter

from iigatorch import Forecaster
from iigatorch.series.time.holidays import Holidays

YEARS = range(2021, 2033)


def dates(days):
    return set(days.astype("datetime64[D]").tolist())


def known(code):
    return Holidays.of(code, YEARS[0], YEARS[-1], 2024)


def of_the_package(code, *further, **options):
    usual = holidays.country_holidays(code)
    categories = usual.categories | (set(further) & set(usual.supported_categories))
    return holidays.country_holidays(code, years=YEARS, categories=categories, **options)


@pytest.mark.parametrize(
    ("code", "day"),
    [("BR", "2024-02-13"), ("PT", "2024-02-13"), ("TT", "2024-02-12"), ("SE", "2024-06-21"), ("IE", "2024-03-29")],
)
def test_a_day_that_is_optional_in_law_and_off_in_practice_is_forecast(code, day):
    days = pd.date_range("2020-04-01", day)
    table = of_the_package(code, "de_facto", "optional")
    sales = np.random.default_rng(0).normal(100, 4, len(days)) * [0.3 if own in table else 1 for own in days]
    model = Forecaster(holidays=code, backtests=0).fit(pd.DataFrame({"t": days, "y": sales})[:-7], horizon=7)
    assert model.predict()["forecast"].iloc[-1] == pytest.approx(30, abs=12)


@pytest.mark.filterwarnings("ignore")
def test_every_country_has_the_packages_dates_and_gains_no_feast_of_another_faith():
    sundays = [{easter(year) for year in YEARS}, {easter(year, EASTER_ORTHODOX) for year in YEARS}]
    for code in holidays.list_supported_countries(include_aliases=False):
        found, table = known(code), of_the_package(code, "de_facto", language="en_US")
        assert dates(found.days_off) == set(table), code
        table = of_the_package(code, "de_facto", "optional", language="en_US")
        names, ours = " ".join(table.values()), set(table)
        for name, days in found.feasts.items():
            if name == "Ramadan":
                eids = {day + datetime.timedelta(1) for day in dates(days)} - dates(days)
                assert any(word in names for word in ("Fitr", "Ramadan", "Ramazan", "Orozo")), code
                assert eids <= ours, code
            elif dates(days) in sundays and not dates(days) <= ours:
                assert any(word in names for word in ("Christmas", "Easter", "Good Friday", "Ascension")), code
            else:
                unmoved = of_the_package(code, "de_facto", "optional", observed=False) if dates(days) - ours else ours
                assert dates(days) <= set(unmoved), (code, name)
        assert "Ramadan" in found.feasts or "Fitr" not in names, code


@pytest.mark.parametrize("code", ["RO", "BG", "MD", "GR", "RU", "CY", "RS"])
def test_an_orthodox_country_has_only_its_own_easter(code):
    feasts = [dates(days) for days in known(code).feasts.values()]
    assert any({easter(year, EASTER_ORTHODOX) for year in YEARS} <= days for days in feasts)
    assert not any({easter(year) for year in YEARS} <= days for days in feasts)


@pytest.mark.parametrize("code", ["SA", "TR", "PK", "TW", "JP", "CN"])
def test_a_day_off_on_25_december_is_no_christmas_and_brings_no_easter(code):
    found = Holidays.of(code, 1995, 2060, 2024)
    assert not found.has_christmas
    assert not any("Easter" in name for name in found.feasts)


def test_weekends_substitutes_and_long_feasts():
    saudi = known("SA")
    week = np.arange(7) + np.datetime64("2024-09-23").astype(int)
    assert saudi.are_worked(week).tolist() == [False, True, True, True, False, False, True]
    assert saudi.weekdays(week)[0] == 4
    assert len(dates(saudi.feasts["Ramadan"]) & set(pd.date_range("2025-03-01", "2025-03-29").date)) == 29
    for code in ("JP", "TH", "KR", "CN"):
        assert not any(word in name for name in known(code).feasts for word in ("ubstitut", "Bridge", "lieu", "Altern"))
    assert "Lunar New Year" in known("VN").leading_feasts
    assert sum("New Year" in name for name in known("VN").leading_feasts) == 1


def test_regions_years_without_holidays_and_unknown_years_are_pointed_out(said):
    def fitted(code, start):
        table = pd.DataFrame({"t": pd.period_range(start, periods=14, freq="M"), "y": 100.0 + np.arange(14) % 3})
        return Forecaster(holidays=code, members=4, backtests=0).fit(table)

    fitted("GB-ENG", "2023-01").predict(horizon=24)
    assert "holidays" not in said()
    fitted("GB", "2023-01")
    assert "GB-ENG" in said()
    fitted("UA", "2025-01").predict()
    assert "no holidays of UA" in said()
    india = fitted("IN", "2033-01")
    india.predict(horizon=22)
    assert "after 2035" not in said()
    india.predict(horizon=23)
    assert "lacks some feasts after 2035" in said()
