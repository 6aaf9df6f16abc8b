"""The papers' route from columns to inputs: choose factors, take components, scale to [−1, 1]."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from iigatorch.core.errors import InputError, quoted, warn
from iigatorch.core.settings import SettingError, Settings, setting, share
from iigatorch.features.affine import Components, Matrix, Scaling
from iigatorch.features.encoding import Encoding
from iigatorch.features.grey_relation import Normalising, correlations, grey_degrees

# A dropped factor that correlates with the target this strongly deserves a word.
_STRONG_CORRELATION = 0.6


@dataclass(frozen=True, kw_only=True)
class Features(Settings):
    select: Literal["grey", "evolve", "all"] = setting(
        "grey", "Choose factors by grey relational analysis or by an evolved population, or keep all."
    )
    threshold: float = share(0.7, "Keep factors whose grey relational degree is higher.")
    rho: float = setting(0.5, "The distinguishing coefficient ρ.", above=0, at_most=1)
    normalise: Normalising = setting("mean", "How columns are made comparable for that analysis.")
    components: int | float | None = setting(
        None, "Principal components to use: a number, or a share of the variance such as 0.95.", above=0
    )
    components_from: Literal["training", "all"] = setting(
        "training", "`all` lets the test rows' drivers into the components, as the steel paper did."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.components, float) and self.components > 1:
            raise SettingError(f"components must be a whole number or a share up to 1, not {self.components}.")


@dataclass(frozen=True)
class Pipeline:
    encoding: Encoding
    components: Components | None
    scaling: Scaling
    degrees: dict[str, float]
    """The grey relational degree of each factor that was considered."""

    @classmethod
    def fit(
        cls,
        settings: Features,
        training: pd.DataFrame,
        drivers: Sequence[str],
        target: np.ndarray,
        everything: pd.DataFrame,
    ) -> "Pipeline":
        encoding, degrees = choose_drivers(settings, training, drivers, target)
        values, components = encoding.matrix(training), None
        if settings.components is not None:
            source = encoding.matrix(everything) if settings.components_from == "all" else values
            components = Components.fit(source, settings.components)
            values = components.scores(values)
        return cls(encoding, components, Scaling.to_unit_range(values), degrees)

    def apply(self, table: pd.DataFrame) -> Matrix:
        return self.from_encoded(self.encoding.matrix(table))

    def from_encoded(self, values: Matrix) -> Matrix:
        return self.scaling.apply(self.components.scores(values) if self.components else values)

    def as_affine(self) -> tuple[Matrix, np.ndarray]:
        """(matrix, offset) with inputs = encoded columns @ matrix + offset."""
        if self.components is None:
            return self.scaling.as_affine()
        standardising = self.components.standardising
        matrix = self.components.axes / standardising.spread[:, None] / self.scaling.spread
        return matrix, -standardising.centre @ matrix - self.scaling.centre / self.scaling.spread


def choose_drivers(
    settings: Features, training: pd.DataFrame, drivers: Sequence[str], target: np.ndarray
) -> tuple[Encoding, dict[str, float]]:
    """The drivers to use, and the degrees behind that choice. Text drivers have no curve, and always stay."""
    encoding = Encoding.fit(training, drivers)
    if not encoding.drivers:
        raise InputError(
            "There is no driver column that varies. To forecast from the target alone, use iigatorch forecast."
        )
    numeric = Encoding(tuple(driver for driver in encoding.drivers if driver.categories is None))
    if settings.select != "grey" or not numeric.drivers:
        return encoding, {}
    factors, names = numeric.matrix(training), np.array(numeric.names)
    normalising = settings.normalise
    columns = np.column_stack([target, factors])
    if normalising == "mean" and (near_zero := np.abs(columns.mean(axis=0)) < 0.1 * columns.std(axis=0)).any():
        warn(
            f"Grey relational analysis cannot divide {quoted(np.array(['the target', *names])[near_zero])} by a mean "
            "so near zero, and used features.normalise=minmax instead."
        )
        normalising = "minmax"
    degrees = grey_degrees(factors, target, settings.rho, normalising)
    dropped = degrees <= settings.threshold
    if dropped.all():
        warn(f"No factor has a grey relational degree above {settings.threshold}, so all are kept.")
        dropped[:] = False
    elif (missed := dropped & (np.abs(correlations(factors, target)) > _STRONG_CORRELATION)).any():
        warn(
            f"Grey relational analysis dropped {quoted(names[missed])}, though strongly correlated with the target. "
            f"Try {'features.normalise=minmax, or ' * (normalising != 'minmax')}features=all."
        )
    kept = tuple(driver for driver in encoding.drivers if driver.name not in names[dropped])
    return Encoding(kept), dict(zip(numeric.names, degrees.tolist(), strict=True))
