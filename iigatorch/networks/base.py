"""What the trainer needs from a model."""

from abc import ABC, abstractmethod

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.func import jacrev, vmap

from iigatorch.core.blocks import spans
from iigatorch.core.errors import InputError
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.criteria import Criterion
from iigatorch.networks.rows import Rows


class Network(ABC):
    """A function of a flat weight vector and one row of inputs. It holds no weights itself."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of weights."""

    @property
    @abstractmethod
    def topology(self) -> tuple[int, ...]:
        """Layer widths, from inputs to outputs."""

    @property
    def row_shape(self) -> tuple[int, ...]:
        """Of one row of inputs as the user gives it. `forward` takes it flattened."""
        return (self.topology[0],)

    @property
    def widest(self) -> int:
        """The most numbers that one row needs at once, for sizing blocks."""
        return max(self.topology)

    @abstractmethod
    def forward(
        self, weights: Float[Tensor, "runs population weights"], inputs: Float[Tensor, "#runs rows inputs"]
    ) -> Float[Tensor, "runs population rows outputs"]: ...

    def jacobian(
        self,
        weights: Float[Tensor, "runs weights"],
        inputs: Float[Tensor, "#runs rows inputs"],
        scale: Float[Tensor, "#runs rows"],
    ) -> tuple[Float[Tensor, "runs rows outputs"], Float[Tensor, "runs weights rows outputs"]]:
        """Outputs, and their derivatives with each row's multiplied by `scale`."""

        def one_row(flat: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
            outputs = self.forward(flat[None, None], row[None, None])[0, 0, 0]
            return outputs, outputs

        by_row = vmap(jacrev(one_row, has_aux=True), in_dims=(None, 0))
        jacobian, outputs = vmap(by_row)(weights, inputs.expand(len(weights), -1, -1))
        return outputs, jacobian.permute(0, 3, 1, 2) * scale[:, None, :, None]

    def bounds(self) -> tuple[list[float], list[float]]:
        """The box in which a search looks for starting weights. Its dimensions are the genes."""
        return [-1.0] * self.size, [1.0] * self.size

    def initial(self, random: RandomSource, runs: int, count: int) -> Float[Tensor, "runs count genes"]:
        """Starting weights by the model's own rule."""
        lower, upper = (torch.tensor(side, device=random.device, dtype=torch.float32) for side in self.bounds())
        return torch.lerp(lower, upper, random.uniform(runs, count, len(lower)))

    def own_weights(self) -> Float[Tensor, " weights"] | None:
        """Those that it came with, if any."""
        return None

    def completed(
        self, genes: Float[Tensor, "runs population genes"], rows: Rows, criterion: Criterion
    ) -> Float[Tensor, "runs population weights"]:
        """With any weights that are solved for on the rows, and not searched."""
        return genes

    def groups(self) -> list[int]:
        """For each weight, the group with which it shares a penalty under grouped Bayesian regularisation."""
        return [0] * self.size

    def predict(
        self, weights: Float[Tensor, "runs weights"], inputs: Float[Tensor, "#runs rows inputs"]
    ) -> Float[Tensor, "runs rows outputs"]:
        blocks = spans(inputs.shape[1], len(weights) * self.widest, device=weights.device)
        return torch.cat([self.forward(weights[:, None], inputs[:, span])[:, 0] for span in blocks], dim=1)

    def to_module(self, weights: Float[Tensor, " weights"]) -> nn.Module:
        raise InputError(f"A {type(self).__name__} has no form as an nn.Module.")
