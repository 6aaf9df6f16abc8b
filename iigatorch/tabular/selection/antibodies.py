"""Small networks that each carry their own inputs, and their Bayesian evidence.

An antibody has a few slots. A slot holds a column, which feeds the direct linear connection and perhaps the hidden
units too, or it is empty.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from iigatorch.finetune.bayesian import ON_SCALED_ROWS, Bayesian
from iigatorch.finetune.loop import Tuning
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows

HIDDEN = 4
BySlot = Bool[Tensor, "runs population slots"]
Weights = Float[Tensor, "runs population weights"]
Scores = Float[Tensor, "runs population"]

# The prior variances of the first layer, the output layer, the biases and the direct connection, for columns and a
# target of unit variance. The evidence moves each from there, against the weight of this many determined weights.
_PRIOR_VARIANCES, _PRIOR_WEIGHT = (0.3, 0.3, 1.0, 0.1), 2.0
# A closer fit would only reward columns for fitting the rounding of a table without noise.
_LEAST_NOISE = 1e-4
_FOR_EVER = 2**62


@dataclass(frozen=True)
class Antibodies:
    columns: Int[Tensor, "runs population slots"]
    is_used: BySlot
    is_nonlinear: BySlot
    weights: Weights
    prior_variance: Weights
    noise_variance: Scores
    log_evidence: Scores
    residuals: Float[Tensor, "runs population rows"]
    saliency: Float[Tensor, "runs population slots"]
    """Σ (weight / its posterior deviation)² over a slot's weights."""

    def map(self, change: Callable[..., Tensor], *others: "Antibodies") -> "Antibodies":
        return Antibodies(*(change(*(getattr(own, f.name) for own in (self, *others))) for f in fields(self)))

    def take(self, index: Int[Tensor, "runs chosen"]) -> "Antibodies":
        runs = torch.arange(len(index), device=index.device)[:, None]
        return self.map(lambda values: values[runs, index])

    def uses(self, columns: int) -> Bool[Tensor, "runs population columns"]:
        place = torch.where(self.is_used, self.columns, columns)
        return self.is_used.new_zeros(*place.shape[:2], columns + 1).scatter_(2, place, True)[..., :columns]


@dataclass(frozen=True)
class Table:
    """Standardised, in float32. A run is one target on one scale."""

    inputs: Float[Tensor, "runs columns rows"]
    target: Float[Tensor, "runs rows"]
    weight: Float[Tensor, " rows"]
    slots: int

    @cached_property
    def network(self) -> MLP:
        return MLP(self.slots, (HIDDEN,), linear=True)

    def newborn(
        self, columns: Int[Tensor, "runs population slots"], is_used: BySlot, is_nonlinear: BySlot, weights: Weights
    ) -> Antibodies:
        ones = torch.ones_like(weights[..., 0])
        prior_variance = (self._groups @ weights.new_tensor(_PRIOR_VARIANCES)).expand_as(weights)
        residuals = self.target[:, None].expand(-1, ones.shape[1], -1)
        return Antibodies(
            columns, is_used, is_nonlinear, weights, prior_variance, ones / 4, ones, residuals, is_used * 1.0
        )

    def slot_inputs(self, antibodies: Antibodies) -> Float[Tensor, "runs population slots rows"]:
        runs = torch.arange(len(self.inputs), device=self.inputs.device)[:, None, None]
        return self.inputs[runs, antibodies.columns] * antibodies.is_used[..., None]

    def improved(self, antibodies: Antibodies, steps: int) -> Antibodies:
        """After so many epochs of LM on Σ e²/σ² + Σ w²/v, with the evidence at the weights that they reach."""
        shape, trainable = antibodies.log_evidence.shape, self._trainable(antibodies).flatten(0, 1)
        inputs, target = self.slot_inputs(antibodies).flatten(0, 1).mT, self.target.repeat_interleave(shape[1], dim=0)
        rows = Rows(inputs, target[..., None], self.weight[None]).to(torch.float64)
        problem, variance = (
            NetworkProblem(self.network, rows, trainable, fused=True),
            antibodies.prior_variance.flatten(0, 1),
        )
        decay = antibodies.noise_variance.view(-1, 1) / variance
        # During the warm-up the penalties stay as they are.
        tuner = Bayesian(epochs=steps, warmup=_FOR_EVER, **ON_SCALED_ROWS)
        tuning = Tuning(tuner, problem, known={"decay": decay, "mu": decay.mean(dim=1)})
        state = tuning.run_briefly(antibodies.weights.flatten(0, 1) * trainable)
        found = self._judged(problem, state["weights"], state["sse"], variance, decay)
        return replace(antibodies, **{name: values.unflatten(0, shape) for name, values in found.items()})

    def _judged(
        self, problem: NetworkProblem, weights: Tensor, sse: Tensor, variance: Tensor, decay: Tensor
    ) -> dict[str, Tensor]:
        """Laplace's approximation, with H = JᵀJ + diag(d), d = σ²/v, and σ² at its likeliest for that d:

            log evidence = −n/2·log((Σ e² + Σ d·w²)/n) − ½·log det H + ½·Σ log d

        MacKay's updates of σ² and v are for the children.
        """
        rows, factor = self.weight.sum(), problem.weight_system(weights).inverse_factor(decay)
        noise_variance = ((sse + (decay * weights.square()).sum(dim=1)) / rows).clamp(min=_LEAST_NOISE)
        misses = problem.rows.targets - self.network.predict(weights, problem.rows.inputs)
        occam = (factor.diagonal(dim1=1, dim2=2) * decay.sqrt()).log().sum(dim=1)
        inverse_diagonal = factor.square().sum(dim=1)
        determined = (1 - decay * inverse_diagonal).clamp(0, 1)
        squares = weights.square() @ self._groups + _PRIOR_WEIGHT * weights.new_tensor(_PRIOR_VARIANCES)
        updated = squares / (determined @ self._groups + _PRIOR_WEIGHT) @ self._groups.T
        scores = self.network.unpack((weights.square() / inverse_diagonal / noise_variance[:, None]).nan_to_num(0.0))
        assert scores.linear is not None
        return {
            "weights": weights,
            "prior_variance": torch.where(updated.isfinite(), updated, variance),
            "noise_variance": noise_variance,
            "log_evidence": (occam - rows / 2 * noise_variance.log()).nan_to_num(-1e30),
            "residuals": misses[..., 0].float() * self.weight.sqrt(),
            "saliency": scores.matrices[0].sum(dim=1) + scores.linear[:, 0],
        }

    def _trainable(self, antibodies: Antibodies) -> Weights:
        trainable, is_nonlinear = torch.ones_like(antibodies.weights), antibodies.is_used & antibodies.is_nonlinear
        layers, has_hidden = self.network.unpack(trainable), is_nonlinear.any(dim=2)[..., None, None]
        assert layers.linear is not None
        layers.matrices[0].mul_(is_nonlinear[:, :, None])
        layers.linear.mul_(antibodies.is_used[:, :, None])
        for part in (layers.matrices[1], layers.biases[0]):
            part.mul_(has_hidden)
        return trainable

    @cached_property
    def _groups(self) -> Float[Tensor, "weights 4"]:
        """Which prior variance each weight has."""
        group = torch.empty(self.network.size, dtype=torch.long, device=self.inputs.device)
        layers = self.network.unpack(group)
        assert layers.linear is not None
        for part, index in zip((*layers.matrices, *layers.biases, layers.linear), (0, 1, 2, 2, 3), strict=True):
            part.fill_(index)
        return torch.nn.functional.one_hot(group, len(_PRIOR_VARIANCES)).double()
