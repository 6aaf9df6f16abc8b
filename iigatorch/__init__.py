"""A PyTorch population trainer for small forecasting networks."""

import importlib
from typing import TYPE_CHECKING, Any

from iigatorch.core.errors import DataWarning, InputError
from iigatorch.core.version import VERSION

if TYPE_CHECKING:
    from iigatorch.forecasting.forecaster import Forecaster
    from iigatorch.loading import load
    from iigatorch.search.minimize import minimize
    from iigatorch.search.pareto import pareto
    from iigatorch.tables.read import read_table, shipped_table
    from iigatorch.tabular.optimum.search import best_inputs
    from iigatorch.tabular.regressor import Regressor
    from iigatorch.training.train import train
    from iigatorch.tuning import tune

__version__ = VERSION
__all__ = [
    "DataWarning",
    "Forecaster",
    "InputError",
    "Regressor",
    "best_inputs",
    "load",
    "minimize",
    "pareto",
    "read_table",
    "shipped_table",
    "train",
    "tune",
]

# Imported on first use, so that a command pays only for the libraries that it needs.
_HOMES = {
    "Forecaster": "iigatorch.forecasting.forecaster",
    "Regressor": "iigatorch.tabular.regressor",
    "best_inputs": "iigatorch.tabular.optimum.search",
    "pareto": "iigatorch.search.pareto",
    "load": "iigatorch.loading",
    "minimize": "iigatorch.search.minimize",
    "read_table": "iigatorch.tables.read",
    "shipped_table": "iigatorch.tables.read",
    "train": "iigatorch.training.train",
    "tune": "iigatorch.tuning",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'iigatorch' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
