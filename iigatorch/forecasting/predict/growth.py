"""Naming the series whose growth was limited."""

from iigatorch.core.errors import quoted, warn
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.predict.distribution import Distribution


class GrowthCheck:
    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self._limited: set[int] = set()

    def take(self, batch: Distribution) -> None:
        """Any thread may call it."""
        by_series = zip(batch.requests.items(), batch.forecast.is_limited, strict=True)
        self._limited.update([index for (index, request), flags in by_series if flags[request.steps].any()])

    def warn(self) -> None:
        if self._limited:
            names = quoted((self._panel.labels[index] for index in sorted(self._limited)), 5)
            where = f" of {names}" if self._panel.series_names else ""
            warn(
                f"The growth{where} would lead far beyond anything that was sold, so the forecast was limited. "
                "The history cannot say where it will level off."
            )
