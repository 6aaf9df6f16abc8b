"""How a trained model fares on rows that it did not see: its test rows, or each fold of a small table in turn."""

import contextlib
import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from iigatorch.commands.dataset import Dataset
from iigatorch.core.errors import InputError
from iigatorch.evaluation.metrics import spread
from iigatorch.evaluation.splits import Mask
from iigatorch.features.affine import Matrix
from iigatorch.tabular.row_model import RowModel

ByRun = Float[np.ndarray, "runs rows outputs"]


@dataclass(frozen=True)
class HeldOut:
    rows: Mask
    runs: ByRun
    simple: dict[str, Matrix]
    """Predictions of those rows by models that did not see them: each run's, and each simple method's."""
    folds: int | None = None

    @classmethod
    def of(cls, data: Dataset, model: RowModel) -> "HeldOut":
        return cls(data.test, model.outputs(data.frame), data.simple_predictions(model.encoding.matrix(data.frame)))

    @classmethod
    def by_folds(
        cls, whole: "HeldOut", folds: int, trained_without: Callable[[int], tuple[Dataset, RowModel]]
    ) -> "HeldOut":
        """A fold without which nothing can be learnt stays untested. The whole table has had its warnings."""
        rows, runs, simple = copy.deepcopy((whole.rows, whole.runs, whole.simple))
        for fold in range(folds):
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
                own = cls.of(*trained_without(fold))
                rows |= own.rows
                runs[:, own.rows] = own.runs[:, own.rows]
                for name, predicted in own.simple.items():
                    simple[name][own.rows] = predicted[own.rows]
        return cls(rows, runs, simple, folds)

    def accuracy(self, data: Dataset, fitted: ByRun) -> dict[str, Any]:
        """The first target's figures stand at the top level."""

        def scores(rows: Mask, predicted: Matrix, target: int) -> dict[str, float]:
            return {metric: float(value) for metric, value in data.errors(rows, predicted, target).items()}

        by_target = {
            name: {
                "train": scores(data.training, fitted.mean(axis=0), target),
                "test": scores(self.rows, self.runs.mean(axis=0), target),
                "test_spread": {
                    metric: spread(own) for metric, own in data.errors(self.rows, self.runs, target).items()
                },
                **{method.replace(" ", "_"): scores(self.rows, own, target) for method, own in self.simple.items()},
            }
            for target, name in enumerate(data.table.targets)
        }
        counts = {"train": data.training, "validation": data.validation, "test": self.rows}
        return {
            "rows": {name: int(rows.sum()) for name, rows in counts.items()},
            "folds": self.folds,
            "test_inside_training_period": data.tests_inside_training,
            **by_target[data.table.targets[0]],
            **({"targets": by_target} if len(by_target) > 1 else {}),
        }
