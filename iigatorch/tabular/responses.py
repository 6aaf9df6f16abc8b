"""How a model's targets respond to each driver: its share of their variance, its curve, and a pair's surface.

A driver is only moved as far as the rows suggest that it moves while the others stay. With m its value as predicted
from the others, and s the deviation round that, it is taken to be N(m, s²). A driver that is independent of the others
then gets Sobol's total index and a partial dependence curve. One that is not gets only what is its own, and a curve of
accumulated local effects (Apley and Zhu, 2020).
"""

import functools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from iigatorch.features.affine import Matrix
from iigatorch.tabular.row_model import Responses, RowModel

# Rows that stand for the table, and pairs of them for all the shares together.
_MOST_ROWS, _PAIRS, _PAIRS_PER_DRIVER = 1000, 60_000, (500, 6000)
_GRID, _CURVE_ROWS, _SURFACE_ROWS = 21, 100, 25
# A driver is predicted from the others, and from their squares too where each term has so many rows.
_ROWS_PER_TERM = 10
# A row lends its value to those whose m is about this share of s from its own.
_BANDWIDTH = 0.5
# A surface is shown up to this share of each range from the nearest row, or further where rows are few.
_REACH = 0.15


class Estimate(NamedTuple):
    """Of the whole model, and its deviation over the runs or members."""

    value: Float[np.ndarray, "places targets"]
    spread: Float[np.ndarray, "places targets"]


class Curve(NamedTuple):
    places: np.ndarray
    """The driver's values, or its levels."""
    response: Estimate


@dataclass(frozen=True)
class Explanation:
    model: RowModel
    training: Matrix
    """Encoded."""

    @cached_property
    def shares(self) -> Estimate:
        """For each driver, E[Var(f | the others)]/Var(f), by Jansen's estimator ½·E[(f − f′)²]."""
        random, drivers = np.random.default_rng(0), len(self.model.encoding.drivers)
        repeats = -(-int(np.clip(_PAIRS // drivers, *_PAIRS_PER_DRIVER)) // len(self._rows))
        owners, takers = self.model.encoding.owners, np.tile(np.arange(len(self._rows)), repeats)

        def redrawn(rows: Matrix, driver: int) -> Matrix:
            return np.where(owners == driver, self._rows[self._lenders(driver, repeats, random)], rows)

        # With every driver drawn anew, chance correlations between the columns of a small table do not count.
        base, found = functools.reduce(redrawn, range(drivers), self._rows[takers]), []
        before = _with_the_whole(self.model.responses(base))
        for driver in range(drivers):
            changes = _with_the_whole(self.model.responses(redrawn(base, driver))) - before
            found.append(np.square(changes).mean(axis=1) / 2 / before.var(axis=1).clip(min=1e-300))
        shares = np.stack(found, axis=1)
        return Estimate(shares[0], _spread(Responses(shares[1:], self._at_rows.weights)))

    def curve(self, driver: int) -> Curve:
        """The mean prediction along the driver's range. For a text, that with each level in every row."""
        own, chosen = self.model.encoding.owners == driver, _evenly(len(self._rows), _CURVE_ROWS)
        if levels := self.model.encoding.drivers[driver].categories:
            return Curve(np.array(levels), _estimate(self._averaged(chosen, own, np.eye(len(levels)))))
        values = self._rows[:, own][:, 0]
        grid = self._grid(driver)
        predicted, deviation = self._predicted(driver)
        middles = (grid[1:] + grid[:-1])[:, None] / 2
        weight = _softmax(-np.square((middles - predicted[chosen, 0]) / deviation) / 2)
        rises = np.einsum("mgrt,gr->mgt", np.diff(self._along(chosen, own, grid[:, None]), axis=1), weight)
        curves = np.pad(rises.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        # Each member's curve passes through its mean prediction, on average over the rows.
        nearest = np.abs(values[:, None] - grid).argmin(axis=1)
        curves += (self._at_rows.values - curves[:, nearest]).mean(axis=1, keepdims=True)
        return Curve(grid, _estimate(Responses(curves, self._at_rows.weights)))

    def surface(
        self, first: int, second: int
    ) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "second first targets"]]:
        """Two numeric drivers' values, and the mean prediction over them. It is NaN away from the rows."""
        columns = [int(np.flatnonzero(self.model.encoding.owners == driver)[0]) for driver in (first, second)]
        pairs = self._rows[:, columns]
        across, up = np.linspace(pairs.min(axis=0), pairs.max(axis=0), _GRID).T
        cells = np.stack(np.meshgrid(across, up), axis=2).reshape(-1, 2)
        mean = self._averaged(_evenly(len(self._rows), _SURFACE_ROWS), columns, cells).mean
        gaps = np.abs((cells[:, None] - pairs) / np.ptp(pairs, axis=0).clip(min=1e-300)).max(axis=2).min(axis=1)
        fewest_levels = min(len(np.unique(own)) for own in pairs.T)
        reach = max(_REACH, len(pairs) ** -0.5, 0.51 / max(1, fewest_levels - 1))
        return across, up, np.where(gaps[:, None] <= reach, mean, np.nan).reshape(_GRID, _GRID, -1)

    @cached_property
    def _rows(self) -> Matrix:
        return self.training[_evenly(len(self.training), _MOST_ROWS)]

    @cached_property
    def _at_rows(self) -> Responses:
        return self.model.responses(self._rows)

    def _grid(self, driver: int) -> Float[np.ndarray, " places"]:
        """Of a long tail, only as much as holds all but a few rows."""
        values = self._rows[:, self.model.encoding.owners == driver][:, 0]
        low, high = np.quantile(values, [0.005, 0.995], method="nearest")
        ends = (low, high) if high > low else (values.min(), values.max())
        return np.linspace(ends[0], ends[1], _GRID if len(np.unique(values)) > 2 else 2)

    def _predicted(self, driver: int) -> tuple[Matrix, float]:
        """m of each of its columns, and s."""
        is_own = self.model.encoding.owners == driver
        own, others = self._rows[:, is_own], self._rows[:, ~is_own]
        terms = (others - others.mean(axis=0)) / others.std(axis=0).clip(min=1e-300)
        if len(terms) >= 2 * _ROWS_PER_TERM * terms.shape[1]:
            terms = np.hstack([terms, np.square(terms) - 1])
        centred = own - own.mean(axis=0)
        coefficients, _, rank, _ = np.linalg.lstsq(terms, centred, rcond=1e-10)
        fitted, total = terms @ coefficients, np.square(centred).sum() + 1e-300
        # Any columns explain a little by chance, so the fit is shrunk to the adjusted R².
        left = min(1, np.square(centred - fitted).sum() / total * (len(own) - 1) / max(1, len(own) - 1 - rank))
        fitted *= np.sqrt((1 - left) * total / (np.square(fitted).sum() + 1e-300))
        return own.mean(axis=0) + fitted, float(np.sqrt(max(left, 1e-8) * total / len(own)))

    def _lenders(self, driver: int, repeats: int, random: np.random.Generator) -> np.ndarray:
        """For each row, so many rows with a like m, evenly drawn. Values are then real ones, text included."""
        from scipy.spatial.distance import cdist

        predicted, deviation = self._predicted(driver)
        scaled = predicted / (_BANDWIDTH * deviation)
        order = np.lexsort(self._rows[:, self.model.encoding.owners == driver].T)
        edges = _softmax(-cdist(scaled, scaled[order], "sqeuclidean") / 2).cumsum(axis=1)
        pointers = (
            random.permuted(np.tile(np.arange(repeats), (len(edges), 1)), axis=1).T + random.random(len(edges))
        ) / repeats
        places = np.searchsorted((edges + np.arange(len(edges))[:, None]).ravel(), pointers + np.arange(len(edges)))
        return order[places.ravel() % len(edges)]

    def _along(
        self, chosen: np.ndarray, columns: np.ndarray | list[int], values: Matrix
    ) -> Float[np.ndarray, "members values rows #targets"]:
        """The chosen rows, with each of the values in those columns."""
        moved = np.tile(self._rows[chosen], (len(values), 1))
        moved[:, columns] = values.repeat(len(chosen), axis=0)
        found = self.model.responses(moved).values
        return found.reshape(len(found), len(values), len(chosen), -1)

    def _averaged(self, chosen: np.ndarray, columns: np.ndarray | list[int], values: Matrix) -> Responses:
        return Responses(self._along(chosen, columns, values).mean(axis=2), self._at_rows.weights)


def _evenly(count: int, most: int) -> np.ndarray:
    """By a fixed draw, since every k-th row could keep step with the order of a design."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def _softmax(scores: Matrix) -> Matrix:
    weight = np.exp(scores - scores.max(axis=1, keepdims=True))
    return weight / weight.sum(axis=1, keepdims=True)


def _with_the_whole(responses: Responses) -> Float[np.ndarray, "members+1 rows targets"]:
    mean = responses.mean
    return np.concatenate([mean[None], np.broadcast_to(responses.values, (len(responses.values), *mean.shape))])


def _spread(responses: Responses) -> Matrix:
    return np.sqrt(Responses(np.square(responses.values - responses.mean), responses.weights).mean)


def _estimate(responses: Responses) -> Estimate:
    return Estimate(responses.mean, _spread(responses))
