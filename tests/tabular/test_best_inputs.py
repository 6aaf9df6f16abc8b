"""The best inputs of a process whose optimum is known."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iigatorch import DataWarning, Forecaster, InputError, Regressor, best_inputs, load
from iigatorch.tabular.optimum.constraints import parsed


def process(table):
    gain = 50 - 40 * (table["a"] - 0.7) ** 2 - 20 * (table["b"] - 0.6) ** 2 - (table["no. of passes"] - 3.4) ** 2
    return pd.DataFrame(
        {"yield": gain + 3 * (table["machine"] == "M2"), "cost": 10 * table["a"] + table["no. of passes"]}
    )


@pytest.fixture(scope="module")
def model():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.random((90, 2)), columns=["a", "b"])
    table = table.assign(**{"no. of passes": random.integers(1, 7, 90), "machine": ["M1", "M2", "M3"] * 30})
    return Regressor(runs=1, features="all").fit(table, process(table) + random.normal(0, 0.1, (90, 2)))


def test_the_optimum_is_near_the_true_one_and_its_range_holds_the_truth(model):
    model.save("m.safetensors")
    best = best_inputs(load("m.safetensors"), maximize="yield", integers="no. of passes")
    assert list(best) == ["a", "b", "no. of passes", "machine", "yield", "yield_std", "cost", "cost_std"]
    assert best.iloc[0, :4].tolist() == [pytest.approx(0.7, abs=0.05), pytest.approx(0.6, abs=0.08), 3, "M2"]
    assert abs(process(best)["yield"][0] - best["yield"][0]) < 1.96 * best["yield_std"][0] < 2
    np.testing.assert_allclose(best[["yield", "cost"]], model.predict(best.iloc[:, :4]))


def test_constraints_on_inputs_and_targets_ranges_and_fixed_values_hold(model):
    settings = {"fixed": {"machine": "m3"}, "ranges": {"No. of passes": (2, 2.5)}}
    (best,) = best_inputs(model, "yield", constraints=["a + b = 1", "cost <= 7"], **settings).to_dict("records")
    assert best["a"] + best["b"] == pytest.approx(1, abs=1e-5)
    assert 6.9 < best["cost"] <= 7
    assert (best["machine"], 2 <= best["no. of passes"] <= 2.5) == ("M3", True)


def test_a_front_trades_one_target_for_the_other(model):
    front = best_inputs(model, maximize="yield", minimize="cost", caution=0)
    assert len(front) == 50
    assert (front["yield"].diff()[1:] < 0).all()
    assert (front["cost"].diff()[1:] < 0).all()
    assert (front["machine"] == "M2").mean() > 0.8
    assert front["yield"].iloc[0] > 52.5


def test_a_point_far_from_the_rows_and_a_model_without_rows_get_warnings(model, said):
    best_inputs(model, minimize="cost", fixed={"b": 3})
    assert "may leave its training range" in said()
    assert "far from every training row" in said()
    best_inputs(dataclasses.replace(model.state_, observed=None), minimize="cost")
    assert "without its training rows" in said()


def test_a_best_row_that_was_discounted_is_named():
    X = np.random.default_rng(0).uniform(-1, 1, (30, 2))
    fitted = Regressor(runs=1).fit(X, np.where(np.arange(30) == 4, 500, 20 + X[:, 0]))
    with pytest.warns(DataWarning, match="y at 500.0, was discounted"):
        best_inputs(fitted, "y")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"maximize": "yeld"}, 'Did you mean "yield"'),
        ({"maximize": "a"}, "Name a target"),
        ({"minimize": "yield"}, "twice"),
        ({"constraints": "a > 2"}, 'meet "a > 2"'),
        ({"constraints": "machine <= 2"}, "is text"),
        ({"fixed": {"machine": "M9"}}, 'can be "M1"'),
        ({"ranges": {"a": (1, 0)}}, "lower end first"),
        ({"ranges": {"a": (0.2, 0.8)}, "integers": ["a"]}, "no whole number"),
        ({"ranges": {"a": (0, 1)}, "fixed": {"a": 1}}, "both"),
    ],
)
def test_a_mistake_is_named(model, settings, message):
    with pytest.raises(InputError, match=message):
        best_inputs(model, **{"maximize": "yield"} | settings)


@pytest.mark.parametrize("other", [Regressor(), Forecaster(), "model.safetensors"])
def test_only_a_fitted_model_of_rows_has_best_inputs(other):
    with pytest.raises(InputError, match="needs a fitted Regressor"):
        best_inputs(other, "y")


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').mkdir('made') < a",
        "a.real < 1",
        "a + b",
        "a != 1",
        "a < [1][0]",
        "a < (lambda: 1)()",
        "a < 'x'",
        "1 < 2",
        "c < 1",
        "(" * 500 + "a" + ")" * 500 + "< 1",
        "-" * 1900 + "a < 1",
    ],
)
def test_only_arithmetic_is_read(text):
    with pytest.raises(InputError):
        parsed(text, ["a", "b"])


@given(
    st.sampled_from(["温度", "cost (€/kg)", "a", "yield", "lambda", "x-1", "e", "min", "a b"]),
    st.floats(1, 9),
    st.booleans(),
)
def test_any_name_may_stand_in_a_constraint(name, value, in_backticks):
    own = f"`{name}`" if in_backticks else name
    low, high = parsed(f"1e-1 ≤ 2*{own}^2 − min(B, 3, 4) = B", [name, "b"])
    values = {name: np.array([value]), "b": np.array([5.0])}
    assert (low.is_equality, high.is_equality) == (False, True)
    assert [low.excess(values), high.excess(values)] == pytest.approx([3.1 - 2 * value**2, 2 * value**2 - 8])
