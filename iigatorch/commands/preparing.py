"""From a dataset to the tensors that the recipe trains on, and from its result to a model of tables."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from iigatorch.commands.dataset import Dataset
from iigatorch.commands.inclusion import Inclusion
from iigatorch.core.errors import InputError, quoted
from iigatorch.core.limits import MAX_CATEGORIES
from iigatorch.core.memory import require_memory
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.evaluation.splits import Mask
from iigatorch.features.affine import Matrix, Scaling
from iigatorch.features.encoding import Encoding
from iigatorch.features.lags import lag_names
from iigatorch.features.pipeline import Features, Pipeline, choose_drivers
from iigatorch.finetune.objective import NetworkObjective
from iigatorch.finetune.problem import objective_for
from iigatorch.networks.architecture import Architecture, ModelSettings, NamedNetwork
from iigatorch.networks.base import Network
from iigatorch.networks.criteria import MSE, Criterion
from iigatorch.networks.grey import GreyNetwork, grey_rows
from iigatorch.networks.mlp import MLP, side_by_side
from iigatorch.networks.module import ModuleNetwork
from iigatorch.networks.rows import Rows
from iigatorch.series.time.inference import infer_calendar
from iigatorch.tabular.row_model import floored
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.tabular.table_models import Classifier, GreyTableModel, MLPTableModel, NetworkTableModel, TableModel
from iigatorch.training.fit import Fit
from iigatorch.training.models import GreySettings, MLPSettings, ModuleSettings, made_by
from iigatorch.training.recipe import Recipe
from iigatorch.training.task import Task


@dataclass(frozen=True)
class Prepared:
    """Everything that is fitted before any network is."""

    data: Dataset
    encoding: Encoding
    degrees: dict[str, float]
    inputs: Matrix
    target_scaling: Scaling
    make_model: Callable[..., TableModel]
    inclusion: Inclusion | None = None
    never_negative: bool | None = None
    criterion: Criterion = MSE
    seed: int = 0

    def rows(self, mask: Mask, device: torch.device) -> Rows:
        """Only the chosen rows reach the device, so the others can have no say."""
        parts = (self.inputs[mask], self.target_scaling.apply(self.data.actual[mask]), np.ones(mask.sum()))
        return Rows(*(torch.tensor(part, device=device)[None] for part in parts))

    def network(
        self, model: ModelSettings, recipe: Recipe, random: RandomSource, monitor: Monitor
    ) -> tuple[Network, dict[int, float]]:
        inputs, outputs = self.inputs.shape[1], self.data.actual.shape[1]
        if isinstance(model, MLPSettings):
            task = Task(*self.training_and_validation(random.device), self.criterion, (outputs,))
            return model.network(recipe, task, random, monitor)
        if isinstance(model, Architecture):
            return NamedNetwork(model, inputs, outputs, self._steps() if model.reads_in_order else None), {}
        if isinstance(model, ModuleSettings):
            module = made_by(model.imported(), inputs, outputs, self.seed)
            network = ModuleNetwork(module, self.rows(self.data.training, random.device).inputs[0])
            if network.topology[-1] != outputs:
                each = "class" if self.data.table.classes else "target"
                raise InputError(
                    f"The module must give {outputs} outputs, one for each {each}, and not {network.topology[-1]}."
                )
            return network, {}
        return GreyNetwork(len(self.encoding.drivers)), {}

    def objective(self, network: Network, device: torch.device) -> tuple[NetworkObjective, Rows | None]:
        """With the validation rows."""
        rows, validation = self.training_and_validation(device)
        return objective_for(network, rows, self.criterion), validation

    def fit(self, network: Network, recipe: Recipe, runs: int, random: RandomSource, monitor: Monitor) -> Fit:
        objective, validation = self.objective(network, random.device)
        return recipe.fit(objective, runs, random, monitor, validation)

    def fit_each_target(
        self, network: Network, recipe: Recipe, runs: int, random: RandomSource, monitor: Monitor
    ) -> Fit:
        """Networks with one output: all the runs of the first target, then those of the next."""
        assert isinstance(network, MLP)
        rows, validation = (
            own and replace(own, targets=own.targets[0].T.repeat_interleave(runs, dim=0)[..., None])
            for own in self.training_and_validation(random.device)
        )
        assert rows is not None
        problem = objective_for(replace(network, outputs=1), rows, self.criterion)
        return recipe.fit(problem, runs * network.outputs, random, monitor, validation)

    def model(self, fit: Fit, settings: dict[str, Any]) -> TableModel:
        table, network, weights = self.data.table, fit.network, fit.weights
        if isinstance(network, MLP) and network.outputs < len(table.targets):
            network, weights = side_by_side(network, weights.unflatten(0, (len(table.targets), -1)))
        return self.make_model(
            targets=tuple(table.targets),
            time=table.time,
            series=table.series,
            target_scaling=self.target_scaling,
            never_negative=floored(self.data.actual[self.data.training], self.never_negative),
            weights=weights.cpu().numpy(),
            settings=settings,
            observed=None,
            **({} if isinstance(network, GreyNetwork) else {"network": network}),
        )

    def training_and_validation(self, device: torch.device) -> tuple[Rows, Rows | None]:
        validation = self.rows(self.data.validation, device) if self.data.validation.any() else None
        return self.rows(self.data.training, device), validation

    def _steps(self) -> tuple[tuple[int, ...], ...] | None:
        """The columns at each period of the window, oldest first: the targets then, and every other driver."""
        table, columns = self.data.table, self.encoding.column_names
        if table.window is None:
            return None
        by_period = list(
            zip(*(lag_names(target, table.window.shape[1])[::-1] for target in table.targets), strict=True)
        )
        lags = {name for period in by_period for name in period}
        others = [place for place, name in enumerate(columns) if name not in lags]
        if not lags <= set(columns):
            raise InputError("A recurrent network reads every value of its window. Use features=all.")
        return tuple((*map(columns.index, period), *others) for period in by_period)


def prepare(
    data: Dataset, features: Features, model: ModelSettings, runs: int, seed: int, device: torch.device
) -> Prepared:
    training, actual = data.frame[data.training], data.actual[data.training]
    if data.table.classes and features.select != "all":
        raise InputError(f"features={features.select} chooses the drivers of an amount. For classes, use features=all.")
    if (
        isinstance(model, Architecture)
        and model.reads_in_order
        and data.table.window is not None
        and features.components
    ):
        raise InputError("A recurrent network reads its window in order, and components have none. Use features=all.")
    encoded_width = sum(
        1 if column.dtype.kind in "biuf" else min(MAX_CATEGORIES, column.nunique())
        for _, column in training[data.drivers].items()
    )
    require_memory(32 * len(data.frame) * (encoded_width + runs * actual.shape[1] // 2))
    # A regressor evolves its inputs itself.
    evolves = features.select == "evolve" and not isinstance(model, RegressorSettings)
    inclusion = Inclusion.evolved(data, seed, device) if evolves else None
    drivers = [name for name in data.drivers if inclusion is None or name in inclusion.chosen]
    if isinstance(model, GreySettings):
        prepared = _prepare_grey(data, features, drivers)
    else:
        pipeline = Pipeline.fit(features, training, drivers, actual[:, 0], data.frame)
        make: Callable[..., TableModel]
        if classes := data.table.classes:
            make = partial(Classifier, pipeline=pipeline, classes=classes)
            scaling = Scaling(np.zeros(len(classes)), np.ones(len(classes)))
        else:
            make = partial(MLPTableModel if isinstance(model, MLPSettings) else NetworkTableModel, pipeline=pipeline)
            scaling = Scaling.to_unit_range(actual)
        prepared = Prepared(data, pipeline.encoding, pipeline.degrees, pipeline.apply(data.frame), scaling, make)
    prepared.encoding.warn_of_gaps(data.frame)
    return replace(prepared, inclusion=inclusion, seed=seed)


def _prepare_grey(data: Dataset, features: Features, drivers: list[str]) -> Prepared:
    if data.times is None or not data.is_one_series or len(data.table.targets) > 1:
        raise InputError(
            "model=grey needs one target and one series in time order. Set data.time, and not data.series."
        )
    if features.components is not None:
        raise InputError("model=grey accumulates the drivers themselves, so it cannot use features.components.")
    if not data.training[0]:
        raise InputError("model=grey starts from the first period, so that must be a training row.")
    encoding, degrees = choose_drivers(features, data.frame[data.training], drivers, data.actual[data.training, 0])
    if text := encoding.text_names:
        raise InputError(f"model=grey cannot accumulate text. Leave out {quoted(text)} with data.drivers=[...].")
    history = encoding.matrix(data.frame)
    firsts = zip([*data.table.targets, *encoding.names], [*data.actual[0], *history[0]], strict=True)
    if zero := [name for name, first in firsts if first == 0]:
        raise InputError(f"model=grey divides each column by its first value, and that is 0 for {quoted(zero)}.")
    calendar = infer_calendar(data.times, np.zeros(len(history)))
    ordinals = calendar.ordinals(data.times)
    calendar.require_consecutive(ordinals)
    make = partial(GreyTableModel, drivers=encoding, history=history, calendar=calendar, origin=float(ordinals[0]))
    inputs = grey_rows(torch.tensor(history, device="cpu")).numpy()
    return Prepared(data, encoding, degrees, inputs, Scaling(np.zeros(1), data.actual[0]), make)
