"""The public surface of the code that is imported, as plain values. A release's is kept in fixtures/release-*/."""

import importlib
import inspect
import json
import re

import pandas as pd
from support import CASES, QUICK, cli

MODULES = ("iigatorch", "iigatorch.search", "iigatorch.finetune", "iigatorch.training", "iigatorch.optim")
_MADE_BY_US = ("Search", "SearchResult", "Fit")
# The manual uses these for something else than the attributes of the same name.
_ONLY_WORDS = ("fused", "select")
_FAST = ["members=4", "backtests=1", "kernel_search=none"]
# In order, since some use the folder of an earlier one.
COMMANDS = {
    "train": ["train", *QUICK, "data=simulated_experiment", "data.test=0.2", "features=evolve"],
    "predict": ["predict", "model_path=train/model.safetensors", "data=simulated_experiment"],
    "optimize": ["optimize", "model_path=train/model.safetensors", "maximize=yield"],
    "sweep": ["train", "-m", *QUICK, "optimizer.crossover_prob=0.6,0.9"],
    "compare": ["compare", *QUICK, "methods=[iiga,pso]"],
    "forecast": ["forecast", CASES / "promo_yes_no.csv", *_FAST],
    "orders": ["forecast", "data=simulated_orders", "data.frequency=month", "data.until=2023-06", *_FAST],
    "tracking": ["forecast", "data=simulated_orders", "data.frequency=month", "previous=orders", *_FAST],
}


def signatures(manual):
    """The parameters of every exported name, and of each of its attributes that the manual mentions."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}:{name}"] = [] if name in _MADE_BY_US else parameters(value)
            for attribute, member in attributes(value).items():
                if re.search(rf"[`.]{attribute}[`(,\n]", manual) and attribute not in _ONLY_WORDS:
                    found[f"{module.__name__}:{name}.{attribute}"] = parameters(member)
    return found


def attributes(value):
    members = getattr(value, "__dataclass_fields__", {}) | dict(inspect.getmembers(value))
    return {name: member for name, member in members.items() if inspect.isclass(value) and not name.startswith("_")}


def parameters(value):
    """Each is a name, a kind, and whether it is required."""
    if not (inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, BaseException))):
        return []
    own = inspect.signature(value).parameters.values()
    return [[one.name, one.kind.name, one.default is one.empty] for one in own]


def outputs():
    """For each command, its files. Those that are tables come with their columns, and metrics.json with its keys."""
    found = {}
    for name, words in COMMANDS.items():
        folder = cli(*words, f"output_dir={name}").folder
        found[name] = {path.name: _names_in(path) for path in sorted(folder.iterdir()) if path.is_file()}
    return found


def _names_in(path):
    if path.suffix == ".csv":
        return list(pd.read_csv(path).columns)
    if path.suffix == ".xlsx":
        return pd.ExcelFile(path, engine="calamine").sheet_names
    return list(json.loads(path.read_text(encoding="utf-8"))) if path.name == "metrics.json" else []
