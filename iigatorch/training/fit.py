"""The result of training."""

from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from iigatorch.core.errors import InputError
from iigatorch.core.monitor import Tensors
from iigatorch.finetune.base import Stop
from iigatorch.networks.base import Network
from iigatorch.networks.criteria import MSE, Criterion
from iigatorch.networks.loss import Route
from iigatorch.reporting.curves import TrainingCurves
from iigatorch.search.loop import SearchResult
from iigatorch.training.arrays import as_inputs


@dataclass(frozen=True, repr=False)
class Fit:
    """One trained network for each run."""

    search: SearchResult
    curves: Tensors
    """Fine-tuning curves of shape [runs, epochs + 1] by name; NaN after a run's last epoch."""
    kernel: Route
    """How the search computed its loss."""
    network: Network
    state: Tensors
    devices: dict[str, str]
    """Where the search and the fine-tuning ran."""
    flat_output: bool = False
    output_shape: tuple[int, ...] = (-1,)
    """Of one row, unless it is flat."""
    criterion: Criterion = MSE
    classes: tuple[Any, ...] | None = None
    """Of a classifier: the label or number of each output."""

    def __repr__(self) -> str:
        return f"Fit(topology={list(self.topology)}, runs={len(self.weights)}, median_loss={self.loss.median():.3g})"

    @property
    def weights(self) -> Float[Tensor, "runs weights"]:
        return self.state["weights"]

    @property
    def topology(self) -> tuple[int, ...]:
        return self.network.topology

    @property
    def evaluations(self) -> int:
        """Loss evaluations that the search spent on each run, in each attempt."""
        return self.search.evaluations

    @property
    def scored(self) -> Int[Tensor, " runs"]:
        """The candidates that were really scored, in all attempts. A copy of a parent is not."""
        return self.search.scored

    @property
    def loss(self) -> Float[Tensor, " runs"]:
        """On the training rows."""
        return self.state["loss"]

    @property
    def validation_loss(self) -> Float[Tensor, " runs"] | None:
        return self.state.get("validation_loss")

    @property
    def epochs(self) -> Int[Tensor, " runs"]:
        return self.state["epoch"]

    @property
    def attempts(self) -> Int[Tensor, " runs"]:
        return self.state["attempts"]

    @property
    def stop_reasons(self) -> list[str]:
        return [Stop(code).name.lower() for code in self.state["stop"].tolist()]

    @property
    def gamma(self) -> Float[Tensor, " runs"] | None:
        """Under Bayesian regularisation, the effective number of weights."""
        return self.state.get("gamma")

    @property
    def noise(self) -> Float[Tensor, " runs"] | None:
        """Under Bayesian regularisation, the estimated standard deviation of the noise."""
        return (2 * self.state["beta"]).rsqrt() if "beta" in self.state and self.criterion == MSE else None

    @property
    def hidden_units(self) -> Int[Tensor, " runs"] | None:
        """With pruning, the hidden units that are left."""
        return self.state["alive"].sum(dim=1) if "alive" in self.state else None

    @torch.no_grad()
    def predict(self, X: Any) -> Float[Tensor, "runs rows *outputs"]:
        """Each run's outputs, on the device of `X`. A row's have the shape of its `y`, or are its classes' scores."""
        inputs = as_inputs(X, self.network.row_shape, self.weights.device)
        outputs = self.network.predict(self.weights, inputs).to(X.device if isinstance(X, Tensor) else "cpu")
        return outputs[..., 0] if self.flat_output else outputs.unflatten(2, self.output_shape)

    def probabilities(self, X: Any) -> Float[Tensor, "runs rows classes"]:
        """Of each class, in the order of `classes`."""
        if self.classes is None:
            raise InputError('Only a classifier has probabilities. Train on labels, or with loss="cross_entropy".')
        return self.predict(X).softmax(dim=2)

    @property
    def training_curves(self) -> TrainingCurves:
        return TrainingCurves(self.search.spent, self.search.history, self.curves["loss"], self.criterion.meaning)

    def plot(self) -> Any:
        """The best fitness by generation and the loss by epoch, as a matplotlib figure."""
        from iigatorch.reporting.training_charts import curves_chart

        return curves_chart({"": self.training_curves}, by_fitness=True)

    def to_module(self, run: int | None = None) -> nn.Module:
        """One run as a plain module; by default the one with the lowest validation or else training loss."""
        ranking = self.loss if self.validation_loss is None else self.validation_loss
        return self.network.to_module(self.weights[int(ranking.nan_to_num(torch.inf).argmin()) if run is None else run])
