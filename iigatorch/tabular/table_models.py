"""What `iigatorch train` saves: the runs' networks together with the route from a table to their inputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import nn

from iigatorch.core.errors import InputError
from iigatorch.features.affine import Matrix, Scaling
from iigatorch.features.encoding import Encoding
from iigatorch.features.lags import earlier_rows, lacking_lags, with_lags
from iigatorch.features.pipeline import Pipeline
from iigatorch.features.skew import Logs
from iigatorch.networks.base import Network
from iigatorch.networks.grey import GreyNetwork, grey_rows
from iigatorch.networks.mlp import MLP
from iigatorch.networks.module import ModuleNetwork
from iigatorch.persistence.schema import Record, Schema
from iigatorch.persistence.storable import Storable
from iigatorch.series.time.calendar import Calendar
from iigatorch.series.time.values import as_time
from iigatorch.tables.columns import find_column
from iigatorch.tabular.export import Exportable, Member
from iigatorch.tabular.observed import Observed
from iigatorch.tabular.row_model import Columns, Responses
from iigatorch.tabular.schema import CLASSIFIER_FIELDS, GREY_FIELDS, MLP_FIELDS, NETWORK_FIELDS
from iigatorch.tabular.stored_module import StoredModule
from iigatorch.training.models import made_by


@dataclass(frozen=True, repr=False)
class TableModel(Storable, ABC):
    targets: tuple[str, ...]
    time: str | None
    series: str | None
    target_scaling: Scaling
    never_negative: tuple[bool, ...]
    weights: Float[np.ndarray, "runs weights"]
    settings: dict[str, Any]
    """The configuration that trained it, for the record."""
    observed: Observed | None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(targets={list(self.targets)}, topology={list(self._network.topology)})"

    def predict(self, table: pd.DataFrame) -> np.ndarray:
        """The mean over runs: [rows], or [rows, targets] for several. Columns are matched by name.

        A model with lags takes them from the table's target, and gives NaN for a row without a full window.
        """
        mean = self.predict_runs(table).mean(axis=0)
        return mean[:, 0] if len(self.targets) == 1 else mean

    def predict_runs(self, table: pd.DataFrame) -> Float[np.ndarray, "runs rows targets"]:
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"Columns are matched by name, so this needs a DataFrame, not a {type(table).__name__}.")
        is_full = np.ones(len(table), dtype=bool)
        if count := lacking_lags(self.encoding.names, self.targets, list(table)):
            time, series = (name if name in table else None for name in (self.time, self.series))
            table = with_lags(table, self.targets, earlier_rows(table.reset_index(drop=True), time, series, count))
            is_full = table.iloc[:, -count * len(self.targets) :].notna().all(axis=1).to_numpy()
        self.encoding.warn_of_gaps(table[is_full])
        self.encoding.warn_of_novelty(table)
        return np.where(is_full[:, None], self.outputs(table), np.nan)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(name for name in (self.series, self.time) if name is not None)

    def prediction_columns(self, table: pd.DataFrame) -> Columns:
        runs = self.outputs(table)
        return {
            "predicted": runs.mean(axis=0),
            "predicted_std": runs.std(axis=0, ddof=min(1, len(runs) - 1)),
            "predicted_min": runs.min(axis=0),
            "predicted_max": runs.max(axis=0),
        }

    def outputs(self, table: pd.DataFrame) -> Float[np.ndarray, "runs rows targets"]:
        return self._outputs(self._inputs(table))

    def responses(self, inputs: Matrix) -> Responses:
        runs = self._outputs(self._from_encoded(inputs))
        return Responses(runs, np.full((len(runs), runs.shape[2]), 1 / len(runs)))

    def moments(self, inputs: Matrix) -> tuple[Matrix, Matrix]:
        """Runs often agree where all are wrong. So the error on held-out rows is added, and grows far from the data."""
        runs, observed = self.responses(inputs).values, self.observed
        if observed is None:
            return runs.mean(axis=0), runs.std(axis=0)
        return runs.mean(axis=0), np.hypot(
            runs.std(axis=0), observed.error * observed.remoteness(inputs).clip(min=1)[:, None]
        )

    def _outputs(self, inputs: Matrix) -> Float[np.ndarray, "runs rows targets"]:
        weights = torch.tensor(self.weights, device="cpu")
        scaled = self._network.predict(weights, weights.new_tensor(inputs)[None]).numpy()
        return np.maximum(self.target_scaling.undo(scaled), self._floor)

    @property
    def _floor(self) -> Float[np.ndarray, " targets"]:
        return np.where(self.never_negative, 0.0, -np.inf)

    @property
    @abstractmethod
    def _network(self) -> Network: ...

    @property
    @abstractmethod
    def encoding(self) -> Encoding: ...

    @abstractmethod
    def _from_encoded(self, inputs: Matrix) -> Matrix:
        """To the network's inputs."""

    def _inputs(self, table: pd.DataFrame) -> Matrix:
        return self._from_encoded(self.encoding.matrix(table))


@dataclass(frozen=True, repr=False)
class NetworkTableModel(TableModel):
    file_kind: ClassVar[str] = "network"
    network: Network
    pipeline: Pipeline

    def with_module(self, factory: nn.Module | Callable[..., nn.Module] | None) -> Self:
        """Completes a model that was read from a file. A factory gets the seed that it got in training."""
        stored: object = self.network
        if not isinstance(stored, StoredModule):
            return self
        if factory is None:
            raise InputError(
                "This model is a module of your own, and its file holds only the tensors. Supply the module again: "
                "with model.factory=... to `iigatorch predict`, or in Python with load(path, module=...)."
            )
        module = made_by(factory, stored.inputs, stored.answers.shape[1], self.settings.get("seed", 0))
        return replace(self, network=stored.network(module, self.weights))

    @classmethod
    def _schema(cls) -> Schema:
        return Record(cls, **NETWORK_FIELDS)

    def _stored(self) -> Any:
        if not isinstance(self.network, ModuleNetwork):
            return self
        return SimpleNamespace(**vars(self) | {"network": StoredModule.of(self.network, self.weights)})

    @property
    def _network(self) -> Network:
        return self.network

    @property
    def encoding(self) -> Encoding:
        return self.pipeline.encoding

    def _from_encoded(self, inputs: Matrix) -> Matrix:
        return self.pipeline.from_encoded(inputs)


@dataclass(frozen=True, repr=False)
class Classifier(NetworkTableModel):
    """It has one target. Where another model has a value for each target, it has a probability for each class."""

    file_kind: ClassVar[str] = "classifier"
    classes: tuple[str | int, ...]

    def predict(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's likeliest class. Columns are matched by name."""
        return np.array(self.classes)[self.probabilities(table).argmax(axis=1)]

    def probabilities(self, table: pd.DataFrame) -> Float[np.ndarray, "rows classes"]:
        """The mean over runs, in the order of `classes`."""
        return self.predict_runs(table).mean(axis=0)

    def prediction_columns(self, table: pd.DataFrame) -> Columns:
        mean = self.outputs(table).mean(axis=0)
        by_class = {f"probability_{name}": mean[:, [place]] for place, name in enumerate(self.classes)}
        return {"predicted": np.array(self.classes)[mean.argmax(axis=1)][:, None]} | by_class

    @classmethod
    def _schema(cls) -> Schema:
        return Record(cls, **CLASSIFIER_FIELDS)

    def _outputs(self, inputs: Matrix) -> Float[np.ndarray, "runs rows classes"]:
        return torch.from_numpy(super()._outputs(inputs)).softmax(dim=2).numpy()


@dataclass(frozen=True, repr=False)
class MLPTableModel(NetworkTableModel, Exportable):
    file_kind: ClassVar[str] = "mlp"
    network: MLP

    @classmethod
    def _schema(cls) -> Schema:
        return Record(cls, **MLP_FIELDS)

    def _exported(self) -> tuple[Encoding, Sequence[str], Sequence[bool], list[Member], None]:
        inputs, targets = self.pipeline.as_affine(), tuple(range(len(self.targets)))
        shared = (Logs.none(len(inputs[0])), inputs, self.target_scaling, None, targets, 1 / len(self.weights))
        return (
            self.encoding,
            self.targets,
            self.never_negative,
            [Member(self.network, run, *shared) for run in self.weights],
            None,
        )


@dataclass(frozen=True, repr=False)
class GreyTableModel(TableModel):
    """It accumulates its drivers from the first period on, so it keeps their history."""

    file_kind: ClassVar[str] = "grey"
    drivers: Encoding
    history: Float[np.ndarray, "periods drivers"]
    calendar: Calendar
    origin: float
    """The first period, as an ordinal of the calendar."""

    @classmethod
    def _schema(cls) -> Schema:
        return Record(cls, **GREY_FIELDS)

    @property
    def _network(self) -> Network:
        return GreyNetwork(self.history.shape[1])

    @property
    def encoding(self) -> Encoding:
        return self.drivers

    def _from_encoded(self, inputs: Matrix) -> Matrix:
        """Each row as the period that follows the history."""
        so_far = np.broadcast_to(self.history.sum(axis=0) / self.history[0], inputs.shape)
        return np.column_stack([np.full(len(inputs), len(self.history)), so_far + inputs / self.history[0], so_far])

    def _inputs(self, table: pd.DataFrame) -> Matrix:
        """Rows at known times replace the history's drivers there. Later rows must follow on from it."""
        ordinals = self.calendar.ordinals(as_time(table[find_column(self.time, table.columns)]))
        places = self.calendar.positions(ordinals, self.origin)
        if (places < 0).any():
            raise InputError("A grey model cannot predict periods before the first one that it was trained on.")
        untouched = np.setdiff1d(np.arange(len(self.history)), places)
        self.calendar.require_consecutive(
            np.sort(np.concatenate([self.origin + self.calendar.step * untouched, ordinals]))
        )
        drivers = np.empty((len(untouched) + len(places), self.history.shape[1]))
        drivers[untouched], drivers[places] = self.history[untouched], self.encoding.matrix(table)
        return grey_rows(torch.tensor(drivers, device="cpu")).numpy()[places]
