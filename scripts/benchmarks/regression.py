"""Regressor beside CatBoost and six scikit-learn models on small tables, as they are and with useless columns.

python scripts/benchmarks/regression.py [main] [further] [development] [ablation] [simulated] [importance] [speed]
"""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import regression_tables as tables
import selection_peers
from caching import cached
from sklearn.datasets import make_friedman1
from sklearn.model_selection import KFold, cross_val_predict
from timing import median_seconds

from iigatorch import Regressor

Spec = tuple[str, str, str]
FOLDS = KFold(4, shuffle=True, random_state=0)


def table_of(spec: Spec, is_padded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Padded with 30 shuffled copies of its own columns."""
    (X, y), random = tables.load(*spec), np.random.default_rng(0)
    return np.column_stack([X, *(random.permutation(X[:, place % X.shape[1]]) for place in range(30 * is_padded))]), y


def rmse(predicted: np.ndarray, y: np.ndarray) -> float:
    return float(np.sqrt(np.mean((predicted - y) ** 2)))


def geometric_mean(table: pd.DataFrame) -> pd.Series:
    return np.exp(np.log(table).mean())


@cached
def peer_errors(spec: Spec, is_padded: bool) -> dict[str, float]:
    X, y = table_of(spec, is_padded)
    peers = tables.peers(X.shape[1]).items()
    return {name: rmse(cross_val_predict(peer, X, y, cv=FOLDS, n_jobs=2), y) for name, peer in peers}


def accuracy(title: str, specs: list[Spec]) -> None:
    found = []
    for is_padded in (False, True):
        errors, covered = {}, []
        for spec in specs:
            X, y = table_of(spec, is_padded)
            mean, deviation = np.empty((2, len(y)))
            for training, test in FOLDS.split(X):
                mean[test], deviation[test] = (
                    Regressor().fit(X[training], y[training]).predict(X[test], return_std=True)
                )
            covered.append(np.abs(mean - y) <= 1.96 * deviation)
            errors[spec[0]] = {"Regressor": rmse(mean, y)} | peer_errors(spec, is_padded)
        found.append(pd.DataFrame(errors).T)
        table = found[-1].div(found[-1].drop(columns="Regressor").min(axis=1), axis=0)
        table.loc["geometric mean"] = geometric_mean(table)
        print(f"\n{title}{', padded' * is_padded}: RMSE over the best peer's\n{table.round(3).to_string()}")
        print(f"±1.96 deviations cover {np.concatenate(covered).mean():.1%} of the test rows", flush=True)
    print(f"\nPadded over clean\n{geometric_mean(found[1] / found[0]).round(3).to_string()}")


def ablation() -> None:
    """Each way of choosing gives its columns to the same Regressor, which chooses no further."""
    errors = {}
    for spec in tables.MAIN:
        X, y = table_of(spec, is_padded=True)
        predicted: dict[str, np.ndarray] = {}
        for training, test in FOLDS.split(X):
            choices = selection_peers.choices(X[training], y[training]) | {"true columns": np.arange(X.shape[1] - 30)}
            for name, columns in choices.items():
                model = Regressor(features="all", runs=1).fit(X[training][:, columns], y[training])
                predicted.setdefault(name, np.empty(len(y)))[test] = model.predict(X[test][:, columns])
        errors[spec[0]] = {name: rmse(values, y) for name, values in predicted.items()}
    table = pd.DataFrame(errors).T
    table = table.div(table.pop("true columns"), axis=0)
    table.loc["geometric mean"] = geometric_mean(table)
    print(f"\nPadded main tables: RMSE over that on the true columns\n{table.round(3).to_string()}", flush=True)


def rivals(columns: int) -> dict[str, Any]:
    return {"Regressor": Regressor(), "CatBoost": tables.peers(columns)["CatBoost"]}


def simulated() -> None:
    """The RMSE on new rows."""
    for name, (rows, noise, draw) in tables.SIMULATED.items():
        errors = []
        for random in map(np.random.default_rng, range(10, 13)):
            X, truth = draw(random, 2 * rows)
            y = truth + random.normal(0, noise, len(X))
            models = rivals(X.shape[1]).items()
            errors.append(
                {own: rmse(model.fit(X[:rows], y[:rows]).predict(X[rows:]), y[rows:]) for own, model in models}
            )
        print(f"{name}, with noise of {noise}: {pd.DataFrame(errors).median().round(3).to_dict()}", flush=True)


def importance() -> None:
    """Friedman's indices are by quadrature, and Ishigami's in closed form."""
    random, grid = np.random.default_rng(0), (np.arange(2000) + 0.5) / 2000
    wave = 10 * np.sin(np.pi * grid * grid[:, None])
    parts = np.array([*[wave.var(axis=0).mean()] * 2, (20 * (grid - 0.5) ** 2).var(), 100 / 12, 25 / 12, *[0] * 5])
    x = random.uniform(-np.pi, np.pi, (1000, 3))
    cases = {
        "Ishigami": (
            x,
            np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2,
            [0.5576, 0.4424, 0.2437],
        ),
        "Friedman": (*make_friedman1(1000, noise=1, random_state=0), parts / (wave.var() + parts[2:].sum())),
    }
    for name, (X, y, known) in cases.items():
        table = pd.DataFrame(X).add_prefix("x")
        for model in ("mlp", "regressor"):
            with tempfile.TemporaryDirectory() as folder:
                table.assign(y=y).to_csv(path := f"{folder}/table.csv", index=False)
                command = ["train", path, "data.target=y", f"model={model}", f"output_dir={folder}", "figures=false"]
                subprocess.run([sys.executable, "-m", "iigatorch", *command], check=True, capture_output=True)
                shares = pd.read_csv(f"{folder}/importance.csv", index_col="driver")["share"][table.columns]
            print(f"{name}, model={model}: largest miss {np.abs(shares - known).max():.3f}", shares.round(3).tolist())


def speed() -> None:
    for rows, columns in ((500, 10), (500, 40), (10_000, 10)):
        X, y = make_friedman1(rows, columns, noise=1, random_state=0)
        seconds = median_seconds({name: partial(model.fit, X, y) for name, model in rivals(columns).items()})
        print(f"Seconds to fit {rows:,} rows of {columns} columns: {seconds}", flush=True)


PARTS = {
    "main": lambda: accuracy("Main tables", tables.MAIN),
    "further": lambda: accuracy("Further tables", tables.FURTHER),
    "development": lambda: accuracy("Development tables", tables.DEVELOPMENT),
    "ablation": ablation,
    "simulated": simulated,
    "importance": importance,
    "speed": speed,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
