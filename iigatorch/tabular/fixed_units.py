"""Wide networks of fixed units. Steep ones follow steps and kinks, which small trained networks round off. Smooth ones
act like a Gaussian process, and steady the mean between the rows of a small table.

Each unit looks at a few columns, and bends at some training row. Only the output is fitted, by Bayesian ridge
regression. With ΦᵀΦ = V·diag(s)·Vᵀ and u = VᵀΦᵀy, a penalty λ has

    log evidence = −n/2·log(yᵀy − Σ u²/(s + λ)) − ½·Σ log(1 + s/λ)
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from iigatorch.core.blocks import spans
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
from iigatorch.search.operators import roulette
from iigatorch.tabular.families import LEAST_NOISE, Family, TrainingRows, Transform, output_inputs

_FEWEST_UNITS = 150
# Prior deviations beside the units', which add up to 1.
_LINEAR, _CONSTANT = 0.6, 3.0
_PENALTY_EXPONENTS = (-6, 2, 41)


class Units(NamedTuple):
    chances: tuple[float, ...]
    """That a unit has a first column, a second, and so on."""
    gentlest: float
    steepest: float
    """Of a unit's sum, for each deviation of its columns."""
    most: int


STEEP, SMOOTH = Units((1.0, 0.6, 0.25), 1.5, 20.0, 400), Units((1.0, 1.0, 0.7, 0.5), 0.4, 1.5, _FEWEST_UNITS)


class Ridge(NamedTuple):
    weights: Float[Tensor, "members features"]
    posterior: Float[Tensor, "members features features"]
    """F with FᵀF the weights' covariance."""
    noise_variance: Float[Tensor, " members"]
    log_evidence: Float[Tensor, " members"]


def fit_fixed_units(
    kind: Units, transforms: tuple[Transform, ...], training: TrainingRows, seed: int, device: torch.device
) -> Family:
    rows = training.tensors(transforms, device)
    members, count, columns = rows.inputs.shape
    network = MLP(columns, (min(max(count, _FEWEST_UNITS), kind.most),), linear=True)
    weights, units = _hidden_layer(kind, network, rows.inputs, RandomSource(seed, device)), network.hidden[0]
    size = rows.inputs.std(dim=1).square().sum(dim=1, keepdim=True).sqrt().clamp(min=1e-12)
    prior = torch.cat(
        [
            size.new_full((members, units), units**-0.5),
            torch.full_like(size, _CONSTANT),
            (_LINEAR / 2 / size).expand(-1, columns),
        ],
        dim=1,
    )
    gram, moments = prior.new_zeros(*prior.shape, prior.shape[1]), torch.zeros_like(prior)
    for span in spans(count, prior.numel(), device=prior.device):
        features = output_inputs(network, weights, rows.inputs[:, span]) * prior[..., None]
        weighted = features * rows.weight[:, None, span]
        gram, moments = gram + weighted @ features.mT, moments + (weighted @ rows.targets[:, span])[..., 0]
    ridge, layers = bayesian_ridge(gram, moments, rows), network.unpack(weights)
    assert layers.linear is not None
    fitted = (ridge.weights * prior)[:, None].split([units, 1, columns], dim=2)
    for part, values in zip((layers.matrices[1], layers.biases[1], layers.linear), fitted, strict=True):
        part.copy_(values)
    parts = (weights, ridge.posterior * prior[:, None], ridge.noise_variance)
    found, posterior, noise_variance = (part.cpu().numpy() for part in parts)
    return Family(network, transforms, found, posterior, noise_variance, has_fixed_units=True)


def bayesian_ridge(
    gram: Float[Tensor, "members features features"], moments: Float[Tensor, "members features"], rows: Rows
) -> Ridge:
    """From ΦᵀΦ and Φᵀy, at the likeliest penalty."""
    sizes, axes = torch.linalg.eigh(gram)
    sizes, along = sizes.clamp(min=0)[:, None], moments[:, None] @ axes
    penalties = torch.logspace(*_PENALTY_EXPONENTS, dtype=gram.dtype, device=gram.device)[:, None]
    squares = (rows.targets[..., 0].square() * rows.weight).sum(dim=1, keepdim=True)
    noise = ((squares - (along.square() / (sizes + penalties)).sum(dim=2)) / rows.total_weight).clamp(min=LEAST_NOISE)
    log_evidence, best = (-(rows.total_weight * noise.log() + (sizes / penalties).log1p().sum(dim=2)) / 2).max(dim=1)
    precisions, noise = sizes + penalties[best, None], noise.gather(1, best[:, None])
    posterior = (axes * (noise[..., None] / precisions).sqrt()).mT
    return Ridge((along / precisions @ axes.mT)[:, 0], posterior, noise[:, 0], log_evidence)


def _hidden_layer(
    kind: Units, network: MLP, inputs: Float[Tensor, "members rows inputs"], random: RandomSource
) -> Float[Tensor, "members weights"]:
    """Columns are drawn in proportion to their variance, which is their relevance."""
    (members, count, columns), units = inputs.shape, network.hidden[0]
    deviation = inputs.std(dim=1)
    chosen = roulette(deviation.square(), units * len(kind.chances), random).view(members, units, -1)
    is_present = random.uniform(*chosen.shape) < inputs.new_tensor(kind.chances)
    directions = (
        torch.nn.functional.one_hot(chosen, columns) * (random.normal(*chosen.shape) * is_present)[..., None]
    ).sum(dim=2)
    steepness, place = random.uniform(members, 2, units, 1).unbind(dim=1)
    directions = (
        torch.nn.functional.normalize(directions, dim=2)
        * kind.gentlest
        * (math.log(kind.steepest / kind.gentlest) * steepness).exp()
    )
    weights = inputs.new_zeros(members, network.size)
    layers = network.unpack(weights)
    layers.matrices[0].copy_(directions / torch.where(deviation > 0, deviation, 1.0)[:, None])
    layers.biases[0].copy_(-(layers.matrices[0] * inputs.take_along_dim((place * count).long(), dim=1)).sum(2, True))
    return weights
