"""Other networks and losses beside their peers: a GA on two hidden layers, Adam on 20 runs, and classes.

python scripts/benchmarks/networks.py [search] [adam] [classes]
"""

import argparse
import contextlib
import copy
import io
import json
import tempfile
import warnings
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import speed_peers
import torch
from sklearn import datasets
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from speed import table_of
from timing import fastest
from torch import Tensor, nn

from iigatorch import train
from iigatorch.cli.main import run
from iigatorch.core.devices import CPU
from iigatorch.core.monitor import UNWATCHED
from iigatorch.finetune import Adam
from iigatorch.finetune.loop import Tuning
from iigatorch.finetune.problem import objective_for
from iigatorch.networks.architecture import NamedNetwork
from iigatorch.networks.criteria import MSE
from iigatorch.networks.named import LSTM
from iigatorch.networks.rows import Rows

WIDTHS, RUNS, EPOCHS, BATCH, FOLDS = (8, 16, 8, 1), 20, 5, 64, 5
ACTIVATIONS = {"relu": nn.ReLU, "softplus": nn.Softplus}


class LastStep(nn.Module):
    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(1, hidden, batch_first=True)
        self.read_out = nn.Linear(hidden, 1)

    def forward(self, windows: Tensor) -> Tensor:
        return self.read_out(self.lstm(windows)[0][:, -1])


def layers(activation: str) -> nn.Module:
    parts = [part for pair in pairwise(WIDTHS) for part in (nn.Linear(*pair), ACTIVATIONS[activation]())]
    return nn.Sequential(*parts[:-1])


def vectorised_loss(X: Tensor, y: Tensor, activation: str) -> speed_peers.Loss:
    """With the units before the rows and one tall first product, which is torch's fastest layout."""
    sizes = [size for source, to in pairwise(WIDTHS) for size in (source * to, to)]
    activate = ACTIVATIONS[activation]()

    def loss(weights: Tensor) -> Tensor:
        first, bias, *others = weights.split(sizes, dim=1)
        signal = torch.addmm(bias.reshape(-1, 1), first.reshape(-1, WIDTHS[0]), X.T).view(len(weights), WIDTHS[1], -1)
        for matrix, bias in zip(others[::2], others[1::2], strict=True):
            signal = torch.baddbmm(bias[..., None], matrix.view(*bias.shape, -1), activate(signal))
        return (signal[:, 0] - y).square().mean(dim=1) / 2

    return loss


def seconds_in_turns(contestants: dict) -> dict[str, float]:
    turns = [{name: fastest(work, 1, 0.3) for name, work in contestants.items()} for _ in range(4)]
    return {name: min(turn[name] for turn in turns) for name in contestants}


def search() -> pd.DataFrame:
    found = {}
    for rows in (100, 1000, 10_000):
        X, y = table_of(rows, CPU)
        ours = partial(train, X, y, optimizer="ga", finetune="none", runs=1, device="cpu")
        for activation in ACTIVATIONS:
            module = layers(activation)
            size = sum(own.numel() for own in module.parameters())
            times = seconds_in_turns({
                "EvoTorch": speed_peers.evotorch_ga(vectorised_loss(X, y, activation), CPU, size),
                "MLP": partial(ours, hidden=WIDTHS[1:-1], activation=activation),
                "module": partial(ours, module=module),
                # One more operation, and it is no longer taken for an MLP.
                "other module": partial(ours, module=nn.Sequential(module, nn.Hardtanh(-1e9, 1e9))),
            })  # fmt: skip
            found[rows, activation] = times | {
                f"{name}, times": times["EvoTorch"] / times[name] for name in list(times)[1:]
            }
    return pd.DataFrame(found).T


def plain_loop(module: nn.Module, X: Tensor, y: Tensor) -> None:
    for _ in range(RUNS):
        own = copy.deepcopy(module)
        optimizer = torch.optim.Adam(own.parameters(), lr=Adam.rate)
        for _ in range(EPOCHS):
            for batch in torch.randperm(len(X)).split(BATCH):
                optimizer.zero_grad()
                nn.functional.mse_loss(own(X[batch])[:, 0], y[batch]).backward()
                optimizer.step()


def adam() -> pd.DataFrame:
    X, y = table_of(1000, CPU)
    windows = torch.randn(1000, 20, 1, generator=torch.Generator().manual_seed(0))
    tuner = Adam(epochs=EPOCHS, batch_size=BATCH)
    ours = partial(train, optimizer="none", finetune=tuner, runs=RUNS, device="cpu")
    found = {
        "MLP": seconds_in_turns({
            "loop": partial(plain_loop, layers("relu"), X, y),
            "by name": partial(ours, X, y, hidden=WIDTHS[1:-1], activation="relu"),
            "module": partial(ours, X, y, module=layers("relu")),
        })
    }  # fmt: skip
    for hidden in (10, 16, 32):
        named = NamedNetwork(LSTM(hidden=hidden), 20, 1, tuple((step,) for step in range(20)))
        rows = Rows(windows[None, ..., 0], y[None, :, None], torch.ones(1, len(y))).to(torch.float64)
        start = (torch.rand(RUNS, named.size, dtype=torch.float64) - 0.5) / 2
        found[f"LSTM of {hidden}"] = seconds_in_turns({
            "loop": partial(plain_loop, LastStep(hidden), windows, y),
            "by name": partial(Tuning(tuner, objective_for(named, rows, MSE)).run, start, UNWATCHED),
            "module": partial(ours, windows, y, module=LastStep(hidden)),
        })  # fmt: skip
    table = pd.DataFrame(found).T
    return table.assign(**{f"{name}, times": table["loop"] / table[name] for name in ("by name", "module")})


def class_tables() -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """scikit-learn's own tables, and three that it simulates."""
    found = {name: getattr(datasets, f"load_{name}")(return_X_y=True) for name in ("iris", "breast_cancer")}
    found["moons"] = datasets.make_moons(400, noise=0.25, random_state=0)
    found["clusters"] = datasets.make_classification(600, 10, n_informative=5, n_classes=4, random_state=0)
    found["rare class"] = datasets.make_classification(500, 8, n_informative=4, weights=[0.9], random_state=0)
    return found


def accuracies(X: np.ndarray, y: np.ndarray, fold_of: np.ndarray, fold: int) -> dict[str, int]:
    """The rows that each gets right. Ours is `iigatorch train` with its defaults."""
    is_test = fold_of == fold
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv(path := Path(folder, "table.csv"), index=False)
        test = ",".join(map(str, np.flatnonzero(is_test) + 2))
        settings = ["data.target=y", "loss=cross_entropy", f"data.test=[{test}]", "figures=false"]
        with contextlib.redirect_stdout(io.StringIO()):
            run(["train", str(path), *settings, f"output_dir={folder}/out"])
        right = {"iigatorch": np.trace(json.loads(Path(folder, "out", "metrics.json").read_text())["confusion"])}
    for name, peer in (("logistic", LogisticRegression()), ("MLP", MLPClassifier(max_iter=2000, random_state=0))):
        model = make_pipeline(StandardScaler(), peer).fit(X[~is_test], y[~is_test])
        right[name] = (model.predict(X[is_test]) == y[is_test]).sum()
    return right


def classes() -> pd.DataFrame:
    found = {}
    for name, (X, y) in class_tables().items():
        fold_of = np.lexsort([np.random.default_rng(0).random(len(y)), y]).argsort() % FOLDS
        found[name] = pd.DataFrame([accuracies(X, y, fold_of, fold) for fold in range(FOLDS)]).sum() / len(y) * 100
    return pd.DataFrame(found).T


def main() -> None:
    parts = {"search": search, "adam": adam, "classes": classes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore")
    tables = [parts[name]() for name in parser.parse_args().parts]
    print(*(table.round(3).to_string() for table in tables), sep="\n\n")


if __name__ == "__main__":
    main()
