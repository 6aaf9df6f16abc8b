"""The loss kernel, growth with size, memory, reading, and whole commands. It needs no peers.

python scripts/benchmarks/limits.py [kernel] [growth] [memory] [reading] [orders] [commands] [compiling] [series]
python scripts/benchmarks/limits.py steel
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from timing import fastest

from iigatorch import Forecaster, read_table, shipped_table, train
from iigatorch.commands.source import DataSource
from iigatorch.core.workers import connected
from iigatorch.finetune import LM, Bayesian
from iigatorch.forecasting.data.from_table import read_panel
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.networks.loss import population_loss
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows


def table_of(rows: int) -> tuple[torch.Tensor, torch.Tensor]:
    X = torch.rand(rows, 8, generator=torch.Generator().manual_seed(0)) * 2 - 1
    return X, (2 * X[:, 0]).sin() / 2 + X[:, 1] * X[:, 2] / 3 + (99 * X.sum(dim=1)).sin() / 20


def kernel() -> None:
    generator = torch.Generator().manual_seed(0)
    matrix, weights = torch.rand(2048, 2048, generator=generator), torch.rand(20, 100, 101, generator=generator) * 2 - 1
    peak = 2 * 2048**3 / fastest(lambda: matrix @ matrix, 8)
    print(f"float32 matrix product: {peak / 1e9:.0f} GFLOP/s")
    for rows in (18, 1000, 10_000):
        X, y = table_of(rows)
        fused, plain = (
            population_loss(MLP(8, (10,)), Rows(X[None], y[None, :, None], torch.ones(1, rows)), route)
            for route in ("fused", "torch")
        )
        # They take turns, so that a change in the machine's load falls on both.
        turns = [
            [fastest(lambda loss=loss: loss(weights), 2) for loss in (fused, plain)]
            for _ in range(5 if rows > 1000 else 40)
        ]
        ours, reference = np.min(turns, axis=0)
        activations = 2000 * rows * 10
        # Only the matrix products count: 8 multiply-adds into a hidden unit and one out of it. tanh is extra.
        print(
            f"{rows:,} rows: {1e9 * ours / activations:.2f} ns per activation, {reference / ours:.1f} "
            "times as fast as torch, "
            f"{18 * activations / ours / peak:.0%} of that rate, "
            f"largest relative difference {(fused(weights) / plain(weights) - 1).abs().max():.1e}"
        )


def steel() -> None:
    values = shipped_table("steel").drop(columns="year").to_numpy(float)
    scaled = (2 * (values - values.min(axis=0)) / np.ptp(values, axis=0) - 1)[:18]
    print(f"The default train call: {fastest(lambda: train(scaled[:, :-1], scaled[:, -1]), 5, 2.0):.3f} s")


def growth() -> None:
    def seconds(rows: int, runs: int) -> float:
        X, y = table_of(rows)
        return fastest(lambda: train(X, y, finetune=LM(epochs=10), runs=runs), 2)

    usual = seconds(1000, 20)
    print(f"IIGA and 10 LM epochs on 1,000 rows, 20 runs: {usual:.2f} s")
    print(f"Ten times the rows take {seconds(10_000, 20) / usual:.1f} times as long")
    print(f"Ten times the runs take {seconds(1000, 200) / usual:.1f} times as long")


def _in_new_process(function: str) -> None:
    subprocess.run(
        [sys.executable, "-c", f"import limits; limits._with_peak_memory(lambda: limits.{function})"],
        cwd=Path(__file__).parent,
        check=True,
    )


def _with_peak_memory(work: Callable[[], str]) -> None:
    started, name = time.perf_counter(), work()
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    print(f"{name}: {time.perf_counter() - started:.0f} s, peak memory {peak:.2f} GB", flush=True)


def _train(rows: int, population: int) -> str:
    # Memory does not grow with generations or epochs, so a few of each show the peak.
    train(*table_of(rows), population=population, generations=2, finetune=Bayesian(epochs=2))
    return f"{rows:,} rows, population {population:,}, 20 runs"


def _many_series(count: int) -> str:
    random, t = np.random.default_rng(0), np.arange(24)
    price = random.normal(size=(count, 24))
    sales = 100 + 8 * np.sin(t * np.pi / 2) - 3 * price + random.normal(size=price.shape).cumsum(axis=1)
    table = pd.DataFrame(
        {"store": np.repeat(range(count), 24), "t": np.tile(t, count), "price": price.ravel(), "sales": sales.ravel()}
    )
    with connected("local"):
        model = Forecaster(4).fit(table, "sales", "t", "store", ray_address="local")
        for status in Path("/proc").glob("[0-9]*/status"):
            if (text := status.read_text()).split()[1].startswith("ray::"):
                print(f"A Ray worker's peak: {int(text.partition('VmHWM:')[2].split()[0]) / 2**20:.2f} GB")
    assert (
        np.isfinite(model.predict(table[table["t"] < 4].assign(t=lambda rows: rows["t"] + 24))["forecast"]).sum()
        == 4 * count
    )
    return f"{count:,} series of 24 quarters with one driver, on a local Ray; the calling process"


def memory() -> None:
    _in_new_process("_train(1_000_000, 100)")
    _in_new_process("_train(1000, 5000)")


def reading() -> None:
    random, rows = np.random.default_rng(0), 1_000_000
    numbers = pd.DataFrame(random.normal(100, 30, (rows, 6)).round(2), columns=list("abcdef"))
    mixed = numbers.assign(
        hour=pd.date_range("1900-01-01", periods=rows, freq="h"), shop=random.choice(["north", "south"], rows)
    )
    with tempfile.TemporaryDirectory() as folder:
        for name, table in (("numbers", numbers), ("numbers, times and text", mixed)):
            table.to_csv(path := Path(folder, "table.csv"), index=False)
            ours, theirs = (fastest(lambda read=read, path=path: read(path), 3) for read in (read_table, pd.read_csv))
            print(f"A million rows of {name}: {ours:.2f} s, {ours / theirs:.1f} times pandas.read_csv")


def orders() -> None:
    random, rows = np.random.default_rng(0), 1_000_000
    seconds = pd.to_timedelta(np.sort(random.integers(0, 1096 * 86_400, rows)), "s")
    table = pd.DataFrame({
        "order": [f"SO-{number}" for number in range(rows)],
        "date": pd.Timestamp("2022-01-01") + seconds,
        "product": random.choice([f"P{number:04}" for number in range(1000)], rows),
        "amount": random.lognormal(3, 1, rows).round(2),
    })  # fmt: skip
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "orders.csv")
        source = DataSource(path=str(path), target="amount", series="product", frequency="month")
        for name, form in (
            ("dates", "%Y-%m-%d"),
            ("times", "%Y-%m-%d %H:%M:%S"),
            ("day-first times", "%d.%m.%Y %H:%M"),
        ):
            table.to_csv(path, index=False, date_format=form)

            def with_pandas(form: str = form) -> pd.Series:
                found = pd.read_csv(path, parse_dates=["date"], date_format=form)
                return found.groupby(["product", found["date"].dt.to_period("M")])["amount"].sum()

            ours = fastest(lambda: read_panel(*source.read_series(), ForecastSettings()), 3)
            ratio = ours / fastest(with_pandas, 3)
            print(f"A million orders with {name} to monthly series: {ours:.2f} s, {ratio:.1f} times pandas")


_FIRST_USES = """
import time, numpy as np, pandas as pd
from iigatorch import Forecaster, train
X = np.random.default_rng(0).normal(size=(600, 3))
days = pd.DataFrame({"day": pd.date_range("2020-01-01", periods=30), "y": X[:30, 0]})
uses = [lambda: train(X[:18], X[:18, 0])]
uses += [lambda n=name: train(X, X[:, 0], 3, n, "none", runs=1, generations=1) for name in ("pso", "cmaes")]
uses += [lambda: Forecaster(backtests=0).fit(days)]
for use in uses:
    started = time.perf_counter()
    use()
    print(time.perf_counter() - started)
"""


def compiling() -> None:
    """Each first use with an empty cache, less the same with a full one. Each builds on those before it."""

    def added() -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            command, environment = [sys.executable, "-c", _FIRST_USES], os.environ | {"NUMBA_CACHE_DIR": folder}
            outputs = [subprocess.run(command, env=environment, capture_output=True, check=True) for _ in range(2)]
        cold, warm = (np.array(done.stdout.split(), dtype=float) for done in outputs)
        return cold - warm

    seconds = np.median([added() for _ in range(3)], axis=0).round(1)
    print("Seconds to compile for a first train, PSO, CMA-ES and daily forecasts:", seconds, flush=True)


def commands() -> None:
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*arguments: str) -> float:
            command = [sys.executable, *arguments]
            return fastest(lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True), 3)

        importing = seconds("-c", "import torch")
        print(f"import torch: {importing:.2f} s")
        times = {command: seconds("-m", "iigatorch", command) for command in ("train", "compare", "forecast", "--help")}
        for command, taken in times.items():
            print(f"iigatorch {command}: {taken:.2f} s, {taken / importing:.1f} times that")
        grid = ("optimizer.crossover_prob=0.5,0.6,0.7,0.8,0.9,1", "optimizer.mutation_prob=0.05,0.1,0.2,0.4")
        sweep = seconds("-m", "iigatorch", "train", "-m", *grid)
        print(f"A sweep of 24 jobs: {sweep:.2f} s, {sweep / times['train']:.1f} times one command")


PARTS = {
    "kernel": kernel,
    "steel": steel,
    "growth": growth,
    "memory": memory,
    "reading": reading,
    "orders": orders,
    "commands": commands,
    "compiling": compiling,
    "series": lambda: _in_new_process("_many_series(10_000)"),
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
