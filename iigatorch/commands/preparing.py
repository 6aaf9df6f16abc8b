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
from iigatorch.features.pipeline import Features, Pipeline, choose_drivers
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.base import Network
from iigatorch.networks.grey import GreyNetwork, grey_rows
from iigatorch.networks.mlp import MLP, side_by_side
from iigatorch.networks.rows import Rows
from iigatorch.series.time.inference import infer_calendar
from iigatorch.tabular.row_model import floored
from iigatorch.tabular.stack_design import RegressorSettings
from iigatorch.tabular.table_models import GreyTableModel, MLPTableModel, TableModel
from iigatorch.training.fit import Fit
from iigatorch.training.models import GreySettings, MLPSettings, ModelSettings
from iigatorch.training.recipe import Recipe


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

    def rows(self, mask: Mask, device: torch.device) -> Rows:
        """Only the chosen rows reach the device, so the others can have no say."""
        parts = (self.inputs[mask], self.target_scaling.apply(self.data.actual[mask]), np.ones(mask.sum()))
        return Rows(*(torch.tensor(part, device=device)[None] for part in parts))

    def network(
        self, model: ModelSettings, recipe: Recipe, random: RandomSource, monitor: Monitor
    ) -> tuple[Network, dict[int, float]]:
        if not isinstance(model, MLPSettings):
            return GreyNetwork(len(self.encoding.drivers)), {}
        return model.network(recipe, *self.training_and_validation(random.device), random, monitor)

    def fit(self, network: Network, recipe: Recipe, runs: int, random: RandomSource, monitor: Monitor) -> Fit:
        rows, validation = self.training_and_validation(random.device)
        return recipe.fit(NetworkProblem(network, rows), runs, random, monitor, validation)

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
        problem = NetworkProblem(replace(network, outputs=1), rows)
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


def prepare(
    data: Dataset, features: Features, model: ModelSettings, runs: int, seed: int, device: torch.device
) -> Prepared:
    training, actual = data.frame[data.training], data.actual[data.training]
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
        make = partial(MLPTableModel, pipeline=pipeline)
        prepared = Prepared(
            data, pipeline.encoding, pipeline.degrees, pipeline.apply(data.frame), Scaling.to_unit_range(actual), make
        )
    prepared.encoding.warn_of_gaps(data.frame)
    return replace(prepared, inclusion=inclusion)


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
