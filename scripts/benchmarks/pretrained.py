"""The pretrained model Chronos-2 as a peer. Its weights, 456 MB, are downloaded on first use."""

import time
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from caching import cached

NAME = "Chronos-2"
DECILES = [f"0.{digit}" for digit in range(1, 10)]
_CONTEXT = 2048
# Its makers advise this many series at once for learning across them.
_BATCH = 100


@cache
def _pipeline() -> Any:
    from chronos import Chronos2Pipeline

    return Chronos2Pipeline.from_pretrained("amazon/chronos-2", device_map="cpu")


@cached
def deciles(past: pd.DataFrame, future: pd.DataFrame, frequency: str) -> tuple[pd.DataFrame, float]:
    """A table of series, time and the nine deciles, and the seconds that it took once the model was loaded.

    The columns of `future` beside series and time are known covariates. The model reads gaps as unknown values.
    """
    pipeline = _pipeline()
    started = time.perf_counter()
    times = pd.date_range(past["time"].min(), future["time"].max(), freq=frequency)
    grid = pd.MultiIndex.from_product([past["series"].unique(), times], names=["series", "time"])
    rows = pd.concat([past, future]).set_index(["series", "time"]).reindex(grid).reset_index()
    is_ahead = rows["time"] > past["time"].max()
    has_begun = rows["time"] >= rows["series"].map(past.groupby("series")["time"].min())
    found = pipeline.predict_df(
        rows[has_begun & ~is_ahead],
        rows[is_ahead].drop(columns="y") if future.shape[1] > 2 else None,
        id_column="series",
        timestamp_column="time",
        target="y",
        prediction_length=rows["time"][is_ahead].nunique(),
        batch_size=_BATCH,
        context_length=_CONTEXT,
        cross_learning=True,
    )
    found[DECILES] = np.maximum(found[DECILES], 0 if past["y"].min() >= 0 else -np.inf)
    return found[["series", "time", *DECILES]], time.perf_counter() - started
