"""What the commands need of any model that predicts a row from its own columns."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.core.errors import InputError
from iigatorch.features.affine import Matrix
from iigatorch.features.encoding import Encoding
from iigatorch.tabular.observed import Observed

Columns = dict[str, Float[np.ndarray, "rows targets"]]


class Responses(NamedTuple):
    """What each run or member of a model predicts. A target's weights sum to 1."""

    values: Float[np.ndarray, "members rows #targets"]
    weights: Float[np.ndarray, "members targets"]

    @property
    def mean(self) -> Matrix:
        return (self.values * self.weights[:, None]).sum(axis=0)


@runtime_checkable
class RowModel(Protocol):
    @property
    def observed(self) -> Observed | None:
        """None in a model from release 0.2.0 or earlier."""

    @property
    def encoding(self) -> Encoding: ...

    @property
    def targets(self) -> tuple[str, ...]: ...

    @property
    def labels(self) -> tuple[str, ...]:
        """The series and time columns, which `iigatorch predict` copies to its output."""

    def outputs(self, table: pd.DataFrame) -> Float[np.ndarray, "runs rows targets"]:
        """Each run's predictions, with no warnings. An ensemble is one run."""

    def responses(self, inputs: Matrix) -> Responses:
        """To encoded inputs."""

    def moments(self, inputs: Matrix) -> tuple[Matrix, Matrix]:
        """At encoded inputs: the prediction, and the deviation of a new row round it."""

    def prediction_columns(self, table: pd.DataFrame) -> Columns:
        """`predicted`, `predicted_std` and any others that the model has. A Regressor warns where its floor acts."""


def as_row_model(model: Any) -> RowModel:
    """A Regressor's is its fitted state."""
    if getattr(model, "classes", None):
        raise InputError("This needs a model of amounts, and a classifier is none.")
    if isinstance(found := vars(model).get("state_", model) if hasattr(model, "__dict__") else None, RowModel):
        return found
    raise InputError(
        f"This needs a fitted Regressor or a model from `iigatorch train`, not this {type(model).__name__}. "
        "To try a forecast's drivers, use scenarios."
    )


def floored(targets: Float[np.ndarray, "rows targets"], never_negative: bool | None) -> tuple[bool, ...]:
    """Which targets' predictions stop at 0."""
    return tuple(bool(lowest >= 0) if never_negative is None else never_negative for lowest in targets.min(axis=0))
