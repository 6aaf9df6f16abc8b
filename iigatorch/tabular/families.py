"""Networks of one shape, each with its own view of a table.

A member's leverages give its leave-one-out errors without a second fit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.randomness import RandomSource
from iigatorch.features.affine import Matrix, Scaling
from iigatorch.features.skew import Logs
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.training.ensemble import fit_ensemble, posterior_factor, weight_variance
from iigatorch.training.fit import Fit
from iigatorch.training.recipe import Recipe

# Near 1, a leverage of the network made linear says little. With fixed units it is exact.
_HIGHEST_LEVERAGE, _HIGHEST_EXACT_LEVERAGE = 0.98, 1 - 1e-9
# A member that works in logs predicts at most this far above the training range, on that scale.
_LOG_HEADROOM = 3.0
LEAST_NOISE = 1e-24

Predictions = Float[np.ndarray, "members rows"]
Moments = Float[np.ndarray, "members 2 rows"]
"""Means and variances."""


class TrainingRows(NamedTuple):
    inputs: Matrix
    targets: Matrix
    weight: Float[np.ndarray, " rows"]

    def sample(self, count: int, seed: int) -> "TrainingRows":
        """At most so many, in their order."""
        chosen = np.sort(np.random.default_rng(seed).permutation(len(self.weight))[:count])
        return TrainingRows(self.inputs[chosen], self.targets[chosen], self.weight[chosen] / self.weight[chosen].mean())

    def tensors(self, transforms: "tuple[Transform, ...]", device: torch.device) -> Rows:
        x, y = (
            np.stack([own.inputs(self.inputs) for own in transforms]),
            np.stack([own.targets(self.targets) for own in transforms]),
        )
        return Rows(*(torch.tensor(part, device=device) for part in (x, y, self.weight[None])))


@dataclass(frozen=True)
class Transform:
    """One target and the inputs, transformed and scaled."""

    target: int
    input_logs: Logs
    input_scaling: Scaling
    target_logs: Logs
    target_scaling: Scaling
    ceiling: float
    columns: Int[np.ndarray, " inputs"] | None = None
    """Those that the network sees. None is all."""
    relevance: Float[np.ndarray, " inputs"] | None = None
    """A factor on each. Under a penalty on the weights, a small one holds its column back."""

    @classmethod
    def fit(
        cls, inputs: Matrix, targets: Matrix, target: int, input_logs: Logs, target_logs: Logs, by_range: bool
    ) -> "Transform":
        x, y = input_logs.apply(inputs), target_logs.apply(targets[:, [target]])
        # Inputs of deviation ½ lie mostly in [−1, 1], which the Nguyen-Widrow rule assumes.
        scalings = [
            Scaling.to_unit_range(v) if by_range else Scaling.standard(v, deviation)
            for v, deviation in ((x, 0.5), (y, 1))
        ]
        return cls(target, input_logs, scalings[0], target_logs, scalings[1], float(y.max()) + _LOG_HEADROOM)

    def inputs(self, inputs: Matrix) -> Matrix:
        scaled = self.input_scaling.apply(self.input_logs.apply(inputs))
        return scaled if self.relevance is None else scaled[:, self.columns] * self.relevance

    def as_affine(self) -> tuple[Matrix, np.ndarray]:
        """(matrix, offset) from the columns, after their logs, to the network's inputs."""
        matrix, offset = self.input_scaling.as_affine()
        if self.relevance is None:
            return matrix, offset
        return matrix[:, self.columns] * self.relevance, offset[self.columns] * self.relevance

    def targets(self, targets: Matrix) -> Matrix:
        return self.target_scaling.apply(self.target_logs.apply(targets[:, [self.target]]))

    @property
    def exponent(self) -> tuple[float, float] | None:
        return (float(self.target_logs.shift[0]), self.ceiling) if self.target_logs.applies[0] else None

    def log_bias(self, noise_variance: float) -> float:
        """The mean of a log-normal lies this far above its median, in logs."""
        return float(noise_variance * self.target_scaling.spread[0] ** 2 / 2) if self.target_logs.applies[0] else 0.0

    def undo(self, outputs: np.ndarray, variance: np.ndarray, noise_variance: float) -> tuple[np.ndarray, np.ndarray]:
        mean = self.target_scaling.undo(outputs) + self.log_bias(noise_variance)
        variance = variance * self.target_scaling.spread**2
        if not self.target_logs.applies[0]:
            return mean, variance
        grown = np.exp(np.minimum(mean, self.ceiling))
        return grown - self.target_logs.shift, variance * grown**2


@dataclass(frozen=True)
class Family:
    """Networks of one shape, one for each of `transforms`."""

    network: MLP
    transforms: tuple[Transform, ...]
    weights: Float[np.ndarray, "members weights"]
    posterior: Float[np.ndarray, "members weights weights"]
    noise_variance: Float[np.ndarray, " members"]
    has_fixed_units: bool = False
    """Whether the posterior is only of the weights into the output: see `output_inputs`."""

    def scaled(self, inputs: Matrix, with_variance: bool) -> tuple[Predictions, Predictions]:
        """Outputs, and their variance from the weights' uncertainty in units of the noise's."""
        weights, outputs, variances = torch.tensor(self.weights, device="cpu"), [], []
        for span in spans(len(inputs), self.posterior[:, 0].size):
            rows = torch.tensor(
                np.stack([transform.inputs(inputs[span]) for transform in self.transforms]), device="cpu"
            )
            outputs.append(self.network.predict(weights, rows)[..., 0])
            if with_variance:
                if self.has_fixed_units:
                    jacobian = output_inputs(self.network, weights, rows)
                else:
                    jacobian = self.network.jacobian(weights, rows, torch.ones_like(rows[..., 0]))[1][..., 0]
                variances.append(weight_variance(torch.tensor(self.posterior, device="cpu"), jacobian))
        mean = torch.cat(outputs, dim=1).numpy()
        if not with_variance:
            return mean, np.zeros_like(mean)
        return mean, torch.cat(variances, dim=1).numpy() / self.noise_variance[:, None]

    def unscaled(self, outputs: Predictions, inflation: Predictions) -> Moments:
        """Mean and variance in the target's units, with the noise's variance multiplied by `inflation`."""
        parts = zip(self.transforms, outputs, inflation, self.noise_variance, strict=True)
        return np.array([transform.undo(mean, factor * noise, noise) for transform, mean, factor, noise in parts])

    def held_out(self, rows: TrainingRows) -> Moments:
        """What each member would say of each training row, had it not seen it."""
        targets = np.stack([transform.targets(rows.targets)[:, 0] for transform in self.transforms])
        outputs, leverage = self.scaled(rows.inputs, with_variance=True)
        highest = _HIGHEST_EXACT_LEVERAGE if self.has_fixed_units else _HIGHEST_LEVERAGE
        remaining = 1 - np.minimum(leverage * rows.weight, highest)
        return self.unscaled(targets - (targets - outputs) / remaining, 1 / remaining)


def output_inputs(
    network: MLP, weights: Float[Tensor, "members weights"], inputs: Float[Tensor, "members rows inputs"]
) -> Float[Tensor, "members features rows"]:
    """What the output is linear in: the hidden units, a constant and the inputs."""
    signals = network.signals(network.unpack(weights), inputs.mT)
    return torch.cat([signals[1], torch.ones_like(signals[2]), signals[0]], dim=1)


def fit_family(
    network: MLP, recipe: Recipe, transforms: tuple[Transform, ...], rows: TrainingRows, seed: int, device: torch.device
) -> tuple[Family, Moments, Fit]:
    """The family, its leave-one-out means and variances, and its training record."""
    problem = NetworkProblem(network, rows.tensors(transforms, device), fused=True)
    ensemble, fit = fit_ensemble(recipe, problem, len(transforms), RandomSource(seed, device))
    ensemble = replace(ensemble, noise_variance=ensemble.noise_variance.clamp(min=LEAST_NOISE))
    parts = (ensemble.weights, posterior_factor(problem, ensemble), ensemble.noise_variance)
    weights, posterior, noise_variance = (part.cpu().numpy() for part in parts)
    family = Family(network, transforms, weights, posterior, noise_variance)
    return family, family.held_out(rows), fit
