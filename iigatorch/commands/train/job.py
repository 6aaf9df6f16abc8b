"""The settings and work of `train`."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from iigatorch.commands.dataset import Dataset, is_small_experiment, split
from iigatorch.commands.folder import CHECKPOINT, RunFolder
from iigatorch.commands.job import Outcome, ResumableJob
from iigatorch.commands.predictions import prediction_table
from iigatorch.commands.preparing import Prepared
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.commands.source import Table
from iigatorch.commands.train.checkpoints import SEPARATE, Checkpoints, as_it_began
from iigatorch.commands.train.drivers import Drivers
from iigatorch.commands.train.held_out import HeldOut
from iigatorch.commands.train.report import train_figures, train_report
from iigatorch.commands.train.trainers import TrainingResult, train_networks, train_regressor
from iigatorch.core.devices import choose_device
from iigatorch.core.monitor import UNWATCHED, Monitor, Monitors
from iigatorch.finetune import Bayesian
from iigatorch.reporting.dashboard import Dashboard, open_dashboard
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.figures import figure_files
from iigatorch.tabular.export import Exportable
from iigatorch.tabular.observed import Observed
from iigatorch.tabular.responses import Explanation
from iigatorch.tabular.row_model import RowModel
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.tabular.table_models import TableModel

_FOLDS = 10


@dataclass(frozen=True, kw_only=True)
class TrainJob(ResumableJob, RecipeJob):
    results: ClassVar[tuple[str, ...]] = ("model.safetensors", "predictions.csv")

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        job, may_separate = as_it_began(self, folder.path / CHECKPOINT) if self.resume else (self, True)
        if job != self:
            return job.run(folder, progress)
        table = self.data.read()
        # Whatever is wrong with the table shows before a folder is made for the result.
        prepared = self.prepare(self.dataset(table))
        is_separate = may_separate and len(table.targets) > 1 and isinstance(self.finetune, Bayesian)
        with open_dashboard(folder.tensorboard()) as dashboard:
            trained = self._checkpointed(prepared, is_separate, folder, progress, dashboard)
            return self._outcome(prepared, trained, self._held_out(table, prepared, trained, is_separate), dashboard)

    def dataset(self, table: Table) -> Dataset:
        return split(table, replace(self.data, test=0.0) if is_small_experiment(table, self.data) else self.data)

    def _checkpointed(
        self, prepared: Prepared, is_separate: bool, folder: RunFolder, progress: Monitor, dashboard: Dashboard
    ) -> TrainingResult:
        if isinstance(self.model, RegressorSettings):
            return train_regressor(self, self.model, prepared, dashboard)
        identity = self.record() | {"the table": prepared.data.fingerprint(), "device": choose_device(self.device).type}
        identity |= {SEPARATE: True} if is_separate else {}
        with Checkpoints(folder.path / CHECKPOINT, identity, self.checkpoint_seconds, self.resume) as saver:
            return train_networks(self, prepared, is_separate, Monitors(progress, saver), dashboard)

    def _held_out(self, table: Table, prepared: Prepared, trained: TrainingResult, is_separate: bool) -> HeldOut:
        whole, folds = HeldOut.of(prepared.data, trained.rows), min(_FOLDS, int(prepared.data.training.sum()))

        def trained_without(fold: int) -> tuple[Dataset, RowModel]:
            own = self.prepare(split(table, self.data, fold, folds), is_a_fold=True)
            if isinstance(self.model, RegressorSettings):
                return own.data, train_regressor(self, self.model, own, None).rows
            return own.data, train_networks(self, own, is_separate, UNWATCHED, UNWATCHED).rows

        return HeldOut.by_folds(whole, folds, trained_without) if is_small_experiment(table, self.data) else whole

    def _outcome(self, prepared: Prepared, trained: TrainingResult, held_out: HeldOut, dashboard: Dashboard) -> Outcome:
        data, model = prepared.data, trained.model
        metrics: dict[str, Any] = trained.metrics | {"seed": self.seed}
        metrics |= {"drivers": prepared.encoding.names, "grey_degrees": prepared.degrees}
        metrics |= held_out.accuracy(data, trained.runs)
        if trained.inclusion:
            trained.inclusion.log(dashboard)
            metrics["inclusion"] = trained.inclusion.final.to_dict()
        inputs = trained.rows.encoding.matrix(data.frame[data.training])
        scores = [
            own["test" if held_out.rows.any() else "train"] for own in metrics.get("targets", {"": metrics}).values()
        ]
        errors = np.array([own["rmse"] for own in scores])
        drivers = Drivers(Explanation(trained.rows, inputs), np.square(errors) / data.actual[data.training].var(axis=0))
        explaining = [
            drivers.figures(place) if self.figures is not False else {} for place in range(data.actual.shape[1])
        ]
        sections = [drivers.section(place, own) for place, own in enumerate(explaining)]
        report = train_report(self, prepared, trained, held_out, metrics, sections)
        if report.chart is not None and self.figures is not False:
            dashboard.add_figure("predicted_against_actual", report.chart)
        final = {f"{name}_loss": loss for name, loss in metrics["loss"].items()}
        final |= {f"test_{name}": metrics["test"][name] for name in ("mape", "rmse", "nse")}
        dashboard.add_hyperparameters(self.record(), final)

        if isinstance(model, TableModel):
            model = replace(model, observed=Observed.of(inputs, data.actual[data.training], errors))
        columns = {"actual": data.actual} | trained.rows.prediction_columns(data.frame)
        if held_out.folds:
            columns["cross_validated"] = np.where(held_out.rows[:, None], held_out.runs.mean(axis=0), np.nan)
        table = prediction_table(data.frame[data.table.labels], data.table.targets, columns, data.split_names)
        files = {"model.safetensors": model.to_bytes(), "predictions.csv": to_csv(table)}
        files["importance.csv"] = to_csv(drivers.importance)
        if isinstance(model, Exportable):
            files["formula.txt"] = model.to_formula(trained.typical_run).encode()
            files["network.m"] = model.to_matlab("network", trained.typical_run).encode()
        if self.figures is not False:
            files |= figure_files(train_figures(data, trained, held_out, metrics, explaining))
        return Outcome(report, metrics, files)
