"""How a trained model fares on rows that it did not see: its test rows, or each fold of a small table in turn."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from iigatorch.commands.dataset import Dataset
from iigatorch.core.errors import InputError
from iigatorch.evaluation import baselines
from iigatorch.evaluation.metrics import errors, scores, spread
from iigatorch.evaluation.splits import Mask
from iigatorch.features.affine import Matrix
from iigatorch.tabular.row_model import RowModel

ByRun = Float[np.ndarray, "runs rows targets"]


@dataclass(frozen=True)
class HeldOut:
    rows: Mask
    runs: ByRun
    linear: Matrix
    """Predictions of those rows, by models that did not see them."""
    folds: int | None = None

    @classmethod
    def of(cls, data: Dataset, model: RowModel) -> "HeldOut":
        drivers, known = model.encoding.matrix(data.frame), data.training | data.validation
        linear = np.column_stack([baselines.linear(drivers, actual, known) for actual in data.actual.T])
        return cls(data.test, model.outputs(data.frame), linear)

    @classmethod
    def by_folds(
        cls, whole: "HeldOut", folds: int, trained_without: Callable[[int], tuple[Dataset, RowModel]]
    ) -> "HeldOut":
        """A fold without which nothing can be learnt stays untested. The whole table has had its warnings."""
        rows, runs, linear = whole.rows.copy(), whole.runs.copy(), whole.linear.copy()
        for fold in range(folds):
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
                own = cls.of(*trained_without(fold))
                rows |= own.rows
                runs[:, own.rows], linear[own.rows] = own.runs[:, own.rows], own.linear[own.rows]
        return cls(rows, runs, linear, folds)

    def accuracy(self, data: Dataset, fitted: ByRun) -> dict[str, Any]:
        """The first target's figures stand at the top level."""
        by_target = {}
        for index, name in enumerate(data.table.targets):
            actual, runs = data.actual[self.rows, index], self.runs[:, self.rows, index]
            by_target[name] = {
                "train": scores(data.actual[data.training, index], fitted[:, data.training, index].mean(axis=0)),
                "test": scores(actual, runs.mean(axis=0)),
                "test_spread": {metric: spread(values) for metric, values in errors(actual, runs).items()},
                "linear": scores(actual, self.linear[self.rows, index]),
            }
        counts = {"train": data.training, "validation": data.validation, "test": self.rows}
        return {
            "rows": {name: int(rows.sum()) for name, rows in counts.items()},
            "folds": self.folds,
            "test_inside_training_period": data.tests_inside_training,
            **by_target[data.table.targets[0]],
            **({"targets": by_target} if len(by_target) > 1 else {}),
        }
