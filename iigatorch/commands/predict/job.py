"""The settings and work of `predict`."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import ClassVar

from iigatorch.commands.folder import RunFolder
from iigatorch.commands.forecast.job import Ahead
from iigatorch.commands.forecast.report import forecast_outcome
from iigatorch.commands.forecast.results import Results
from iigatorch.commands.job import Job, Outcome
from iigatorch.commands.predict.scenarios import scenarios_outcome
from iigatorch.commands.predictions import prediction_table
from iigatorch.commands.source import DataSource, Table
from iigatorch.commands.window import windowed
from iigatorch.core.errors import InputError
from iigatorch.core.formats import counted, number, percent
from iigatorch.core.monitor import Monitor
from iigatorch.core.settings import setting
from iigatorch.features.lags import lacking_lags
from iigatorch.forecasting.findings import warn_of_findings
from iigatorch.forecasting.forecaster import Forecaster
from iigatorch.loading import load
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.report import Report, Section
from iigatorch.tables.columns import as_names
from iigatorch.tabular.regressor_state import RegressorState
from iigatorch.tabular.table_models import Classifier, TableModel
from iigatorch.training.models import ModuleSettings


@dataclass(frozen=True, kw_only=True)
class PredictJob(Ahead, Job):
    results: ClassVar[tuple[str, ...]] = ("predictions.csv",)
    model_path: str | None = setting(None, "The `model.safetensors` of an earlier run.")
    scenarios: tuple[str, ...] = setting((), "For a forecaster: files of future drivers, to compare with the first.")
    data: DataSource = field(default_factory=DataSource)
    model: ModuleSettings | None = None

    @property
    def inputs(self) -> list[str]:
        return [*self.data.inputs, *self.scenarios, *filter(None, [self.model_path])]

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        if self.model_path is None:
            raise InputError("Name the model with model_path=..., such as model_path=out/model.safetensors.")
        self.data.refuse_bounds()
        model = load(self.model_path, module=self.model and self.model.imported())
        if isinstance(model, Forecaster):
            return self._forecast(model, progress)
        if self.horizon or self.scenarios:
            key = "horizon" if self.horizon else "scenarios"
            raise InputError(
                f"{key} is for a model from `iigatorch forecast`. This one predicts the rows of data.path."
            )
        return self._predict_rows(model if isinstance(model, TableModel) else model.state_)

    def _forecast(self, model: Forecaster, progress: Monitor) -> Outcome:
        def results(path: str | None) -> Results:
            future = replace(self.data, path=path).read_future(model.state_.panel) if path else None
            return Results.of(model, future, self.levels, self.horizon, progress, explains=len(paths) < 2)

        warn_of_findings(model.state_)
        paths = [*as_names(self.data.future or self.data.path), *self.scenarios]
        if len(paths) > 1:
            return scenarios_outcome(paths, results)
        path = paths[0] if paths else None
        outcome = forecast_outcome(results(path), Path(path).name if path else "the saved model")
        # Whatever the model, this command's result is in predictions.csv.
        return replace(outcome, files=outcome.files | {"predictions.csv": outcome.files["forecast.csv"]})

    def _predict_rows(self, model: TableModel | RegressorState) -> Outcome:
        encoding, names, labels = model.encoding, model.targets, model.labels
        frame = self.data.read_for(encoding.names, labels, encoding.text_names, names)
        if count := lacking_lags(encoding.names, names, list(frame)):
            time, series = (name if name in frame else None for name in (model.time, model.series))
            others = [name for name in frame if name not in (*names, time, series)]
            frame = windowed(Table(frame, self.data.name, list(names), time, series, others), count).frame
        encoding.warn_of_gaps(frame)
        encoding.warn_of_novelty(frame)
        if not isinstance(model, TableModel):
            model.warn_of_limits(frame)
        columns = model.prediction_columns(frame)
        table = prediction_table(frame[[name for name in labels if name in frame]], names, columns)
        shown = table.loc[:, :"predicted"]
        if isinstance(model, Classifier):
            shown = shown.assign(probability=table.iloc[:, -len(model.classes) :].max(axis=1).map(percent))
        else:
            shown = shown.assign(predicted=[number(value) for value in table["predicted"]])
        targets = " and ".join(names)
        answer = f"Predicted {targets} for {counted(len(frame), 'row')} of {self.data.name}."
        report = Report(f"Predictions of {targets}", answer, None, [Section("Predictions", tables=[shown])])
        return Outcome(report, {"rows": len(frame)}, {"predictions.csv": to_csv(table)})
