"""A user's own module, of any kind."""

import pytest
import torch
from torch import nn

from iigatorch import InputError, train
from iigatorch.finetune import LM, Adam, GradientDescent
from iigatorch.search import ALGORITHMS

QUICK = {"runs": 3, "population": 6, "generations": 2}


class Net(nn.Module):
    """`forward` is given the layers, and then the inputs."""

    def __init__(self, forward, *layers):
        super().__init__()
        self.layers, self.function = nn.ModuleList(layers), forward

    def forward(self, x):
        return self.function(*self.layers, x)


class Branching(nn.Module):
    def forward(self, x):
        return x if x.sum() > 0 else -x


def recurrent(kind, outputs=3, **options):
    return Net(
        lambda layer, out, x: out(layer(x)[0][:, -1]), kind(2, 3, batch_first=True, **options), nn.Linear(outputs, 1)
    )


# Each with the shape of a row, and whether that holds whole numbers.
MODULES = {
    "conv": (
        lambda: nn.Sequential(nn.Conv2d(2, 3, 2), nn.BatchNorm2d(3), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(3, 1)),
        (2, 4, 3),
        False,
    ),
    "embedding": (lambda: nn.Sequential(nn.Embedding(5, 2), nn.Flatten(), nn.Linear(6, 1)), (3,), True),
    "counts": (lambda: nn.Linear(3, 1), (3,), True),
    "only float32": (
        lambda: Net(
            lambda table, out, x: out(table(x[:, 0].long()) + x[:, 1:].float()), nn.Embedding(5, 2), nn.Linear(2, 1)
        ),
        (3,),
        True,
    ),
    "cdist": (
        lambda: Net(lambda a, out, x: out((-torch.cdist(x, a.weight)).exp()), nn.Embedding(4, 2), nn.Linear(4, 1)),
        (2,),
        False,
    ),
    "lstm": (lambda: recurrent(nn.LSTM), (4, 2), False),
    "deep lstm": (lambda: recurrent(nn.LSTM, 4, num_layers=2, bidirectional=True, proj_size=2), (4, 2), False),
    "gru": (lambda: recurrent(nn.GRU, bias=False), (4, 2), False),
    "attention": (
        lambda: Net(
            lambda layer, out, x: out(layer(x).mean(dim=1)),
            nn.TransformerEncoderLayer(4, 2, 4, batch_first=True),
            nn.Linear(4, 1),
        ),
        (3, 4),
        False,
    ),
}


@pytest.fixture(autouse=True)
def _seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
@pytest.mark.parametrize("tuner", [Adam(epochs=3), LM(epochs=2)], ids=["adam", "lm"])
@pytest.mark.parametrize("name", MODULES)
def test_any_module_is_trained_and_predicts_as_itself(name, tuner, device):
    make, shape, is_whole = MODULES[name]
    X = torch.randint(5, (20, *shape), dtype=torch.int16) if is_whole else torch.randn(20, *shape)
    y = X.flatten(1).float()[:, -1] / 4
    fit = train(X, y, module=make(), finetune=tuner, device=device, **QUICK)
    assert (fit.loss < fit.curves["loss"][:, 0]).all()
    for run, found in enumerate(fit.predict(X)):
        expected = fit.to_module(run)(X.long() if name == "embedding" else X.float())[:, 0]
        torch.testing.assert_close(found.float(), expected, atol=1e-4, rtol=1e-4)


def test_a_leading_axis_is_one_of_runs_where_y_has_it_too():
    X = torch.randn(3, 10, 4, 2)
    fit = train(X, X[:, :, -1, 0], module=recurrent(nn.GRU), finetune="none", **QUICK)
    torch.testing.assert_close(fit.loss, (fit.predict(X) - X[:, :, -1, 0]).square().mean(dim=1))
    torch.testing.assert_close(fit.predict(X)[1], fit.predict(X[1])[1])
    # As many rows as runs, and an output for each step.
    assert train(X[0, :3], X[0, :3, 0, 0], module=recurrent(nn.GRU), finetune="none", **QUICK).predict(X[0]).shape == (
        3,
        10,
    )
    assert train(X[0], X[0], module=nn.Linear(2, 2), finetune="none", **QUICK).predict(X[0]).shape == (3, 10, 4, 2)


@pytest.mark.parametrize("optimizer", ALGORITHMS)
@pytest.mark.parametrize("tuner", ["none", GradientDescent(epochs=3, rate=5.0)], ids=["none", "gd"])
def test_no_run_ends_worse_than_the_modules_own_weights(optimizer, tuner):
    X, module = torch.randn(30, 2), nn.Sequential(nn.Linear(2, 4), nn.GELU(), nn.Linear(4, 1))
    y = module(X).detach() + 0.01 * torch.randn(30, 1)
    own = nn.functional.mse_loss(module(X), y).item()
    fit = train(X, y, optimizer=optimizer, module=module, finetune=tuner, **QUICK)
    assert ((fit.predict(X) - y).square().mean(dim=(1, 2)) <= 1.001 * own).all()
    assert optimizer == "none" or (2 * fit.search.loss <= 1.001 * own).all()


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (nn.Sequential(nn.Linear(2, 2), nn.Sequential(Branching()), nn.Linear(2, 1)), r'layer "1.0" \(Branching\)'),
        (Net(lambda out, x: out(x) * out.bias.item(), nn.Linear(2, 1)), "module Net cannot be batched"),
        (Net(lambda out, x: out(x).sum(), nn.Linear(2, 1)), "outputs for each row"),
        (nn.Linear(2, 3), "gives 3 outputs for a row, and y has 1"),
    ],
)
def test_what_cannot_be_trained_is_refused_by_name(module, message):
    with pytest.raises(InputError, match=message):
        train(torch.randn(9, 2), torch.randn(9), module=module, **QUICK)


@pytest.mark.parametrize(
    ("forward", "is_mlp"),
    [
        (lambda c, b, a, x: c(b(a(x).relu()).relu()), True),
        (lambda c, b, a, x: c(nn.Softplus()(b(nn.Softplus()(a(x))))).squeeze(-1), True),
        (lambda c, b, a, x: c(nn.ReLU(inplace=True)(b(torch.relu(a(x))))), True),
        (lambda c, b, a, x: c(b(a(x).relu()).tanh()), False),
        (lambda c, b, a, x: c(nn.Softplus(2)(b(nn.Softplus(2)(a(x))))), False),
        (lambda c, b, a, x: c(b(a(x).relu()).relu()).tanh(), False),
        (lambda c, b, a, x: c(b(a(x).relu().mul_(2)).relu()), False),
        (lambda c, b, a, x: c(b(b(a(x).relu()).relu()).relu()), False),
        (lambda c, b, a, x: c(b(h := a(x).relu()).relu() + h), False),
        (lambda c, b, a, x: c(a(x).relu()), False),
    ],
)
def test_only_a_module_that_is_an_mlp_gets_its_kernel(forward, is_mlp):
    X, y = torch.randn(40, 2), torch.randn(40)
    fit = train(X, y, module=Net(forward, nn.Linear(3, 1), nn.Linear(3, 3), nn.Linear(2, 3)), finetune="none", **QUICK)
    assert fit.kernel == ("fused" if is_mlp else "torch")
    torch.testing.assert_close(2 * fit.search.loss, fit.loss.float())
