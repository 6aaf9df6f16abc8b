"""The yearly season of each group of established items.

An item's sales in each part of the year are divided by its mean over the year round it. A group's season is the mean
of those ratios, each weighted by how well it repeats from year to year. It is taken from the odd years and from the
even ones. If the two correlate by ρ, the share 2ρ/(1 + ρ) of their mean is signal (Spearman and Brown), and only that
is kept: first of its smooth part, and then of the rest.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from iigatorch.core.caching import cached_property

Table = Float[np.ndarray, "series periods"]
Owners = Int[np.ndarray, " series"]
"""Each series' group."""
Halves = Float[np.ndarray, "2 rows slots"]
ESTABLISHED_YEARS = 1.5
_MOST_SLOTS = 52
# No item counts as more exact than this variance of its ratios.
_LEAST_VARIANCE = 0.01


def slot_means(values: Table, year: float, slots: int) -> Float[np.ndarray, "series parts"]:
    """Over consecutive parts of a year, from the first period on. NaN where all is unknown."""
    parts = ((np.arange(values.shape[1]) + 0.5) * slots / year).astype(int)
    firsts = np.flatnonzero(np.diff(parts, prepend=-1))
    sums = np.add.reduceat(np.nan_to_num(values), firsts, axis=1, dtype=float)
    return _ratio(sums, np.add.reduceat(np.isfinite(values), firsts, axis=1, dtype=int))


def slots_in(year: float) -> int:
    return min(int(year), _MOST_SLOTS)


@dataclass(frozen=True)
class Seasons:
    means: Float[np.ndarray, "series parts"]
    """From `slot_means`."""
    slots: int

    @cached_property
    def ratios(self) -> Float[np.ndarray, "series years slots"]:
        """Less 1. NaN for a series that is not established."""
        means, slots, is_known = self.means, self.slots, np.isfinite(self.means)
        first = is_known.argmax(axis=1)[:, None]
        stop = means.shape[1] - is_known[:, ::-1].argmax(axis=1)[:, None]
        starts = np.minimum(np.maximum(np.arange(means.shape[1]) - slots // 2, first), stop - slots).clip(min=0)

        def in_the_year(values: np.ndarray) -> np.ndarray:
            sums = np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))
            ends = np.minimum(starts + slots, means.shape[1])
            return np.take_along_axis(sums, ends, 1) - np.take_along_axis(sums, starts, 1)

        found = _ratio(means, _ratio(in_the_year(np.nan_to_num(means)), in_the_year(is_known))) - 1
        found[is_known.sum(axis=1) < ESTABLISHED_YEARS * slots] = np.nan
        found = np.pad(found, ((0, 0), (0, -means.shape[1] % (2 * slots))), constant_values=np.nan)
        return found.reshape(len(means), -1, slots)

    @cached_property
    def weights(self) -> Float[np.ndarray, " series"]:
        """0 for a series that is not established."""
        return np.nan_to_num(1 / (_mean(np.square(np.diff(self.ratios, axis=1)), (1, 2)) / 2 + _LEAST_VARIANCE))

    def of_groups(self, owners: Owners) -> Float[np.ndarray, "groups slots"]:
        """Factors with a mean of about 1. NaN for a group without an established item."""
        from scipy.ndimage import uniform_filter1d

        sums, weights = self._sums(owners)
        rest = _ratio(sums, weights)
        is_paired = np.isfinite(rest).all(axis=0)
        # Where one half lacks a slot, the other stands in.
        rest = np.nan_to_num(np.where(np.isnan(rest), rest[::-1], rest))
        found = np.ones(rest.shape[1:])
        for width in (self.slots // 6 | 1, 1):
            part = uniform_filter1d(rest, width, axis=2, mode="wrap")
            rest = rest - part
            products = (part[0] * part[1] * is_paired).sum(axis=1)
            correlation = np.nan_to_num(_ratio(products, (np.square(part).mean(axis=0) * is_paired).sum(axis=1)))
            # So much comes by chance.
            chance = np.sqrt(width / is_paired.sum(axis=1).clip(min=2 * width))
            correlation = ((correlation - chance) / (1 - chance)).clip(min=0)
            found += (2 * correlation / (1 + correlation))[:, None] * part.mean(axis=0)
        return np.where(weights.sum(axis=(0, 2))[:, None] > 0, found, np.nan)

    def misfit(self, owners: Owners) -> float:
        """How badly each established item's ratios follow from those of the others in its group."""
        sums, weights = (both.sum(axis=0) for both in self._sums(owners))
        own_sums, own_weights = (both.sum(axis=0) for both in self._weighted)
        others = _ratio(sums[owners] - own_sums, (weights[owners] - own_weights).round(9))
        misses = np.nan_to_num(_ratio(own_sums, own_weights) - np.nan_to_num(others))
        return float((own_weights * np.square(misses)).sum())

    @cached_property
    def _weighted(self) -> tuple[Halves, Halves]:
        halves = np.stack([_mean(self.ratios[:, first::2], 1) for first in (0, 1)])
        weights = self.weights[:, None] * np.isfinite(halves)
        return weights * np.nan_to_num(halves), weights

    def _sums(self, owners: Owners) -> tuple[Halves, Halves]:
        """Of the weighted ratios, and of the weights."""
        found = np.zeros((owners.max() + 1, 2, 2, self.slots))
        np.add.at(found, owners, np.moveaxis(np.stack(self._weighted), 2, 0))
        sums, weights = np.moveaxis(found, 0, 2)
        return sums, weights


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return above / np.where(below > 0, below, np.nan)


def _mean(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    is_known = np.isfinite(values)
    return _ratio(values.sum(axis, where=is_known), is_known.sum(axis))
