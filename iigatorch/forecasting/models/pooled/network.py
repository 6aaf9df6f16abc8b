"""Small quantile networks, whose members train side by side as one tensor."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.randomness import RandomSource
from iigatorch.finetune.adam import Moments
from iigatorch.finetune.objective import NetworkObjective
from iigatorch.networks.base import Network
from iigatorch.networks.criteria import Criterion, Huber, Outputs, Targets
from iigatorch.networks.mlp import rectified
from iigatorch.networks.rows import Rows

Weights = Float[Tensor, "members weights"]
Batch = tuple[Float[Tensor, "members samples inputs"], Float[Tensor, "members samples"]]
_ADAM = {"momentum": 0.9, "squares_momentum": 0.99, "epsilon": 1e-6}
# The learning rate rises over this share of the steps, and then falls to zero.
_WARM_UP = 0.1
# The mean's loss is the squared error up to this many units, and grows in proportion beyond, with this weight.
_LARGEST_ERROR, _WEIGHT_OF_THE_MEAN = 10.0, 0.3


@dataclass(frozen=True)
class QuantileNetwork(Network):
    """Layers of rectified units, and a direct connection that moves all outputs alike. The last is the mean."""

    inputs: int
    hidden: tuple[int, ...]
    probabilities: tuple[float, ...]

    @property
    def size(self) -> int:
        return sum((fan_in + 1) * units for fan_in, units in self._layers) + self.inputs

    @property
    def topology(self) -> tuple[int, ...]:
        return (self.inputs, *self.hidden, len(self.probabilities) + 1)

    def first_weights(self, random: RandomSource, members: int) -> Weights:
        """He's, with a last layer near zero: the first forecast is the base."""
        parts = []
        for depth, (inputs, units) in enumerate(self._layers):
            gain = math.sqrt(2 / inputs) * (1 if depth < len(self.hidden) else 0.1)
            parts += [
                gain * random.normal(members, inputs * units),
                torch.zeros(members, units, dtype=torch.float32, device=random.device),
            ]
        parts[-1] += torch.special.ndtri(parts[-1].new_tensor([*self.probabilities, 0.5]))
        return torch.cat([*parts, torch.zeros(members, self.inputs, dtype=torch.float32, device=random.device)], dim=1)

    def outputs(
        self, weights: Weights, inputs: Float[Tensor, "members samples inputs"]
    ) -> Float[Tensor, "members samples outputs"]:
        sizes = [size for fan_in, units in self._layers for size in (fan_in * units, units)]
        *layers, direct = weights.split([*sizes, self.inputs], dim=1)
        signal = inputs
        for depth, (matrix, bias) in enumerate(zip(layers[::2], layers[1::2], strict=True)):
            if depth:
                signal = rectified(signal)
            signal = torch.baddbmm(bias[:, None], signal, matrix.view(len(weights), -1, bias.shape[1]))
        return signal + (direct[:, None] @ inputs.mT).mT

    def forward(
        self, weights: Float[Tensor, "members 1 weights"], inputs: Float[Tensor, "members samples inputs"]
    ) -> Float[Tensor, "members 1 samples outputs"]:
        return self.outputs(weights.squeeze(1), inputs)[:, None]

    def trained(self, weights: Weights, batches: Iterable[Batch], steps: int, rate: float, decay: float) -> Weights:
        """By AdamW."""
        weights = weights.clone()
        criterion = QuantileLoss(weights.new_tensor([*self.probabilities, 0.5]))
        moments = Moments(torch.zeros_like(weights), torch.zeros_like(weights), **_ADAM)
        for step, (inputs, targets) in zip(range(1, steps + 1), batches, strict=False):
            rows = Rows(inputs, targets[..., None], torch.ones_like(targets))
            gradient = NetworkObjective(self, rows, criterion=criterion).gradient(weights)
            share = min(step / (_WARM_UP * steps), (1 - (step - 1) / steps) / (1 - _WARM_UP))
            moments.descend(weights, gradient, step, rate * share, decay)
        return weights

    @property
    def _layers(self) -> list[tuple[int, int]]:
        return list(pairwise(self.topology))


@dataclass(frozen=True)
class QuantileLoss(Criterion):
    """The pinball loss of the quantiles, and the Huber loss of the mean, which is the last output."""

    probabilities: Float[Tensor, " outputs"]

    def terms(self, outputs: Outputs, targets: Targets) -> Tensor:
        errors = (outputs - targets)[..., :-1]
        pinball = errors.relu() - errors * self.probabilities[:-1]
        huber = Huber(_LARGEST_ERROR).terms(outputs[..., -1:], targets)
        return torch.cat([pinball, _WEIGHT_OF_THE_MEAN * huber], dim=-1)

    def gradient(self, outputs: Outputs, rows: Rows, weights: Tensor) -> Tensor:
        """From the derivatives of the terms, which are far cheaper than the terms. All rows have a weight of 1."""
        errors = outputs.detach() - rows.targets[:, None]
        slopes = errors.sign().div_(2).add_(0.5 - self.probabilities)
        slopes[..., -1] = _WEIGHT_OF_THE_MEAN * errors[..., -1].clamp(-_LARGEST_ERROR, _LARGEST_ERROR)
        return torch.autograd.grad((outputs * slopes).sum(), weights)[0]
