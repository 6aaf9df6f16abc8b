"""The settings and work of `train`."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from iigatorch.commands.dataset import Dataset, split
from iigatorch.commands.folder import CHECKPOINT, RunFolder
from iigatorch.commands.job import Outcome, ResumableJob
from iigatorch.commands.predictions import prediction_table
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.commands.train.checkpoints import Checkpoints, began_on_a_gpu, with_saved_defaults
from iigatorch.commands.train.report import train_figures, train_report
from iigatorch.commands.train.trainers import train_networks, train_regressor
from iigatorch.core.devices import choose_device
from iigatorch.core.monitor import Monitor, Monitors
from iigatorch.core.randomness import RandomSource
from iigatorch.evaluation import baselines
from iigatorch.evaluation.metrics import errors, scores, spread
from iigatorch.reporting.dashboard import open_dashboard
from iigatorch.reporting.exports import to_csv
from iigatorch.reporting.figures import figure_files
from iigatorch.tabular.stack_design import RegressorSettings


@dataclass(frozen=True, kw_only=True)
class TrainJob(ResumableJob, RecipeJob):
    results: ClassVar[tuple[str, ...]] = ("model.safetensors", "predictions.csv")

    def run(self, folder: RunFolder, progress: Monitor) -> Outcome:
        if self.resume and (tuner := with_saved_defaults(self.finetune, folder.path / CHECKPOINT)) != self.finetune:
            return replace(self, finetune=tuner).run(folder, progress)
        if self.resume and self.device == "auto" and began_on_a_gpu(folder.path / CHECKPOINT):
            return replace(self, device="cuda").run(folder, progress)
        device, settings = choose_device(self.device), self.record()
        data = split(self.data.read(), self.data)
        # Whatever is wrong with the table shows before a folder is made for the result.
        prepared = self.prepare(data)
        with open_dashboard(folder.tensorboard()) as dashboard:
            if isinstance(self.model, RegressorSettings):
                trained = train_regressor(self, self.model, prepared, dashboard)
            else:
                identity = settings | {"the table": data.fingerprint(), "device": device.type}
                saver = Checkpoints(folder.path / CHECKPOINT, identity, self.checkpoint_seconds, self.resume)
                with saver:
                    random = RandomSource(self.seed, device)
                    trained = train_networks(self, prepared, random, Monitors(progress, saver), dashboard)
            metrics: dict[str, Any] = trained.metrics | {"seed": self.seed}
            metrics |= {"drivers": prepared.encoding.names, "grey_degrees": prepared.degrees}
            metrics |= _accuracy(data, trained.runs, prepared.encoding.matrix(data.frame))
            if trained.inclusion:
                trained.inclusion.log(dashboard)
                metrics["inclusion"] = trained.inclusion.final.to_dict()
            report = train_report(self, prepared, trained, metrics)
            if report.chart is not None and self.figures is not False:
                dashboard.add_figure("predicted_against_actual", report.chart)
            final = {f"{name}_loss": loss for name, loss in metrics["loss"].items()}
            final |= {f"test_{name}": metrics["test"][name] for name in ("mape", "rmse", "nse")}
            dashboard.add_hyperparameters(settings, final)
        columns = {"actual": data.actual} | trained.rows.prediction_columns(data.frame)
        table = prediction_table(data.frame[data.table.labels], data.table.targets, columns, data.split_names)
        files = {"model.safetensors": trained.model.to_bytes(), "predictions.csv": to_csv(table)}
        if self.figures is not False:
            files |= figure_files(train_figures(prepared.data, trained))
        return Outcome(report, metrics, files)


def _accuracy(data: Dataset, predicted: Float[np.ndarray, "runs rows targets"], drivers: np.ndarray) -> dict[str, Any]:
    """The first target's figures stand at the top level."""
    by_target = {}
    for index, name in enumerate(data.table.targets):
        actual, runs, test = data.actual[:, index], predicted[..., index], data.test
        by_target[name] = {
            "train": scores(actual[data.training], runs.mean(axis=0)[data.training]),
            "test": scores(actual[test], runs.mean(axis=0)[test]),
            "test_spread": {metric: spread(values) for metric, values in errors(actual[test], runs[:, test]).items()},
            "linear": scores(actual[test], baselines.linear(drivers, actual, data.training | data.validation)[test]),
        }
    return {
        "rows": {
            "train": int(data.training.sum()),
            "validation": int(data.validation.sum()),
            "test": int(data.test.sum()),
        },
        "test_inside_training_period": data.tests_inside_training,
        **by_target[data.table.targets[0]],
        **({"targets": by_target} if len(by_target) > 1 else {}),
    }
