"""Training each kind of model that `iigatorch train` offers, with one form of result."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from iigatorch.commands.inclusion import Inclusion
from iigatorch.commands.preparing import Prepared
from iigatorch.commands.recipe_job import RecipeJob
from iigatorch.core.devices import choose_device
from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Monitor, Monitors, Tensors
from iigatorch.core.randomness import RandomSource
from iigatorch.evaluation.metrics import spread
from iigatorch.finetune import FINE_TUNERS
from iigatorch.persistence.storable import Storable
from iigatorch.reporting.curves import TrainingCurves
from iigatorch.reporting.dashboard import Dashboard
from iigatorch.search import ALGORITHMS
from iigatorch.tabular.row_model import RowModel
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.tabular.table_models import TableModel
from iigatorch.training.fit import Fit


@dataclass(frozen=True)
class TrainingResult:
    """What the report needs of a model, whichever kind it is."""

    model: Storable
    rows: RowModel
    runs: Float[np.ndarray, "runs rows targets"]
    curves: dict[str, TrainingCurves]
    metrics: dict[str, Any]
    inclusion: Inclusion | None
    losses: dict[str, Float[np.ndarray, " runs"]] = field(default_factory=dict)
    """Each independent run's, by the stage or the rows. An ensemble has no such runs."""

    @property
    def typical_run(self) -> int | None:
        """The one nearest to the mean of the runs. An ensemble has no runs."""
        if not isinstance(self.model, TableModel):
            return None
        misses = (self.runs - self.runs.mean(axis=0)) / self.model.target_scaling.spread
        return int(np.square(misses).sum(axis=(1, 2)).argmin())


def train_networks(
    job: RecipeJob, prepared: Prepared, is_separate: bool, monitor: Monitor, dashboard: Monitor
) -> TrainingResult:
    """With `is_separate`, each target has networks of its own, and so its own noise level and penalty."""
    random = RandomSource(job.seed, choose_device(job.device))
    network, widths = prepared.network(job.model, job.recipe, random, monitor)
    train = prepared.fit_each_target if is_separate else prepared.fit
    fit = train(network, job.recipe, job.runs, random, Monitors(dashboard, monitor))
    if not bool(fit.loss.isfinite().all()):
        raise InputError("Some runs found no weights with a finite loss. Check the table for extreme values.")
    model = prepared.model(fit, job.record())
    metrics = _training_metrics(fit) | {"runs": job.runs, "hidden_scores": widths}
    if is_separate:
        inputs, *units = fit.topology
        joined = [inputs, *(len(model.targets) * count for count in units)]
        metrics |= {"topology": joined, "topologies": [list(fit.topology)] * len(model.targets)}
    # With a network for each target, a run is one of each.
    losses = {name: own.view(-1, job.runs).double().mean(dim=0).cpu().numpy() for name, own in _losses(fit).items()}
    outputs = model.outputs(prepared.data.frame)
    return TrainingResult(model, model, outputs, {"": fit.training_curves}, metrics, prepared.inclusion, losses)


def train_regressor(
    job: RecipeJob, settings: RegressorSettings, prepared: Prepared, dashboard: Dashboard | None
) -> TrainingResult:
    from iigatorch.tabular.regressor import Regressor

    if job.features.components or job.pruning or job.restarts or job.resuming or job.bounds:
        raise InputError("model=regressor does not use features.components, pruning, restarts, bounds or resume.")
    if job.loss not in (None, "mse") or job.search_batch:
        raise InputError("model=regressor minimises squared errors on all rows. Leave loss and search_batch out.")
    # A search or fine-tuner that is left at its defaults goes by name, and so gets the Regressor's own budget.
    optimizer = next((name for name, kind in ALGORITHMS.items() if kind() == job.optimizer), job.optimizer)
    finetune = next((name for name, kind in FINE_TUNERS.items() if kind() == job.finetune), job.finetune)
    if settings.never_negative is None:
        settings = replace(settings, never_negative=job.never_negative)
    model = Regressor(
        **vars(settings), optimizer=optimizer, finetune=finetune, random_state=job.seed, device=job.device
    )
    data, training = prepared.data, prepared.data.frame[prepared.data.training]
    fits = model.fit(training[prepared.encoding.names], training[data.table.targets].squeeze(axis=1)).fits_
    model.state_ = replace(
        model.state_, labels=tuple(data.table.labels), time=data.table.time, series=data.table.series
    )
    model.state_.warn_of_limits(data.frame[~data.training])
    if dashboard:
        dashboard.add_curves("search", fits[0].search.statistics)
        dashboard.add_curves("finetune", fits[0].curves)

    outputs = model.state_.outputs(data.frame)
    misses = np.square((outputs[0] - data.actual) / prepared.target_scaling.spread)
    splits = {"train": data.training, "validation": data.validation}
    metrics = _training_metrics(fits[0]) | {
        "loss": {name: float(misses[rows].mean()) for name, rows in splits.items() if rows.any()},
        "runs": sum(len(fit.weights) for fit in fits),
        "topologies": [list(fit.topology) for fit in fits],
        "hidden_scores": {},
    }
    curves = {f"{index}: {'-'.join(map(str, fit.topology))}": fit.training_curves for index, fit in enumerate(fits, 1)}
    inclusion = Inclusion.of(model.relevance_, model.state_.encoding) if model.relevance_ else None
    return TrainingResult(model, model.state_, outputs, curves, metrics, inclusion)


def _losses(fit: Fit) -> Tensors:
    losses = {"search": fit.search.loss, "train": fit.loss, "validation": fit.validation_loss}
    return {name: loss for name, loss in losses.items() if loss is not None}


def _training_metrics(fit: Fit) -> dict[str, Any]:
    per_run = {"epochs": fit.epochs, "gamma": fit.gamma, "hidden_units": fit.hidden_units, "attempts": fit.attempts}
    return {
        "topology": list(fit.topology),
        "runs": len(fit.weights),
        "kernel": fit.kernel,
        "device": fit.devices["finetune"],
        "devices": fit.devices,
        "evaluations": fit.evaluations,
        "scored": float((fit.scored / fit.attempts).mean()),
        "loss": {name: float(loss.mean()) for name, loss in _losses(fit).items()},
        "search_stop_reasons": dict(Counter(fit.search.stop_reasons).most_common()),
        "stop_reasons": dict(Counter(fit.stop_reasons).most_common()),
        **{name: spread(values.double().cpu().numpy()) for name, values in per_run.items() if values is not None},
    }
