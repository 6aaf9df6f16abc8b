"""Shares, curves and formulas, against functions whose answers are known."""

import math
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from iigatorch import InputError, Regressor
from iigatorch.features.encoding import Encoding
from iigatorch.networks.mlp import MLP, side_by_side
from iigatorch.tabular.responses import Explanation
from iigatorch.tabular.row_model import Responses


def explanation_of(function, table):
    """Of a model that is the function itself."""
    table = pd.DataFrame(table).rename(columns=str)
    encoding = Encoding.fit(table, list(table))
    model = SimpleNamespace(
        encoding=encoding, responses=lambda x: Responses(function(x.T)[None, :, None], np.ones((1, 1)))
    )
    return Explanation(model, encoding.matrix(table))


def draws(rows, columns):
    return np.random.default_rng(0).uniform(-1, 1, (rows, columns))


def test_shares_are_ishigamis_total_indices():
    def ishigami(x):
        return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2

    shares = explanation_of(ishigami, math.pi * draws(1000, 3)).shares.value[:, 0]
    np.testing.assert_allclose(shares, [0.558, 0.442, 0.244], atol=0.03)


def test_shares_of_a_small_table_add_up_for_a_sum():
    assert explanation_of(lambda x: x.sum(axis=0), draws(25, 3)).shares.value.sum() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("partner", [lambda x: x, np.square])
def test_drivers_that_move_together_stay_within_the_data(partner):
    """The function is wild away from the rows, and there it must not be asked."""
    table = draws(400, 3)
    table[:, 1] = partner(table[:, 0]) + 0.02 * table[:, 1]
    found = explanation_of(lambda x: x[0] + x[2] + 100 * np.maximum(np.abs(x[1] - partner(x[0])) - 0.2, 0), table)
    assert found.shares.value[1, 0] < 0.01
    assert np.ptp(found.curve(1).response.value) < 0.05
    assert 0.3 < np.isnan(found.surface(0, 1)[2]).mean() < 0.9


def test_curves_of_a_number_and_of_a_text():
    table = pd.DataFrame(draws(300, 2)).assign(kind=["a", "b", "c"] * 100)
    found = explanation_of(lambda x: -((x[0] - 0.3) ** 2) + x[0] * x[1] / 4 + 2 * x[3], table)
    places, (mean, _) = found.curve(0)
    np.testing.assert_allclose(mean[:, 0], 2 / 3 - (places - 0.3) ** 2, atol=0.08)
    levels, (mean, _) = found.curve(2)
    assert levels.tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(mean[:, 0] - mean[0], [0, 2, 0], atol=1e-9)


@given(st.lists(st.integers(1, 4), max_size=2), st.booleans(), st.integers(1, 3))
def test_networks_side_by_side_give_each_ones_output(uniform, hidden, linear, count):
    network, inputs = MLP(3, tuple(hidden), linear=linear), uniform(1, 5, 3)
    weights = uniform(count, 2, network.size)
    joined, flat = side_by_side(network, weights)
    torch.testing.assert_close(
        joined.predict(flat, inputs), torch.cat([network.predict(own, inputs) for own in weights], 2)
    )


@pytest.fixture(scope="module")
def exported():
    """A model with logs, a text and two targets; its columns; and what each of its members predicts."""
    table = pd.DataFrame(np.exp(2 * draws(40, 2)), columns=["a\nquit()", "b"]).assign(kind=["p", "q"] * 20)
    y = pd.DataFrame({"u": table.iloc[:, 0] * table["b"], "v": np.log(table["b"]) + (table["kind"] == "p")})
    model = Regressor(runs=1, features="all").fit(table, y)
    columns = model.state_.encoding.matrix(table)
    responses = model.state_.responses(columns)
    is_used = responses.weights.any(axis=1)
    return model, columns, responses.values[is_used, :, 0], responses.weights[is_used].argmax(axis=1)


def test_each_members_formula_gives_its_predictions(exported):
    model, columns, expected, targets = exported
    functions = {"tanh": np.tanh, "softplus": lambda z: np.logaddexp(0, z), "max": np.maximum, "min": np.minimum}
    for member, target in enumerate(targets):
        names = (
            functions | {"log": np.log, "exp": np.exp} | {f"x{place + 1}": own for place, own in enumerate(columns.T)}
        )
        exec(model.to_formula(member), names)
        np.testing.assert_allclose(names[f"y{target + 1}"], expected[member], rtol=1e-7, atol=1e-7)
    assert [line[:2] for line in model.to_formula().splitlines() if line[0] == "y"] == ["y1", "y2"]
    with pytest.raises(InputError, match="member must be"):
        model.to_formula(len(targets))
    with pytest.raises(InputError, match="cannot name"):
        model.to_matlab("2 words")


@pytest.mark.skipif(not shutil.which("octave"), reason="needs Octave")
def test_each_members_matlab_function_gives_its_predictions(exported):
    model, columns, _, targets = exported
    gaps = np.arange(columns.size).reshape(columns.shape) % 7 == 0
    np.savetxt("x.txt", np.where(gaps, np.nan, columns))
    responses = model.state_.responses(np.where(gaps, [*np.median(columns[:, :2], axis=0), 0, 0], columns))
    expected = responses.values[responses.weights.any(axis=1), :, 0]
    for member in range(len(targets)):
        Path(f"net{member}.m").write_text(model.to_matlab(f"net{member}", member))
    calls = ", ".join(f"net{member}(X)(:, {target + 1})" for member, target in enumerate(targets))
    script = f"X = load('x.txt'); Y = [{calls}]; save('-ascii', '-double', 'y.txt', 'Y');"
    subprocess.run(["octave", "--no-gui", "--no-history", "--norc", "--eval", script], check=True, capture_output=True)
    np.testing.assert_allclose(np.loadtxt("y.txt").T, expected, rtol=1e-7, atol=1e-7)
