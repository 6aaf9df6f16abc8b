"""The settings and work of `train`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from iigatorch.commands.dataset import Dataset, is_small_experiment, split
from iigatorch.commands.folder import CHECKPOINT, RunFolder
from iigatorch.commands.job import Outcome, ResumableJob
from iigatorch.commands.preparing import Prepared
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.commands.source import Table
from iigatorch.commands.train.checkpoints import SEPARATE, Checkpoints, as_it_began
from iigatorch.commands.train.classifier import classifier_outcome
from iigatorch.commands.train.held_out import HeldOut
from iigatorch.commands.train.regression import regression_outcome
from iigatorch.commands.train.trainers import TrainingResult, train_networks, train_regressor
from iigatorch.core.devices import choose_device
from iigatorch.core.monitor import UNWATCHED, Monitor, Monitors
from iigatorch.evaluation.metrics import HEADLINE_METRICS
from iigatorch.finetune import Bayesian
from iigatorch.reporting.dashboard import Dashboard, open_dashboard
from iigatorch.tabular.row_model import RowModel
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.training.models import MLPSettings

_FOLDS = 10


@dataclass(frozen=True, kw_only=True)
class TrainJob(ResumableJob, RecipeJob):
    results: ClassVar[tuple[str, ...]] = ("model.safetensors", "predictions.csv")

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        job, may_separate = as_it_began(self, folder.path / CHECKPOINT) if self.resume else (self, True)
        if job != self:
            return job.run(folder, progress)
        return self.trained_into(folder, progress, folder.tensorboard, 0, may_separate)

    def trained_into(
        self, folder: RunFolder, progress: Monitor, logs: Callable[[], Path], part: int, may_separate: bool = True
    ) -> Outcome:
        """`part` is the number of the checkpoint that it may use."""
        table = self.table()
        # Whatever is wrong with the table shows before a folder is made for the result.
        prepared = self.prepare(self.dataset(table))
        is_separate = may_separate and self.separates_targets(table)
        with open_dashboard(logs()) as dashboard:
            trained = self._checkpointed(prepared, is_separate, folder.checkpoint(part), progress, dashboard)
            return self._outcome(prepared, trained, self._held_out(table, prepared, trained, is_separate), dashboard)

    def separates_targets(self, table: Table) -> bool:
        return len(table.targets) > 1 and isinstance(self.finetune, Bayesian) and isinstance(self.model, MLPSettings)

    def quietly_trained(self, data: Dataset, is_separate: bool) -> RowModel:
        """For a fold or a trial."""
        prepared = self.prepare(data, is_a_fold=True)
        if isinstance(self.model, RegressorSettings):
            return train_regressor(self, self.model, prepared, None).rows
        return train_networks(self, prepared, is_separate, UNWATCHED, UNWATCHED).rows

    def dataset(self, table: Table) -> Dataset:
        return split(table, replace(self.data, test=0.0) if is_small_experiment(table, self.data) else self.data)

    def _checkpointed(
        self, prepared: Prepared, is_separate: bool, path: Path, progress: Monitor, dashboard: Dashboard
    ) -> TrainingResult:
        if isinstance(self.model, RegressorSettings):
            return train_regressor(self, self.model, prepared, dashboard)
        identity = self.record() | {"the table": prepared.data.fingerprint(), "device": choose_device(self.device).type}
        identity |= {SEPARATE: True} if is_separate else {}
        with Checkpoints(path, identity, self.checkpoint_seconds, self.resume) as saver:
            return train_networks(self, prepared, is_separate, Monitors(progress, saver), dashboard)

    def _held_out(self, table: Table, prepared: Prepared, trained: TrainingResult, is_separate: bool) -> HeldOut:
        whole, folds = HeldOut.of(prepared.data, trained.rows), min(_FOLDS, int(prepared.data.training.sum()))

        def trained_without(fold: int) -> tuple[Dataset, RowModel]:
            data = split(table, self.data, fold, folds)
            return data, self.quietly_trained(data, is_separate)

        return HeldOut.by_folds(whole, folds, trained_without) if is_small_experiment(table, self.data) else whole

    def _outcome(self, prepared: Prepared, trained: TrainingResult, held_out: HeldOut, dashboard: Dashboard) -> Outcome:
        metrics: dict[str, Any] = trained.metrics | {"seed": self.seed}
        metrics |= {"drivers": prepared.encoding.names, "grey_degrees": prepared.degrees}
        metrics |= held_out.accuracy(prepared.data, trained.runs)
        if trained.inclusion:
            trained.inclusion.log(dashboard)
            metrics["inclusion"] = trained.inclusion.final.to_dict()
        is_classifier = bool(prepared.data.table.classes)
        outcome = (classifier_outcome if is_classifier else regression_outcome)(
            self, prepared, trained, held_out, metrics
        )
        if outcome.report.chart is not None and self.figures is not False:
            dashboard.add_figure("confusion" if is_classifier else "predicted_against_actual", outcome.report.chart)
        dashboard.add_hyperparameters(self.record(), final_figures(metrics))
        return replace(outcome, samples={f"{name}_loss": own for name, own in trained.losses.items()})


def final_figures(metrics: dict[str, Any]) -> dict[str, float]:
    """The few by which runs are compared, from those of metrics.json."""
    losses = {f"{name}_loss": loss for name, loss in metrics["loss"].items()}
    return losses | {f"test_{name}": metrics["test"][name] for name in HEADLINE_METRICS if name in metrics["test"]}
