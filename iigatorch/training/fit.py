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
        """Mean squared error on the training rows."""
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
        return (2 * self.state["beta"]).rsqrt() if "beta" in self.state else None

    @property
    def hidden_units(self) -> Int[Tensor, " runs"] | None:
        """With pruning, the hidden units that are left."""
        return self.state["alive"].sum(dim=1) if "alive" in self.state else None

    @torch.no_grad()
    def predict(self, X: Any) -> Float[Tensor, "runs rows *outputs"]:
        """Each run's predictions, on the device of `X`. There is an axis of outputs only if `y` had one."""
        inputs = as_inputs(X, self.weights.device)
        if inputs.shape[2] != self.network.row_width:
            raise InputError(
                f"X has {inputs.shape[2]} columns, and the network was trained on {self.network.row_width}."
            )
        outputs = self.network.predict(self.weights, inputs).to(X.device if isinstance(X, Tensor) else "cpu")
        return outputs[..., 0] if self.flat_output else outputs

    @property
    def training_curves(self) -> TrainingCurves:
        return TrainingCurves(self.search.spent, self.search.history, self.curves["loss"])

    def plot(self) -> Any:
        """The best fitness by generation and the loss by epoch, as a matplotlib figure."""
        from iigatorch.reporting.training_charts import curves_chart

        return curves_chart({"": self.training_curves}, by_fitness=True)

    def to_module(self, run: int | None = None) -> nn.Module:
        """One run as a plain module; by default the one with the lowest validation or else training loss."""
        ranking = self.loss if self.validation_loss is None else self.validation_loss
        return self.network.to_module(self.weights[int(ranking.nan_to_num(torch.inf).argmin()) if run is None else run])
