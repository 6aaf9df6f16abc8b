"""The settings and work of `forecast`."""

import sys
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import pandas as pd
import torch

from iigatorch.commands.folder import RunFolder
from iigatorch.commands.forecast.checkpoints import BatchCheckpoints
from iigatorch.commands.forecast.previous import PREVIOUS_FILES, Previous
from iigatorch.commands.forecast.reading import receipt_and_files
from iigatorch.commands.forecast.report import FORECAST_FILES, forecast_outcome, median_curves
from iigatorch.commands.forecast.results import Results
from iigatorch.commands.forecast.tracking import Tracking
from iigatorch.commands.job import Outcome, ResumableJob
from iigatorch.commands.source import DataSource
from iigatorch.core.limits import MAX_HORIZON
from iigatorch.core.monitor import Monitor, Monitors
from iigatorch.core.settings import Settings, setting
from iigatorch.core.workers import interruptibly
from iigatorch.forecasting.data.from_table import read_panel
from iigatorch.forecasting.data.future import planned_horizon
from iigatorch.forecasting.data.panel import Panel
from iigatorch.forecasting.forecaster import Forecaster
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.reporting.dashboard import open_dashboard
from iigatorch.search import IIGA, Algorithm
from iigatorch.search.minimize import SMALL_SEARCH

# A resumed forecast may change these.
_BESIDE_THE_FIT = ("threads", "ray_address", "levels", "previous")


@dataclass(frozen=True, kw_only=True)
class Ahead(Settings):
    horizon: int | None = setting(
        None,
        "Periods to forecast. null is those whose drivers are given, or else a season or 3.",
        at_least=1,
        at_most=MAX_HORIZON,
    )
    levels: tuple[float, ...] | float = setting((80.0, 95.0), "The ranges to give, in percent.", at_least=1, below=100)


@dataclass(frozen=True, kw_only=True)
class ForecastJob(ForecastSettings, Ahead, ResumableJob):
    group_defaults: ClassVar[dict[str, dict[str, Any]]] = {"optimizer": SMALL_SEARCH}
    results: ClassVar[tuple[str, ...]] = (*FORECAST_FILES, "model.safetensors")
    ray_address: str | None = setting(None, "`local` or a cluster's address, to fit batches of series as Ray tasks.")
    previous: str | None = setting(None, "The folder of an earlier forecast, to score it and to see what has changed.")
    data: DataSource
    optimizer: Algorithm = field(default_factory=lambda: IIGA(**SMALL_SEARCH))

    @property
    def inputs(self) -> list[str]:
        return [*self.data.inputs, *(f"{self.previous}/{name}" for name in PREVIOUS_FILES if self.previous)]

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        settings = {field.name: getattr(self, field.name) for field in fields(ForecastSettings)}
        model = Forecaster(optimizer=self.optimizer, random_state=self.seed, device=self.device, **settings)
        progress.begin("reading", 0)
        panel, account, future = interruptibly(self._read, model.settings)
        previous = None if self.previous is None else Previous.read(self.previous, panel)
        horizon = self.horizon or (None if future is None else planned_horizon(panel, future))
        identity = {key: value for key, value in self.record().items() if key not in _BESIDE_THE_FIT}
        identity |= {"the table": panel.fingerprint(), "horizon": horizon}

        def read_until(until: str) -> Panel:
            return read_panel(*replace(self.data, until=until).read_series(), model.settings)[0]

        with BatchCheckpoints(folder, identity, self.checkpoint_seconds, self.resume) as saver:
            model.fit_panel(panel, horizon, self.ray_address, Monitors(progress, saver), read_until)
            results = Results.of(model, future, self.levels, self.horizon, progress)
            progress.begin("report", 0)
            tracking = None if previous is None else Tracking(results, previous)
            outcome = forecast_outcome(results, self.data.name, tracking)
        with open_dashboard(folder.tensorboard()) as dashboard:
            for stage, curve in median_curves(model).items():
                dashboard.add_curves(stage, {"loss": torch.tensor(curve, device="cpu")[None]})
            assert outcome.report.chart is not None
            dashboard.add_figure("forecast", outcome.report.chart)
            ours: dict[str, float] = next(iter(outcome.metrics["backtest"].values()), {})
            dashboard.add_hyperparameters(self.record(), {f"backtest_{name}": value for name, value in ours.items()})
        receipt, reading = receipt_and_files(panel, account)
        files = outcome.files | reading | {"model.safetensors": model.to_bytes()}
        return replace(outcome, report=replace(outcome.report, receipt=receipt), files=files)

    def _read(self, settings: ForecastSettings) -> tuple[Panel, pd.DataFrame, pd.DataFrame | None]:
        """With the account of its rows, and the table of the future. What is as large as the file is not kept."""
        panel, account = self.data.tried(lambda data: read_panel(*data.read_series(), settings))
        plan = replace(self.data, path=self.data.future, sheet=None, header=None, categories=(), where=None)
        if arrow := sys.modules.get("pyarrow"):
            arrow.default_memory_pool().release_unused()
        return panel, account.table(), None if self.data.future is None else plan.read_future(panel)
