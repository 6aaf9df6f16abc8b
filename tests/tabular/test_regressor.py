import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file, save_file
from sklearn.datasets import make_friedman1
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import QUICK, cli, documented_code

from iigatorch import InputError, Regressor, load, shipped_table
from iigatorch.features.skew import Logs
from iigatorch.finetune import LM, Bayesian
from iigatorch.networks.mlp import MLP
from iigatorch.search import PSO, NoSearch
from iigatorch.tabular.families import TrainingRows, Transform, fit_family
from iigatorch.training.recipe import Recipe

FAST = {"finetune": Bayesian(epochs=8), "hidden": 3, "runs": 1}


@parametrize_with_checks([Regressor(**FAST)])
def test_scikit_learns_contract(estimator, check, monkeypatch):
    monkeypatch.setattr("iigatorch.tabular.selection.relevance._MOST_GENERATIONS", 3)
    check(estimator)


def test_defaults_beat_a_forest_and_the_deviation_is_calibrated():
    X, y = make_friedman1(1200, 7, noise=1, random_state=0)
    mean, deviation = Regressor().fit(X[:200], y[:200]).predict(X[200:], return_std=True)
    forest = ExtraTreesRegressor(random_state=0).fit(X[:200], y[:200]).predict(X[200:])
    assert np.std(mean - y[200:]) < 0.7 * np.std(forest - y[200:])
    assert 0.9 <= np.mean(np.abs(mean - y[200:]) <= 1.96 * deviation) <= 0.98


def test_leave_one_out_errors_are_those_of_refitting(uniform):
    X, y = uniform(15, 2).numpy(), uniform(15, 1).numpy()
    transform = Transform.fit(X, y, 0, Logs.none(2), Logs.none(1), by_range=False)
    recipe = Recipe(NoSearch(), Bayesian(warmup=10**6, initial_decay=0.7, epochs=10))
    _, held_out, _ = fit_family(
        MLP(2, ()), recipe, (transform,), TrainingRows(X, y, np.ones(15)), 0, torch.device("cpu")
    )
    refitted = cross_val_predict(
        Ridge(0.7, fit_intercept=False),
        np.c_[transform.inputs(X), np.ones(15)],
        transform.targets(y)[:, 0],
        cv=LeaveOneOut(),
    )
    np.testing.assert_allclose(held_out[0, 0], transform.target_scaling.undo(refitted), atol=1e-6)


def test_weights_count_and_their_scale_does_not(uniform):
    X = np.tile(uniform(20, 1).numpy(), (2, 1))
    y, weight = X[:, 0] + np.repeat([0, 4], 20) - 1, np.repeat([3.0, 1], 20)
    found = Regressor(**FAST).fit(X, y, weight).predict(X)
    assert np.mean(found - X[:, 0]) == pytest.approx(0, abs=0.35)
    np.testing.assert_allclose(Regressor(**FAST).fit(X, y, weight / 1024).predict(X), found)


def test_pipelines_and_grid_search(uniform):
    X = uniform(60, 1).numpy()
    search = GridSearchCV(
        make_pipeline(StandardScaler(), Regressor(recipe="paper", finetune=LM(epochs=30), runs=2, generations=3)),
        {"regressor__hidden": [1, 5]},
        cv=2,
    )
    assert search.fit(X, np.sin(6 * X[:, 0])).best_params_ == {"regressor__hidden": 5}


def shops():
    random = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "area": random.lognormal(3, 1, 60),
            "kind": random.choice(["mall", "street"], 60),
            "age": random.normal(size=60),
        }
    )
    X.loc[3, "age"] = np.nan
    return X, pd.DataFrame({"sales": X["area"] * np.where(X["kind"] == "mall", 3, 1), "change": X["age"].fillna(0) * 2})


def test_data_frames_several_outputs_and_saving():
    X, y = shops()
    model = Regressor(optimizer=PSO(population=5, generations=2)).fit(X, y)
    assert model.score(X, y) > 0.99
    model.save("model.safetensors")
    loaded = load("model.safetensors")
    np.testing.assert_array_equal(loaded.predict(X.iloc[:, ::-1], return_std=True), model.predict(X, return_std=True))
    assert loaded.get_params() == model.get_params()
    with pytest.raises(InputError, match='no column "area"'):
        loaded.predict(X.drop(columns="area"))


@pytest.mark.parametrize(
    "choices",
    [
        None,
        ["experiment=paper"],
        ["data=grunfeld", "model.hidden=[3,2]", "model.activation=sigmoid", "model.steepness=2", "model.linear=true"],
    ],
)
def test_exports_predict_the_same_without_the_package(choices, steel):
    if choices is None:
        table, y = shops()
        model = Regressor(**FAST).fit(table, y)
        table.loc[0, "area"], table.loc[1, "area"] = -5, 1e9
    else:
        model = load(cli("train", *QUICK, *choices).folder / "model.safetensors")
        table = steel if len(choices) == 1 else shipped_table("grunfeld")
    model.to_json("model.json")
    namespace = {}
    exec(documented_code("model-format.md", "def predict"), namespace)
    document, expected = json.loads(Path("model.json").read_text()), model.predict(table)
    np.testing.assert_allclose(namespace["predict"](document, table).squeeze(), expected, rtol=1e-8, atol=1e-8)
    columns = torch.tensor(namespace["encode"](document, table))
    np.testing.assert_allclose(model.to_module()(columns).detach(), expected, rtol=1e-8, atol=1e-8)
    if choices is None:
        torch.save((model.to_module(), columns, expected), "module.pt")
        code = (
            "import sys, torch; sys.modules['iigatorch'] = None; m, x, y = torch.load('module.pt', "
            "weights_only=False); assert torch.allclose(m(x), torch.tensor(y))"
        )
        subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "settings", [{}, {"recipe": "paper", "optimizer": "none", "runs": 1}, {"recipe": "paper", "generations": 3}]
)
def test_without_a_penalty_it_stops_early_and_knows_its_error(settings):
    scores, covers = [], []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (460, 3))
        y = np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * rng.normal(size=460)
        model = Regressor(finetune="lm", **settings).fit(X[:60], y[:60])
        mean, deviation = model.predict(X[60:], return_std=True)
        scores.append(model.score(X[60:], y[60:]))
        covers.append((np.abs(mean - y[60:]) < 1.96 * deviation).mean())
        assert "validation" in model.fits_[0].stop_reasons
    assert min(scores) > 0.5
    assert 0.88 < np.mean(covers) < 0.998


def test_the_floor_at_zero_is_told_widens_the_deviation_and_has_a_switch(said):
    X, below = np.linspace(0, 1, 30)[:, None], [[-0.5]]
    assert Regressor(never_negative=False).fit(X, X[:, 0]).predict(below) == pytest.approx(-0.5, abs=0.05)
    assert Regressor(never_negative=True).fit(X, X[:, 0] - 0.1).predict(below) == 0
    assert "never_negative" not in said()
    mean, deviation = Regressor().fit(X, X[:, 0]).predict(below, return_std=True)
    assert (mean, deviation) == (0, pytest.approx(0.5, abs=0.05))
    assert "never_negative" in said()


@pytest.mark.parametrize("was_fitted", [False, True])
@pytest.mark.parametrize("mistake", [{"y": np.full(9, np.nan)}, {"sample_weight": np.zeros(9)}, {"y": np.ones(3)}])
def test_a_failed_fit_leaves_it_unfitted(was_fitted, mistake):
    X, model = np.arange(18.0).reshape(9, 2), Regressor(runs=1)
    if was_fitted:
        model.fit(X, X[:, 0])
    with pytest.raises(ValueError, match=r"NaN|weight|samples"):
        model.fit(**{"X": X, "y": X[:, 0]} | mistake)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_its_module_saves_with_safetensors_and_survives_copies():
    X = pd.DataFrame(np.random.default_rng(0).lognormal(size=(30, 3)), columns=list("abc"))
    model = Regressor(runs=1, features="all").fit(X, X["a"] * X["b"])
    module = model.to_module()
    save_file(module.state_dict(), "module.safetensors")
    for twin in (copy.deepcopy(copy.deepcopy(module)), copy.deepcopy(pickle.loads(pickle.dumps(module)))):
        twin.load_state_dict(load_file("module.safetensors"))
        assert list(twin.columns) == list("abc")
        np.testing.assert_allclose(twin(torch.tensor(X.to_numpy())).detach(), model.predict(X))


def test_a_large_table_finishes_a_few_networks_and_follows_steps_that_interact():
    random = np.random.default_rng(0)
    X = random.random((4000, 4))
    truth = 6 * (X[:, 0] > 0.3) * X[:, 1] + 4 * (X[:, 2] > 0.5) * (X[:, 3] < 0.4)
    y = np.column_stack([truth, -X[:, 0]]) + random.normal(0, 0.3, (4000, 2))
    model = Regressor(features="all").fit(X[:2000], y[:2000])
    mean, deviation = model.predict(X[2000:], return_std=True)
    assert np.sqrt(np.square(mean[:, 0] - truth[2000:]).mean()) < 0.42
    assert (np.abs(mean - y[2000:]) < 1.96 * deviation).mean(axis=0) == pytest.approx([0.96, 0.96], abs=0.025)
    assert sum(len(fit.weights) for fit in model.fits_) <= 8
    np.testing.assert_allclose(model.to_module()(torch.tensor(X[2000:])).detach(), mean, atol=1e-8)
