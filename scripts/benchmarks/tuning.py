"""`tune` beside Optuna's TPE and random search, at 50 and 200 trials.

python scripts/benchmarks/tuning.py [--development] [--seeds 10] [--searches cmaes de pso]
"""

import argparse
import math
import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import optuna
import pandas as pd
from scipy.stats import rankdata
from sklearn import datasets
from sklearn.kernel_ridge import KernelRidge
from sklearn.preprocessing import scale
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor

from iigatorch import tune
from iigatorch.tuning import DEFAULT_SEARCH

BUDGETS = (50, 200)
Problem = tuple[Callable[..., float], dict]


@cache
def table(name: str) -> tuple[np.ndarray, np.ndarray]:
    X, y = {
        "friedman": lambda: datasets.make_friedman1(300, 6, noise=1.0, random_state=0),
        "impedance": lambda: datasets.make_friedman3(300, noise=0.1, random_state=0),
        "cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    }[name]()
    return scale(X[:300]), scale(y[:300])


def held_out_error(name: str, model: type) -> Callable[..., float]:
    def error(**point: object) -> float:
        X, y = table(name)
        return float(np.sqrt(np.mean(np.square(model(**point).fit(X[:180], y[:180]).predict(X[180:]) - y[180:]))))

    return error


def random_features(name: str) -> Problem:
    """An extreme learning machine."""

    def error(width: int, gain: float, ridge: float, kind: str) -> float:
        X, y = table(name)
        sums = gain * np.c_[X, np.ones(len(X))] @ np.random.default_rng(0).normal(size=(150, X.shape[1] + 1))[:width].T
        units = {"tanh": np.tanh, "relu": lambda z: z.clip(min=0), "sine": np.sin}[kind](sums)
        weights = np.linalg.solve(units[:180].T @ units[:180] + ridge * np.eye(width), units[:180].T @ y[:180])
        return float(np.sqrt(np.mean(np.square(units[180:] @ weights - y[180:]))))

    return error, {
        "width": (2, 150),
        "gain": (0.01, 10.0, "log"),
        "ridge": (1e-6, 100.0, "log"),
        "kind": ["tanh", "relu", "sine"],
    }


def svr(name: str) -> Problem:
    space = {
        "C": (0.01, 1000.0, "log"),
        "gamma": (1e-4, 10.0, "log"),
        "epsilon": (0.0, 1.0),
        "kernel": ["sigmoid", "rbf"],
    }
    return held_out_error(name, SVR), space


def tree(name: str) -> Problem:
    space = {"max_depth": (1, 14), "min_samples_leaf": (1, 40, "log"), "ccp_alpha": (1e-5, 0.1, "log")}
    return held_out_error(name, DecisionTreeRegressor), space | {"splitter": ["random", "best"], "random_state": [0]}


def kernel_ridge(name: str) -> Problem:
    space = {"alpha": (1e-6, 100.0, "log"), "gamma": (1e-4, 10.0, "log"), "kernel": ["laplacian", "poly", "rbf"]}
    return held_out_error(name, KernelRidge), space | {"degree": (1, 5)}


def branin(x: float, y: float) -> float:
    return (
        (y - 5.1 / (4 * math.pi**2) * x**2 + 5 / math.pi * x - 6) ** 2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x) + 10
    )


def rosenbrock(**point: float) -> float:
    x = np.array(list(point.values()))
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def mixed(width: int, depth: int, rate: float, share: float, kind: str, norm: str) -> float:
    """A bowl whose best rate depends on a choice, with ripples."""
    floor, best_rate = {"a": (0.6, -4), "b": (0.0, -2), "c": (0.9, -1), "d": (0.3, -3)}[kind]
    bowl = (
        (math.log10(rate) - best_rate) ** 2 / 3 + math.log(width / 45) ** 2 + (depth - 3) ** 2 / 10 + (share - 0.2) ** 2
    )
    return floor + bowl + 0.2 * (norm == "x") + 0.05 * math.sin(width) ** 2


# The default search was chosen on these.
DEVELOPMENT: dict[str, Problem] = {
    "Branin": (branin, {"x": (-5.0, 10.0), "y": (0.0, 15.0)}),
    "mixed bowl": (
        mixed,
        {
            "width": (2, 200),
            "depth": (1, 8),
            "rate": (1e-6, 1.0, "log"),
            "share": (0.0, 1.0),
            "kind": list("abcd"),
            "norm": list("xy"),
        },
    ),
    "ELM, Friedman": random_features("friedman"),
    "SVR, impedance": svr("impedance"),
    "tree, Friedman": tree("friedman"),
}
FURTHER: dict[str, Problem] = {
    "Rosenbrock in 5": (rosenbrock, dict.fromkeys("abcde", (-2.0, 3.0))),
    "ELM, impedance": random_features("impedance"),
    "SVR, cancer": svr("cancer"),
    "tree, cancer": tree("cancer"),
    "kernel ridge, Friedman": kernel_ridge("friedman"),
}


def by_optuna(problem: Problem, sampler: optuna.samplers.BaseSampler) -> dict[int, float]:
    """Neither sampler knows its budget, so one study serves for both."""
    objective, space = problem

    def suggested(trial: optuna.Trial, name: str, own: list | tuple) -> object:
        if isinstance(own, list):
            return trial.suggest_categorical(name, own)
        suggest = trial.suggest_int if isinstance(own[0], int) else trial.suggest_float
        return suggest(name, *own[:2], log=len(own) > 2)

    study = optuna.create_study(sampler=sampler)
    study.optimize(
        lambda trial: objective(**{name: suggested(trial, name, own) for name, own in space.items()}), max(BUDGETS)
    )
    return {budget: min(trial.value for trial in study.trials[:budget]) for budget in BUDGETS}


def best_losses(problems: dict[str, Problem], searches: list[str], seeds: int) -> pd.DataFrame:
    rows = []
    for name, problem in problems.items():
        for seed in range(seeds):
            found = {"TPE": by_optuna(problem, optuna.samplers.TPESampler(seed=seed))}
            found["random search"] = by_optuna(problem, optuna.samplers.RandomSampler(seed=seed))
            for search in searches:
                found[search] = {own: tune(*problem, evaluations=own, search=search, seed=seed).loss for own in BUDGETS}
            rows += [(name, method, *pair) for method, own in found.items() for pair in own.items()]
    return pd.DataFrame(rows, columns=["problem", "method", "trials", "loss"])


def chance_of_beating(losses: pd.DataFrame, peer: str) -> pd.DataFrame:
    """That a seed of each method ends lower than a seed of the peer, with ties as half, averaged over the problems."""

    def chance(own: pd.Series) -> float:
        problem, _, trials = own.name
        theirs = losses["loss"][(losses[["problem", "method", "trials"]] == [problem, peer, trials]).all(axis=1)]
        return float((rankdata([*own, *theirs])[len(own) :].mean() - (len(theirs) + 1) / 2) / len(own))

    by_problem = losses.groupby(["problem", "method", "trials"], sort=False)["loss"].apply(chance)
    return by_problem.groupby(["method", "trials"], sort=False).mean().unstack()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--development", action="store_true")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--searches", nargs="+", default=[DEFAULT_SEARCH])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    losses = best_losses(DEVELOPMENT if options.development else FURTHER, options.searches, options.seeds)
    print(losses.pivot_table("loss", ["trials", "method"], "problem", "median", sort=False).round(4).to_string())
    print(pd.concat({peer: chance_of_beating(losses, peer) for peer in ("random search", "TPE")}, axis=1).round(2))


if __name__ == "__main__":
    main()
