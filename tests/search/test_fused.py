"""Fused generations against their definition in torch, on the same draws."""

import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import Detailed, Keeper, ordered_topk

from iigatorch import train
from iigatorch.core.devices import limited_threads
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.loss import population_loss
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.search import CMAES, GA, IGA, IIGA, PSO, Search
from iigatorch.search.fused import block, fused_generations
from iigatorch.search.loop import run_search

NETWORK = MLP(3, (4,))
SEARCHES = [
    GA(),
    IGA(),
    IIGA(),
    IIGA(selection="printed"),
    IIGA(selection="iga", adaptive=False),
    PSO(),
    CMAES(),
    CMAES(mirrored=False),
]
every = pytest.mark.parametrize("algorithm", SEARCHES, ids=lambda algorithm: type(algorithm).__name__)


def searched(algorithm, fused, monitor=None, rows=40, runs=6, seed=0, period=None, **sizes):
    X = torch.rand(1, rows, 3, generator=torch.Generator().manual_seed(0))
    loss = population_loss(NETWORK, Rows(X, X.prod(dim=2, keepdim=True), torch.ones(1, rows)), "fused")
    box, random = torch.linspace(1, 2, NETWORK.size), RandomSource(seed, torch.device("cpu"), period)
    algorithm, search = dataclasses.replace(algorithm, **sizes), Search(-box, box, runs, random, skips_copies=True)
    advance = fused_generations(algorithm, loss, random.device) if fused else None
    assert bool(advance) == fused
    return run_search(algorithm, loss, search, monitor or Detailed(), advance)


def disagreeing_runs(algorithm, **sizes):
    plain, fused = (searched(algorithm, fused, **sizes) for fused in (False, True))
    assert plain.statistics.keys() == fused.statistics.keys()
    agrees = torch.isclose(plain.best, fused.best, atol=1e-5).all(dim=1) & (plain.scored == fused.scored)
    for name, curve in plain.statistics.items():
        agrees &= torch.isclose(curve, fused.statistics[name], rtol=1e-3, atol=1e-6, equal_nan=True).all(dim=1)
    return int((~agrees).sum())


@every
def test_fused_generations_follow_the_torch_ones(algorithm, monkeypatch):
    """An immune search compares affinities with thresholds. In about one run of a thousand, one lies there to within
    rounding, and the run goes another way. So two of these 300 runs may differ, and none of any other search."""
    monkeypatch.setattr(torch.Tensor, "topk", ordered_topk)
    found = [
        disagreeing_runs(algorithm, population=size, evaluations=6 * size + 1, seed=size, runs=50)
        for size in (2, 3, 8, 17, 30, 41)
    ]
    assert sum(found) <= (2 if isinstance(algorithm, IGA) else 0)


@every
@settings(max_examples=4)
@given(st.integers(2, 41), st.integers(0, 99))
def test_fused_runs_with_a_period_repeat_those_without(algorithm, population, seed):
    sizes = {"population": population, "generations": 4, "seed": seed}
    repeated, alone = searched(algorithm, True, period=3, runs=6, **sizes), searched(algorithm, True, runs=3, **sizes)
    assert torch.equal(repeated.best, alone.best.repeat(2, 1))


def test_fused_cmaes_stalls_its_path_as_the_torch_one_does_while_its_steps_are_far_too_small():
    assert disagreeing_runs(CMAES(step=1e-3), population=12, generations=15) == 0


@every
def test_threads_blocks_and_statistics_change_no_bit(algorithm, monkeypatch):
    sizes = {"population": 30, "generations": 9, "rows": 2000, "runs": 3}
    with limited_threads(1):
        expected = searched(algorithm, True, **sizes)
    with limited_threads(2):
        found = [searched(algorithm, True, Monitor(), **sizes)]
        monkeypatch.setattr(block, "_MOST_BYTES", 1)
        found.append(searched(algorithm, True, **sizes))
    for result in found:
        assert torch.equal(result.best, expected.best)
        assert torch.equal(result.history, expected.history)


@every
def test_a_fused_search_continues_exactly_from_a_snapshot(algorithm, monkeypatch):
    monkeypatch.setattr(block, "_MOST_BYTES", 1)
    keeper = Keeper()
    whole, resumed = (searched(algorithm, True, keeper, population=9, generations=8) for _ in range(2))
    assert keeper.saved
    assert torch.equal(whole.scored, resumed.scored)
    for name, curve in whole.statistics.items():
        np.testing.assert_array_equal(curve, resumed.statistics[name])


def test_a_subclass_runs_its_own_steps_and_has_every_child_scored(uniform):
    asked = []

    class Own(IIGA):
        def ask(self, search):
            asked.append(search.generation)
            return super().ask(search)

    X = uniform(30, 2)
    own, ours = (train(X, X[:, 0], optimizer=kind(), finetune="none", runs=2).search for kind in (Own, IIGA))
    assert asked == list(range(1, 101))
    assert (own.scored == own.evaluations).all()
    assert (ours.scored < ours.evaluations / 2).all()
