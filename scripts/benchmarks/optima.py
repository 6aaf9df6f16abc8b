"""How good the inputs are that each model recommends, on simulated processes whose optimum is known.

python scripts/benchmarks/optima.py [--tables 8] [--first 0]
"""

import argparse
import itertools
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed
from scipy.optimize import differential_evolution
from scipy.stats import qmc
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from iigatorch import Regressor, best_inputs

LOW, HIGH, NAMES, NOISE = np.array([40, 10, 4, 0.1]), np.array([80, 60, 9, 1]), ["T", "t", "p", "c"], 2.0
Process = Callable[[np.ndarray], np.ndarray]
"""From rows of inputs that are coded in [−1, 1]."""


def in_units(u: np.ndarray) -> np.ndarray:
    return LOW + (u + 1) / 2 * (HIGH - LOW)


def bowl(u: np.ndarray) -> np.ndarray:
    a, b, c, d = (u - [0.3, -0.2, 0.25, 0.1]).T
    return 90 - 12 * a**2 - 8 * b**2 - 10 * c**2 - 5 * d**2 + 5 * a * b - 4 * c * d


def bump(u: np.ndarray) -> np.ndarray:
    a, b, c, d = (u - [0.4, -0.35, 0.3, -0.2]).T
    return 30 + 60 * np.exp(-1.2 * a**2 - 0.9 * b**2 - 0.8 * c**2 - 0.4 * d**2 - 0.9 * a * b)


def reaction(u: np.ndarray) -> np.ndarray:
    heat, time, acidity, catalyst = in_units(u).T
    a = 0.12 * np.exp(0.05 * (heat - 60)) * catalyst / (0.3 + catalyst) * np.exp(-(((acidity - 7) / 2.2) ** 2))
    b = 0.006 * np.exp(0.11 * (heat - 60)) * (1 + 2 * catalyst**2) + 0.004
    return 100 * a / (b - a) * (np.exp(-a * time) - np.exp(-b * time))


def ridge(u: np.ndarray) -> np.ndarray:
    """A curved ridge that rises to an edge. One input does nothing."""
    a, b, c, _ = u.T
    return 60 + 12 * a - 18 * (b - 0.6 * a**2 + 0.3) ** 2 + 8 * np.cos(2 * c - 0.6)


def plateau(u: np.ndarray) -> np.ndarray:
    """Gains that level off, less costs that do not."""
    x = (u + 1) / 2
    return (
        20
        + 90 * np.prod(1 - np.exp(-np.array([4, 6]) * (x[:, :2] + 0.1)), axis=1)
        - x @ [18, 12, 0, 0]
        - 25 * (x[:, 2] - x[:, 3] / 2 - 0.3) ** 2
    )


SETS = {"main": (bowl, bump, reaction), "further": (ridge, plateau)}


def design(name: str, random: np.random.Generator) -> np.ndarray:
    if name != "Box-Behnken":
        return 2 * qmc.LatinHypercube(4, seed=random).random(int(name.split()[0])) - 1
    edges = [point for point in itertools.product((-1, 0, 1), repeat=4) if np.count_nonzero(point) == 2]
    return np.array([*edges, *[(0, 0, 0, 0)] * 5], dtype=float)


def highest(function: Process) -> np.ndarray:
    options = {"seed": 0, "vectorized": True, "updating": "deferred", "tol": 1e-6, "polish": False}
    return differential_evolution(lambda u: -function(u.T), [(-1, 1)] * 4, **options).x[None]


def measure(process: Process, plan: str, seed: int, caution: dict[str, float]) -> dict[str, object]:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    random = np.random.default_rng(seed)
    y = process(u := design(plan, random)) + random.normal(0, NOISE, len(u))
    best = best_inputs(Regressor().fit(pd.DataFrame(in_units(u), columns=NAMES), y), "y", **caution)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(4), nu=2.5) + kernels.WhiteKernel(0.1)
    peers = {
        "quadratic": make_pipeline(PolynomialFeatures(2), LinearRegression()),
        "Gaussian process": GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0),
    }
    chosen = {"ours": 2 * (best[NAMES].to_numpy() - LOW) / (HIGH - LOW) - 1}
    chosen |= {name: highest(peer.fit(u, y).predict) for name, peer in peers.items()}
    shortfalls = {name: (process(highest(process)) - process(point))[0] for name, point in chosen.items()}
    holds = abs(process(chosen["ours"])[0] - best["y"][0]) <= 1.96 * best["y_std"][0]
    return {"process": process.__name__, "design": plan, **shortfalls, "95% range holds": holds}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, default=8, help="for each process and design")
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--caution", type=float)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.tables)
    settings = {} if options.caution is None else {"caution": options.caution}
    for title, processes in SETS.items():
        cases = itertools.product(processes, ("Box-Behnken", "30 runs", "100 runs"), seeds)
        rows = pd.DataFrame(Parallel(2)(delayed(measure)(*case, settings) for case in cases))
        table = pd.concat([rows.groupby(key, sort=False).mean(numeric_only=True) for key in ("process", "design")])
        table.loc["all"] = rows.mean(numeric_only=True)
        print(f"\nMean shortfall on the {title} processes\n{table.round(2).to_string()}", flush=True)
