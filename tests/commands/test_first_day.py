"""What a researcher from MATLAB tries first."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from sklearn.metrics import r2_score
from support import QUICK, cli, own_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from iigatorch import InputError, load, read_table, train

WAVE = 10 + np.sin(np.arange(120) / 3)


def weights_of(result):
    return load(result.folder / "model.safetensors").weights


def test_a_window_on_one_column_predicts_the_next_value():
    pd.Series(WAVE[:-1]).to_excel("series.xlsx", header=False, index=False)
    result = cli("train", "series.xlsx", "data.target=-1", "data.lags=15", *QUICK, "figures=true")
    rows = result.csv()
    assert rows["row"].tolist() == list(range(16, 121))
    assert rows["split"].tolist() == ["train"] * 83 + ["test"] * 21 + ["future"]
    assert rows["predicted"].iloc[-1] == pytest.approx(WAVE[-1], abs=0.05)
    again = cli("predict", f"model_path={result.folder / 'model.safetensors'}", "series.xlsx").csv()
    np.testing.assert_allclose(again["predicted"], rows["predicted"])
    in_python = load(result.folder / "model.safetensors").predict(read_table("series.xlsx"))
    np.testing.assert_allclose(in_python, [np.nan] * 15 + rows["predicted"][:-1].tolist())

    test, scores = rows[rows["split"] == "test"], result.metrics["test"]
    assert scores["r2"] == pytest.approx(r2_score(test["actual"], test["predicted"]))
    assert scores["mbe"] == pytest.approx((test["predicted"] - test["actual"]).mean())
    assert scores["rpd"] == pytest.approx(test["actual"].std() / scores["rmse"])
    for name in ("samples_train", "samples_test", "scatter", "error_histogram", "search", "finetune"):
        assert (result.folder / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (result.folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("test", "rows"), [("0.2", slice(97, None)), ("[1950,1951]", slice(50, 52))])
@pytest.mark.parametrize("features", ["all", "evolve"])
def test_no_test_value_reaches_training(test, rows, features):
    table, words = pd.DataFrame({"year": np.arange(1900, 2020), "y": WAVE}), ["data.lags=3", f"data.test={test}"]
    first = weights_of(cli("train", *own_file(table, target="y"), *words, f"features={features}", *QUICK))
    table.iloc[rows, 1] = 1e4
    second = weights_of(cli("train", *own_file(table, target="y"), *words, f"features={features}", *QUICK))
    np.testing.assert_array_equal(first, second)


def test_a_window_bridges_no_gap_and_no_series():
    table = pd.DataFrame({"shop": np.repeat(["a", "b"], 20), "year": np.tile(range(2000, 2020), 2), "y": WAVE[:40]})
    result = cli("train", *own_file(table.drop(index=10), target="y"), "data.series=shop", "data.lags=2", *QUICK)
    years = result.csv().groupby("shop")["year"].agg(set)
    assert (set(range(2000, 2020)) - years["a"], min(years["b"])) == ({2000, 2001, 2010, 2011, 2012}, 2002)
    assert "window has a gap" in result.text
    assert cli("train", *own_file(table[:20], target="y"), "data.lags=20").fails_with("needs 21 periods")
    assert cli("forecast", *own_file(table[:20], target="y"), "data.lags=2").fails_with("for `train`")


@pytest.mark.parametrize("command", [["train"], ["train", "model=regressor"], ["compare", "methods=[de]"]])
def test_evolved_inputs_are_shown(command):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 6)), columns=list("abcdef"))
    result = cli(
        *command,
        *own_file(table.assign(y=table["b"] ** 2 + table["e"]), target="y", time=None),
        "features=evolve",
        *QUICK,
    )
    assert "Inputs that the population chose" in result.text
    logs = EventAccumulator(str(result.folder / "tensorboard" / ("inputs" if command[0] == "compare" else ""))).Reload()
    assert [name for name in "abcdef" if logs.Scalars(f"inclusion/{name}")[-1].value > 0.5] == ["b", "e"]
    assert command != ["train"] or result.metrics["drivers"] == ["b", "e"]


def test_folds_test_every_row_once():
    table = pd.DataFrame({"x": np.arange(23.0), "y": np.arange(23.0) ** 2})
    words = [*own_file(table, target="y", time=None), "methods=[gwo]", *QUICK]
    result = cli("compare", *words, "folds=4")
    linear = result.csv("runs").query("method == 'linear'")
    assert "outside the training range" not in result.text
    assert (linear["sse"] / linear["mse"]).round().tolist() == [6, 6, 6, 5]
    assert linear["mbe"].nunique() == 4
    assert cli("compare", *words, "folds=24").fails_with("23")
    assert cli("compare", *words, "folds=4", "splits=2").fails_with("either")


@pytest.mark.parametrize("optimizer", ["iiga", "cmaes", "none"])
def test_bounds_hold_the_search(optimizer):
    weights = weights_of(cli("train", f"optimizer={optimizer}", "bounds=[-0.25,0.5]", *QUICK, "finetune=none"))
    assert -0.25 <= weights.min() < weights.max() <= 0.5
    wide = train(WAVE[:, None] - 10, WAVE, optimizer="random", finetune="none", bounds=5, generations=2, runs=2)
    assert 4 < wide.weights.abs().max() <= 5
    assert cli("train", "bounds=[1,0]").fails_with("bounds must be")


def test_labels_and_far_columns_get_a_message():
    words = own_file(pd.DataFrame({"year": range(2000, 2012), "x": WAVE[:12], "kind": list("ab") * 6}), target="-1")
    assert cli("train", *words, *QUICK).metrics["classes"] == ["a", "b"]
    assert cli("forecast", *words).fails_with("Classification is not offered")
    assert cli("train", *words, "data.target=-4").fails_with("counts from the end")


DATA = np.arange(30.0).reshape(10, 3)


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"res": DATA, "seed": 3, "label": "text"}, ["1", "2", "3"]),
        ({"X": DATA[:, :2], "y": DATA[:, 2]}, ["X_1", "X_2", "y"]),
        ({"P": DATA[:, :2].T.astype(np.float32), "T": DATA[:, 2:].T.astype(np.uint8)}, ["P_1", "P_2", "T"]),
    ],
)
def test_mat_files(variables, names):
    scipy.io.savemat("d.mat", variables, do_compression=True)
    table = read_table("d.mat")
    assert list(table) == names
    np.testing.assert_array_equal(table, DATA)


def test_mat_files_that_cannot_be_read():
    scipy.io.savemat("d.mat", {"a": DATA, "b": DATA[:4, :2]}, do_compression=True)
    assert read_table("d.mat", sheet="b").shape == (4, 2)
    whole = Path("d.mat").read_bytes()
    newer = whole.replace(b"MATLAB 5.0", b"MATLAB 7.3")
    for raw, message in [
        (whole, "10×3.*data.sheet"),
        (whole[:170], "cannot be read"),
        (newer, "-v7"),
        (whole[:128], "no numeric"),
    ]:
        Path("e.mat").write_bytes(raw)
        with pytest.raises(InputError, match=message):
            read_table("e.mat")
