import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from jaxtyping import TypeCheckError

from iigatorch import InputError
from iigatorch.core import blocks
from iigatorch.networks.criteria import MSE, Huber
from iigatorch.networks.loss import choose_route, population_loss, totals
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows

networks = st.builds(
    MLP,
    inputs=st.integers(1, 20),
    hidden=st.lists(st.integers(1, 17), min_size=1, max_size=3).map(tuple),
    outputs=st.integers(1, 3),
    activation=st.sampled_from(["tanh", "sigmoid", "softplus", "relu"]),
    steepness=st.sampled_from([0.5, 1.0, 3.0]),
    linear=st.booleans(),
)


@settings(max_examples=100)
@given(networks, st.sampled_from([3, 18, 32, 33, 600, 1100]), st.booleans(), st.booleans())
def test_fused_loss_agrees_with_float64_torch(uniform, network, count, own_rows, own_mask):
    lead = 3 if own_rows else 1
    weight = (uniform(3 if own_mask else 1, count) > -0.5).double().index_fill(1, torch.tensor([0, 1, 2]), 1)
    rows = Rows(uniform(lead, count, network.inputs), uniform(lead, count, network.outputs) + 3, weight)
    weights = uniform(3, 7, network.size).float()
    expected = totals(network, MSE, rows, weights.double()) / (2 * weight.sum(1)[:, None])
    for route in ("fused", "torch"):
        torch.testing.assert_close(population_loss(network, rows, route)(weights).double(), expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize(("name", "exact"), [("tanh", torch.tanh), ("softplus", torch.nn.functional.softplus)])
def test_a_fused_activation_is_within_a_millionth(name, exact):
    sums = torch.cat(
        [torch.linspace(-20, 4 if name == "softplus" else 12, 200_001), torch.tensor([-1e30, 1e30, 1e-20])]
    )
    weights = torch.zeros(1, len(sums), 4)
    weights[..., 0], weights[..., 1], weights[..., 3] = sums, 1, -exact(sums.double()).float()
    rows = Rows(torch.ones(1, 1, 1), torch.zeros(1, 1, 1), torch.ones(1, 1))
    assert (2 * population_loss(MLP(1, (1,), activation=name), rows, "fused")(weights)).sqrt().max() < 6e-7


@pytest.mark.parametrize("route", ["fused", "torch"])
@pytest.mark.parametrize("activation", ["tanh", "softplus", "relu"])
def test_a_broken_antibody_touches_no_other(route, activation, uniform):
    loss = population_loss(
        MLP(2, (3,), activation=activation), Rows(uniform(1, 9, 2), uniform(1, 9, 1), torch.ones(1, 9)), route
    )
    weights = uniform(2, 13, 13).float()
    clean = loss(weights)
    weights[0].fill_diagonal_(torch.nan)
    assert loss(weights)[0].isnan().all()
    assert torch.equal(loss(weights)[1], clean[1])


def test_blocks_of_rows_add_up(uniform, monkeypatch):
    loss = population_loss(MLP(2, (3,)), Rows(uniform(1, 50, 2), uniform(1, 50, 1), torch.ones(1, 50)), "torch")
    weights = uniform(2, 4, 13).float()
    whole = loss(weights)
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 100)
    torch.testing.assert_close(loss(weights), whole)


def test_fused_loss_is_the_same_on_any_threads_and_leaves_their_number_alone(uniform):
    loss = population_loss(MLP(2, (3,)), Rows(uniform(1, 700, 2), uniform(1, 700, 1), torch.ones(1, 700)), "fused")
    weights, before, results = uniform(3, 5, 13).float(), torch.get_num_threads(), []
    for threads in (1, 2, before):
        torch.set_num_threads(threads)
        results.append(loss(weights))
        assert torch.get_num_threads() == threads
    with ThreadPoolExecutor(3) as pool:
        results += pool.map(loss, [weights] * 6)
    assert all(torch.equal(result, results[0]) for result in results)


def test_routes():
    assert choose_route("auto", MLP(2, (3,)), torch.device("cpu")) == "fused"
    assert choose_route("auto", MLP(2, (3, 3)), torch.device("cpu")) == "fused"
    assert choose_route("auto", MLP(2, (3,)), torch.device("cpu"), Huber()) == "torch"
    assert choose_route("auto", MLP(2, (3, 3)), torch.device("cuda")) == "fused"
    assert choose_route("auto", MLP(2, (3, 3, 3)), torch.device("cuda")) == "torch"
    with pytest.raises(InputError, match="loss=mse"):
        choose_route("fused", MLP(2, (3, 3)), torch.device("cpu"), Huber())


@pytest.mark.skipif(not shutil.which("g++"), reason="torch.compile needs a C++ compiler")
def test_compiled_route_has_no_graph_break_and_agrees():
    # In its own process: the shape checks that wrap the package under pytest cannot be traced.
    code = """
import torch._inductor.config
from iigatorch.networks.loss import population_loss
from iigatorch.networks.mlp import MLP
from iigatorch.networks.rows import Rows
torch.manual_seed(0)
# Precompiling headers pays only for many graphs.
torch._inductor.config.cpp_cache_precompile_headers = False
network, rows = MLP(3, (4,)), Rows(torch.rand(1, 20, 3), torch.rand(1, 20, 1), torch.ones(1, 20))
weights = torch.rand(2, 5, network.size)
compiled, plain = (population_loss(network, rows, route)(weights) for route in ("compiled", "torch"))
torch.testing.assert_close(compiled, plain)
counters = torch._dynamo.utils.counters
assert counters["stats"]["unique_graphs"] == 1 and not counters["graph_break"]
# More networks than torch allows graphs for one function.
torch._dynamo.config.recompile_limit = 1
network = MLP(3, (2,), activation="sigmoid")
weights = torch.rand(1, 1, network.size)
torch.testing.assert_close(*(population_loss(network, rows, route)(weights) for route in ("compiled", "torch")))
"""
    # Otherwise torch tries out each instruction set in a process of its own, which takes longer than compiling.
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"TORCHINDUCTOR_VEC_ISA_OK": "1"})


def test_a_ceiling_cuts_short_only_the_losses_above_it(uniform):
    loss = population_loss(MLP(2, (3,)), Rows(uniform(1, 3000, 2), uniform(1, 3000, 1), torch.ones(1, 3000)), "fused")
    weights = uniform(2, 20, 13).float()
    whole = loss(weights)
    ceiling = whole.median().expand_as(whole)
    cut, above = loss(weights, ceiling), whole > ceiling
    assert torch.equal(cut[~above], whole[~above])
    assert (cut > ceiling)[above].all()
    assert (cut < whole).any()


def test_the_shapes_in_annotations_are_checked_here(uniform):
    network = MLP(2, (3,))
    with pytest.raises(TypeCheckError, match="weights"):
        network.forward(uniform(1, 1, network.size).long(), uniform(1, 4, 2))
    with pytest.raises(TypeCheckError, match="inputs"):
        network.forward(uniform(2, 1, network.size), uniform(3, 4, 2))
