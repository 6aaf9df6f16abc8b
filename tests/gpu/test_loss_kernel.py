"""The CUDA loss against float64 torch."""

import pytest
import torch

from iigatorch.core.devices import moved
from iigatorch.networks.criteria import MSE
from iigatorch.networks.cuda import loss as cuda_loss
from iigatorch.networks.loss import population_loss, totals
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows

NETWORKS = [
    MLP(8, (10,)),
    MLP(1, (1,), activation="softplus", steepness=3.0),
    MLP(3, (5, 2), 2, "sigmoid", 0.5, linear=True),
    MLP(101, (7,), 3, linear=True),
    MLP(2, (3, 130), activation="softplus"),
    MLP(4, (6, 5), activation="relu", steepness=2.0),
]
SMALL = NETWORKS[2]


def losses(uniform, device, network, count, own=(False, False, False), population=7):
    """The kernel's and torch's. `own` says which of inputs, targets and row weights differ by run.

    With their own row weights, runs also get their own masks.
    """
    inputs, targets, weightings = (3 if is_own else 1 for is_own in own)
    row_weight = uniform(weightings, count).clamp(min=0)
    row_weight[:, -1] = 1
    rows = Rows(uniform(inputs, count, network.inputs), uniform(targets, count, network.outputs), row_weight)
    mask = (uniform(3, network.size) > -0.5).float() if own[2] else None
    weights = uniform(3, population, network.size).float()
    loss = population_loss(network, moved(rows, device), "fused", moved(mask, device))
    assert isinstance(loss, cuda_loss.CudaLoss)
    masked = weights.double() if mask is None else weights.double() * mask[:, None]
    expected = totals(network, MSE, rows, masked) / (2 * rows.total_weight[:, None])
    return loss(weights.to(device)).cpu().double(), expected


@pytest.mark.cards("one thread")
@pytest.mark.parametrize("network", NETWORKS, ids=lambda network: "-".join(map(str, network.topology)))
def test_every_kind_of_network(uniform, device, network):
    for count in (1, 18, 257, 1001):
        torch.testing.assert_close(*losses(uniform, device, network, count), rtol=2e-5, atol=1e-7)


@pytest.mark.cards("three warps", "whole warps", "thread sanitizer", "address sanitizer")
def test_tables_weights_and_masks_by_run(uniform, device):
    for count, own in [(300, (True, True, True)), (513, (False, True, True)), (257, (False, False, True))]:
        torch.testing.assert_close(*losses(uniform, device, SMALL, count, own), rtol=2e-5, atol=0)


@pytest.mark.cards("one thread")
def test_work_that_is_too_long_for_one_launch_is_split(uniform, device, monkeypatch):
    monkeypatch.setattr(cuda_loss, "MOST_PER_LAUNCH", 50_000)
    torch.testing.assert_close(*losses(uniform, device, SMALL, 600), rtol=2e-5, atol=0)


@pytest.mark.cards("one thread")
def test_a_million_rows_add_up_in_float32(uniform, device):
    torch.testing.assert_close(*losses(uniform, device, NETWORKS[1], 1_000_000, population=1), rtol=1e-5, atol=0)


@pytest.mark.cards("one thread")
@pytest.mark.parametrize("network", NETWORKS[:3], ids=lambda network: network.activation)
def test_huge_weights_saturate_and_nan_stays_with_its_candidate(uniform, device, network):
    rows = Rows(uniform(1, 18, network.inputs), uniform(1, 18, network.outputs), torch.ones(1, 18))
    weights = uniform(1, 4, network.size).float()
    weights[0, 1, 0], weights[0, 2, 0], weights[0, 3, 0] = 1e6, -1e6, torch.nan
    found = population_loss(network, moved(rows, device), "fused")(weights.to(device)).cpu()
    torch.testing.assert_close(
        found, population_loss(network, rows, "torch")(weights), equal_nan=True, rtol=1e-5, atol=0
    )
    assert found.isnan().tolist() == [[False, False, False, True]]


@pytest.mark.cards("one thread")
def test_candidates_of_another_shape_never_reach_the_kernel(uniform, device):
    rows = Rows(uniform(2, 18, 8), uniform(2, 18, 1), torch.ones(1, 18))
    loss = population_loss(NETWORKS[0], moved(rows, device), "fused")
    for shape in ((3, 5, 101), (2, 5, 100)):
        with pytest.raises(ValueError, match="do not suit"):
            loss(torch.zeros(shape, device=device))
    with pytest.raises(TypeError, match="candidates"):
        loss(torch.zeros(2, 5, 101, dtype=torch.float64, device=device))
