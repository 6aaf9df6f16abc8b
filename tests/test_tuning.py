"""`tune`, in Python."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from iigatorch import DataWarning, InputError, tune
from iigatorch.search import ALGORITHMS, CMAES
from iigatorch.search.space import Range

SPACE = {"width": (2, 40), "rate": (1e-5, 1.0, "log"), "kind": ["a", "b"]}


def bowl(width, rate, kind):
    return (width - 17) ** 2 / 100 + (math.log10(rate) + 3) ** 2 + (kind == "a")


def test_it_finds_a_known_optimum_and_repeats_itself():
    found = tune(bowl, SPACE, evaluations=150, seed=1)
    assert found.best == {"width": pytest.approx(17, abs=2), "rate": pytest.approx(1e-3, rel=0.3), "kind": "b"}
    assert type(found.best["width"]) is int
    assert found.loss == bowl(**found.best) == found.trials["loss"].min()
    assert list(found.trials) == ["trial", *SPACE, "loss", "error"]
    assert found.trials.equals(tune(bowl, SPACE, evaluations=150, seed=1).trials)


@pytest.mark.parametrize("search", ALGORITHMS)
@pytest.mark.parametrize("evaluations", [1, 23, 39, 60])
def test_every_search_spends_its_trials_on_distinct_points(search, evaluations):
    seen = []
    space = {"a": (1, 10, "log"), "b": [[1], [2], [3], [4]], "c": (0.5, 0.5)}
    found = tune(lambda **point: seen.append(str(point)) or point["a"], space, evaluations=evaluations, search=search)
    assert len(set(seen)) == len(seen) == len(found.trials) == min(evaluations, 40)


def test_a_trial_that_raises_is_recorded_as_failed():
    def fragile(x):
        return {0: lambda: 1 / 0, 1: lambda: math.nan, 2: lambda: None}.get(x % 4, lambda: x)()

    with pytest.warns(DataWarning, match="9 of 12 trials failed"):
        found = tune(fragile, {"x": (0, 11)})
    assert found.best == {"x": 3}
    assert found.trials["error"][0] == "ZeroDivisionError: division by zero"
    assert (found.trials["error"].isna() == found.trials["loss"].notna()).all()
    with pytest.raises(InputError, match=r"Every trial failed.*unexpected keyword"):
        tune(fragile, {"y": (0.0, 1.0)}, evaluations=9)


def test_an_objective_may_use_gradients_and_a_search_may_stop():
    def after_a_step(rate):
        weight = torch.ones(1, requires_grad=True)
        weight.square().backward()
        return (weight - rate * weight.grad).square()

    found = tune(after_a_step, {"rate": (0.0, 2.0)}, evaluations=500, search=CMAES(population=6, target=1e-4))
    assert found.loss <= 1e-4
    assert len(found.trials) < 200


@given(st.integers(1, 50), st.integers(0, 50), st.sampled_from([(), ("log",)]), st.sampled_from([int, float]))
def test_a_range_is_covered_to_both_ends_and_never_left(low, width, scale, kind):
    own = Range.of("x", (kind(low), kind(low + width), *scale))
    values = [own.value(own.number(step / 4000)) for step in range(4001)]
    assert (values[0], values[-1], sorted(values)) == (low, low + width, values)
    assert kind is float or set(values) == set(range(low, low + width + 1))


@pytest.mark.parametrize("given", [(3, 1), (0, 1, "log"), (1, 2, 3), [], "ab", (0, math.inf), 5])
def test_a_range_that_makes_no_sense_is_named(given):
    with pytest.raises(InputError, match='"depth"'):
        tune(bowl, {"depth": given})
