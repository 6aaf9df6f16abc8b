"""A program's own torch defaults, and the rules of older releases of torch, change none of our results."""

import ast
import contextlib

import numpy as np
import pandas as pd
import pytest
import torch
from support import ROOT
from torch.overrides import TorchFunctionMode

from iigatorch import Forecaster, Regressor, best_inputs, load, minimize, pareto, train
from iigatorch.optim import BayesianRegularization
from iigatorch.search import ALGORITHMS, CMAES

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(-1, 1, (30, 3))
Y = X[:, 0] * X[:, 1] + X[:, 2]
SMALL = {"population": 8, "generations": 4, "runs": 2}
SALES = RANDOM.poisson(20, (4, 40))


def sphere(x):
    return x.square().sum(dim=-1)


def searches():
    every = [*ALGORITHMS, CMAES(covariance="full")]
    found = [minimize(sphere, 3, optimizer=name, device="cpu", **SMALL).best for name in every]
    limits = {"constraints": lambda x: x[..., 0], "equalities": lambda x: x[..., 1] - x[..., 0], "integers": [2]}
    found.append(minimize(sphere, 3, (-3, 3), start=[0, 0, 1], device="cpu", **limits, **SMALL).best)
    return found + pareto(lambda x: (sphere(x), sphere(x - 1)), 2, population=8, evaluations=40, device="cpu").points


def networks():
    choices = [{"optimizer": name} for name in ("iiga", "pso", "cmaes", "de")] + [
        {"hidden": "auto"},
        {"hidden": [2, 2]},
    ]
    fits = [train(X, Y, **{"hidden": 2} | choice, finetune="lm", **SMALL) for choice in choices]
    return [fit.predict(X) for fit in fits] + [fits[0].to_module()[0].weight.detach()]


def regressor():
    table = pd.DataFrame(X, columns=list("abc"))
    model = Regressor(runs=1).fit(table, pd.Series(Y, name="y"))
    model.save("model")
    exported = model.to_module()(torch.from_numpy(X)).detach()
    return [*load("model").predict(table, return_std=True), exported, best_inputs(model, maximize="y")]


def forecasts():
    """Without drivers, by both models and the pooled network."""
    found = []
    for frequency in ("D", "MS"):
        times = pd.date_range("2020-01-01", periods=40, freq=frequency)
        table = pd.DataFrame({"shop": np.repeat(list("abcd"), 40), "t": np.tile(times, 4), "y": SALES.flatten()})
        Forecaster(members=4, backtests=1).fit(table, "y", "t", series="shop").save("model")
        model = load("model")
        found += [model.predict()["forecast"], model.totals()["hi_80"]]
    return found


def own_optimizer():
    weights = torch.zeros(3, dtype=torch.float64, device="cpu", requires_grad=True)
    BayesianRegularization([weights]).step(lambda: torch.from_numpy(X) @ weights - torch.from_numpy(Y))
    return [weights.detach()]


class OlderPadding(TorchFunctionMode):
    """Before 2.10, torch refuses a padded tensor with an axis of length 0."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        if function is torch.nn.functional.pad:
            assert 0 not in result.shape[-(len(arguments[1]) // 2) :]
        return result


@contextlib.contextmanager
def other_defaults():
    """The meta device stands for a GPU: a tensor that lands there cannot be used with ours."""
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), OlderPadding():
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.usefixtures("small_catalogues")
@pytest.mark.parametrize("work", [searches, networks, regressor, forecasts, own_optimizer])
def test_results_do_not_depend_on_them(work):
    usual = work()
    with other_defaults():
        found = work()
    for own, expected in zip(found, usual, strict=True):
        assert np.asarray(own).dtype == np.asarray(expected).dtype
        np.testing.assert_allclose(own, expected, rtol=1e-4, atol=1e-5)


def test_every_new_tensor_names_its_device():
    makers = {"tensor", "as_tensor", "zeros", "ones", "empty", "full", "arange", "linspace", "logspace", "eye", "rand"}
    unnamed = [
        f"{path.name}:{node.lineno}"
        for path in (ROOT / "iigatorch").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in {f"torch.{name}" for name in makers}
        and "device" not in {keyword.arg for keyword in node.keywords}
    ]
    assert unnamed == []
