"""The settings and work of `forecast`."""

import sys
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import torch

from iigatorch.commands.folder import RunFolder
from iigatorch.commands.forecast.checkpoints import BatchCheckpoints
from iigatorch.commands.forecast.plan.sources import figures_of
from iigatorch.commands.forecast.previous import PREVIOUS_FILES, WORKBOOK, Previous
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
from iigatorch.forecasting.findings import warn_of_findings
from iigatorch.forecasting.forecaster import Forecaster
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.forecasting.totals.stock import StockSettings
from iigatorch.reporting.dashboard import open_dashboard
from iigatorch.search import IIGA, Algorithm
from iigatorch.search.minimize import SMALL_SEARCH

# A resumed forecast may change these.
_BESIDE_THE_FIT = ("threads", "ray_address", "levels", "previous", "overrides", "lead_time", "review", "service_level")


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
class ForecastJob(ForecastSettings, StockSettings, Ahead, ResumableJob):
    group_defaults: ClassVar[dict[str, dict[str, Any]]] = {"optimizer": SMALL_SEARCH}
    results: ClassVar[tuple[str, ...]] = (*FORECAST_FILES, "model.safetensors")
    ray_address: str | None = setting(None, "`local` or a cluster's address, to fit batches of series as Ray tasks.")
    previous: str | None = setting(None, "The folder of an earlier forecast, to score it and to take over its edits.")
    overrides: str | None = setting(None, "A table of your own figures, or a workbook whose Plan was typed over.")
    data: DataSource
    optimizer: Algorithm = field(default_factory=lambda: IIGA(**SMALL_SEARCH))

    @property
    def inputs(self) -> list[str]:
        earlier = [f"{self.previous}/{name}" for name in PREVIOUS_FILES if self.previous]
        # The workbook of the run that is replaced is kept under another name, so it may be the overrides.
        overrides = [self.overrides] if self.overrides and Path(self.overrides).name != WORKBOOK else []
        return [*self.data.inputs, *earlier, *overrides]

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        settings = {field.name: getattr(self, field.name) for field in fields(ForecastSettings)}
        model = Forecaster(optimizer=self.optimizer, random_state=self.seed, device=self.device, **settings)
        progress.begin("reading", 0)
        panel, account, future = interruptibly(self._read, model.settings)
        previous = None if self.previous is None else Previous.read(self.previous, panel)
        figures = figures_of(panel, previous, self.overrides, self.data.dialect)
        if has_stock := self.has_stock(panel):
            self.require_a_stock(panel)
        horizon = self.horizon or (None if future is None else planned_horizon(panel, future))
        identity = {key: value for key, value in self.record().items() if key not in _BESIDE_THE_FIT}
        identity |= {"the table": panel.fingerprint(), "horizon": horizon}

        def read_until(until: str) -> Panel:
            return read_panel(*replace(self.data, until=until).read_series(), model.settings)[0]

        with BatchCheckpoints(folder, identity, self.checkpoint_seconds, self.resume) as saver:
            model.fit_panel(panel, horizon, self.ray_address, Monitors(progress, saver), read_until)
            warn_of_findings(model.state_, previous.ended if previous else ())
            results = Results.of(model, future, self.levels, self.horizon, progress, stock=self if has_stock else None)
            progress.begin("report", 0)
            results = results.planned(figures, previous)
            tracking = None if previous is None else Tracking(results, previous)
            outcome = forecast_outcome(results, self.data.name, tracking)
        with open_dashboard(folder.tensorboard()) as dashboard:
            for stage, curve in median_curves(model).items():
                dashboard.add_curves(stage, {"loss": torch.tensor(curve, device="cpu")[None]})
            assert outcome.report.chart is not None
            dashboard.add_figure("forecast", outcome.report.chart)
            ours: dict[str, float] = next(iter(outcome.metrics["backtest"].values()), {})
            dashboard.add_hyperparameters(self.record(), {f"backtest_{name}": value for name, value in ours.items()})
        # Saving takes three times the model's size for a moment, so it comes before the history, which is as large.
        saved = model.to_bytes()
        receipt, reading = receipt_and_files(panel, account)
        files = outcome.files | reading | {"model.safetensors": saved}
        return replace(outcome, report=replace(outcome.report, receipt=receipt), files=files)

    def _read(self, settings: ForecastSettings) -> tuple[Panel, pd.DataFrame, pd.DataFrame | None]:
        """With the account of its rows, and the table of the future. What is as large as the file is not kept."""
        panel, account = self.data.tried(lambda data: read_panel(*data.read_series(), settings))
        plan = replace(self.data, path=self.data.future, sheet=None, header=None, categories=(), where=None)
        if arrow := sys.modules.get("pyarrow"):
            arrow.default_memory_pool().release_unused()
        return panel, account.table(), None if self.data.future is None else plan.read_future(panel)
