"""Generations in CUDA against their definition in torch, on the same draws."""

import dataclasses

import pytest
import torch
from twins import Detailed, Keeper, ordered_topk

from iigatorch.core.devices import CPU, moved
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.loss import population_loss
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.search import GA, IGA, IIGA, PSO, Search
from iigatorch.search.cuda import block, genetic
from iigatorch.search.cuda.check import SameDraws
from iigatorch.search.fused import fused_generations
from iigatorch.search.loop import run_search

NETWORK = MLP(3, (9,))
# A wide radius, so that many pairs need their distance.
SEARCHES = [
    GA(),
    GA(crossover_prob=1, mutation_prob=1, mutation_genes=1, mutation_decay=0, elite=0.5),
    IGA(similarity_radius=0.8, fitness_weight=0.2),
    IIGA(),
    IIGA(selection="printed", similarity_radius=1, alpha=0.9, beta=0.1, band_low=0.5, band_high=1.3, fitness_gap=0.05),
    IIGA(selection="iga", adaptive=False, similarity_radius=0.1),
    PSO(),
    PSO(cognitive=1, social=3, inertia_start=0.2, inertia_end=1, max_velocity=0.7),
]
BOTH_KERNELS = [SEARCHES[4], SEARCHES[-1]]
FEW_ROWS, MANY_ROWS = 18, 300


def each(searches):
    return pytest.mark.parametrize("algorithm", searches, ids=lambda algorithm: type(algorithm).__name__)


def searched(algorithm, device, rows=FEW_ROWS, runs=6, route="fused", monitor=None, random=None, target=1.0, **sizes):
    X = torch.rand(1, rows, 3, generator=torch.Generator().manual_seed(0))
    table = moved(Rows(X, target * X.prod(dim=2, keepdim=True), torch.ones(1, rows)), device)
    algorithm, loss = dataclasses.replace(algorithm, **sizes), population_loss(NETWORK, table, route)
    advance = fused_generations(algorithm, loss, device) if route == "fused" else None
    assert route == "torch" or "cuda" in advance.func.__module__
    box = torch.linspace(1, 2, NETWORK.size).to(device)
    search = Search(-box / 2, box, runs, random or SameDraws(0, device, runs), skips_copies=True)
    return moved(run_search(algorithm, loss, search, monitor or Detailed(), advance), CPU)


def disagreeing_runs(algorithm, device, **sizes):
    plain, fused = searched(algorithm, CPU, route="torch", **sizes), searched(algorithm, device, **sizes)
    assert plain.statistics.keys() == fused.statistics.keys()
    agrees = torch.isclose(plain.best, fused.best, atol=1e-5).all(dim=1) & (plain.scored == fused.scored)
    for name, curve in plain.statistics.items():
        agrees &= torch.isclose(curve, fused.statistics[name], rtol=1e-3, atol=1e-6, equal_nan=True).all(dim=1)
    return int((~agrees).sum())


@pytest.fixture(autouse=True)
def _ties_as_in_the_kernel(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "topk", ordered_topk)


@each(SEARCHES)
@pytest.mark.cards("one thread")
def test_generations_follow_the_torch_ones(algorithm, device):
    """In a few runs of a thousand, a draw or an affinity lies on a threshold to within rounding, and the run goes
    another way. So two of these 160 may differ."""
    found = [
        disagreeing_runs(algorithm, device, rows=rows, runs=40, population=size, evaluations=6 * size + 1)
        for size, rows in ((2, FEW_ROWS), (3, MANY_ROWS), (17, FEW_ROWS), (34, MANY_ROWS))
    ]
    assert sum(found) <= (0 if isinstance(algorithm, PSO) else 2)


@each(BOTH_KERNELS)
@pytest.mark.parametrize("rows", [FEW_ROWS, MANY_ROWS])
@pytest.mark.cards("three warps", "whole warps", "thread sanitizer", "address sanitizer")
def test_any_block_of_threads_does(algorithm, device, rows):
    assert disagreeing_runs(algorithm, device, rows=rows, runs=2, population=13, evaluations=50) == 0


@each([IIGA(), PSO()])
@pytest.mark.parametrize("rows", [FEW_ROWS, MANY_ROWS])
@pytest.mark.cards("three warps")
def test_a_run_that_stops_within_a_block_keeps_what_it_had_then(algorithm, device, rows):
    sizes = {"rows": rows, "runs": 4, "population": 7, "generations": 9, "patience": 1}
    assert searched(algorithm, device, **sizes).generations.min() < 8
    assert disagreeing_runs(algorithm, device, **sizes) == 0


@each([IIGA(), PSO()])
@pytest.mark.parametrize("rows", [FEW_ROWS, MANY_ROWS])
@pytest.mark.cards
def test_the_largest_population_does_and_so_do_more_runs_than_multiprocessors(algorithm, device, rows):
    found = searched(algorithm, device, rows, population=genetic._LARGEST_POPULATION, generations=3)
    expected = searched(algorithm, CPU, rows, route="torch", population=genetic._LARGEST_POPULATION, generations=3)
    torch.testing.assert_close(found.statistics["mean_loss"], expected.statistics["mean_loss"], rtol=0.2, atol=0)
    assert disagreeing_runs(algorithm, device, rows=rows, runs=300, generations=3) <= 10


@each([GA(), IGA(), IIGA(), PSO()])
@pytest.mark.cards("one thread")
def test_losses_that_are_all_infinite_give_uniform_selection(algorithm, device):
    found, expected = (
        searched(algorithm, where, route=route, target=1e30, population=17, generations=3)
        for where, route in ((device, "fused"), (CPU, "torch"))
    )
    assert found.loss.isinf().all()
    torch.testing.assert_close(found.statistics["diversity"], expected.statistics["diversity"])


@each(BOTH_KERNELS)
@pytest.mark.cards("one thread")
def test_blocks_and_statistics_change_no_bit(algorithm, device, monkeypatch):
    expected = searched(algorithm, device, population=17, generations=9)
    found = [searched(algorithm, device, monitor=Monitor(), population=17, generations=9)]
    monkeypatch.setattr(block, "_MOST_DRAWS", 1)
    found.append(searched(algorithm, device, population=17, generations=9))
    for result in found:
        assert torch.equal(result.best, expected.best)
        assert torch.equal(result.history, expected.history)


@each(BOTH_KERNELS)
@pytest.mark.cards("one thread")
def test_a_search_continues_exactly_from_a_snapshot(algorithm, device, monkeypatch):
    monkeypatch.setattr(block, "_MOST_DRAWS", 1)
    keeper = Keeper()
    whole, resumed = (
        searched(algorithm, device, monitor=keeper, random=RandomSource(0, device), population=17, generations=8)
        for _ in range(2)
    )
    assert keeper.saved
    assert torch.equal(whole.scored, resumed.scored)
    torch.testing.assert_close(whole.statistics, resumed.statistics, rtol=0, atol=0, equal_nan=True)
