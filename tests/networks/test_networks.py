import math

import numpy as np
import pytest
import torch
from torch import nn

from iigatorch import InputError
from iigatorch.core.randomness import RandomSource
from iigatorch.networks.architecture import NamedNetwork
from iigatorch.networks.grey import GreyNetwork, grey_rows
from iigatorch.networks.mlp import MLP
from iigatorch.networks.module import ModuleNetwork
from iigatorch.networks.named import ARCHITECTURES

CPU = torch.device("cpu")
NETWORKS = [
    MLP(3, (4,)),
    MLP(3, (4,), outputs=2, activation="sigmoid", steepness=2.5),
    MLP(3, (5, 2), outputs=3, steepness=0.5, linear=True),
    MLP(3, (), linear=False),
    MLP(3, (4,), activation="softplus", steepness=3.0),
    MLP(3, (6, 4), activation="relu", steepness=2.0),
    *(NamedNetwork(kind(hidden=3), 3, 2) for kind in ARCHITECTURES.values()),
    GreyNetwork(1),
    ModuleNetwork(
        nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Softplus(), nn.Dropout(), nn.Linear(4, 2)),
        torch.ones(1, 3),
    ),
]


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("size", [1.0, 1e-3, 0.0])
def test_jacobian_matches_autograd(network, size, uniform):
    weights, inputs, scale = uniform(2, network.size) * size, uniform(2, 6, 3), uniform(2, 6)
    inputs[..., 0] = torch.arange(6)
    outputs, jacobian = network.jacobian(weights, inputs, scale)
    expected = torch.autograd.functional.jacobian(lambda w: network.predict(w, inputs) * scale[..., None], weights)
    torch.testing.assert_close(outputs, network.predict(weights, inputs))
    torch.testing.assert_close(jacobian, expected.sum(dim=3).permute(0, 3, 1, 2))


def test_weights_lie_in_the_papers_order(uniform):
    weights, inputs = uniform(101).numpy(), uniform(5, 8)
    hidden = np.tanh(inputs.numpy() @ weights[:80].reshape(10, 8).T + weights[90:100])
    network = MLP(8, (10,))
    assert network.size == 101
    found = network.predict(torch.tensor(weights)[None], inputs[None])[0, :, 0]
    np.testing.assert_allclose(found, hidden @ weights[80:90] + weights[100])


def test_nguyen_widrow_sets_lengths_and_spreads_biases():
    network = MLP(2, (9,))
    layers = network.unpack(network.initial(RandomSource(0, CPU), 3, 200))
    torch.testing.assert_close(layers.matrices[0].norm(dim=-1), torch.full((3, 200, 9), 0.7 * 3))
    assert layers.biases[0].abs().max() <= 2.1
    assert layers.biases[0].std() == pytest.approx(2.1 / math.sqrt(3), rel=0.05)


def test_grey_network_is_the_papers_equation(uniform):
    drivers, a, b = uniform(9, 2) + 3, 0.3, torch.tensor([0.4, 0.2], dtype=torch.float64)
    d = (drivers / drivers[0]).cumsum(0) @ b / a
    decay = (-a * torch.arange(9, dtype=torch.float64)).exp()
    sigmoid = 1 / (1 + decay)
    as_network = ((1 - d) - sigmoid + 2 * d * sigmoid) * (1 + decay)  # eq. 3
    found = GreyNetwork(2).predict(torch.cat([b.new_tensor([a]), b])[None], grey_rows(drivers)[None])
    torch.testing.assert_close(found[0, :, 0].cumsum(0), as_network)


@pytest.mark.parametrize("network", [NETWORKS[1], MLP(3, (5, 2)), NETWORKS[-1]])
def test_a_network_as_a_module_predicts_the_same(network, uniform):
    weights, inputs = uniform(network.size), uniform(4, 3)
    found = network.to_module(weights).double()(inputs)
    torch.testing.assert_close(found, network.predict(weights[None], inputs[None])[0], atol=1e-6, rtol=1e-5)


def test_unusable_modules_are_explained():
    with pytest.raises(InputError, match=r"must take inputs of shape \[rows, 4\]"):
        ModuleNetwork(nn.Linear(3, 1), torch.ones(1, 4))
    with pytest.raises(InputError, match="nothing to train"):
        ModuleNetwork(nn.Linear(3, 1).requires_grad_(False), torch.ones(1, 3))
