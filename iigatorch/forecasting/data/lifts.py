"""What its calendar regressors do to a series, as it is used and as it is stored.

    y = usual·exp(f),    f = Σₖ bₖ·zₖ        or, for a series of both signs,    y = usual + scale·f

The models see only the usual series, and their forecasts get f back.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from iigatorch.forecasting.data.anomalies import Values
from iigatorch.forecasting.data.regressors import Table


@dataclass(frozen=True)
class Lifts:
    columns: Int[np.ndarray, " chosen"]
    """Among the table's regressors."""
    sizes: Float[np.ndarray, " chosen"]
    deviations: Float[np.ndarray, " chosen"]
    weekdays: Float[np.ndarray, " 7"]
    """How far each lies above the day of rest, on the scale of f."""
    keeps_weekdays: bool
    """Whether a day off is like its own weekday, and not like the day of rest, apart from f."""
    scale: float
    """0 where the effects multiply."""
    least_factor: float
    """A period with a smaller one, such as a closure, says nothing of the usual level."""

    def ahead(self, table: Table, is_on: Bool[np.ndarray, " chosen"]) -> Float[np.ndarray, "4 periods"]:
        """For these z: a factor, an offset, and the deviations of the factor's logarithm and of the offset."""
        logs, error = (self.sizes * is_on) @ table, np.sqrt(np.square(self.deviations * is_on) @ np.square(table))
        zero = np.zeros_like(logs)
        if self.scale:
            return np.stack([1 + zero, self.scale * logs, zero, self.scale * error])
        return np.stack([np.exp(logs), zero, error, zero])

    def removed_from(self, target: Values, table: Table) -> Values:
        logs = self.sizes @ table
        if self.scale:
            return target - self.scale * logs
        return np.where(logs < np.log(self.least_factor), np.nan, target * np.exp(-logs))

    def restored(self, usual: Values, table: Table) -> Values:
        logs = self.sizes @ table
        return usual + self.scale * logs if self.scale else usual * np.exp(logs)


@dataclass(frozen=True)
class AllLifts:
    """Every series' `Lifts`, as few arrays."""

    owners: Int[np.ndarray, " rows"]
    """The series, in order."""
    columns: Int[np.ndarray, " rows"]
    sizes: Float[np.ndarray, "rows 2"]
    """And their deviations."""
    constants: Float[np.ndarray, "series 10"]
    """The weekdays, whether they are kept, the scale and the least factor. All are 0 for a series without lifts."""

    @classmethod
    def of(cls, lifts: Collection[Lifts | None]) -> "AllLifts | None":
        present, constants = {place: own for place, own in enumerate(lifts) if own}, np.zeros((len(lifts), 10))
        if not present:
            return None
        constants[list(present)] = [
            [*own.weekdays, own.keeps_weekdays, own.scale, own.least_factor] for own in present.values()
        ]
        return cls(
            np.repeat(list(present), [len(own.columns) for own in present.values()]),
            np.concatenate([own.columns for own in present.values()]),
            np.concatenate([np.column_stack([own.sizes, own.deviations]) for own in present.values()]),
            constants,
        )

    def __getitem__(self, place: int) -> Lifts | None:
        rows, constants = slice(*np.searchsorted(self.owners, [place, place + 1])), self.constants[place]
        if not constants.any():
            return None
        return Lifts(
            self.columns[rows],
            self.sizes[rows, 0],
            self.sizes[rows, 1],
            constants[:7],
            bool(constants[7]),
            *constants[8:],
        )
