"""The inputs that may be chosen, as the genes of a search."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from iigatorch.core.errors import InputError, note, quoted, warn
from iigatorch.features.affine import Matrix
from iigatorch.features.encoding import Driver, Encoding
from iigatorch.tables.columns import find_column, folded
from iigatorch.tabular.observed import Observed

Genes = Float[np.ndarray, "points drivers"]

# Of a real input's range.
_RESOLUTION = 1e-3


class Choice(NamedTuple):
    """One input's values. A real one's gene goes from 0 to 1, so that float32 suits any range. Others count steps."""

    driver: Driver
    low: float = 0.0
    high: float = 0.0
    is_integer: bool = False
    levels: tuple[Any, ...] = ()

    @property
    def is_discrete(self) -> bool:
        return self.is_integer or bool(self.levels)

    @property
    def last_gene(self) -> float:
        return (
            len(self.levels) - 1
            if self.levels
            else self.high - self.low
            if self.is_integer
            else float(self.high > self.low)
        )

    def values(self, genes: Float[np.ndarray, " points"]) -> np.ndarray:
        if self.levels:
            return np.array(self.levels)[genes.round().astype(int)]
        return np.minimum(self.low + genes * (1 if self.is_integer else self.high - self.low), self.high)

    def allows(self, columns: Matrix) -> np.ndarray:
        """For each of some encoded rows."""
        if self.driver.categories:
            return columns @ np.isin(self.driver.categories, self.levels) > 0
        return (
            np.isin(columns[:, 0], self.levels)
            if self.levels
            else (self.low <= columns[:, 0]) & (columns[:, 0] <= self.high)
        )


@dataclass(frozen=True)
class Space:
    encoding: Encoding
    choices: tuple[Choice, ...]

    @classmethod
    def of(
        cls,
        encoding: Encoding,
        observed: Observed | None,
        ranges: Mapping[Any, Any],
        fixed: Mapping[Any, Any],
        integers: Sequence[Any],
    ) -> "Space":
        def own(name: Any) -> str:
            return str(find_column(name, encoding.names, "The model"))

        ranges, fixed, whole = (
            {own(n): ranges[n] for n in ranges},
            {own(n): fixed[n] for n in fixed},
            set(map(own, integers)),
        )
        if both := ranges.keys() & fixed.keys():
            raise InputError(f"{quoted(sorted(both))} has both a range and a fixed value. Give one of them.")
        choices = []
        for index, driver in enumerate(encoding.drivers):
            name = driver.name
            wanted = [fixed[name]] * (1 if driver.categories else 2) if name in fixed else ranges.get(name)
            seen = () if observed is None else np.unique(observed.inputs[:, encoding.owners == index])
            if driver.categories and name in whole:
                raise InputError(f'integers names "{name}", which is text. It chooses among its levels anyway.')
            if driver.categories:
                choices.append(Choice(driver, levels=_levels(driver, wanted)))
            elif wanted is None and list(seen) == [0, 1]:
                note(f'"{name}" was only ever 0 or 1, so it is one of those. Give it a range to allow others.')
                choices.append(Choice(driver, levels=(0, 1)))
            else:
                choices.append(_numbers(driver, wanted, name in whole))
        return cls(encoding, tuple(choices))

    @property
    def search_settings(self) -> dict[str, Any]:
        last = [float(choice.last_gene) for choice in self.choices]
        integers = [place for place, choice in enumerate(self.choices) if choice.is_discrete]
        return {"dim": len(last), "bounds": (np.zeros(len(last)), np.array(last)), "integers": integers}

    def values(self, genes: Genes) -> dict[str, np.ndarray]:
        return {choice.driver.name: choice.values(own) for choice, own in zip(self.choices, genes.T, strict=True)}

    def matrix(self, values: Mapping[str, np.ndarray]) -> Matrix:
        columns = [(values[driver.name][:, None], driver.categories) for driver in self.encoding.drivers]
        return np.hstack([own == np.array(levels) if levels else own for own, levels in columns]).astype(float)

    def table(self, genes: Genes) -> pd.DataFrame:
        whole = {choice.driver.name: int for choice in self.choices if choice.is_integer}
        return pd.DataFrame(self.values(genes)).astype(whole)

    def distinct(self, genes: Genes) -> Genes:
        """Without each point that no experiment could tell from an earlier one."""
        steps = np.where([choice.is_discrete for choice in self.choices], 0.5, _RESOLUTION)
        kept: list[int] = []
        for place, point in enumerate(genes):
            if not (np.abs(genes[kept] - point) < steps).all(axis=1).any():
                kept.append(place)
        return genes[kept]

    def decoded(self, matrix: Matrix) -> dict[str, np.ndarray]:
        parts = (
            (driver, matrix[:, self.encoding.owners == index]) for index, driver in enumerate(self.encoding.drivers)
        )
        return {d.name: np.array(d.categories)[own.argmax(axis=1)] if d.categories else own[:, 0] for d, own in parts}

    def allows(self, matrix: Matrix) -> np.ndarray:
        owners = self.encoding.owners
        return np.all([choice.allows(matrix[:, owners == index]) for index, choice in enumerate(self.choices)], axis=0)


def _levels(driver: Driver, wanted: Any) -> tuple[str, ...]:
    assert driver.categories
    if wanted is None:
        return driver.categories
    known = {folded(level): level for level in driver.categories} | {level: level for level in driver.categories}
    levels = [str(level) for level in (wanted if isinstance(wanted, list | tuple) else [wanted])]
    if not levels or any(folded(level) not in known for level in levels):
        raise InputError(f'"{driver.name}" can be {quoted(driver.categories, 20)}, not {quoted(levels) or "nothing"}.')
    return tuple(dict.fromkeys(known.get(level, known[folded(level)]) for level in levels))


def _numbers(driver: Driver, wanted: Any, is_integer: bool) -> Choice:
    try:
        low, high = (
            (driver.low, driver.high) if wanted is None else map(float, [] if isinstance(wanted, str) else wanted)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low <= high and math.isfinite(high - low)):
        raise InputError(f'"{driver.name}" needs a fixed number, or a range such as [10,40] with the lower end first.')
    if low < driver.low or high > driver.high:
        warn(
            f'"{driver.name}" may leave its training range of {driver.low:.6g} to {driver.high:.6g}, '
            "where the model can only guess."
        )
    if is_integer and math.ceil(low) > math.floor(high):
        raise InputError(f'"{driver.name}" is an integer, and no whole number lies between {low:g} and {high:g}.')
    return Choice(driver, math.ceil(low), math.floor(high), True) if is_integer else Choice(driver, low, high)
