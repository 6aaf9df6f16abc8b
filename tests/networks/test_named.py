"""The networks that `model` names, against torch's and scikit-learn's own."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from torch import nn

from iigatorch.core import blocks
from iigatorch.networks.architecture import NamedNetwork
from iigatorch.networks.criteria import MSE
from iigatorch.networks.named import GRU, LSTM, ExtremeLearningMachine, RadialBasis
from iigatorch.networks.rows import Rows


@pytest.mark.parametrize(("ours", "theirs"), [(LSTM, nn.LSTM), (GRU, nn.GRU)])
def test_a_recurrent_network_is_torchs_on_its_window(uniform, ours, theirs):
    # Three lags, newest first, and one other driver.
    network = NamedNetwork(ours(hidden=5), 4, 2, steps=((2, 3), (1, 3), (0, 3)))
    weights, inputs = uniform(network.size), uniform(6, 4)
    layer, parts = theirs(2, 5, batch_first=True).double(), network.unpack(weights)
    layer.load_state_dict(
        {name: parts[name.removesuffix("_l0")].view_as(own) for name, own in layer.state_dict().items()}
    )
    sequence = torch.stack([inputs[:, :3].flip(1), inputs[:, 3:].expand(-1, 3)], dim=2)
    expected = layer(sequence)[0][:, -1] @ parts["read_out"].T + parts["read_out_bias"].T
    torch.testing.assert_close(network.predict(weights[None], inputs[None])[0], expected)


@pytest.mark.parametrize("kind", [RadialBasis, ExtremeLearningMachine])
def test_a_solved_read_out_is_ridge_regression_on_each_runs_rows(uniform, kind, monkeypatch):
    network = NamedNetwork(kind(hidden=4, ridge=0.01), 3, 2)
    rows = Rows(uniform(1, 30, 3), uniform(1, 30, 2), uniform(2, 30).clamp(min=0))
    genes = uniform(2, 3, len(network.bounds()[0]))
    monkeypatch.setattr(blocks, "BLOCK_ELEMENTS", 200)
    weights = network.completed(genes, rows, MSE)
    for run, place in np.ndindex(2, 3):
        parts, x, weight = network.unpack(weights[run, place]), rows.inputs[0], rows.weight[run]
        if kind is RadialBasis:
            hidden = (-torch.cdist(x, parts["centres"]).square() * parts["sharpness"].T.exp() / 3).exp()
        else:
            hidden = (x @ parts["matrix"].T + parts["bias"].T).sigmoid()
        expected = Ridge(0.01 * float(weight.sum())).fit(hidden, rows.targets[0], weight.numpy()).predict(hidden)
        np.testing.assert_allclose(network.forward(weights, rows.inputs)[run, place], expected, atol=1e-9)
