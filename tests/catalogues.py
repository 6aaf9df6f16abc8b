"""Seeded catalogues whose items start, ramp up, are replaced, fade out, come back and have gaps, with their futures."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from iigatorch import DataWarning, Forecaster
from iigatorch.core.errors import DataNote

# The periods in a year, and in the horizon.
FREQUENCIES = {"MS": (12, 12), "W": (52.18, 26), "D": (365.25, 56)}
FATES = ("steady", "launch", "ramp", "replaced", "fade-out", "relaunch", "gaps", "slow")


@dataclass
class Item:
    name: str
    category: str
    fate: str
    demand: np.ndarray
    """What is expected in each period, those of the horizon too."""
    told: dict


class Catalogue:
    """Every second one has a table of items, and only those have launches and ends that are still to come."""

    def __init__(self, seed):
        self.seed, self.frequency, self.is_told = seed, list(FREQUENCIES)[seed % 3], seed % 2 == 1
        self.random = random = np.random.default_rng(seed)
        self.year, self.horizon = FREQUENCIES[self.frequency]
        self.end = round(self.year * random.uniform(1.6 if self.frequency == "D" else 2, 3.2))
        self.times = pd.date_range("2021-01-01", periods=self.end + self.horizon, freq=self.frequency)
        self.years = (np.arange(len(self.times)) - self.end + 1) / self.year
        """Counted from the history's last period."""
        self.items = []
        for category in "ABC"[: random.integers(1, 4)]:
            season = np.exp(random.uniform(0, 0.8) * np.sin(2 * np.pi * (self.years + random.random())))
            ramp_years, level = random.uniform(0.1, 0.6), 10 ** random.uniform(1, 3.5)
            for fate in ["steady", *random.choice(FATES, random.integers(1, 6))]:
                self._add(category, fate, level * random.lognormal(0, 0.7) * season, ramp_years)
        self.sales = self._sales()

    def _add(self, category, fate, demand, ramp_years):
        random, years, name = self.random, self.years, f"item{len(self.items):02}"
        # Most changes are recent, since those are the hard ones.
        start, told = -min(random.exponential(0.7), 0.85 * self.end / self.year), {}
        if self.is_told and fate in ("launch", "replaced", "fade-out") and random.random() < 0.4:
            start = random.uniform(0.1, 0.8) * years[-1]
        first = int(np.searchsorted(years, start))
        demand = demand * np.exp(random.normal(0, 0.08) * years)
        if fate in ("launch", "ramp"):
            rising = (years - years[first] + 1 / self.year) / (ramp_years * random.lognormal(0, 0.25))
            demand = demand * (years >= start) * (rising.clip(0, 1) ** 1.5 if fate == "ramp" else 1)
            told = {"launch": self.times[first]}
        elif fate == "replaced":
            overlap = (start < 0) * random.uniform(0, 0.2) + 1e-9
            share = ((years - start) / overlap).clip(0, 1)
            successor = {"replaces": name} | ({"launch": self.times[first]} if start > 0 else {})
            self.items.append(Item(f"{name}new", category, "successor", demand * share, successor))
            demand = demand * (1 - share)
        elif fate == "fade-out" and start > 0:
            demand, told = demand * (years < start), {"end": self.times[first - 1]}
        elif fate == "fade-out":
            demand = demand * np.exp(-(years - start).clip(min=0) / random.uniform(0.03, 0.3))
        elif fate == "relaunch":
            demand = demand * ~((years < start) & (years > start - random.uniform(0.2, 0.7)))
        elif fate == "slow":
            demand = demand / demand.mean() * random.uniform(0.15, 0.8)
        self.items.append(Item(name, category, fate, demand, told))

    def _sales(self):
        """Half of the tables have no row where nothing was sold."""
        random, parts = self.random, []
        noise, self.has_zeros = random.uniform(0.03, 0.25), random.random() < 0.5
        for item in self.items:
            units = random.poisson(item.demand[: self.end] * random.lognormal(-(noise**2) / 2, noise, self.end)) * 1.0
            if item.fate == "gaps":
                gap = random.integers(1, self.end - 2)
                units[gap : min(self.end - 1, gap + 1 + round(random.uniform(0, 0.25) * self.year))] = np.nan
            rows = pd.DataFrame({"t": self.times[: self.end], "category": item.category, "item": item.name, "y": units})
            # An item that has not been launched is in no export.
            parts.append(rows[(units != 0) | (self.has_zeros and np.nansum(units) > 0)])
        return pd.concat(parts, ignore_index=True)

    @property
    def item_table(self):
        sold = set(self.sales["item"])
        rows = [
            {"category": item.category, "item": item.name, **item.told}
            for item in self.items
            if item.name in sold
            or "replaces" in item.told
            or item.told.get("launch", self.times[0]) >= self.times[self.end]
        ]
        return pd.DataFrame(rows) if self.is_told else None

    def forecast(self, **settings):
        """For each item its fate, truth and forecast over the horizon, and whether a warning names it."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            warnings.simplefilter("ignore", DataNote)
            model = Forecaster(**settings)
            model.fit(
                self.sales, "y", "t", ["category", "item"], gaps="zero", items=self.item_table, horizon=self.horizon
            )
            totals = model.totals(by="item").set_index("item")
        assert np.isfinite(totals[["forecast", "lo_95", "hi_95"]]).all(axis=None)
        said = "\n".join(str(warning.message) for warning in caught)
        found = pd.DataFrame(
            [(item.category, item.fate, item.demand[self.end :].sum(), f'{item.name}"' in said) for item in self.items],
            [item.name for item in self.items],
            ["category", "fate", "truth", "is_named"],
        )
        found = found.join(totals[["forecast", "lo_80", "hi_80"]]).fillna(0)
        if self.is_told:
            # Its forecast stands under its successor's name.
            for name in found.index[found["fate"] == "replaced"].difference(totals.index):
                found.loc[f"{name}new", "truth"] += found.loc[name, "truth"]
                found = found.drop(index=name)
        return found


def verdict(items):
    """Of the total of these rows of `Catalogue.forecast`. A warning must name the item that it misses most by."""
    if 0.5 < items["forecast"].sum() / items["truth"].sum() < 2:
        return "right"
    return "warned" if items["is_named"][(items["forecast"] - items["truth"]).abs().idxmax()] else "wrong"
