"""`pareto` beside pymoo's NSGA-II, on the same problems with 10,000 evaluations and fronts of 100 points.

python scripts/benchmarks/fronts.py [--seeds 11]
"""

import argparse
import math
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.hv import HV
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from torch import Tensor

from iigatorch import pareto

EVALUATIONS = 10_000
Function = Callable[[Tensor], list[Tensor]]


def zdt(number: int) -> Function:
    def losses(x: Tensor) -> list[Tensor]:
        first, rest = x[..., 0], x[..., 1:]
        g = 91 + (rest**2 - 10 * (4 * math.pi * rest).cos()).sum(-1) if number == 4 else 1 + 9 * rest.mean(-1)
        h = 1 - (first / g) ** (2 if number == 2 else 0.5)
        return [first, g * (h - first / g * (10 * math.pi * first).sin() if number == 3 else h)]

    return losses


def dtlz2(x: Tensor) -> list[Tensor]:
    radius, (a, b) = 1 + (x[..., 2:] - 0.5).square().sum(-1), (x[..., :2] * math.pi / 2).unbind(-1)
    return [radius * a.cos() * b.cos(), radius * a.cos() * b.sin(), radius * a.sin()]


def bnh_limits(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    return [((a - 5) ** 2 + b**2 - 25) / 25, (7.7 - (a - 8) ** 2 - (b + 3) ** 2) / 7.7]


def tnk_limits(x: Tensor) -> list[Tensor]:
    a, b = x.unbind(-1)
    return [1 + 0.1 * (16 * a.atan2(b)).cos() - a**2 - b**2, 2 * ((a - 0.5) ** 2 + (b - 0.5) ** 2) - 1]


def osy(x: Tensor) -> list[Tensor]:
    return [
        -((x[..., :5] - x.new_tensor([2, 2, 1, 4, 1])).square() @ x.new_tensor([25, 1, 1, 1, 1])),
        x.square().sum(-1),
    ]


def osy_limits(x: Tensor) -> list[Tensor]:
    a, b, c, d, e, f = x.unbind(-1)
    sides = [(2 - a - b) / 2, (a + b - 6) / 6, (b - a - 2) / 2, (a - 3 * b - 2) / 2]
    return [*sides, ((c - 3) ** 2 + d - 4) / 4, (4 - (e - 3) ** 2 - f) / 4]


# Losses, constraints, and the point up to which the hypervolume counts: about a tenth beyond the true front. At this
# budget NSGA-II often ends beyond that on ZDT4, so there it is further out.
PROBLEMS: dict[str, tuple[Function, Function | None, list[float]]] = {
    "zdt1": (zdt(1), None, [1.1, 1.1]),
    "zdt2": (zdt(2), None, [1.1, 1.1]),
    "zdt3": (zdt(3), None, [0.95, 1.2]),
    "zdt4": (zdt(4), None, [1.1, 2.2]),
    "dtlz2": (dtlz2, None, [1.1, 1.1, 1.1]),
    "bnh": (lambda x: [4 * x.square().sum(-1), (x - 5).square().sum(-1)], bnh_limits, [150, 55]),
    "tnk": (lambda x: list(x.unbind(-1)), tnk_limits, [1.15, 1.15]),
    "osy": (osy, osy_limits, [-19, 83]),
}


def measure(name: str, seed: int) -> dict[str, float]:
    (losses, limits, reference), problem = PROBLEMS[name], get_problem(name)
    constraints = limits and (lambda x: torch.stack(limits(x), dim=-1))
    started = time.perf_counter()
    ours = pareto(
        losses, problem.n_var, (problem.xl, problem.xu), constraints=constraints, evaluations=EVALUATIONS, seed=seed
    )
    between = time.perf_counter()
    theirs = minimize(problem, NSGA2(100), ("n_eval", EVALUATIONS), seed=seed)
    seconds = {"our seconds": between - started, "their seconds": time.perf_counter() - between}
    # Our points are judged by pymoo's own problem.
    found = problem.evaluate(ours.points[0].double().numpy(), return_as_dictionary=True)
    assert np.max(found.get("G", 0), initial=0) < 1e-5
    volume = HV(np.array(reference))
    return {"ours": volume(found["F"]), "theirs": volume(theirs.F)} | seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=11)
    seeds = range(parser.parse_args().seeds)
    table = pd.DataFrame({name: pd.DataFrame(measure(name, seed) for seed in seeds).median() for name in PROBLEMS}).T
    table["hypervolume ratio"] = table["ours"] / table["theirs"]
    table["times as fast"] = table["their seconds"] / table["our seconds"]
    print(table.round(3).to_string())
