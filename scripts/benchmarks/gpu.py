"""Warm times on a GPU, beside its peers on the same card: 8-10-1 networks, population 100 and 100 generations.

python scripts/benchmarks/gpu.py [--only searches peers loss kalman costs]
"""

import argparse
import subprocess
import sys
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd
import speed_peers as peers
import torch
from speed import RUNS, table_of
from timing import fastest

from iigatorch import Forecaster, train
from iigatorch.core.devices import CPU, Work, choose_device, thread_count
from iigatorch.core.errors import KernelWarning
from iigatorch.core.randomness import RandomSource
from iigatorch.finetune import Bayesian, NoFineTuning
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.loss import population_loss
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.search import PSO, NoSearch
from iigatorch.training.recipe import Recipe

_SEARCHES = {
    "IIGA, 1 run on 18 rows": ("iiga", "none", 1, 18),
    "IIGA, 20 runs on 18 rows": ("iiga", "none", 20, 18),
    "IIGA, 4,000 runs on 18 rows": ("iiga", "none", 4000, 18),
    "IIGA, 20 runs on 10,000 rows": ("iiga", "none", 20, 10_000),
    "PSO, 20 runs on 10,000 rows": ("pso", "none", 20, 10_000),
    "DE, 20 runs on 10,000 rows": ("de", "none", 20, 10_000),
    "IIGA and Bayesian regularisation, 20 runs on 18 rows": ("iiga", "bayesian", 20, 18),
    "IIGA and Bayesian regularisation, 4,000 runs on 18 rows": ("iiga", "bayesian", 4000, 18),
    "IIGA and Bayesian regularisation, 20 runs on 10,000 rows": ("iiga", "bayesian", 20, 10_000),
}
_PEER_ROWS = (18, 10_000)
_EVOX_ROUTES = ("eager", "compiled", "vmapped", "graphed")
_FIRST_CALL = """
import time, torch
from iigatorch import train
X, started = torch.linspace(-1, 1, 144).view(18, 8), time.perf_counter()
train(X, X[:, 0].square(), finetune="none", device="cuda").loss.tolist()
print(f"{time.perf_counter() - started:.1f}")
"""


def seconds(work: peers.Work) -> float:
    """The fastest of at least two calls that take a second together, after one that warms up. Work ends on the host."""
    work()
    return fastest(work, 2, 1.0)


def training(
    optimizer: str, finetune: str, runs: int, rows: int, device: torch.device, kernel: str = "auto"
) -> peers.Work:
    X, y = table_of(rows, device)
    options = {"optimizer": optimizer, "finetune": finetune, "runs": runs, "device": device, "kernel": kernel}
    return lambda: train(X, y, **options).search.loss.tolist()


def show(*lines: Iterable[object]) -> None:
    """As a Markdown table."""
    header, *body = (list(map(str, line)) for line in lines)
    print("\n" + "\n".join(f"| {' | '.join(line)} |" for line in (header, ["---"] * len(header), *body)), flush=True)


def searches(gpu: torch.device) -> None:
    routes = {
        "GPU": (gpu, "auto"),
        "GPU, `kernel=torch`": (gpu, "torch"),
        f"CPU, {thread_count()} threads": (CPU, "auto"),
    }
    lines = [
        [name, *(f"{seconds(training(*job, *route)):.3g}" for route in routes.values())]
        for name, job in _SEARCHES.items()
    ]
    show(["Seconds", *routes], *lines)


def beside_peers(gpu: torch.device) -> None:
    columns = {}
    for rows in _PEER_ROWS:
        torch._dynamo.reset()
        loss = peers.vectorised_loss(*table_of(rows, gpu))
        iiga, pso = seconds(training("iiga", "none", 1, rows, gpu)), seconds(training("pso", "none", RUNS, rows, gpu))
        evotorch = seconds(peers.evotorch_ga(loss, gpu))
        evox = {}
        for route in _EVOX_ROUTES:
            work = peers.evox_pso(loss, gpu, route, RUNS)
            evox[route] = RUNS / len(work()) * seconds(work)
        milliseconds = {
            "One run of IIGA": iiga,
            "One run of EvoTorch's GA": evotorch,
            f"{RUNS} runs of PSO": pso,
            **{f"{RUNS} runs of EvoX's PSO, {route}": taken for route, taken in evox.items()},
        }
        columns[f"{rows:,} rows"] = {f"{name}, ms": f"{1000 * taken:,.1f}" for name, taken in milliseconds.items()} | {
            "IIGA, times as fast as EvoTorch": f"{evotorch / iiga:.1f}",
            "PSO, times as fast as EvoX's fastest route": f"{min(evox.values()) / pso:.1f}",
        }
    show(["Beside the peers", *columns], *pd.DataFrame(columns).itertuples())


def loss_rate(gpu: torch.device) -> None:
    def rate(work: object, operations: int) -> float:
        return operations / seconds(lambda: [float(work().flatten()[0])]) / 1e12

    side, count = 8192, 100_000
    random = RandomSource(0, gpu)
    matrix = random.symmetric(side, side)
    product_rate = rate(lambda: matrix @ matrix, 2 * side**3)
    X, y = table_of(count, gpu)
    rows, lines = Rows(X[None], y[None, :, None], torch.ones_like(y)[None]), []
    for hidden in ((peers.HIDDEN,), (64,), (16, 8)):
        network = MLP(peers.INPUTS, hidden)
        weights = network.initial(random, RUNS, peers.POPULATION)
        products = network.size - sum(network.topology[1:])
        operations = 2 * products * count * RUNS * peers.POPULATION
        losses = [population_loss(network, rows, route) for route in ("fused", "torch")]
        fused, plain = (rate(lambda loss=loss, weights=weights: loss(weights), operations) for loss in losses)
        difference = (losses[0](weights) / losses[1](weights) - 1).abs().max()
        name = "-".join(map(str, network.topology))
        lines.append([name, f"{fused:.1f}", f"{fused / product_rate:.0%}", f"{fused / plain:.0f}", f"{difference:.0e}"])
    share = f"Share of a float32 matrix product's {product_rate:.1f}"
    show(
        [f"The loss on {count:,} rows", "TFLOP/s", share, "Times as fast as torch", "Largest relative difference"],
        *lines,
    )


def kalman(gpu: torch.device) -> None:
    days, random = np.arange(1000), np.random.default_rng(0)
    sales = 100 + 10 * np.sin(2 * np.pi * days / 7) + random.normal(size=len(days)).cumsum()
    table = pd.DataFrame({"day": pd.date_range("2022-01-01", periods=len(days)), "sales": sales})
    times = [
        seconds(
            lambda device=device: Forecaster(device=device).fit(table, "sales", "day").predict()["forecast"].tolist()
        )
        for device in (gpu, CPU)
    ]
    show(["Seconds", "GPU", "CPU"], [f"A forecast from {len(days):,} days", *(f"{taken:.3g}" for taken in times)])


def costs(gpu: torch.device) -> None:
    """The constants of the cost model in core/devices.py, each from a job that it dominates."""

    def measured(recipe: Recipe, stage: str, runs: int, count: int) -> tuple[Work, float]:
        X, y = table_of(count, gpu)
        problem = NetworkProblem(MLP(peers.INPUTS, (peers.HIDDEN,)), Rows(X[None], y[None, :, None], y[None]))
        options = {"optimizer": recipe.optimizer, "finetune": recipe.finetune, "runs": runs, "device": gpu}
        return recipe.work(problem, runs)[stage], seconds(lambda: train(X, y, **options).loss.tolist())

    def rate(work: Work, taken: float) -> str:
        return f"{work.multiplications / taken / torch.cuda.get_device_properties(gpu).multi_processor_count:.1e}"

    tuning = Recipe(NoSearch(), Bayesian(epochs=20))
    small, small_time = measured(tuning, "finetune", RUNS, 18)
    starts = [subprocess.check_output([sys.executable, "-c", _FIRST_CALL], text=True).strip() for _ in range(2)]
    show(
        ["The cost model", "Measured"],
        ["Seconds to start, with the kernels on disk", starts[-1]],
        ["Seconds for an operator", f"{small_time / small.launches:.1e}"],
        ["Float32 rate of a multiprocessor", rate(*measured(Recipe(PSO(), NoFineTuning()), "search", RUNS, 10_000))],
        ["Float64 rate of a multiprocessor", rate(*measured(tuning, "finetune", RUNS, 100_000))],
    )


def main() -> None:
    parts = {"searches": searches, "peers": beside_peers, "loss": loss_rate, "kalman": kalman, "costs": costs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    chosen, gpu = parser.parse_args().only, choose_device("cuda:0")
    print(f"{torch.cuda.get_device_name(gpu)}, torch {torch.__version__}")
    for name in chosen:
        parts[name](gpu)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", KernelWarning)
    main()
