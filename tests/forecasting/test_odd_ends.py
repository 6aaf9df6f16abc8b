"""Histories that end badly: common anomalies, doubtful last periods, steps, the causes of zeros, and growing peaks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import cli

from iigatorch import Forecaster, load
from iigatorch.forecasting.adjust.level_changes import level_changes
from iigatorch.forecasting.adjust.zeros import on_sale, stoppages
from iigatorch.forecasting.data.anomalies import AllAnomalies, Anomalies, Shift
from iigatorch.series.runs import runs_of

YEARS = {"MS": 12, "W": 52.18, "D": 7}
HORIZON = 12


def sales(series=1, periods=36, frequency="MS", noise=0.03, seed=0):
    """The histories, and their next twelve periods without noise. Days have a weekly pattern."""
    random, t = np.random.default_rng(seed), np.arange(periods + HORIZON)
    truth = random.uniform(500, 2000, (series, 1)) * (1 + 0.2 * np.sin(2 * np.pi * t / YEARS[frequency]))
    return truth[:, :periods] * random.lognormal(0, noise, (series, periods)), truth[:, periods:]


def table_of(values, frequency="MS"):
    times = pd.date_range("2020-01-01", periods=values.shape[1], freq=frequency, name="t")
    return pd.DataFrame(values.T, times).melt(var_name="item", value_name="y", ignore_index=False).reset_index()


def fitted(values, frequency="MS", **options):
    model = Forecaster(**{"members": 8, "backtests": 0} | options)
    return model.fit(table_of(values, frequency), "y", "t", "item", horizon=HORIZON)


def total(model):
    return model.totals().iloc[0]


@settings(max_examples=6)
@given(st.integers(0, 99), st.integers(4, 8), st.integers(0, 14), st.sampled_from([0, 0.15, 0.6, np.nan]))
def test_an_anomaly_in_all_series_does_not_reach_the_total(seed, series, ago, factor):
    values, truth = sales(series, 48, seed=seed)
    start = 47 - (ago or np.isnan(factor))
    values[:, start : start + 1 + 2 * (ago > 4)] *= factor
    assert total(fitted(values))["forecast"] == pytest.approx(truth.sum(), rel=0.02)


def test_a_drop_that_no_single_series_shows_is_one_event_in_all(said):
    values, truth = sales(40, noise=0.3)
    values[:, -1] *= 0.6
    assert len(fitted(values, pool=False).shifts()) < 5
    model = fitted(values, point="mean")
    assert len(model.shifts().query("t.dt.year == 2022 and t.dt.month == 12 and ratio < 0.8")) >= 40
    assert "in most series from 2022-12-01 on" in said()
    assert "40 series in 2022-12-01" in said()
    found = total(model)
    assert found["forecast"] == pytest.approx(truth.sum() * np.exp(0.3**2 / 2), rel=0.05)
    assert found["lo_95"] < 0.7 * found["forecast"]


def test_an_anomaly_in_one_large_series_is_not_shared():
    values, _ = sales(5)
    values[0] *= 100
    values[0, [20, -1]] *= 0.3
    assert set(fitted(values).outliers()["item"]) == {0}


@pytest.mark.parametrize(("frequency", "periods"), [("MS", 36), ("D", 120)])
def test_the_total_moves_smoothly_with_the_last_value_and_never_far_unremarked(frequency, periods, said):
    values, truth = sales(periods=periods, frequency=frequency)
    values = values.repeat(15, axis=0)
    values[:, -1] *= np.linspace(1, 0.3, 15)
    model = fitted(values, frequency, pool=False)
    found = model.totals(by="item")
    assert found["forecast"][0] == pytest.approx(truth.sum(), rel=0.03)
    moves = found["forecast"] / found["forecast"][0] - 1
    assert np.abs(moves).max() < 0.05
    assert np.abs(np.diff(moves)).max() < 0.04
    assert set(model.shifts()["item"]) >= set(range(5, 15))
    # The range also holds the case in which the drop lasts.
    assert (found["lo_80"][5:] < 1.05 * np.linspace(1, 0.3, 15)[5:] * truth.sum()).all()
    assert f"data.until={table_of(values, frequency)['t'][periods - 2].date()}" in said()


@pytest.mark.parametrize(("frequency", "periods"), [("MS", 40), ("D", 120)])
def test_clean_histories_seldom_end_unusually(frequency, periods):
    values, _ = sales(40, periods, frequency, noise=0.08)
    assert len(fitted(values, frequency, pool=False, members=4).shifts()) <= 2


@pytest.mark.parametrize(("frequency", "periods"), [("MS", 40), ("D", 120)])
@pytest.mark.parametrize("factor", [0.6, 1.6])
def test_a_real_shift_is_followed_in_its_third_period_and_the_total_says_so(frequency, periods, factor, said):
    values, truth = sales(periods=periods, frequency=frequency)
    values[:, -3:] *= factor
    assert total(fitted(values, frequency))["forecast"] == pytest.approx(factor * truth.sum(), rel=0.06)
    without = float(said().partition("it would be ")[2].partition(" for ")[0].replace(",", ""))
    assert without == pytest.approx(truth.sum(), rel=0.05)
    assert without == pytest.approx(total(fitted(values[:, :-3], frequency))["forecast"], rel=1e-3)


def test_the_headline_gives_the_total_without_the_end_and_its_setting_runs():
    values, truth = sales()
    values[:, -3:] *= 0.6
    table_of(values).drop(columns="item").to_csv("sales.csv", index=False)
    arguments = ["forecast", "sales.csv", "members=4", "backtests=0"]
    result = cli(*arguments)
    headline = " ".join(result.out.partition("!")[0].split())
    assert "without 2022-10-01 to 2022-12-01 it would be" in headline
    assert "data.until=2022-09-01" in headline
    assert result.csv("shifts")[["t", "ratio"]].to_numpy().tolist() == [["2022-10-01", pytest.approx(0.6, abs=0.05)]]
    again = cli(*arguments, "data.until=2022-09-01")
    assert again.metrics["total"]["forecast"] == pytest.approx(truth.sum(), rel=0.03)
    assert f"it would be {round(again.metrics['total']['forecast'], -1):,.0f} for 2022-10-01 to 2023-09-01" in headline
    saved = cli("predict", f"model_path={result.folder}/model.safetensors").text
    assert ("lowers this total. If 2022-10-01" in saved, "it would be" in saved) == (True, False)
    assert "data.until" not in again.out
    assert cli("predict", f"model_path={again.folder}/model.safetensors", "data.until=2022").fails_with("data.until")


def test_how_episodes_ended_before_decides_in_the_series_and_in_its_siblings():
    values, _ = sales(7, 60)
    values[0, -2:] *= 0.4
    passed, lasted = values.copy(), values.copy()
    for row in range(1, 7):
        passed[row, 7 * row : 7 * row + 2] *= 0.4
        lasted[row, 7 * row :] *= 0.4
    own = values[:1].copy()
    own[0, [10, 11, 29, 30]] *= 0.4
    chances = [fitted(v, members=4).shifts()["chance_of_lasting"][0] for v in (passed, own, values, lasted)]
    assert max(chances[:2]) < 0.25 < 0.4 < chances[2] < 0.5 < 0.75 < chances[3]


@pytest.mark.parametrize(
    ("frequency", "periods", "ago", "factor", "offset"),
    [
        ("MS", 24, 6, 3, 0),
        ("MS", 60, 25, 0.3, 0),
        ("MS", 48, 9, 1, -3000),
        ("D", 200, 60, 3, 0),
        ("D", 200, 15, 0.3, 0),
    ],
)
def test_a_step_is_an_event_and_leaves_the_range_as_it_was(frequency, periods, ago, factor, offset):
    values, truth = sales(periods=periods, frequency=frequency)
    values[:, -ago:] = factor * values[:, -ago:] + offset
    model, expected = fitted(values, frequency, backtests=3), (factor * truth + offset).sum()
    found, each = total(model), model.predict()
    assert found["forecast"] == pytest.approx(expected, rel=0.05)
    assert found["hi_80"] - found["lo_80"] < 0.2 * abs(expected)
    assert each["lo_80"].sum() <= found["lo_80"]
    model.save("model.safetensors")
    assert load("model.safetensors").predict().equals(each)


def test_after_a_step_medians_stay_whole_and_effects_and_limits_are_at_the_new_level():
    values, _ = sales(periods=48)
    promotion = np.random.default_rng(1).random(48) < 0.3
    values = (values * (1 + promotion / 2) * np.where(np.arange(48) < 30, 1, 3)).round()
    level = values[0, 30:][~promotion[30:]].mean()
    model = Forecaster(members=8, backtests=0, point="median", floor=level / 2)
    model.fit(table_of(values).assign(promotion=1 * promotion), "y", "t", "item")
    assert model.effects()["effect"].item() == pytest.approx(level / 2, rel=0.25)
    plan = pd.DataFrame({"t": pd.date_range("2024-01-01", periods=12, freq="MS"), "promotion": 0})
    assert not (model.predict(plan)["forecast"] % 1).any()
    assert model.totals(plan)["lo_80"].item() == pytest.approx(12 * level, rel=0.1)


@pytest.mark.parametrize("first", [3, 10])
def test_an_off_season_is_zero_and_the_season_keeps_its_size(first):
    shape = np.roll(np.r_[200, 900, 2000, 1500, 300, np.zeros(7)], first)
    values = np.tile(shape, 4) * np.random.default_rng(0).lognormal(0, 0.05, (1, 48))
    model = fitted(values, backtests=2)
    found = model.predict()
    assert not found.loc[shape == 0, "forecast":].any(axis=None)
    assert found["forecast"].sum() == pytest.approx(shape.sum(), rel=0.08)
    assert total(model)["hi_80"] < 1.4 * shape.sum()
    assert model.outliers().empty
    assert model.shifts().empty


@given(st.integers(0, 999), st.sampled_from([12, 52.18, 365.25]), st.floats(0.2, 0.7))
def test_an_off_season_is_found_at_any_frequency_though_its_edges_move(seed, year, share):
    random, t = np.random.default_rng(seed), np.arange(round(4 * year))
    phase = (t / year + random.random()) % 1
    is_off = (phase + random.uniform(-0.01, 0.01, 5)[(t // year).astype(int)]) % 1 < share
    found = on_sale(np.where(is_off, 0.0, 50.0), year)
    assert found.mean() == pytest.approx(1 - share, abs=1.2 / 12)
    assert not found[np.abs(phase[: len(found)] - share / 2) < share / 4].any()


@pytest.mark.parametrize(("year", "years"), [(12, 2), (12, 4), (52.18, 3), (365.25, 2)])
@pytest.mark.parametrize("rate", [0.2, 1, 3])
def test_rare_sales_have_neither_an_off_season_nor_stoppages(year, years, rate):
    histories = np.random.default_rng(0).poisson(rate, (100, round(year * years))).astype(float)
    assert sum(on_sale(own, year) is not None for own in histories) <= 3
    assert stoppages(histories, 1).any(axis=1).sum() <= 3


def test_nights_without_a_sale_are_no_stoppage_but_a_day_without_one_is():
    hours = np.arange(24 * 7 * 6)
    values = np.random.default_rng(0).poisson(np.where(hours % 24 < 10, 0.05, 20)).astype(float)
    values[24 * 20 : 24 * 21] = 0
    (start,), (end,) = runs_of(stoppages(values[None], 168)[0])
    assert start == 24 * 20
    assert 24 * 21 <= end <= 24 * 21 + 10


@pytest.mark.parametrize("has_passed_before", [True, False])
def test_a_last_run_of_zeros_ends_as_earlier_ones_did(has_passed_before, said):
    values, truth = sales(periods=300, frequency="D", noise=0.1)
    values[:, -24:] = 0
    for start in range(20, 260 * has_passed_before, 45):
        values[:, start : start + 18] = 0
    found = total(fitted(values, "D"))
    assert found["forecast"] == pytest.approx(truth.sum() * has_passed_before, rel=0.06)
    assert ("data.available" if has_passed_before else "probably ended") in said()


@pytest.mark.parametrize(
    ("frequency", "periods", "length"), [("MS", 44, 1), ("MS", 44, 2), ("W", 110, 2), ("D", 90, 2)]
)
def test_short_stock_outs_that_keep_passing_will_pass_again(frequency, periods, length, said):
    values, truth = sales(periods=periods, frequency=frequency)
    for end in range(periods, 10, -(periods // 4 - 1)):
        values[:, end - length : end] = 0
    assert total(fitted(values, frequency))["forecast"] == pytest.approx(truth.sum(), rel=0.06)
    assert "no sales in" in said()


@pytest.mark.parametrize(("frequency", "periods"), [("MS", 70), ("D", 150)])
def test_a_last_surge_passes_like_the_earlier_ones_though_those_were_not_discounted(frequency, periods):
    values, truth = sales(periods=periods, frequency=frequency)
    for end in (14, 29, 43, 60, periods):
        values[:, end - 3 : end] *= 5
    model = fitted(values, frequency, point="median")
    assert (model.shifts()["chance_of_lasting"] < 0.25).all()
    assert total(model)["forecast"] < 2 * truth.sum()


@pytest.mark.parametrize("unit", [1, 0.37])
def test_a_run_of_zeros_is_judged_by_the_sales_near_it(unit):
    rising = np.random.default_rng(0).poisson(np.where(np.arange(120) < 100, 20, 2000)) * float(unit)
    rising[30:33] = 0
    fading = np.r_[np.full(60, 500), np.tile([1, 4, 1, 2], 8), 0, 0, 0.0] * unit
    assert [runs_of(stoppages(own[None], 1)[0])[0].tolist() for own in (rising, fading)] == [[30], []]


@pytest.mark.parametrize(("frequency", "periods", "ago"), [("MS", 60, 20), ("D", 300, 100)])
def test_a_step_that_came_with_a_new_price_is_undone_by_the_old_price(frequency, periods, ago):
    values, truth = sales(periods=periods, frequency=frequency)
    price = np.where(np.arange(periods) < periods - ago, 10, 15)
    table = table_of(values * (10 / price) ** 2, frequency).assign(price=price)
    model = Forecaster(members=8, backtests=0).fit(table, "y", "t", "item")
    plan = pd.DataFrame({"t": pd.date_range("2020-01-01", periods=periods + HORIZON, freq=frequency)[periods:]})
    assert model.shifts().empty
    assert model.predict(plan.assign(price=10))["forecast"].sum() == pytest.approx(truth.sum(), rel=0.15)


def test_ended_items_are_zero_and_listed():
    values, truth = sales(6)
    values[0, -2:] = values[1, -5:] = values[2, -9:] = 0
    table_of(values).to_csv("sales.csv", index=False)
    result = cli("forecast", "sales.csv", "data.target=y", "data.series=item", "members=4", "backtests=0")
    found = result.csv("forecast").groupby("item")["forecast"].sum()
    np.testing.assert_allclose(found, np.r_[0, 0, 0, truth[3:].sum(axis=1)], rtol=0.04)
    assert result.csv("shifts").query("ratio == 0 and chance_of_lasting > 0.5")["item"].tolist() == [0, 1, 2]
    assert '"2" (after 2022-03-01)' in result.text
    assert "Probably ended" in (result.folder / "report.html").read_text(encoding="utf-8")
    assert result.csv("outliers").empty


@pytest.mark.parametrize("closed", [slice(0, -3), slice(10, -2), slice(20, -5)])
def test_a_store_that_opens_or_reopens_has_its_siblings_season_and_a_sane_range(closed):
    values, truth = sales(6, 48)
    values[0, closed] = 0
    found = fitted(values, backtests=2).predict().query("item == 0")
    assert np.abs(found["forecast"] / truth[0] - 1).mean() < 0.06
    assert (found["lo_80"] > 0.4 * truth[0]).all()
    assert (found["hi_80"] < 2 * truth[0]).all()


@pytest.mark.parametrize("periods", [36, 42, 60])
def test_a_peak_that_grew_each_year_grows_again_and_lifts_no_other_month(periods):
    t = np.arange(periods + HORIZON)
    truth = 1000 * (1 + (t % 12 == 11) * (1 + t // 12 / 2))
    model = fitted((truth * np.random.default_rng(0).lognormal(0, 0.04, len(t)))[None, :periods], members=16)
    found, is_peak = model.predict()["forecast"], t[periods:] % 12 == 11
    assert truth[:periods].max() < found[is_peak].item() < 1.15 * truth.max()
    assert found[~is_peak].mean() == pytest.approx(1000, rel=0.08)
    assert model.outliers().empty


@pytest.mark.parametrize(("frequency", "periods"), [("MS", 96), ("D", 200)])
def test_surges_that_keep_coming_stay_and_a_typo_among_them_does_not(frequency, periods):
    values, _ = sales(periods=periods, frequency=frequency)
    values[0, [15, 40, 66, 81]] *= [2.5, 3, 2, 2.7]
    values[0, 30] *= 100
    assert fitted(values, frequency).outliers()["actual"].tolist() == [values[0, 30]]


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 99))
def test_level_changes_are_differences_of_running_means(after, before, seed):
    level = pd.Series(np.random.default_rng(seed).normal(size=10))
    expected = level.rolling(after).mean().shift(1 - after) - level.rolling(before).mean().shift(1)
    np.testing.assert_allclose(level_changes(level.to_numpy(), after, before), expected, atol=1e-12)


def test_anomalies_are_stored_whole():
    shifts = (Shift(3, 0.5, 0.0, 0.7, 0.2, True), Shift(5, 0.0))
    own = Anomalies(np.array([1, 4]), np.array([7.0, 8.0]), shifts, np.array([1, 0, 0.5, 1]), 4.0)
    stored = AllAnomalies.of([Anomalies(), own, Anomalies()])
    np.testing.assert_equal(vars(stored[1]), vars(own))
    np.testing.assert_equal(vars(stored[2]), vars(Anomalies()))


@pytest.mark.parametrize("firsts", [(0, 3, 6, 9), (4, 4, 4, 10), (4, 4, 5, 6)])
def test_seasonal_items_are_forecast_whether_or_not_their_seasons_overlap(firsts):
    values, truth = sales(4, 48)
    in_season = (np.arange(48) - np.c_[list(firsts)]) % 12 < 3
    found = fitted(values * in_season, members=4).predict()["forecast"]
    np.testing.assert_allclose(found, (truth * in_season[:, :12]).ravel(), rtol=0.15)


@pytest.mark.parametrize(("size", "is_warned_of"), [(0.02, False), (1, True)])
def test_only_an_end_that_matters_to_the_table_suggests_cutting_it(size, is_warned_of, said):
    values, _ = sales(4)
    values[0] *= size
    values[0, -1] *= 0.3
    fitted(values, members=4)
    assert "ends unusually" in said()
    assert ("data.until" in said()) == is_warned_of


def test_the_suggested_end_is_before_the_period_that_matters_most_and_not_the_largest_shift(said):
    values, _ = sales(9)
    values = values / values.mean(axis=1, keepdims=True)
    values[0, -2:] *= 0.2
    values[1:4, -1] *= 0.5
    fitted(values, members=4)
    assert "data.until=2022-11-01" in said()


def test_a_totals_lower_bound_is_never_below_that_of_one_of_its_periods():
    values = 100 * np.random.default_rng(0).lognormal(0, 0.8, (3, 30)).cumprod(axis=1)
    model = fitted(values, members=4, point="median", pool=False, outliers=False)
    each = model.predict().groupby("item")[["lo_80", "lo_95"]].max()
    assert (each > 0).any(axis=None)
    assert (model.totals(by="item").set_index("item")[["lo_80", "lo_95"]] >= each).all(axis=None)


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_any_mix_of_anomalies_gives_finite_forecasts_in_order(seed):
    random = np.random.default_rng(seed)
    frequency, series, periods = random.choice(["MS", "MS", "D"]), random.integers(1, 6), random.integers(8, 70)
    values = sales(series, periods, frequency, random.choice([0, 0.05, 1]), seed)[0] * random.choice([1e-3, 1])
    for _ in range(random.integers(1, 6)):
        start = random.integers(periods)
        span = slice(start, random.choice([start + 1, start + 5, periods]), random.choice([1, 1, 12]))
        values[random.integers(series) if random.random() < 0.5 else slice(None), span] *= random.choice(
            [0, 0, 0.3, 50, np.nan, -1]
        )
    # Each series has enough values, and none ends in a plan.
    values[:, [0, 1, -1]] = np.nan_to_num(values[:, [0, 1, -1]], nan=1)
    model = fitted(values.round(random.choice([0, 9])), frequency, members=4, backtests=1)
    for table in (model.predict(), model.totals(period="each"), model.totals()):
        numbers = table[["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]].to_numpy()
        assert np.isfinite(numbers).all()
        assert (np.diff(numbers) >= -1e-6 * np.abs(numbers).max()).all()


def test_a_shift_since_the_backtests_first_origin_gets_a_search_of_its_own():
    """Their parameters have never met such a surprise, and would be slow to follow what is left of it."""
    values, _ = sales(periods=300, frequency="D")
    shifted = values * np.where(np.arange(300) < 290, 1, 0.5)
    for history, is_searched_again in ((values, False), (shifted, True)):
        with_backtests, without = (fitted(history, "D", backtests=n).predict()["forecast"] for n in (2, 0))
        assert np.allclose(with_backtests, without, rtol=1e-9) == is_searched_again
