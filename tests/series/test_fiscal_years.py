"""Fiscal times, against pandas' own fiscal quarters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iigatorch import Forecaster, InputError, load
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.request import Request

FORMS = [
    lambda year, period, month: {"Fiscal Year": f"FY{year % 100}", "Period": f"P{period:02}"},
    lambda year, period, month: {"Fiscal Year": year, "Fiscal Month": period},
    lambda year, period, month: {"Year": year, "Month": month.strftime("%b")},
    lambda year, period, month: {"year": year, "month": month.month},
    lambda year, period, month: {"Year": f"{year - 1}/{year % 100}", "Period": period},
    lambda year, period, month: {"when": f"FY{year % 100} P{period:02}"},
    lambda year, period, month: {"when": f"P{period}-FY{year}"},
]


def panel_of(table, **settings):
    return make_panel(table, Request("y"), ForecastSettings(**settings))


def fiscal_table(months, start, form):
    years = months.asfreq(f"Q-{pd.Period(f'2000-{start}', 'M').to_timestamp() - pd.Timedelta(days=1):%b}".upper()).qyear
    rows = [form(year, (month.month - start) % 12 + 1, month) for year, month in zip(years, months, strict=True)]
    return pd.DataFrame(rows).assign(y=100.0 + np.arange(len(months)))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", FORMS)
@given(st.integers(2, 12), st.integers(0, 11))
def test_fiscal_months_get_their_calendar_months_and_come_back_as_they_were_written(form, start, skipped):
    months = pd.period_range("2017-01", periods=60, freq="M")[skipped:]
    table = fiscal_table(months, start, form)
    panel = panel_of(table[:30], fiscal_start=start)
    steps = np.arange(-30, len(months) - 30)
    assert panel.times(0, steps).tolist() == months.tolist()
    written = panel.labelled(pd.DataFrame(index=range(len(steps))), np.zeros_like(steps), steps)
    assert written.to_dict("list") == table.drop(columns="y").to_dict("list")
    assert panel.time.read(table).tolist() == months.tolist()


@pytest.mark.parametrize("form", FORMS)
def test_fiscal_times_are_never_silently_taken_for_the_calendar(form, said):
    table = fiscal_table(pd.period_range("2020-04", periods=30, freq="M"), 4, form)
    try:
        panel_of(table)
    except InputError as error:
        message = str(error)
    else:
        message = said()
    assert "fiscal_start=4" in message


def test_a_faulty_period_is_named():
    table = fiscal_table(pd.period_range("2020-04", periods=30, freq="M"), 4, FORMS[0])
    for cell, phrase in (("Px", '"Px" is not a month'), ("P14", "no period 14")):
        with pytest.raises(InputError, match=phrase):
            panel_of(table.assign(Period=table["Period"].mask(table.index == 5, cell)), fiscal_start=4)


def test_calendar_times_stay_and_only_their_totals_become_fiscal():
    months = pd.period_range("2021-01", periods=30, freq="M")
    table = pd.DataFrame({"year": months.year, "month": months.month, "y": 100.0 + months.month})
    model = Forecaster(fiscal_start=4, members=4, backtests=0).fit(table, horizon=9)
    forecast = model.predict()
    assert forecast.iloc[0, :2].tolist() == [2023, 7]
    model.save("m.safetensors")
    years, quarters = (load("m.safetensors").totals(period=period) for period in ("year", "quarter"))
    assert years[["year", "known", "complete"]].to_numpy().tolist() == [["FY2024", 315, True]]
    assert years["forecast"][0] == pytest.approx(315 + forecast["forecast"].sum())
    assert years["year_before"][0] == table["y"][15:27].sum()
    assert quarters["quarter"].tolist() == ["FY2024 Q2", "FY2024 Q3", "FY2024 Q4"]


@pytest.mark.parametrize("start", [None, 2, 10])
def test_thirteen_periods_make_a_year(start):
    years, periods = np.divmod(np.arange(4 * 13), 13)
    values = np.where(periods == 12, 1500, 1000) * np.random.default_rng(0).lognormal(0, 0.01, 52)
    table = pd.DataFrame({"Year": 2021 + years, "Period": 1 + periods, "y": values})
    Forecaster(fiscal_start=start, members=4, backtests=0).fit(table).save("m.safetensors")
    model = load("m.safetensors")
    assert model.predict()[["Year", "Period"]].to_numpy().tolist() == [[2025, period] for period in range(1, 14)]
    ((forecast, before),) = model.totals(period="year")[["forecast", "year_before"]].to_numpy()
    assert (forecast, before) == (pytest.approx(13_500, rel=0.02), pytest.approx(values[-13:].sum()))


def test_fiscal_quarters_years_and_grids(said):
    quarters = pd.DataFrame({"q": [f"FY{21 + n // 4} Q{n % 4 + 1}" for n in range(10)], "y": 1.0})
    panel = panel_of(quarters, fiscal_start=2)
    assert panel.times(0, np.arange(1))[0] == pd.Timestamp("2022-08-01")
    assert panel.time.write(panel.times(0, np.arange(3))) == {"q": ["FY23 Q3", "FY23 Q4", "FY24 Q1"]}
    panel = panel_of(pd.DataFrame({"Fiscal Year": ["FY97", "FY98", "FY99"], "y": [1.0, 2, 3]}))
    assert panel.time.write(panel.times(0, np.arange(1))) == {"Fiscal Year": ["FY00"]}
    months = pd.period_range("2020-04", periods=36, freq="M")
    grid = pd.DataFrame(np.arange(1.0, 37).reshape(3, 12), columns=months[:12].strftime("%b"))
    panel = make_panel(
        grid.assign(year=[2021, 2022, 2023])[["year", *grid]], Request(), ForecastSettings(fiscal_start=4)
    )
    assert (panel[0].target.tolist(), panel.times(0, np.arange(1))[0]) == (list(range(1, 37)), months[-1] + 1)
    assert "fiscal_start" not in said()
    quarters = pd.DataFrame({"FY": [2021, 2022], "Q2": 1.0, "Q3": 2.0, "Q4": 3.0, "Q1": 4.0})
    with pytest.raises(InputError, match="fiscal_start=4"):
        make_panel(quarters, Request(), ForecastSettings())
    make_panel(quarters[["FY", "Q1", "Q2", "Q3", "Q4"]], Request(), ForecastSettings(fiscal_start=4))
    assert '"FY" seems fiscal' in said()
    panel_of(pd.DataFrame({"Fiscal Year": 2021, "Week": range(1, 20), "y": 1.0}), fiscal_start=4)
    assert "in spite of fiscal_start" in said()
