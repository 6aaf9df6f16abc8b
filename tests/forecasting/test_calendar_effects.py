"""Holidays, dates, events and promotions, against simulated effects."""

import html
import re

import holidays
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal
from support import cli

from iigatorch import Forecaster, InputError, load
from iigatorch.core.devices import CPU
from iigatorch.core.monitor import UNWATCHED
from iigatorch.forecasting.adjust.selection import Prior, selected
from iigatorch.forecasting.data.folds import Folds, regressors_of
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.fit.adjusting import with_lifts
from iigatorch.forecasting.fit.plan import Plan
from iigatorch.forecasting.models.base import Context, Training
from iigatorch.forecasting.models.choice import choose_model
from iigatorch.forecasting.rules import Rules
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.request import Request

pytestmark = pytest.mark.filterwarnings("ignore::iigatorch.DataWarning")
DAYS = pd.date_range("2022-01-01", "2024-12-31")
WEEKS = pd.date_range("2021-01-04", periods=130, freq="W-MON")
WEEKDAYS = np.array([1.0, 0.95, 0.95, 1.0, 1.1, 1.3, 0.8])[DAYS.day_of_week]
QUICK = {"members": 4, "backtests": 0}


def noise(shape, deviation=0.04, seed=0):
    return np.random.default_rng(seed).lognormal(0, deviation, shape)


def long(times, values):
    return pd.DataFrame(np.atleast_2d(values).T, times.rename("t")).melt(ignore_index=False).reset_index()


def folds_for(times, values, events=None, **given):
    """With their lifts, and without the work of a fit."""
    settings = ForecastSettings(**{"backtests": 0} | given)
    panel = make_panel(long(times, values), Request("value", "t", "variable", events=events), settings)
    context = Context(Rules(), CPU)
    plan = Plan(choose_model(panel, settings, set())[0], context, Training(settings, None, 0), 12, panel.can_be_unknown)
    return with_lifts(Folds.of(panel, np.arange(len(panel)), 12, settings.backtests), plan, UNWATCHED)


def factors_of(folds):
    windows = folds.real.windows()
    found = np.ones(windows.target.shape)
    for row in np.flatnonzero(windows.lifts):
        found[row] = np.exp(windows.lifts[row].sizes @ regressors_of(windows, row, windows.lifts[row].columns))
    return found


def factors(times, values, events=None, **given):
    return factors_of(folds_for(times, values, events, **given))


@given(st.integers(0, 1000))
def test_the_chosen_columns_are_a_peak_of_the_exact_evidence_and_have_the_exact_posterior(seed):
    random = np.random.default_rng(seed)
    inputs = random.normal(size=(30, 6)) + random.normal(size=(30, 1))
    target, variance = inputs @ (random.normal(size=6) * (random.random(6) < 0.5)) + random.normal(size=30), 0.7
    ones = np.ones((1, 6))
    prior = Prior(variance * ones, -ones, 1e12 * ones, np.array([[1e12]]))
    (means,), (variances,) = selected((inputs.T @ inputs)[None], (target @ inputs)[None], prior)

    def evidence(chosen):
        covariance = np.eye(30) + variance * inputs[:, chosen] @ inputs[:, chosen].T
        return multivariate_normal(cov=covariance).logpdf(target) - chosen.sum()

    chosen = means != 0
    assert all(evidence(chosen) > evidence(chosen ^ flipped) for flipped in np.eye(6, dtype=bool))
    covariance = np.linalg.inv(inputs[:, chosen].T @ inputs[:, chosen] + np.eye(chosen.sum()) / variance)
    np.testing.assert_allclose(means[chosen], covariance @ (target @ inputs[:, chosen]))
    np.testing.assert_allclose(variances[chosen], covariance.diagonal())


@pytest.mark.parametrize("rule", ["MS", "ME", "BMS", "BME", "QE", "BQE", "QS"])
def test_a_peak_on_any_date_of_the_month_or_quarter_is_found_whole(rule):
    truth = np.where(DAYS.isin(pd.date_range(DAYS[0], DAYS[-1], freq=rule)), 3.0, 1.0)
    np.testing.assert_allclose(factors(DAYS, 100 * WEEKDAYS * truth * noise(len(DAYS)))[0], truth, rtol=0.05)


@pytest.mark.parametrize("frequency", ["D", "W-MON", "MS"])
@pytest.mark.parametrize("seed", range(4))
def test_noise_with_spikes_has_no_regressors(frequency, seed):
    times, random = (
        pd.date_range("2020-01-06", periods=60 if frequency == "MS" else 200, freq=frequency),
        np.random.default_rng(seed),
    )
    walks = random.normal(0, 0.02, (5, len(times))).cumsum(axis=1)
    values = np.exp(walks + 0.1 * random.standard_t(4, walks.shape) + 0.1 * random.normal(size=len(times)))
    values[:, times.day == 1] *= np.where(np.arange((times.day == 1).sum()) == 2, 8, 1)
    assert (factors(times, values) == 1).all()


@pytest.mark.parametrize("code", ["US", "DE", "GB", "RO", "GR", "SA", "TR", "IL", "CN", "JP", "VN", "BR"])
def test_one_holiday_that_was_seen_twice_keeps_its_whole_effect_and_the_others_get_none(code):
    table = holidays.country_holidays(code, years=[2022, 2023], observed=False, language="en_US")
    last = max(day for day in table if day.month < 9 and "substituted" not in table[day])
    days, name = DAYS[:730], table.get_list(last)[0]
    truth = np.where([name in table.get_list(day) for day in days.date], 2.0, 1.0)
    folds = folds_for(days, 100 * WEEKDAYS[:730] * truth * noise(730), holidays=code)
    assert folds.lifts.item().keeps_weekdays
    np.testing.assert_allclose(factors_of(folds)[0], truth, rtol=0.075)


def test_two_holidays_on_one_day_do_not_add_up_to_an_effect_that_neither_has():
    """In 2008, Ascension Day fell on 1 May."""
    days, table = pd.date_range("2004-01-01", "2008-06-01"), holidays.DE(years=range(2004, 2009), language="en_US")
    is_shut = [day in table and not {"Labor Day", "Ascension Day"} & set(table.get_list(day)) for day in days.date]
    truth = np.where(is_shut, 0.3, 1)
    values = 100 * truth * noise(len(days), 0.02) * np.array([1, 1.3, 1, 1.2, 1, 1.1, 0.7])[days.day_of_week]
    np.testing.assert_allclose(
        factors(days, np.where(days == "2008-05-01", np.nan, values), holidays="DE")[0], truth, rtol=0.06
    )


def test_working_days_count_in_months_by_each_series_own_country():
    months, codes = pd.period_range("2019-01", periods=72, freq="M"), {"a": "DE", "b": "SA", "c": "DE"}
    rows = []
    for name, code in codes.items():
        table = holidays.country_holidays(code, years=range(2019, 2025))
        counts = [sum(map(table.is_working_day, pd.date_range(m.start_time, m.end_time).date)) for m in months]
        rows.append(pd.DataFrame({"t": months, "shop": name, "land": code.lower(), "y": 1000.0 * np.array(counts)}))
    truth = pd.concat(rows)
    history = truth.assign(y=truth["y"] * noise(len(truth), 0.01))[truth["t"] < "2024-01"]
    Forecaster(holidays="land", **QUICK).fit(history, "y", "t", "shop").save("m.safetensors")
    model = load("m.safetensors")
    np.testing.assert_allclose(model.predict()["forecast"], truth["y"][truth["t"] >= "2024-01"], rtol=0.03)
    assert model.lifts().query("name == 'working days'")["elasticity"].tolist() == pytest.approx([1] * 3, abs=0.1)
    with pytest.raises(InputError, match='"land" gives "a" several codes: DE, FR'):
        Forecaster(holidays="land").fit(history.assign(land=np.resize(["DE", "FR"], 180)), "y", "t", "shop")


def test_in_hours_a_saudi_holiday_is_like_a_friday():
    hours = pd.date_range("2024-09-02", "2024-09-23 23:00", freq="h")
    is_off = (hours.day_of_week == 4) | (hours.day_of_week == 5) | (hours.day == 23)
    values = np.where(is_off | (hours.hour < 8) | (hours.hour > 17), 20.0, 96.0) * noise(len(hours), 0.02)
    model = Forecaster(holidays="SA", backtests=0).fit(pd.DataFrame({"t": hours, "y": values})[:-24])
    assert model.predict(horizon=24)["forecast"][12] == pytest.approx(20, abs=6)
    assert model.lifts().set_index("name")["during"]["National Day Holiday"] == pytest.approx(20 / 51.7 - 1, abs=0.05)


@pytest.mark.parametrize("kind", ["positive", "closed", "signed", "sparse"])
def test_an_event_is_recovered_in_any_kind_of_series(kind):
    starts = np.arange(10, 700, 45)
    truth = np.ones(730)
    truth[np.add.outer(starts, np.arange(5))] = 0 if kind == "closed" else 3
    values = {
        "signed": 10 * (truth - 1) + np.log(noise(730, 2)),
        "sparse": np.random.default_rng(0).poisson(0.8 * truth),
    }.get(kind, 100 * truth * noise(730))
    events = pd.DataFrame({"event": "fair", "from": DAYS[starts], "to": DAYS[starts + 4]})
    folds = folds_for(DAYS[:730], values, events)
    (usual,) = folds.windows().target
    if kind == "closed":
        assert (np.isnan(usual) == (truth == 0)).all()
        assert factors_of(folds)[0, truth == 0].max() < 0.01
    else:
        assert usual[truth > 1].mean() == pytest.approx(usual[truth == 1].mean(), rel=0.15, abs=(kind == "signed") / 2)


def test_a_shop_takes_an_event_from_its_siblings_and_an_unseen_one_has_no_effect(said):
    truth = np.ones((4, 130))
    for shop, week in [(0, 20), (0, 70), (1, 30), (2, 50), (2, 90), (3, 125)]:
        truth[shop, week - 1 : week + 2] = [0.7, 2, 0.8]
    shops, weeks = np.nonzero(truth == 2)
    events = pd.DataFrame(
        {"event": "Fair", "from": WEEKS[weeks], "to": WEEKS[weeks] + pd.Timedelta(days=6), "variable": shops}
    )
    events.loc[len(events)] = ["=move", WEEKS[122], pd.NaT, None]
    history = long(WEEKS[:120], (100 * truth * noise(truth.shape, 0.03))[:, :120])
    Forecaster(**QUICK).fit(history, "value", "t", "variable", events=events).save("m.safetensors")
    assert 'never seen the event "=move"' in said()
    model = load("m.safetensors")
    forecast = model.predict(horizon=10)
    np.testing.assert_allclose(forecast["forecast"], 100 * truth[:, 120:].ravel(), rtol=0.06)
    widths = (forecast["hi_80"] / forecast["lo_80"]).to_numpy().reshape(4, 10)
    assert widths[3, 5] > 1.5 * widths[0, 5]
    fairs = model.lifts().query("name == 'Fair'")[["before", "during", "after", "net"]]
    np.testing.assert_allclose(fairs, [[-0.3, 1, -0.2, 0.5]] * 4, atol=0.12)


@pytest.mark.parametrize("frequency", ["W-MON", "W-SAT", "MS", "ME", "QS"])
@pytest.mark.parametrize("day", [0, 3])
def test_before_and_after_are_whole_periods_whichever_day_names_the_event(frequency, day):
    times, truth, places = pd.date_range("2000-01-01", periods=90, freq=frequency), np.ones(90), np.arange(5, 85, 11)
    truth[places - 1], truth[places], truth[places + 1] = 0.7, 2, 0.6
    days = times[places] + pd.Timedelta(days=-day if frequency in ("W-SAT", "ME") else day)
    found = factors(times, 100 * truth * noise(90, 0.02), pd.DataFrame({"event": "fair", "from": days}))
    np.testing.assert_allclose(found[0], truth, rtol=0.04)


def test_a_name_that_is_a_code_too_is_a_column_only_if_it_holds_codes():
    def rest_day(cells):
        table = pd.DataFrame({"t": WEEKS, "y": noise(130), "id": cells})
        return make_panel(table, Request("y", "t"), ForecastSettings(holidays="ID")).regressors.holidays[0].rest_day

    assert (rest_day("SA"), rest_day("A-17")) == (4, 6)


def test_a_backtest_knows_nothing_of_an_effect_that_starts_after_its_origin():
    values = 100 * noise(130)
    values[[119, 123, 127]] *= 3
    folds = folds_for(WEEKS, values, pd.DataFrame({"event": "fair", "from": WEEKS[[119, 123, 127]]}), backtests=6)
    assert factors_of(folds)[0, 123] == pytest.approx(3, rel=0.1)
    assert folds.are_backtests.sum() == 6
    assert not any(folds.lifts[folds.are_backtests])


@pytest.mark.parametrize(
    ("change", "phrase"),
    [
        (lambda events: events.drop(columns="from"), 'no column "from"'),
        (lambda events: events.assign(to="2020-01-01"), '"to" comes before "from"'),
        (lambda events: events.assign(event=None), 'no "event" in row'),
        (lambda events: events.assign(**{"from": "soon"}), '"soon" is not a date'),
        (lambda events: events.assign(**{"from": 17}), "needs dates"),
    ],
)
def test_a_faulty_table_of_events_names_its_fault(change, phrase):
    with pytest.raises(InputError, match=phrase):
        folds_for(WEEKS, noise(130), change(pd.DataFrame({"event": ["fair"], "from": "2021-03-01"})))


def test_the_command_reports_lifts_that_are_what_the_forecast_adds():
    random = np.random.default_rng(0)
    is_on, price = np.arange(130) % 9 == 5, random.choice([8.0, 9, 10, 11], 130)
    price[120:] = 10
    truth = 500 * np.where(is_on, 2, 1) * np.where(np.roll(is_on, -1), 0.85, 1) * np.where(np.roll(is_on, 1), 0.65, 1)
    truth *= (price / 10) ** -2 * np.where(np.isin(np.arange(130), [37, 83, 127]), 1.5, 1)
    units = np.where(np.arange(130) < 120, truth * noise(130, 0.02), np.nan)
    pd.DataFrame({"week": WEEKS, "units": units, "promo": 1 * is_on, "price": price}).to_csv("t.csv", index=False)
    pd.DataFrame({"Event": "=fair", "From": WEEKS[[37, 83, 127]].strftime("%d.%m.%Y")}).to_csv("e.csv", index=False)
    result = cli("forecast", "t.csv", "data.events=e.csv", "members=4", "backtests=0")
    forecast, lifts = result.csv("forecast")["forecast"], result.csv("lifts").set_index("name")
    np.testing.assert_allclose(forecast, truth[120:], rtol=0.05)
    promo = lifts.loc["promo", "before":"after"].to_numpy(float)
    np.testing.assert_allclose(promo, forecast[1:4] / forecast[0] - 1, atol=0.04)
    np.testing.assert_allclose(promo, [-0.15, 1, -0.35], atol=0.06)
    assert lifts["during"]["'=fair"] == pytest.approx(0.5, abs=0.06)
    assert lifts["elasticity"]["price"] == pytest.approx(-2, abs=0.15)
    page = " ".join(html.unescape(re.sub("<[^>]*>", " ", (result.folder / "report.html").read_text("utf-8"))).split())
    assert f"promo {promo[0]:+.0%} {promo[1]:+.0%}" in page
    assert 'The elasticity of "price" is -' in page
    np.testing.assert_allclose(result.csv("explanation")["holidays"], 250 * (np.arange(10) == 7), atol=30)


def test_the_report_states_no_lift_or_elasticity_that_may_be_noise_as_a_fact():
    columns = {"units": 100 * noise(130, 0.3), "promo": 1 * (np.arange(130) % 9 == 5), "price": 10 * noise(130, seed=1)}
    pd.DataFrame({"week": WEEKS} | columns).to_csv("t.csv", index=False)
    text = cli("forecast", "t.csv", "data.target=units", "members=4", "backtests=0").text
    assert "No clear effect of its own" in text
    assert "elasticity" not in text
    assert not re.search(r"promo [-+0]", text)
