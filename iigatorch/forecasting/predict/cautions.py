"""What a user must be told of a forecast: drivers that were unknown or far from their past, and limited growth."""

import numpy as np
from jaxtyping import Bool

from iigatorch.core.errors import Doubt, quoted, warn
from iigatorch.forecasting.data.future import Future
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.predict.distribution import Distribution

# The sway of a doubt that the range already allows for.
_IN_THE_RANGE = 0.01


class Cautions:
    def __init__(self, panel: Panel, requests: dict[int, Future]) -> None:
        self._panel, self._requests = panel, requests
        self._limited: set[int] = set()
        self._novel: set[int] = set()

    def take(self, batch: Distribution, rows: list[int] | None = None) -> None:
        """Of these rows of the batch, by default all. Any thread may call it."""
        series, is_novel = list(batch.requests), batch.forecast.drivers.is_novel
        for row in range(len(series)) if rows is None else rows:
            steps = self._requests[series[row]].steps
            self._novel.update(np.flatnonzero(is_novel[row, steps].any(axis=0)).tolist())
            if batch.is_limited[row, steps].any():
                self._limited.add(series[row])

    @property
    def assumed(self) -> list[str]:
        """The drivers that were not given."""
        return self._drivers(np.any([np.isnan(own.drivers).any(axis=0) for own in self._requests.values()], axis=0))

    def warn(self) -> None:
        panel = self._panel
        if self._limited:
            names = quoted((panel.labels[index] for index in sorted(self._limited)), 5)
            where = f" of {names}" if panel.series_names else ""
            warn(
                f"The growth{where} would lead far beyond anything that was sold, so the forecast was limited. "
                "The history cannot say where it will level off."
            )
        if assumed := self.assumed:
            text = f"Future values of {quoted(assumed, 10)} were not given, so they were forecast too"
            warn(Doubt(f"{text}, and the range is wider.", _IN_THE_RANGE))
        if novel := self._drivers(np.isin(np.arange(panel.driver_columns), list(self._novel))):
            warn(
                f"The plan takes {quoted(novel)} far outside the history, which cannot say what happens there. "
                "The effect was limited, and the range is wider."
            )
        if known := [own.known_until for own in panel.regressors.holidays if own.known_until]:
            last = max(panel.ordinals(index, request.steps[-1:])[0] for index, request in self._requests.items())
            if panel.calendar.wall_clock(np.array([last]))[0] >= np.datetime64(f"{min(known) + 1}"):
                warn(f"The holidays package lacks some feasts after {min(known)}, and so does the forecast.")

    def _drivers(self, columns: Bool[np.ndarray, " drivers"]) -> list[str]:
        encoding = self._panel.encoding
        return [encoding.names[owner] for owner in np.unique(encoding.owners[columns[: len(encoding.owners)]])]
