"""Constraints, integers and fronts, on problems whose answers are known."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from iigatorch import DataWarning, InputError, minimize, pareto
from iigatorch.search import ALGORITHMS, Algorithm
from iigatorch.search.box import as_box
from iigatorch.search.feasibility import Region

SEARCHES = sorted(set(ALGORITHMS) - {"none"})
BUDGET = {"population": 40, "evaluations": 2400, "runs": 3}


def distance_to(*point):
    return lambda x: (x - torch.tensor(point)).square().sum(dim=2)


@pytest.mark.parametrize("name", SEARCHES)
def test_shares_that_sum_to_one_stall_no_search(name):
    """The nearest point of the simplex to (0.9, 0.5, 0.2, −0.4) is (0.7, 0.3, 0, 0)."""
    loss = distance_to(0.9, 0.5, 0.2, -0.4)
    found = minimize(loss, 4, (0, 1), name, equalities=lambda x: x.sum(dim=2) - 1, **BUDGET)
    assert (found.best.sum(dim=1) - 1).abs().max() < 1e-5
    assert found.best.min() >= 0
    assert torch.equal(loss(found.best[:, None])[:, 0], found.loss)
    assert found.loss.tolist() == pytest.approx([0.28] * 3, abs=0.01)


@pytest.mark.parametrize("name", SEARCHES)
def test_the_best_point_is_feasible_whole_and_has_its_loss(name):
    """Within the unit disc, which is 3% of the box, the nearest point to (3, 4) is at a distance of 4."""
    loss = distance_to(3.0, 4.0, 2.4)
    found = minimize(loss, 3, (-5, 5), name, constraints=lambda x: x[..., :2].norm(dim=2) - 1, integers=[2], **BUDGET)
    assert found.feasible.all()
    assert (found.best[:, :2].norm(dim=1) <= 1).all()
    assert torch.equal(found.best[:, 2], found.best[:, 2].round())
    assert torch.equal(loss(found.best[:, None])[:, 0], found.loss)
    assert torch.equal(found.history[:, -1], found.loss)
    assert 16.159 < found.loss.min() < (19 if name == "random" else 17.5)


def test_a_curved_equality_and_integers_in_an_equality_are_met():
    found = minimize(distance_to(3.0, 4.0), 2, (-5, 5), "de", equalities=lambda x: x.square().sum(dim=2) - 1, **BUDGET)
    np.testing.assert_allclose(found.best, [[0.6, 0.8]] * 3, atol=5e-3)
    total = lambda x: x @ torch.tensor([2.0, 3, 5]) - 23  # noqa: E731
    found = minimize(distance_to(0.0, 0, 9), 3, (0, 9), "de", equalities=total, integers=range(3), **BUDGET)
    assert found.best.tolist() == [[0, 1, 4]] * 3


@given(st.integers(2, 12), st.integers(1, 3), st.integers(0, 99))
def test_repair_reaches_linear_equalities_that_can_be_met(dim, count, seed):
    generator = torch.Generator().manual_seed(seed)
    matrix = torch.randn(dim, min(count, dim - 1), generator=generator)
    goal = (10 + 20 * torch.rand(dim, generator=generator)) @ matrix
    region = Region.of(as_box((0, 40), dim), None, lambda x: x @ matrix - goal, (), torch.device("cpu"))
    points, violation = region.points(40 * torch.rand(2, 30, dim, generator=generator))
    assert (violation == 0).float().mean() > 0.9
    assert ((points @ matrix - goal)[violation == 0].abs() < 1e-3).all()
    assert 0 <= points.min() <= points.max() <= 40


def test_a_run_without_a_feasible_point_says_so():
    limit = torch.tensor([[0.5], [-2.0]])
    with pytest.warns(DataWarning, match="Run 1 found no feasible"):
        found = minimize(distance_to(1.0), 1, constraints=[lambda x: x[..., 0] - limit], runs=2, generations=20)
    assert (found.feasible.tolist(), found.loss[1].item()) == ([True, False], math.inf)
    with pytest.warns(DataWarning, match="front is empty"):
        front = pareto(lambda x: x, 2, constraints=lambda x: x[..., 0] - limit, runs=2, evaluations=300)
    assert [bool(len(points)) for points in front.points] == [True, False]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"integers": [2]}, "integers must be"),
        ({"integers": [0], "bounds": (0.2, 0.8)}, "no whole number"),
        ({"constraints": "x < 1"}, "must be a function"),
        ({"constraints": lambda x: x.sum()}, "must return"),
        ({"constraints": lambda x: x[..., 0] < 0}, "true or false"),
    ],
)
def test_a_mistake_in_the_constraints_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        minimize(distance_to(0.0, 0.0), 2, **settings)


def test_a_users_search_cannot_leave_its_bounds():
    @dataclass(frozen=True, kw_only=True)
    class Stray(Algorithm):
        def ask(self, search):
            return 9 * search.random.symmetric(search.runs, self.population, search.dim)

    assert minimize(distance_to(5.0, 5.0), 2, optimizer=Stray(), generations=3).best.tolist() == [[1, 1]]


@pytest.mark.parametrize("name", SEARCHES)
def test_a_subclass_may_begin_with_twice_the_population(name):
    @dataclass(frozen=True, kw_only=True)
    class Opposed(ALGORITHMS[name]):
        def first(self, search):
            drawn = search.uniform(self.population)
            return torch.cat([drawn, -drawn], dim=1)

    sizes = []
    found = minimize(
        lambda x: sizes.append(x.shape[1]) or x.sum(dim=2), 20, optimizer=Opposed(population=10, generations=5), runs=2
    )
    assert (sizes[0], sum(sizes), found.evaluations) == (20, 70, 70)
    assert max(sizes[1:]) <= 10


def zdt1(x):
    g = 1 + 9 * x[..., 1:].mean(dim=2)
    return torch.stack([x[..., 0], g - (g * x[..., 0]).sqrt()], dim=2)


def test_the_front_of_zdt1_is_found_and_spread():
    front = pareto(zdt1, 10, (0, 1), runs=2, evaluations=6050)
    for points, losses in zip(front.points, front.losses, strict=True):
        assert torch.equal(zdt1(points[None])[0], losses)
        assert (losses[:, 1] - (1 - losses[:, 0].sqrt())).max() < 0.03
        assert (losses.diff(dim=0) * torch.tensor([1, -1]) > 0).all()
        assert torch.cat([torch.zeros(1), losses[:, 0], torch.ones(1)]).diff().max() < 0.04


def test_a_front_keeps_its_constraints_and_its_budget():
    counts = []

    def losses(x):
        counts.append(x.shape[1])
        return [x[..., 0], x[..., 1] + (x[..., 2] - 0.3).abs().where(x[..., 2] > 0.1, torch.nan)]

    front = pareto(losses, 3, (0, 5), constraints=lambda x: 4 - x[..., :2].sum(dim=2), integers=[0], evaluations=4010)
    assert sum(counts) == front.evaluations == 4010
    np.testing.assert_allclose(front.losses[0], [[a, 4 - a] for a in range(5)], atol=0.05)
