"""What the commands need of any model that predicts a row from its own columns."""

from typing import Protocol

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.features.encoding import Encoding

Columns = dict[str, Float[np.ndarray, "rows targets"]]


class RowModel(Protocol):
    @property
    def encoding(self) -> Encoding: ...

    @property
    def targets(self) -> tuple[str, ...]: ...

    @property
    def labels(self) -> tuple[str, ...]:
        """The series and time columns, which `iigatorch predict` copies to its output."""

    def outputs(self, table: pd.DataFrame) -> Float[np.ndarray, "runs rows targets"]:
        """Each run's predictions, with no warnings. An ensemble is one run."""

    def prediction_columns(self, table: pd.DataFrame) -> Columns:
        """`predicted`, `predicted_std` and any others that the model has. A Regressor warns where its floor acts."""


def floored(targets: Float[np.ndarray, "rows targets"], never_negative: bool | None) -> tuple[bool, ...]:
    """Which targets' predictions stop at 0."""
    return tuple(bool(lowest >= 0) if never_negative is None else never_negative for lowest in targets.min(axis=0))
