"""What many series share: the search, and the pooled network. Also which point a forecast is."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from iigatorch import Forecaster, load
from iigatorch.commands.forecast.results import Results
from iigatorch.forecasting.combine.weights import Outcomes, earned_weights
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.models.choice import choose_model
from iigatorch.forecasting.models.dynamic import model as dynamic
from iigatorch.forecasting.models.dynamic.design import Design
from iigatorch.forecasting.models.pooled.scope import suits_the_pooled_network
from iigatorch.forecasting.models.states import rows_of
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.series.request import Request

HORIZON = 14


def table_of(values, frequency="D", **drivers):
    times = pd.date_range("2021-01-04", periods=values.shape[1], freq=frequency)
    columns = {"item": np.arange(len(values)).repeat(len(times)), "t": np.tile(times, len(values)), "y": values.ravel()}
    return pd.DataFrame(columns | {name: own.ravel() for name, own in drivers.items()})


@pytest.fixture(scope="module")
def catalogue():
    """A promotion works only on weekends, which the per-series model has no term for."""
    random, shape = np.random.default_rng(0), (40, 280)
    promotion, weekend = 1.0 * (random.random(shape) < 0.3), np.arange(shape[1]) % 7 > 4
    truth = random.lognormal(4, 1, (shape[0], 1)) * (1 + 0.3 * weekend + 0.4 * promotion * weekend)
    table = table_of(truth * random.lognormal(0, 0.1, shape), promotion=promotion).assign(truth=truth.ravel())
    is_past = table["t"] <= table["t"].max() - pd.Timedelta(days=2 * HORIZON)
    return Forecaster().fit(table[is_past], "y", "t", "item", ["promotion"], horizon=HORIZON), table[~is_past]


def test_the_network_earns_its_weight_with_what_the_per_series_model_misses(catalogue):
    model, future = catalogue
    future = future.groupby("item").head(HORIZON)
    alone = Forecaster._restored(replace(model.state_, network=None))
    together, apart = (one.predict(future) for one in (model, alone))
    misses = [np.abs(found["forecast"] / future["truth"].to_numpy() - 1).mean() for found in (together, apart)]
    assert misses[0] < 0.8 * misses[1]
    assert model.state_.weights["pooled network"][0] > 0.6
    assert future["y"].between(together["lo_80"].to_numpy(), together["hi_80"].to_numpy()).mean() == pytest.approx(
        0.8, abs=0.07
    )


def test_a_saved_catalogue_answers_scenarios_and_longer_horizons_in_order(catalogue):
    model, future = catalogue
    model.save("model.safetensors")
    loaded = load("model.safetensors")
    pd.testing.assert_frame_equal(loaded.predict(future), model.predict(future))
    busy, quiet = (loaded.predict(future.assign(promotion=value)) for value in (1.0, 0.0))
    lift = (busy["forecast"] / quiet["forecast"]).groupby([busy["t"].dt.day_of_week > 4]).median()
    # The per-series model alone gives about 1.09 on any day.
    assert lift[True] > 1.12 > 1.06 > lift[False]
    found = loaded.predict(horizon=400)[["lo_95", "lo_80", "forecast", "hi_80", "hi_95"]].to_numpy()
    assert (np.diff(found, prepend=0) >= 0).all()
    np.testing.assert_allclose(found[399::400, 2], future.groupby("item")["truth"].median(), rtol=0.25)


def test_the_networks_say_fades_beyond_its_horizon_and_ends_at_a_driver_that_it_never_saw(catalogue):
    model, future = catalogue
    alone = Forecaster._restored(replace(model.state_, network=None))
    times = pd.date_range(future["t"].min(), periods=10 * HORIZON)

    def moves(promotion):
        together, apart = (one.predict(pd.DataFrame({"t": times, "promotion": promotion})) for one in (model, alone))
        return np.abs(together["forecast"] / apart["forecast"] - 1).groupby(together["t"]).mean()

    usual = moves(1.0)
    assert 0.02 < usual.tail(HORIZON).mean() / usual.head(HORIZON).mean() < 0.25
    assert not moves(50.0).any()


def test_the_explanation_and_the_totals_of_combined_models_add_up(catalogue):
    model, future = catalogue
    total = model.totals(future, period="each")["forecast"].to_numpy()
    np.testing.assert_allclose(total, model.predict(future).groupby("t")["forecast"].sum())
    parts = Results.of(model, future, (), None).parts
    np.testing.assert_allclose(parts.sum(axis=1), total)
    without = model.totals(future.assign(promotion=0.0), period="each")["forecast"]
    np.testing.assert_allclose(parts["drivers"], total - without, atol=1e-6 * total.max())
    assert np.ptp(parts["trend"]) < 0.2 * np.ptp(parts["seasons"])


def test_a_backtest_that_goes_on_from_an_earlier_one_is_what_a_filter_from_the_start_gives(catalogue):
    state = catalogue[0].state_
    context, model = state.context(catalogue[0].device), state.model
    windows = Folds.of(state.panel, np.arange(3), HORIZON, 3).windows()
    histories = model.histories(context, windows, HORIZON)
    posterior = model.conditioned(rows_of(state.fits.state, windows.places), histories)
    units, findings = (
        rows_of(part, posterior.source) for part in (posterior.earliest.units, posterior.earliest.findings)
    )
    design = Design(histories, model.specification, units, findings, 0 * histories.length)
    assert len(posterior.earliest.histories) == 3 < len(histories)
    for found, expected in zip(posterior.state, design.filtered(design.observations(), posterior.system), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


def test_the_pooled_network_forecasts_a_window_alike_alone_and_among_the_others_of_its_series(catalogue):
    state = catalogue[0].state_
    context, network = state.context(catalogue[0].device), state.network
    windows = Folds.of(state.panel, np.arange(2), HORIZON, 2).windows()
    windows.target[1, 100] = np.nan

    def forecast(own):
        plan = torch.ones(len(own), HORIZON, 1).double()
        return network.predict(network.conditioned(own, context.device), context, own, plan).values

    alone = np.concatenate([forecast(windows.take(np.array([row]))) for row in range(len(windows))])
    np.testing.assert_allclose(forecast(windows), alone, rtol=1e-6)


def test_a_few_series_are_searched_and_each_of_the_rest_takes_what_suits_it(monkeypatch):
    random = np.random.default_rng(0)
    calm, wandering = random.normal(size=(30, 150)), random.normal(size=(30, 150)).cumsum(axis=1)
    values = (100 + np.vstack([calm, wandering])) * random.lognormal(0, 1, (60, 1))
    spies = {name: mock.Mock(wraps=getattr(dynamic, name)) for name in ("shared_genes", "searched_genes")}
    for name, spy in spies.items():
        monkeypatch.setattr(dynamic, name, spy)
    noise = Forecaster(backtests=2).fit(table_of(values), "y", "t", "item").state_.fits.state.parameters["noise"][:, 0]
    searched = [len(call.args[0].histories) for spy in spies.values() for call in spy.call_args_list]
    assert searched == [6, 1], "one search serves the backtests and the forecast, and one the total"
    assert noise[:30].quantile(0.1) > noise[30:].quantile(0.9)


@pytest.mark.parametrize(
    ("shape", "frequency", "settings", "model", "has_network"),
    [
        ((1, 1000), "h", {}, "DynamicRegression", True),
        ((1, 999), "h", {}, "DynamicRegression", False),
        ((1, 4000), "D", {}, "DynamicRegression", False),
        ((20, 500), "D", {}, "DynamicRegression", True),
        ((20, 500), "D", {"pool": False}, "DynamicRegression", False),
        ((30, 100), "W", {}, "DynamicRegression", True),
        ((30, 100), "W", {"pool": False}, "NetworkModel", False),
        ((20, 100), "W", {}, "NetworkModel", False),
        ((200, 100), "MS", {}, "NetworkModel", False),
    ],
)
def test_the_tables_shape_decides_its_models(shape, frequency, settings, model, has_network):
    settings = ForecastSettings(**settings)
    panel = make_panel(table_of(np.ones(shape), frequency), Request("y", "t", "item"), settings)
    assert type(choose_model(panel, settings, set())[0]).__name__ == model
    assert suits_the_pooled_network(panel, settings) == has_network


@pytest.mark.parametrize("best", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("are_means", [False, True])
def test_a_weight_starts_even_and_moves_to_the_best_as_the_periods_pass(best, are_means):
    moves, noise = np.random.default_rng(0).normal(size=(2, 200, 1, 10))
    outcomes = Outcomes(
        best * moves + 0.5 * noise, np.full((200, 1), 5), np.ones((200, 1)), np.full((200, 1), are_means)
    )
    found = earned_weights(outcomes, 0 * moves, moves, 0.0, 15)
    assert found[:6].tolist() == [0.5] * 6
    assert found[-1] == pytest.approx(best, abs=0.07)
    leaning = earned_weights(outcomes, 0 * moves, moves, 3.0, 15)
    assert leaning[0] == pytest.approx(0.77, abs=0.01)
    assert leaning[-1] == pytest.approx(best, abs=0.1)


@pytest.mark.parametrize("frequency", ["MS", "D"])
def test_the_mean_of_skewed_sales_lies_above_their_median_by_the_known_factor(frequency):
    table = table_of(np.random.default_rng(0).lognormal(5, 0.8, (4, 120)) * np.geomspace(1, 30, 120), frequency)
    points = ("median", "mean", "auto")
    models = {
        point: Forecaster(1, point=point, backtests=1, pool=False).fit(table, "y", "t", "item") for point in points
    }
    median, mean, auto = (model.predict()["forecast"] for model in models.values())
    assert auto.equals(mean)
    # Half the weight or more is on the log scale, where the factor is exp(0.8²/2).
    assert 1.1 < mean.sum() / median.sum() < 1.5
    assert models["mean"].totals()["forecast"][0] == pytest.approx(mean.sum())
    assert (models["mean"].backtest_forecasts()["forecast"] > models["median"].backtest_forecasts()["forecast"]).all()
    models["mean"].save("model.safetensors")
    assert load("model.safetensors").predict()["forecast"].equals(mean)


@pytest.mark.parametrize("rate", [0.3, 1.1])
def test_the_median_of_rare_sales_is_a_count_and_their_usual_forecast_the_mean(rate):
    table = table_of(np.random.default_rng(0).poisson(rate, (1, 700)))
    found = {
        point: Forecaster(point=point, backtests=0).fit(table, "y", "t", "item").predict()
        for point in ("median", "mean", "auto")
    }
    assert (found["median"]["forecast"] == stats.poisson(rate).median()).all()
    assert found["auto"].equals(found["mean"])
    assert found["mean"]["forecast"].mean() == pytest.approx(rate, rel=0.2)


def test_the_models_weights_add_up_and_rebuild_the_forecast(catalogue):
    model, future = catalogue
    future = future.groupby("item").head(HORIZON)
    table = model.models()
    assert list(table) == ["model", "weight", "mase"]
    assert table["model"].tolist() == ["per-series", "pooled network", "total"]
    assert table["weight"].sum() == pytest.approx(1)
    assert table["mase"][1] < table["mase"][0] < model.models(drivers_known=False)["mase"][0]

    def forecast(network, total):
        weights = {"pooled network": np.full(2, network), "total": np.full(2, total)}
        return Forecaster._restored(replace(model.state_, weights=weights)).predict(future)["forecast"]

    share = table["weight"][1] / table["weight"][:2].sum()
    alone = [forecast(0.0, 0.0), forecast(1.0, 0.0), forecast(share, 1.0)]
    np.testing.assert_allclose(table["weight"].to_numpy() @ alone, model.predict(future)["forecast"])


def test_the_networks_reach_is_limited_only_in_a_catalogue(catalogue):
    hours = np.random.default_rng(0).normal(100, 5, (1, 1000))
    single = Forecaster(backtests=1).fit(table_of(hours, "h"), "y", "t", "item")
    assert (single.state_.network.reach, catalogue[0].state_.network.reach) == (None, 1)
