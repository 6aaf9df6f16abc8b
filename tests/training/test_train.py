import numpy as np
import pytest
import torch
from torch import nn

from iigatorch import InputError, minimize, train
from iigatorch.core.monitor import Monitor
from iigatorch.core.randomness import RandomSource
from iigatorch.finetune import FINE_TUNERS, LM, Pruning
from iigatorch.finetune.problem import NetworkProblem
from iigatorch.networks.grey import GreyNetwork, grey_rows
from iigatorch.networks.mlp import MLP
from iigatorch.networks.module import ModuleNetwork
from iigatorch.networks.rows import Rows
from iigatorch.search import ALGORITHMS, IIGA
from iigatorch.training import Restarts
from iigatorch.training.recipe import Recipe

QUICK = {"population": 10, "generations": 5, "runs": 2}


def test_shapes_and_evaluations(uniform):
    X = uniform(20, 3).numpy()
    fit = train(X, X[:, 0], 4, finetune=LM(epochs=5), **QUICK)
    assert (fit.weights.shape, fit.predict(X[:7]).shape) == ((2, 21), (2, 7))
    assert (fit.evaluations, fit.kernel, fit.topology) == (7 + 9 + 50, "fused", (3, 4, 1))


def test_several_outputs_and_layers(uniform):
    X = uniform(60, 2)
    Y = torch.stack([X[:, 0] * X[:, 1], X[:, 0].square()], dim=1)
    fit = train(X, Y, [5, 4], finetune=LM(epochs=60), **QUICK)
    assert (fit.predict(X) - Y).abs().max() < 0.05


@pytest.mark.parametrize("optimizer", ALGORITHMS)
def test_every_search_works_with_every_model_and_fine_tuner(uniform, optimizer):
    drivers = uniform(12, 2) + 3
    module = ModuleNetwork(nn.Sequential(nn.Linear(2, 2), nn.ELU(), nn.Linear(2, 1)), drivers)
    for network, inputs in [
        (MLP(2, (3,)), drivers - 3),
        (GreyNetwork(2), grey_rows(drivers)),
        (module, drivers - 3),
    ]:
        rows = Rows(inputs[None], drivers[None, :, :1] / 3, torch.ones(1, 12).double())
        for name, tuner in FINE_TUNERS.items():
            recipe = Recipe(ALGORITHMS[optimizer](population=6, generations=2), tuner(epochs=3))
            fit = recipe.fit(NetworkProblem(network, rows), 2, RandomSource(0, torch.device("cpu")), Monitor())
            torch.testing.assert_close(fit.curves["loss"][:, 0].float(), 2 * fit.search.loss, rtol=1e-4, atol=1e-7)
            assert fit.loss.isfinite().all()
            assert name != "lm" or (fit.loss < 2 * fit.search.loss).all()


@pytest.mark.parametrize("a", [0.4, 0.0, -0.05])
def test_grey_network_recovers_known_parameters(uniform, a):
    drivers, t, b = (uniform(20, 2) + 3).numpy(), np.arange(20), np.array([0.3, 0.15])
    pull = (drivers / drivers[0]).cumsum(axis=0) @ b
    accumulated = (1 - pull / a) * np.exp(-a * t) + pull / a if a else 1 + pull * t
    rows = Rows(
        grey_rows(torch.tensor(drivers))[None],
        torch.tensor(np.diff(accumulated, prepend=0))[None, :, None],
        torch.ones(1, 20).double(),
    )
    fit = Recipe(IIGA(population=20, generations=20), LM()).fit(
        NetworkProblem(GreyNetwork(2), rows), 3, RandomSource(0, torch.device("cpu")), Monitor()
    )
    np.testing.assert_allclose(fit.weights[fit.loss.argmin()], [a, *b], atol=1e-5)


def test_a_masked_row_has_no_say(uniform):
    X, y = uniform(30, 2), uniform(30)
    mask = torch.stack([torch.arange(30) < 20, torch.arange(30) >= 10])
    changed = torch.where(torch.arange(30) < 20, y, 1000 * y)
    first, second = (train(X, target, 2, finetune=LM(epochs=5), mask=mask, **QUICK).weights for target in (y, changed))
    assert torch.equal(first[0], second[0])
    assert not torch.equal(first[1], second[1])
    y[25] = torch.nan
    assert train(X, y, 2, finetune="none", mask=mask[0], **QUICK).loss.isfinite().all()


def test_runs_may_have_their_own_tables(uniform):
    X = uniform(2, 30, 1)
    y = X[..., 0] * torch.tensor([[0.5], [-0.5]])
    torch.testing.assert_close(train(X, y, 2, finetune=LM(epochs=50), **QUICK).predict(X), y, atol=0.01, rtol=0)


@pytest.mark.parametrize("validation", [None, np.arange(90) % 4 == 0])
def test_auto_picks_a_width_that_can_fit(uniform, validation):
    x = uniform(90, 1)
    fit = train(
        x,
        (9 * x[:, 0]).sin(),
        "auto",
        finetune=LM(epochs=25, max_failures=None),
        validation=validation,
        **QUICK,
    )
    assert fit.topology[1] >= 5


def test_restarts_go_on_until_the_validation_goal(uniform):
    x = uniform(60, 1)
    options = {
        "hidden": 3,
        "optimizer": "none",
        "finetune": LM(epochs=8),
        "runs": 12,
        "validation": np.arange(60) < 20,
    }
    once = train(x, (5 * x[:, 0]).sin(), **options)
    goal = once.validation_loss.median().item()
    again = train(x, (5 * x[:, 0]).sin(), restarts=Restarts(goal=goal, attempts=15), **options)
    assert torch.equal(again.attempts > 1, once.validation_loss > goal)
    assert (again.validation_loss <= goal).all()
    torch.testing.assert_close(
        (again.predict(x[:20]) - (5 * x[:20, 0]).sin()).square().mean(dim=1), again.validation_loss
    )


def test_any_module_is_searched_and_left_unchanged(uniform):
    module, X = nn.Sequential(nn.Linear(2, 4), nn.Softplus(), nn.Linear(4, 1)), uniform(40, 2)
    module[0].bias.requires_grad_(False)
    before = {name: value.clone() for name, value in module.state_dict().items()}
    trained = train(X, X[:, 0].square(), module=module, finetune=LM(epochs=60), **QUICK).to_module()
    torch.testing.assert_close(module.state_dict(), before)
    assert torch.equal(trained[0].bias, before["0.bias"])
    assert (trained(X.float())[:, 0] - X[:, 0].square()).abs().max() < 0.1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": np.zeros(4)}, "one entry for each row"),
        ({"y": [0, 0, np.nan, 0, 0]}, "y has a missing or infinite value at row 2"),
        ({"X": [["a"]] * 5}, "array of numbers"),
        ({"hidden": 0}, "hidden must be at least 1"),
        ({"hidden": 10**8}, "GB of memory"),
        ({"finetune": "trainlm"}, "finetune cannot be"),
        ({"mask": np.zeros(5)}, "keep a row"),
        ({"mask": np.ones(4)}, r"shape \[5\]"),
        ({"validation": np.ones(5)}, "at least one training row"),
        ({"restarts": Restarts()}, "validation rows"),
        ({"pruning": Pruning(), "hidden": [2, 2]}, "one hidden layer"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        train(**{"X": np.zeros((5, 2)), "y": np.zeros(5)} | changes)


@pytest.mark.gpu
@pytest.mark.parametrize("optimizer", ALGORITHMS)
def test_cuda_losses_are_the_cpus(uniform, optimizer):
    X, y = uniform(50, 3), uniform(50)
    fit = train(X, y, 4, optimizer, "none", device="cuda", **QUICK)
    on_cpu = (MLP(3, (4,)).predict(fit.weights.cpu(), X[None])[..., 0] - y).square().mean(dim=1)
    torch.testing.assert_close(2 * fit.search.loss.cpu().double(), on_cpu, rtol=1e-4, atol=0)
    assert minimize(lambda x: x.square().sum(-1), 3, optimizer=optimizer, device="cuda").best.is_cuda


@pytest.mark.gpu
@pytest.mark.parametrize("name", FINE_TUNERS)
def test_cuda_fine_tunes_as_the_cpu_does(uniform, name):
    from iigatorch.finetune.loop import Tuning

    parts, start = (uniform(1, 50, 3), uniform(1, 50, 1), torch.ones(1, 50).double()), uniform(3, 21)
    on_cpu, on_gpu = (
        Tuning(FINE_TUNERS[name](epochs=8), NetworkProblem(MLP(3, (4,)), Rows(*(part.to(device) for part in parts))))
        .run(start.to(device), Monitor())[0]["weights"].cpu()
        for device in ("cpu", "cuda")
    )  # fmt: skip
    torch.testing.assert_close(on_gpu, on_cpu, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("optimizer", ["pso", "ga_pso"])
def test_cutting_losses_short_changes_no_result(uniform, optimizer, monkeypatch):
    X, y = uniform(1500, 3), uniform(1500)
    options = {"optimizer": optimizer, "finetune": "none", "population": 10, "evaluations": 205, "runs": 3}
    quick = train(X, y, 4, **options).search
    monkeypatch.setattr(Monitor, "wants_statistics", True)
    whole = train(X, y, 4, **options).search
    assert torch.equal(quick.best, whole.best)
    assert torch.equal(quick.history, whole.history)


class Sequence(torch.nn.Module):
    def __init__(self, layer, width):
        super().__init__()
        self.layer, self.head = layer, torch.nn.Linear(width, 1)

    def forward(self, x):
        if isinstance(self.layer, torch.nn.RNNCellBase):
            state = self.layer(x[:, 1:2], self.layer(x[:, :1]))
            return self.head(state[0] if isinstance(state, tuple) else state)
        outputs, ends = self.layer(x[..., None] if self.layer.batch_first else x.T[..., None])
        last = ends[1] if isinstance(ends, tuple) else ends
        return self.head(outputs.mean(dim=int(self.layer.batch_first))) + last[0, :, :1]


@pytest.mark.parametrize(
    ("kind", "options", "width"),
    [
        ("LSTM", {"batch_first": True}, 3),
        ("LSTM", {"num_layers": 2, "bidirectional": True, "proj_size": 2, "dropout": 0.5}, 4),
        ("GRU", {"num_layers": 2, "bias": False}, 3),
        ("GRU", {"batch_first": True, "bidirectional": True}, 6),
        ("RNN", {"nonlinearity": "relu"}, 3),
        ("LSTMCell", {}, 3),
        ("GRUCell", {}, 3),
        ("RNNCell", {"bias": False}, 3),
    ],
)
def test_recurrent_modules_train_and_agree_with_torchs_own(uniform, kind, options, width):
    torch.manual_seed(0)
    X, module = uniform(30, 3), Sequence(getattr(torch.nn, kind)(1, 3, **options), width).double()
    fit = train(X, X[:, 1], module=module, finetune=LM(epochs=8), population=4, generations=1, runs=2)
    torch.testing.assert_close(fit.to_module(1)(X)[:, 0], fit.predict(X)[1])
    assert fit.loss.min() < fit.curves["loss"][:, 0].min() / 2


def test_a_bare_recurrent_layer_is_told_what_it_lacks(uniform):
    with pytest.raises(InputError, match="last output"):
        train(uniform(9, 2), uniform(9), module=torch.nn.LSTM(2, 1))


@pytest.mark.parametrize(
    ("gain", "offset", "is_warned"),
    [(1, 0, False), (5, 3, False), (0, 0, False), (1, 2000, True), (1e-3, 0, True), (100, 0, True)],
)
@pytest.mark.parametrize("name", ["X", "y"])
def test_a_column_that_is_far_from_scaled_is_named(uniform, said, name, gain, offset, is_warned):
    arrays, mask = {"X": uniform(20, 2), "y": uniform(20, 2)}, torch.arange(20) > 0
    arrays[name][:, 1] = gain * arrays[name][:, 1] + offset
    arrays[name][~mask] = 1e6
    train(**arrays, optimizer="none", finetune="none", runs=1, mask=mask)
    assert (f"Column 1 of {name} reaches" in said()) if is_warned else not said()
