"""Writes the two simulated tables that the package ships for its tutorials."""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "iigatorch" / "tables" / "data"
# Orders a day at the start, growth a year, the season's height and its peak month, and the usual amount.
PRODUCTS = {
    "Coffee": (1.7, 0.08, 0.10, 1, 46),
    "Tea": (1.1, -0.03, 0.35, 1, 28),
    "Iced tea": (0.6, 0.20, 0.90, 7, 24),
    "Gift boxes": (0.3, 0.10, 1.20, 12, 75),
}


def orders() -> pd.DataFrame:
    random, days, parts = np.random.default_rng(0), pd.date_range("2022-01-01", "2025-12-31"), []
    years = np.arange(len(days)) / 365.25
    for product, (rate, growth, height, peak, amount) in PRODUCTS.items():
        season = height * np.cos(2 * np.pi * (years - (peak - 0.5) / 12))
        dates = days.repeat(random.poisson(rate * np.exp(growth * years + season)))
        amounts = (amount * random.lognormal(0, 0.2, len(dates))).round(2)
        parts.append(pd.DataFrame({"date": dates, "product": product, "amount": amounts}))
    return pd.concat(parts).sort_values("date", kind="stable")


def experiment() -> pd.DataFrame:
    """A reaction whose product decays. Its yield is highest, at 91, with 58 degrees, a pH of 7 and 44 minutes."""
    random, runs = np.random.default_rng(0), 48
    shares = (np.argsort(random.random((4, runs))) + 0.5) / runs
    heat, minutes, acidity, stirring = (
        low + (high - low) * own
        for (low, high), own in zip(((40, 80), (10, 60), (5, 9), (100, 500)), shares, strict=True)
    )
    peak = np.exp(-(((heat - 58) / 22) ** 2) - ((acidity - 7) / 3) ** 2)
    result = 91 * peak * (minutes / 44 * np.exp(1 - minutes / 44)) ** 0.6 + random.normal(0, 1.5, runs)
    columns = {
        "temperature": heat.round(1),
        "minutes": minutes.round(),
        "pH": acidity.round(1),
        "stirring": stirring.round(-1),
    }
    table = pd.DataFrame({"run": np.arange(1, runs + 1), **columns, "yield": result.round(1)})
    return table.astype({"minutes": int, "stirring": int})


if __name__ == "__main__":
    for name, table in (("orders", orders()), ("experiment", experiment())):
        table.to_csv(FOLDER / f"simulated_{name}.csv", index=False, lineterminator="\n")
