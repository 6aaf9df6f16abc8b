"""Small quantile networks, whose members train side by side as one tensor."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.randomness import RandomSource

Weights = Float[Tensor, "members weights"]
Batch = tuple[Float[Tensor, "members samples inputs"], Float[Tensor, "members samples"]]
_MOMENTUM, _SQUARES_MOMENTUM = 0.9, 0.99
# The learning rate rises over this share of the steps, and then falls to zero.
_WARM_UP = 0.1
# The mean's loss is the squared error up to this many units, and grows in proportion beyond, with this weight.
_LARGEST_ERROR, _WEIGHT_OF_THE_MEAN = 10.0, 0.3


@dataclass(frozen=True)
class QuantileNetwork:
    """Layers of rectified units, and a direct connection that moves all outputs alike. The last is the mean."""

    inputs: int
    hidden: tuple[int, ...]
    probabilities: tuple[float, ...]

    def initial(self, random: RandomSource, members: int) -> Weights:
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
                # This is relu, whose own gradient takes ten times as long on a CPU.
                signal = signal * signal.detach().sign().relu_()
            signal = torch.baddbmm(bias[:, None], signal, matrix.view(len(weights), -1, bias.shape[1]))
        return signal + (direct[:, None] @ inputs.mT).mT

    @torch.enable_grad()
    def trained(self, weights: Weights, batches: Iterable[Batch], steps: int, rate: float, decay: float) -> Weights:
        """AdamW, on the pinball loss of the quantiles and the Huber loss of the mean."""
        weights = weights.clone().requires_grad_()
        offsets = 0.5 - weights.new_tensor([*self.probabilities, 0.5])
        mean = torch.zeros_like(weights)
        squares = torch.zeros_like(weights)
        for step, (inputs, targets) in zip(range(1, steps + 1), batches, strict=False):
            found = self.outputs(weights, inputs)
            errors = found.detach() - targets[..., None]
            # The losses' derivatives. Adam does not care for their scale.
            slopes = errors.sign().div_(2).add_(offsets)
            slopes[..., -1] = _WEIGHT_OF_THE_MEAN * errors[..., -1].clamp(-_LARGEST_ERROR, _LARGEST_ERROR)
            (gradient,) = torch.autograd.grad((found * slopes).sum(), weights)
            mean.lerp_(gradient, 1 - _MOMENTUM)
            squares.lerp_(gradient.square(), 1 - _SQUARES_MOMENTUM)
            size = rate * min(step / (_WARM_UP * steps), (1 - (step - 1) / steps) / (1 - _WARM_UP))
            deviation = (squares / (1 - _SQUARES_MOMENTUM**step)).sqrt_().add_(1e-6)
            weights.data.mul_(1 - size * decay).addcdiv_(mean, deviation, value=-size / (1 - _MOMENTUM**step))
        return weights.detach()

    @property
    def _layers(self) -> list[tuple[int, int]]:
        return list(pairwise([self.inputs, *self.hidden, len(self.probabilities) + 1]))
