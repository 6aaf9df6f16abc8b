"""The pooled network's parts, against pandas, autograd and known quantiles."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from iigatorch import Forecaster
from iigatorch.core.randomness import RandomSource
from iigatorch.forecasting.data.folds import Folds
from iigatorch.forecasting.models.pooled.fit import fit_networks
from iigatorch.forecasting.models.pooled.inputs import Past, Table
from iigatorch.forecasting.models.pooled.network import QuantileNetwork
from iigatorch.forecasting.models.pooled.tracks import Memory, Tracks, running_mean

CPU = torch.device("cpu")
NETWORK = QuantileNetwork(1, (16, 16), (0.1, 0.5, 0.9))


@given(st.integers(0, 99), st.floats(0.3, 30), st.integers(1, 7))
def test_a_running_mean_is_that_of_pandas_in_each_place_of_the_season(seed, half_life, season):
    random = np.random.default_rng(seed)
    values = pd.Series(random.normal(size=30)).mask(random.random(30) < 0.3)
    expected = values.groupby(values.index % season).transform(lambda own: own.ewm(halflife=half_life).mean())
    np.testing.assert_allclose(running_mean(values.to_numpy()[None], half_life, season)[0], expected, atol=1e-12)


@given(st.integers(0, 99), st.integers(1, 70), st.integers(0, 29))
def test_a_sample_sees_no_target_after_its_origin_and_no_driver_after_its_period(seed, origin, step):
    random = np.random.default_rng(seed)
    target, drivers, surprise = random.gamma(2, size=(1, 100)), random.normal(size=(1, 100, 2)), random.normal(size=100)

    def sample():
        past = Past(Tracks(Memory((3, 6), year=24), target, drivers), np.zeros(1, int), CPU)
        table = Table(
            torch.zeros(1, 100, 1), torch.tensor(surprise)[None, :, None].repeat(1, 1, 3), *torch.zeros(2, 1).long()
        )
        return past.samples(table, *torch.tensor([[0], [origin], [step]]), 30)

    before = sample()
    target[0, origin:], surprise[origin:], drivers[0, origin + step + 1 :] = 1e3, 5, -9
    torch.testing.assert_close(sample(), before, rtol=0, atol=0, equal_nan=True)
    target[0, origin - 1] += 1
    assert origin < 5 or not sample().inputs.equal(before.inputs)


def test_training_is_adamw_on_the_pinball_and_huber_losses_for_each_member_apart(uniform):
    start, steps = NETWORK.first_weights(RandomSource(0, CPU), 2), 20
    batches = [(uniform(2, 8, 1).float(), 20 * uniform(2, 8).float()) for _ in range(steps)]
    found = NETWORK.trained(start, batches, steps, rate=0.01, decay=0.5)
    for member in range(2):
        weights = start[member, None].clone().requires_grad_()
        adam = torch.optim.AdamW([weights], betas=(0.9, 0.99), eps=1e-6, weight_decay=0.5)
        for rate, (inputs, targets) in zip(np.r_[0.5, 1, np.arange(18, 0, -1) / 18], batches, strict=True):
            outputs = NETWORK.outputs(weights, inputs[member, None])[0]
            misses, levels = targets[member, :, None] - outputs[:, :-1], torch.tensor(NETWORK.probabilities)
            huber = torch.nn.functional.huber_loss(outputs[:, -1], targets[member], reduction="sum", delta=10)
            adam.zero_grad()
            (torch.maximum(levels * misses, (levels - 1) * misses).sum() + 0.3 * huber).backward()
            adam.param_groups[0]["lr"] = 0.01 * rate
            adam.step()
        torch.testing.assert_close(found[member], weights.detach()[0], rtol=1e-3, atol=1e-4)


def test_it_learns_the_quantiles_and_the_mean_of_a_skewed_distribution_whose_spread_varies():
    random = RandomSource(0, CPU)

    def batch():
        x = 2 * random.uniform(2, 256, 1) - 1
        return x, (1 + x[..., 0].abs()) * -random.uniform(2, 256).neg().log1p()

    weights = NETWORK.trained(NETWORK.first_weights(random, 2), (batch() for _ in itertools.count()), 600, 0.02, 0.0)
    x = torch.tensor([-0.7, 0.2, 0.7])
    expected = np.outer(1 + x.abs().numpy(), [*stats.expon.ppf(NETWORK.probabilities), 1])
    assert NETWORK.outputs(weights, x[None, :, None].expand(2, -1, -1)).mean(dim=0).numpy() == pytest.approx(
        expected, rel=0.07, abs=0.04
    )


def test_the_final_network_has_learnt_from_the_periods_that_the_backtests_one_never_saw():
    """Promotions do nothing until the cut, and then add half."""
    random, shops, days, cut = np.random.default_rng(0), 12, 300, 100
    promoted = random.random((shops, days)) < 0.2
    sales = 100 * random.lognormal(0, 0.05, promoted.shape) * (1 + 0.5 * promoted * (np.arange(days) >= cut))
    times = np.tile(pd.date_range("2024-01-01", periods=days), shops)
    table = pd.DataFrame({"shop": np.repeat(range(shops), days), "t": times, "x": 1.0 * promoted.ravel()})
    model = Forecaster(backtests=0, kernel_search="none", outliers=False, pool=False)
    state = model.fit(table.assign(y=sales.ravel()), "y", "t", "shop").state_
    context, folds = state.context(CPU), Folds.of(state.panel, np.arange(shops), 7, 1)
    folds, windows = replace(folds, ends=np.tile([cut, days], (shops, 1))), folds.real.windows()

    def lift(network):
        past, plans = network.conditioned(windows, CPU), torch.arange(2.0).double().repeat(shops, 1, 1, 1).unbind(3)
        off, on = (network.predict(past, context, windows, plan).mean for plan in plans)
        return (on / off).mean() - 1

    earlier, final = fit_networks(context, folds, 7, seed=0)
    assert abs(lift(earlier)) < 0.1
    assert lift(final) == pytest.approx(0.5, abs=0.2)
