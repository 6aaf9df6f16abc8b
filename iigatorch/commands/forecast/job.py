"""The settings and work of `forecast`."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import torch

from iigatorch.commands.folder import RunFolder
from iigatorch.commands.forecast.report import FORECAST_FILES, forecast_outcome, median_curves
from iigatorch.commands.forecast.results import Results
from iigatorch.commands.job import FittingJob, Outcome
from iigatorch.commands.source import DataSource
from iigatorch.core.limits import MAX_HORIZON
from iigatorch.core.monitor import Monitor
from iigatorch.core.settings import Settings, setting
from iigatorch.forecasting.data.from_table import make_panel
from iigatorch.forecasting.data.future import planned_horizon
from iigatorch.forecasting.forecaster import Forecaster
from iigatorch.forecasting.settings import ForecastSettings
from iigatorch.reporting.dashboard import open_dashboard
from iigatorch.search import IIGA, Algorithm
from iigatorch.search.minimize import SMALL_SEARCH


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
class ForecastJob(ForecastSettings, Ahead, FittingJob):
    group_defaults: ClassVar[dict[str, dict[str, Any]]] = {"optimizer": SMALL_SEARCH}
    results: ClassVar[tuple[str, ...]] = (*FORECAST_FILES, "model.safetensors")
    ray_address: str | None = setting(None, "`local` or a cluster's address, to fit batches of series as Ray tasks.")
    data: DataSource
    optimizer: Algorithm = field(default_factory=lambda: IIGA(**SMALL_SEARCH))

    @property
    def inputs(self) -> list[str]:
        return self.data.inputs

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        table, request = self.data.read_series()
        settings = {field.name: getattr(self, field.name) for field in fields(ForecastSettings)}
        model = Forecaster(optimizer=self.optimizer, random_state=self.seed, device=self.device, **settings)
        panel, future, horizon = make_panel(table, request, model.settings), None, self.horizon
        if self.data.future is not None:
            future = replace(self.data, path=self.data.future, sheet=None, header=None, categories=()).read_future(
                panel
            )
            horizon = horizon or planned_horizon(panel, future)
        model.fit_panel(panel, horizon, self.ray_address, progress)
        outcome = forecast_outcome(Results.of(model, future, self.levels, self.horizon), request.source)
        with open_dashboard(folder.tensorboard()) as dashboard:
            for stage, curve in median_curves(model).items():
                dashboard.add_curves(stage, {"loss": torch.tensor(curve)[None]})
            assert outcome.report.chart is not None
            dashboard.add_figure("forecast", outcome.report.chart)
            ours: dict[str, float] = next(iter(outcome.metrics["backtest"].values()), {})
            dashboard.add_hyperparameters(self.record(), {f"backtest_{name}": value for name, value in ours.items()})
        return replace(outcome, files=outcome.files | {"model.safetensors": model.to_bytes()})
