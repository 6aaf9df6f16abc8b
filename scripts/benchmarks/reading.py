"""The CPU time to read large exports, up to the panel that is fitted. It also runs against earlier releases.

python scripts/benchmarks/reading.py
"""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from catalogue_tables import daily_catalogue

from iigatorch.commands.source import DataSource
from iigatorch.forecasting.data.from_table import read_panel
from iigatorch.forecasting.settings import ForecastSettings

_ORDERS, _SUMMED = 1_000_000, {"target": "amount", "frequency": "month", "series": "product"}


def exports() -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each with its text and its settings."""
    random = np.random.default_rng(0)
    times = pd.Timestamp("2022") + pd.to_timedelta(np.sort(random.integers(0, 730 * 86_400, _ORDERS)), "s")
    orders = pd.DataFrame({"order_id": 10**6 + np.arange(_ORDERS), "date": times})
    orders["product"] = random.choice([f"item {number}" for number in range(200)], _ORDERS)
    orders["amount"] = random.lognormal(4, 1, _ORDERS).round(2)
    yield "1,000 orders", orders[::1000].to_csv(index=False), _SUMMED
    yield "A million orders", orders.to_csv(index=False), _SUMMED
    yield "The same with a last row of totals", f"{orders.to_csv(index=False)}Total,,,{orders['amount'].sum()}", _SUMMED
    german = orders.assign(order_id="A-" + orders["order_id"].astype(str), date=times.strftime("%d.%m.%Y %H:%M"))
    yield "The same in German forms", german.to_csv(index=False, sep=";", decimal=","), _SUMMED
    days = daily_catalogue(3000)
    yield "3,000 series of 730 days", days.to_csv(index=False), {}
    yield "The same as a wide sheet", days.pivot(index="series", columns="time", values="y").to_csv(), {}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for name, text, settings in exports():
            (path := Path(folder, "sales.csv")).write_text(text, encoding="utf-8")
            seconds = []
            for _ in range(3):
                started = time.process_time()
                read_panel(*DataSource(path=str(path), **settings).read_series(), ForecastSettings())
                seconds.append(time.process_time() - started)
            print(f"{name}: {min(seconds):.2f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
