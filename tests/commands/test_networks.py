"""Networks by name, users' modules, classes and closures, through the commands."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics
from support import QUICK, cli, own_file

from iigatorch import InputError, best_inputs, load
from iigatorch.evaluation.metrics import class_errors
from iigatorch.evaluation.splits import fold, hold_out
from iigatorch.networks.named import ARCHITECTURES

FACTORIES = """
import torch
from torch import nn

def make(inputs, outputs, activation=nn.GELU):
    norm = nn.BatchNorm1d(4)
    norm.running_mean += torch.rand(4)
    return nn.Sequential(nn.Linear(inputs, 4), norm, activation(), nn.Linear(4, outputs))

def bent(inputs, outputs):
    return make(inputs, outputs, nn.Tanh)

def small():
    return nn.Linear(3, 1)
"""
MODELS = {name: [f"model={name}", "model.hidden=4"] for name in ("mlp", *ARCHITECTURES)}
MODELS["module"] = ["model=module", "model.factory=own_nets.make"]


@pytest.fixture(autouse=True)
def _own_nets():
    Path("own_nets.py").write_text(FACTORIES)
    yield
    sys.modules.pop("own_nets", None)


def machines(rows=90):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(-1, 1, (rows, 3)), columns=["speed", "load", "heat"])
    return table.assign(fault=np.select([table["speed"] > 0.6, table["load"] > 0], ["gear", "=bearing"], "none"))


def prices(days):
    return pd.DataFrame({"day": days, "close": 100 + np.random.default_rng(0).normal(size=len(days)).cumsum()})


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("task", ["lags", "classes"])
def test_every_model_is_trained_saved_and_used_again(model, task):
    if task == "lags":
        table = prices(pd.date_range("2024-01-01", periods=70)).assign(news=np.arange(70) % 3)
        data = [*own_file(table, target="close", time="day"), "data.lags=4"]
    else:
        data = own_file(machines(), target="fault", time=None)
    trained = cli("train", *data, *MODELS[model], *QUICK)
    assert (trained.folder / "report.html").exists()
    sys.modules.pop("own_nets", None)
    again = MODELS[model] * (model == "module")
    predicted = cli("predict", f"model_path={trained.folder}/model.safetensors", "own.csv", *again).csv()
    pd.testing.assert_frame_equal(predicted, trained.csv()[list(predicted)])
    repeated = cli("train", f"--config-dir={trained.folder}", "--config-name=config")
    assert repeated.metrics["test"] == trained.metrics["test"]


@pytest.mark.parametrize(
    ("model", "tuner"), [("rbf", "bayesian"), ("elm", "none"), ("lstm", "adam"), ("module", "adam")]
)
def test_a_model_brings_its_fine_tuner_unless_another_is_named(model, tuner):
    assert f"finetune:\n  name: {tuner}" in cli("train", f"model={model}", "--cfg").out
    assert "finetune:\n  name: gd" in cli("compare", f"model={model}", "finetune=gd", "--cfg").out


def test_a_modules_file_names_nothing_that_is_imported():
    data = own_file(machines().drop(columns="fault").assign(y=np.arange(90.0)), target="y", time=None)
    path = cli("train", *data, *MODELS["module"], *QUICK).folder / "model.safetensors"
    make = sys.modules.pop("own_nets").make
    assert cli("predict", f"model_path={path}", "own.csv").fails_with("model.factory")
    assert "own_nets" not in sys.modules
    assert cli("predict", f"model_path={path}", "own.csv", "model.factory=own_nets.bent").fails_with("other outputs")
    assert cli("predict", f"model_path={path}", "own.csv", "model.factory=own_nets.small").fails_with("0.weight")
    assert cli("train", *data, "model=module", "model.factory=own_nets.mak").fails_with("cannot be imported")
    # Its buffers come from the file, and not from the new module.
    found = load(path, module=make(3, 1)).predict(machines())
    np.testing.assert_allclose(found, pd.read_csv(path.with_name("predictions.csv"))["predicted"])


def test_a_classifiers_figures_are_scikit_learns():
    table = machines(200)
    table.loc[table.index[-2:], "fault"] = None
    table.loc[:9, "fault"] = table["fault"][:10].str.upper()
    result = cli("train", *own_file(table, target="fault", time=None), "runs=3", "optimizer.generations=3")
    found, test = result.metrics, result.csv().query("split == 'test'")
    assert found["classes"] == ["=bearing", "gear", "none"]
    assert found["test"]["accuracy"] == pytest.approx(metrics.accuracy_score(test["actual"], test["predicted"]))
    assert found["test"]["accuracy"] > 0.9 > 0.5 > found["commonest"]["accuracy"]
    assert found["test"]["log_loss"] == pytest.approx(metrics.log_loss(test["actual"], test.filter(like="probability")))
    assert found["confusion"] == metrics.confusion_matrix(test["actual"], test["predicted"]).tolist()
    assert result.csv("importance")["driver"].iloc[-1] == "heat"
    assert "Logistic regression" in result.text
    assert {"confusion.png", "confusion.csv"} < set(found["files"])
    model = load(result.folder / "model.safetensors")
    assert model.predict(table[:3].assign(speed=[0.9, 0, 0], load=[0, 0.7, -0.7])).tolist() == [
        "gear",
        "=bearing",
        "none",
    ]
    with pytest.raises(InputError, match="classifier"):
        best_inputs(model, maximize="fault")


def test_numbers_are_classes_only_with_cross_entropy():
    table = machines(30).assign(fault=lambda own: own["fault"].map({"gear": 10, "none": 2, "=bearing": -1}))
    data = [*own_file(table, target="fault", time=None), *QUICK]
    assert "set loss=cross_entropy" in cli("train", *data, "data.test=0.2").text
    result = cli("train", *data, "loss=cross_entropy")
    assert (result.metrics["classes"], result.metrics["folds"]) == ([-1, 2, 10], 10)
    assert set(result.csv()["cross_validated"]) <= {-1, 2, 10}


@pytest.mark.parametrize(
    ("settings", "phrase"),
    [
        (["loss=mse"], "holds labels"),
        (["model=regressor"], "model=mlp"),
        (["features=grey"], "features=all"),
        (["data.lags=2"], "no data.lags"),
        (["data.target=heat", "loss=cross_entropy"], "fractions"),
        (["data.target=heat", "loss=mae"], "adam"),
    ],
)
def test_what_does_not_go_together_is_refused(settings, phrase):
    assert cli("train", *own_file(machines(), target="fault", time=None), *settings).fails_with(phrase)


def test_classifiers_are_compared_and_swept():
    data = [*own_file(machines(), target="fault", time=None), *QUICK]
    compared = cli("compare", *data, "methods=[pso]", "model=elm", "folds=2")
    table = compared.csv("comparison").set_index("method")
    assert list(table.index) == ["pso", "random", "none", "logistic", "commonest"]
    assert table["accuracy_mean"].idxmin() == table["log_loss_mean"].idxmax() == "commonest"
    assert cli("train", "-m", *data, "model=mlp,gru", "seed=1,2").csv("sweep")["test_accuracy"].notna().all()


@given(st.integers(0, 10_000), st.integers(2, 6))
def test_class_metrics_and_strata(seed, classes):
    random = np.random.default_rng(seed)
    labels = random.choice(classes, 60, p=random.dirichlet(np.ones(classes)))
    probabilities = random.dirichlet(np.ones(classes), 60)
    found = class_errors(np.eye(classes)[labels], probabilities)
    assert found["f1"] == pytest.approx(metrics.f1_score(labels, probabilities.argmax(axis=1), average="macro"))
    among = random.random(60) < 0.9
    parts = [fold(index, 5, among, None, seed, labels) for index in range(5)]
    assert (np.sum(parts, axis=0) == among).all()
    for part in (*parts, hold_out("data.test", 0.2, among, None, seed, None, pd.RangeIndex(60), labels)):
        counts, expected = (np.bincount(labels[rows], minlength=classes) for rows in (part, among))
        assert np.abs(counts - expected / 5).max() < 2


def test_holidays_of_a_series_that_closes_each_week_are_no_gaps():
    days = pd.bdate_range("2024-01-01", periods=200).delete([17, 40, 41, 90, *range(120, 126), *range(150, 170)])
    table = prices(days)
    data = [*own_file(table, target="close", time="day"), "data.lags=5", *QUICK]
    result = cli("train", *data)
    # The first window, and that after the one long gap.
    assert len(result.csv()) == len(table) - 10
    last = (
        table["close"].diff().abs()[table["day"].astype(str).isin(result.csv().query("split == 'test'")["day"])].mean()
    )
    assert result.metrics["last_value"]["mae"] == pytest.approx(last)
    assert "Repeating the last value does better" in cli("train", *data, "finetune=none").text
    compared = cli("compare", *data, "methods=[pso]").csv("comparison").set_index("method")
    assert compared["mae_mean"]["last value"] == pytest.approx(last)
