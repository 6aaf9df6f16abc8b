"""What the trainer needs from a model."""

from abc import ABC, abstractmethod

import torch
from jaxtyping import Float
from torch import Tensor, nn

from iigatorch.core.blocks import spans
from iigatorch.core.errors import InputError
from iigatorch.core.randomness import RandomSource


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
    def row_width(self) -> int:
        """The numbers in one row of inputs."""
        return self.topology[0]

    @property
    def widest(self) -> int:
        """The most numbers that one row needs at once, for sizing blocks."""
        return max(self.topology)

    @abstractmethod
    def forward(
        self, weights: Float[Tensor, "runs population weights"], inputs: Float[Tensor, "#runs rows inputs"]
    ) -> Float[Tensor, "runs population rows outputs"]: ...

    @abstractmethod
    def jacobian(
        self,
        weights: Float[Tensor, "runs weights"],
        inputs: Float[Tensor, "#runs rows inputs"],
        scale: Float[Tensor, "#runs rows"],
    ) -> tuple[Float[Tensor, "runs rows outputs"], Float[Tensor, "runs weights rows outputs"]]:
        """Outputs, and their derivatives with each row's multiplied by `scale`."""

    def bounds(self) -> tuple[list[float], list[float]]:
        """The box in which a search looks for starting weights."""
        return [-1.0] * self.size, [1.0] * self.size

    def initial(self, random: RandomSource, runs: int, count: int) -> Float[Tensor, "runs count weights"]:
        """Starting weights by the model's own rule."""
        lower, upper = (torch.tensor(side, device=random.device, dtype=torch.float32) for side in self.bounds())
        return torch.lerp(lower, upper, random.uniform(runs, count, self.size))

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
