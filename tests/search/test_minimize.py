"""What `minimize` makes of a user's loss, box and start."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from iigatorch import InputError, minimize
from iigatorch.search import ALGORITHMS

every = pytest.mark.parametrize("name", ALGORITHMS)
SMALL = {"population": 12, "generations": 15, "runs": 2}
OPTIMUM = torch.tensor([0.3, -0.6, 0.7])


def sphere(x):
    return x.square().sum(-1)


def bowl(x):
    return sphere(x - OPTIMUM) + 0.1


@every
@settings(max_examples=4)
@given(st.lists(st.integers(-20, 20), min_size=4, max_size=4).filter(any))
def test_no_search_depends_on_the_units_of_its_genes_or_its_loss(name, exponents):
    # Powers of two scale without rounding, so the results must be the same to the bit.
    *genes, gain = 2.0 ** np.array(exponents)
    units = torch.tensor(genes).float()
    plain = minimize(bowl, 3, (-1, 2), name, **SMALL)
    scaled = minimize(lambda x: gain * bowl(x / units), 3, (-units, 2 * units), name, **SMALL)
    assert torch.equal(scaled.best, plain.best * units)
    assert torch.equal(scaled.history, plain.history * gain)


@every
@settings(max_examples=4)
@given(st.integers(-600, 600))
def test_a_float64_loss_may_lie_beyond_the_range_of_float32(name, exponent):
    plain, scaled = (
        minimize(lambda x, gain=gain: gain * bowl(x.double()), 3, optimizer=name, **SMALL)
        for gain in (1, 2.0**exponent)
    )
    assert scaled.best.dtype == torch.float32
    assert torch.equal(scaled.best, plain.best)


@pytest.mark.parametrize("name", ["cmaes", "de", "pso", "gsa", "igsa", "gwo", "woa"])
def test_a_constant_in_a_float64_loss_hides_no_difference(name):
    # Float32 losses are exact in float64, also after the constant is added.
    plain, shifted = (
        minimize(lambda x, constant=constant: bowl(x).double() + constant, 3, optimizer=name, **SMALL)
        for constant in (0, 2**24)
    )
    torch.testing.assert_close(shifted.best, plain.best, atol=1e-4, rtol=0)


def test_an_outside_class_is_told_losses_in_the_precision_of_its_genes():
    told = set()

    class Own(ALGORITHMS["random"]):
        def tell(self, search, candidates, loss):
            told.add(loss.dtype)

    minimize(lambda x: bowl(x.double()), 3, optimizer=Own(), **SMALL)
    assert told == {torch.float32}


@pytest.mark.parametrize(
    ("pair", "is_warned"),
    [((1e9, 1e9 + 1), True), ((-1.7e9 - 3600, -1.7e9), True), ((-1e-50, 1e-50), True), ((2000, 2030), False),
     ((1e-20, 2e-20), False), ((0.1, 0.1), False), ((-1e30, 1e30), False)],
)  # fmt: skip
def test_a_range_that_float32_cannot_resolve_is_named(pair, is_warned, said):
    minimize(lambda x: sphere(x.double()), 3, [(0, 1), pair, (0, 1)], generations=1)
    assert ("within the bounds of gene 1." in said()) if is_warned else not said()


@pytest.mark.parametrize("pair", [(0, 1e50), (-3e38, 3e38)])
def test_a_range_beyond_float32_is_refused(pair):
    with pytest.raises(InputError, match="gene 2 are too large"):
        minimize(sphere, 3, [(0, 1), (0, 1), pair])


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_run_that_never_met_a_finite_loss_is_named(bad, said):
    minimize(lambda x: torch.where(x[..., 0] > 0, bad, bowl(x)), 3, **SMALL)
    assert not said()
    minimize(lambda x: bowl(x) * torch.tensor([[1], [bad]]), 3, **SMALL)
    assert "never finite in run 1," in said()


@pytest.mark.parametrize(("name", "gain"), [("gsa", 10), ("igsa", 2)])
def test_gravity_beats_random_draws_in_a_box_of_unlike_sides(name, gain):
    units = torch.tensor([1000, 0.1, 1])
    found, drawn = (
        minimize(lambda x: sphere(x / units - OPTIMUM), 3, (-units, units), search, population=30, runs=10).loss
        for search in (name, "random")
    )
    assert found.median() < drawn.median() / gain


@every
def test_a_loss_may_edit_its_argument(name):
    edited = minimize(lambda x: x.sub_(OPTIMUM).square_().sum(-1).add_(0.1), 3, optimizer=name, **SMALL)
    assert torch.equal(edited.best, minimize(bowl, 3, optimizer=name, **SMALL).best)


@pytest.mark.parametrize(
    ("bounds", "best", "is_warned"),
    [
        ([(-5, 5), (10, 20), (-3, -2)], [0, 10, -2], False),
        (np.array([(-5, 5), (10, 20), (-3, -2)]), [0, 10, -2], False),
        ([(2, 3)], [2], False),
        ([(10, 20), (-5, 5)], [10, 0], False),
        ([(-5, 5), (10, 20)], [0, 5], True),
        (([-5, 5], [10, 20]), [0, 5], False),
        ([(1, 1), (2, 2)], [1, 1], False),
        ([(1, 2), (2, 3)], [1, 2], False),
    ],
)
def test_bounds_are_sides_or_pairs(bounds, best, is_warned, said):
    assert minimize(sphere, len(best), bounds, "pso", population=20, generations=60).best[0].tolist() == pytest.approx(
        best, abs=0.01
    )
    assert ("bounds=([-5, 10], [5, 20])" in said()) if is_warned else not said()


@every
@pytest.mark.parametrize("start", [OPTIMUM.tolist(), OPTIMUM.expand(2, 3).numpy(), OPTIMUM.expand(2, 1, 3)])
def test_the_result_is_never_worse_than_the_start(name, start):
    assert torch.equal(minimize(bowl, 3, optimizer=name, start=start, **SMALL).best, OPTIMUM.expand(2, 3))


def test_cmaes_looks_round_its_start():
    seen = []
    minimize(lambda x: seen.append(x) or sphere(x), 3, (-10, 10), "cmaes", start=[5, 5, -5], generations=1)
    torch.testing.assert_close(seen[1].mean(dim=1), torch.tensor([[5.0, 5, -5]]))


@pytest.mark.parametrize(
    ("start", "message"),
    [([0, 0], "shape"), (0.5, "shape"), ("a", "shape"), (np.zeros((3, 3)), "shape"), ([0, 2, 0], "2 for gene 1"),
     ([0, 0, np.nan], "gene 2"), (np.zeros((2, 99, 3)), "99 points")],
)  # fmt: skip
def test_a_bad_start_is_named(start, message):
    with pytest.raises(InputError, match=message):
        minimize(bowl, 3, start=start, **SMALL)


@pytest.mark.parametrize("name", ["ga", "iga", "iiga"])
def test_skipping_copies_changes_nothing_but_the_count(name):
    counts, sizes = [], {"population": 20, "evaluations": 590}
    skipping = minimize(lambda x: counts.append(x.shape[1]) or bowl(x), 3, optimizer=name, skip_copies=True, **sizes)
    plain = minimize(bowl, 3, optimizer=name, **sizes)
    assert torch.equal(skipping.history, plain.history)
    assert torch.equal(skipping.best, plain.best)
    assert skipping.evaluations == plain.scored == 590 > sum(counts) + 50
    # A generation without a change still makes one call.
    assert sum(counts) - counts.count(1) <= skipping.scored <= sum(counts)
