"""Prices, with which a forecast of units is one of money too."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.errors import quoted, warn
from iigatorch.forecasting.data.bottom_level import BottomLevel
from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.data.panel import Panel
from iigatorch.series.measures import UNITS, Measure
from iigatorch.tables.columns import words_of

# A driver stands for an item's listed price if it is within this factor of it. Otherwise it may be an index.
_MOST_APART = 2.0
# Without a plan or a listed price, the median of so many of the latest prices goes on.
_LATEST = 6


@dataclass(frozen=True)
class Prices:
    panel: Panel
    usual: Float[np.ndarray, " series"]
    """NaN for a series without one."""
    driver: int | None
    """The column that has each period's price."""

    @classmethod
    def of(cls, panel: Panel, needs_a_list: bool = False) -> "Prices | None":
        """From the table of items. Unless it `needs_a_list`, a driver is enough if the target is named as units."""
        listed = panel.items.numbers.get("price")
        names = [] if panel.is_rate else panel.encoding.column_names
        drivers = [column for column, name in enumerate(names) if Measure.of(name).quantity == "price"]
        drivers = [column for column in drivers if words_of(names[column])[:-1] in ([], ["unit"])]
        if listed is None and (needs_a_list or len(drivers) != 1 or Measure.of(panel.target_name).quantity != UNITS):
            return None
        if panel.unit or panel.is_rate:
            warn(f'"{panel.target_name}" is no number of units, so the prices give no revenue.')
            return None
        usual, driver = np.full(len(panel), np.nan) if listed is None else listed, None
        if len(drivers) == 1:
            latest = np.array([np.median(one.drivers[-_LATEST:, drivers[0]]) for one in panel])
            is_apart = (latest > _MOST_APART * usual) | (usual > _MOST_APART * latest)
            if 2 * is_apart.sum() <= np.isfinite(usual).sum():
                usual, driver = np.where(np.isnan(usual), latest, usual), drivers[0]
        if len(lacking := np.flatnonzero(np.isnan(usual) & ~panel.has_ended & ~panel.is_named_total)):
            names_lacking = quoted((panel.labels[index] for index in lacking), 5)
            warn(f"The revenue lacks what has no price: {names_lacking}.")
        return cls(panel, usual, driver)

    def ahead(
        self, requests: dict[int, Future], owners: Int[np.ndarray, " rows"], steps: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        if self.driver is None:
            return self.usual[owners]
        firsts = np.zeros(len(self.panel), dtype=int)
        firsts[list(requests)] = np.cumsum([0, *(len(own.drivers) for own in requests.values())])[:-1]
        planned = np.concatenate([own.drivers[:, self.driver] for own in requests.values()])[firsts[owners] + steps]
        return np.where(np.isnan(planned), self.usual[owners], planned)

    def by_column(self, bottom: BottomLevel) -> np.ndarray:
        """For each series, one for all columns or one for each. 0 where there is none."""
        found = self.usual[bottom.series, None]
        if self.driver is not None:
            found = found.repeat(len(bottom.ordinals), axis=1)
            for row, (index, request) in enumerate(bottom.requests.items()):
                given = np.r_[self.panel[index].drivers[:, self.driver], request.drivers[:, self.driver]]
                own = found[row, bottom.starts[row] :]
                np.copyto(own, given[: len(own)], where=np.isfinite(given[: len(own)]))
        return np.nan_to_num(found)
