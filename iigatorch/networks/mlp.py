"""The multilayer perceptron, with a hand-derived Jacobian."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from iigatorch.core.caching import cached_property
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.base import Network

Activation = Literal["tanh", "sigmoid", "softplus", "relu"]
ACTIVATION_MODULES = {"tanh": nn.Tanh, "sigmoid": nn.Sigmoid, "softplus": nn.Softplus, "relu": nn.ReLU}


class Layers(NamedTuple):
    """Views of a flat weight vector. Matrices are [..., to, from] and biases [..., to, 1]."""

    matrices: list[Tensor]
    biases: list[Tensor]
    linear: Tensor | None


@dataclass(frozen=True)
class MLP(Network):
    """Hidden layers and a linear output; `linear` adds a direct connection from inputs to outputs.

    The flat vector holds each layer's matrix, then each layer's bias, then the direct connection. With one
    hidden layer that is the papers' order.
    """

    inputs: int
    hidden: tuple[int, ...]
    outputs: int = 1
    activation: Activation = "tanh"
    steepness: float = 1.0
    linear: bool = False

    @property
    def topology(self) -> tuple[int, ...]:
        return (self.inputs, *self.hidden, self.outputs)

    @cached_property
    def _shapes(self) -> list[tuple[int, int]]:
        matrices = [(to, source) for source, to in pairwise(self.topology)]
        return matrices + [(to, 1) for to, _ in matrices] + [(self.outputs, self.inputs)] * self.linear

    @cached_property
    def size(self) -> int:
        return sum(to * source for to, source in self._shapes)

    def unpack(self, flat: Tensor, axis: int = -1) -> Layers:
        pieces = flat.split([to * source for to, source in self._shapes], dim=axis)
        parts = [torch.unflatten(piece, axis, shape) for piece, shape in zip(pieces, self._shapes, strict=True)]
        depth = len(self.hidden) + 1
        return Layers(parts[:depth], parts[depth : 2 * depth], parts[-1] if self.linear else None)

    def signals(self, layers: Layers, inputs: Float[Tensor, "*batch inputs rows"]) -> list[Tensor]:
        """The inputs, each hidden layer's activations and the outputs, all as [..., units, rows]."""
        signals = [inputs]
        for matrix, bias in zip(layers.matrices[:-1], layers.biases, strict=False):
            signals.append(self._activate(affine(matrix, bias, signals[-1])))
        outputs = affine(layers.matrices[-1], layers.biases[-1], signals[-1])
        return [*signals, outputs if layers.linear is None else outputs + layers.linear @ inputs]

    def forward(
        self, weights: Float[Tensor, "runs population weights"], inputs: Float[Tensor, "#runs rows inputs"]
    ) -> Float[Tensor, "runs population rows outputs"]:
        return self.signals(self.unpack(weights), inputs.mT[:, None])[-1].mT

    def jacobian(
        self,
        weights: Float[Tensor, "runs weights"],
        inputs: Float[Tensor, "#runs rows inputs"],
        scale: Float[Tensor, "#runs rows"],
    ) -> tuple[Float[Tensor, "runs rows outputs"], Float[Tensor, "runs weights rows outputs"]]:
        runs, rows = len(weights), inputs.shape[1]
        layers = self.unpack(weights)
        signals = self.signals(layers, inputs.mT.contiguous())
        jacobian = weights.new_empty(runs, self.size, rows, self.outputs)
        slots = self.unpack(jacobian, axis=1)
        # d output / d (a layer's sum), as [runs, units, rows, outputs], carried from the last layer to the first.
        delta = scale[:, None, :, None]
        if self.outputs > 1:
            delta = delta * torch.eye(self.outputs, dtype=weights.dtype, device=weights.device)[:, None]
        delta = delta.expand(runs, -1, -1, -1)
        if slots.linear is not None:
            torch.mul(delta[:, :, None], signals[0][:, None, :, :, None], out=slots.linear)
        for depth in reversed(range(len(layers.matrices))):
            torch.mul(delta[:, :, None], signals[depth][:, None, :, :, None], out=slots.matrices[depth])
            slots.biases[depth].copy_(delta[:, :, None])
            if depth:
                back = layers.matrices[depth].mT
                delta = (back @ delta.flatten(2)).unflatten(2, (rows, -1)).mul_(self.slope(signals[depth])[..., None])
        return signals[-1].mT, jacobian

    def bounds(self) -> tuple[list[float], list[float]]:
        """±1, or the Nguyen-Widrow length in a hidden layer where that is longer."""
        upper = torch.ones(self.size, dtype=torch.float64, device="cpu")
        layers = self.unpack(upper)
        for depth, length in enumerate(self._lengths()):
            layers.matrices[depth].fill_(max(1.0, length))
            layers.biases[depth].fill_(max(1.0, length))
        return (-upper).tolist(), upper.tolist()

    def initial(self, random: RandomSource, runs: int, count: int) -> Float[Tensor, "runs count weights"]:
        """Nguyen-Widrow (Chen and Cao, eq. 2), with biases spread over the interval instead of at its ends."""
        weights = random.symmetric(runs, count, self.size)
        layers = self.unpack(weights)
        for matrix, bias, length in zip(layers.matrices, layers.biases, self._lengths(), strict=False):
            matrix *= length / matrix.norm(dim=-1, keepdim=True).clamp(min=1e-12)
            bias *= length
        if layers.linear is not None:
            layers.linear.zero_()
        return weights

    def groups(self) -> list[int]:
        """One group for each input's weights into the first layer and one for its direct connection, so that
        a useless input can shrink away; then one for each other matrix and each bias."""
        groups = torch.empty(self.size, dtype=torch.long, device="cpu")
        layers = self.unpack(groups)
        by_input = [layers.matrices[0]] + ([] if layers.linear is None else [layers.linear])
        for index, part in enumerate(by_input):
            part.copy_(torch.arange(self.inputs, device="cpu") + index * self.inputs)
        for index, part in enumerate(layers.matrices[1:] + layers.biases):
            part.fill_(len(by_input) * self.inputs + index)
        return groups.tolist()

    def to_module(self, weights: Float[Tensor, " weights"]) -> nn.Module:
        if self.linear:
            return super().to_module(weights)
        layers, parts = self.unpack(weights), []
        for matrix, bias in zip(layers.matrices[:-1], layers.biases, strict=False):
            activation = ACTIVATION_MODULES[self.activation]()
            parts += [linear_layer(matrix * self.steepness, bias[:, 0] * self.steepness), activation]
        return nn.Sequential(*parts, linear_layer(layers.matrices[-1], layers.biases[-1][:, 0]))

    def _lengths(self) -> list[float]:
        return [0.7 * units ** (1 / source) for source, units in pairwise(self.topology[:-1])]

    def _activate(self, sums: Tensor) -> Tensor:
        sums = sums if self.steepness == 1 else sums * self.steepness
        if self.activation == "tanh" and sums.dtype == torch.float64 and sums.device.type == "cpu":
            # Three times as fast as torch's own tanh in this precision, and as exact in absolute terms.
            return torch.add(sums.new_full((), -1), (2 * sums).sigmoid_(), alpha=2)
        if self.activation == "relu":
            return rectified(sums)
        return nn.functional.softplus(sums) if self.activation == "softplus" else getattr(sums, self.activation)()

    def slope(self, activations: Tensor) -> Tensor:
        if self.activation == "softplus":
            slope = -(-activations).expm1()
        elif self.activation == "relu":
            slope = activations.sign()
        else:
            # 1 − a² for tanh, and a − a² for the sigmoid.
            start = activations.new_ones(()) if self.activation == "tanh" else activations
            slope = torch.addcmul(start, activations, activations, value=-1)
        return slope if self.steepness == 1 else slope * self.steepness


def side_by_side(
    network: MLP, weights: Float[Tensor, "parts runs weights"]
) -> tuple[MLP, Float[Tensor, "runs joined"]]:
    """Networks on the same inputs as one, which has all their units and outputs and no weight between them."""
    count = len(weights)
    joined = replace(network, hidden=tuple(count * units for units in network.hidden), outputs=count * network.outputs)
    flat = weights.new_zeros(weights.shape[1], joined.size)
    whole = joined.unpack(flat)
    for place, own in enumerate(map(network.unpack, weights)):
        for depth, (matrix, bias) in enumerate(zip(own.matrices, own.biases, strict=True)):
            into = whole.matrices[depth].chunk(count, dim=1)[place]
            (into.chunk(count, dim=2)[place] if depth else into).copy_(matrix)
            whole.biases[depth].chunk(count, dim=1)[place].copy_(bias)
        if whole.linear is not None and own.linear is not None:
            whole.linear.chunk(count, dim=1)[place].copy_(own.linear)
    return joined, flat


def rectified(sums: Tensor) -> Tensor:
    """This is relu, whose own gradient takes ten times as long on a CPU."""
    return sums * sums.detach().sign().relu_() if sums.requires_grad else sums.relu()


def affine(
    matrix: Float[Tensor, "*batch to source"],
    bias: Float[Tensor, "*batch to 1"],
    signal: Float[Tensor, "*#batch source rows"],
) -> Float[Tensor, "*batch to rows"]:
    if signal.dim() == 4 and signal.shape[:2] == (1, 1):
        # All networks see the same rows: one tall product, and no copy of the rows for each.
        return torch.addmm(bias.reshape(-1, 1), matrix.flatten(0, 2), signal[0, 0]).unflatten(0, matrix.shape[:3])
    if signal.dim() == 4 and signal.shape[1] == 1:
        return (matrix.flatten(1, 2) @ signal[:, 0]).unflatten(1, matrix.shape[1:3]).add_(bias)
    return (matrix @ signal).add_(bias)


def linear_layer(matrix: Float[Tensor, "to source"], bias: Float[Tensor, " to"]) -> nn.Linear:
    # Made on the meta device, so that it draws nothing from the global random generator.
    layer = nn.Linear(matrix.shape[1], matrix.shape[0], device="meta")
    layer.weight, layer.bias = (
        nn.Parameter(part.clone(memory_format=torch.contiguous_format)) for part in (matrix, bias)
    )
    return layer
