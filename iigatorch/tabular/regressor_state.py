"""All that fitting a Regressor leaves behind."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from iigatorch.core.errors import listing, warn
from iigatorch.features.affine import Matrix
from iigatorch.features.encoding import Encoding
from iigatorch.tabular.observed import Observed
from iigatorch.tabular.row_model import Columns, Responses
from iigatorch.tabular.stack import Stack


@dataclass(frozen=True)
class RegressorState:
    parameters: Any
    """The estimator's own, as attributes."""
    columns: tuple[str, ...]
    has_names: bool
    encoding: Encoding
    targets: tuple[str, ...]
    flat_output: bool
    stack: Stack
    outliers: Int[np.ndarray, " rows"]
    labels: tuple[str, ...] = ()
    time: str | None = None
    series: str | None = None
    """Which of the labels are these, for a model with lags."""
    observed: Observed | None = None

    @property
    def inclusion(self) -> Float[np.ndarray, " encoded_columns"]:
        found = self.stack.inclusion
        return np.ones(len(self.encoding.owners)) if found is None else found.max(axis=0)

    def warn_of_limits(self, table: pd.DataFrame) -> None:
        if self.stack.limits is None or not self.encoding.drivers:
            return
        inputs, names = self.encoding.matrix(table), self.encoding.column_names
        if len(cells := np.argwhere(self.stack.limits.apply(inputs) != inputs)):
            named = listing(f'"{names[column]}" in row {table.index[row]}' for row, column in cells)
            warn(f"Far outside the training range, so held at a limit or, if wild, taken as missing: {named}.")

    def predict(self, table: pd.DataFrame, with_variance: bool) -> tuple[Matrix, Matrix]:
        mean, deviation, is_floored = self.stack.predict(encoded_inputs(self.encoding, table), with_variance)
        if is_floored.any() and self.parameters.never_negative is None:
            rows = listing(f"row {row}" for row in table.index[is_floored])
            warn(
                f"Held at 0 because the target was never negative, though the networks predict clearly less: {rows}. "
                "To allow that, set never_negative to false."
            )
        return mean, deviation

    def outputs(self, table: pd.DataFrame) -> Float[np.ndarray, "1 rows targets"]:
        return self.stack.predict(encoded_inputs(self.encoding, table), with_variance=False)[0][None]

    def responses(self, inputs: Matrix) -> Responses:
        return self.stack.responses(inputs)

    def moments(self, inputs: Matrix) -> tuple[Matrix, Matrix]:
        return self.stack.predict(inputs, with_variance=True)[:2]

    def prediction_columns(self, table: pd.DataFrame) -> Columns:
        mean, deviation = self.predict(table, with_variance=True)
        return {"predicted": mean, "predicted_std": deviation}


def encoded_inputs(encoding: Encoding, table: pd.DataFrame) -> Matrix:
    """With no input that varies, one of zeros leaves the networks their biases."""
    return encoding.matrix(table) if encoding.drivers else np.zeros((len(table), 1))
