"""Early stops, double candidates, and an `ask` of any size."""

import itertools
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import QUICK, cli

from iigatorch import InputError, minimize, pareto, train
from iigatorch.search import ALGORITHMS, PSO, Algorithm, stopping


def sphere(x):
    return (x - 0.3).square().sum(-1)


def first_stop(history, target, patience):
    """The generation and the reason, by a plain loop over a whole search's best losses."""
    for generation, loss in enumerate(history):
        if target is not None and loss <= target:
            return generation, "target"
        if patience and generation >= patience and loss >= history[generation - patience]:
            return generation, "patience"
    return len(history) - 1, "budget"


def assert_stopped_as_it_should(found, whole, target, patience):
    stops = [first_stop(own, target, patience) for own in whole.history]
    assert list(zip(found.generations.tolist(), found.stop_reasons, strict=True)) == stops
    assert found.loss.tolist() == [own[generation] for own, (generation, _) in zip(whole.history, stops, strict=True)]
    assert found.evaluations == whole.spent[max(stops)[0]] == found.spent[-1]
    assert (found.scored <= whole.spent[found.generations]).all()
    assert found.history.shape[1] == len(found.spent)
    assert torch.equal(found.history[:, -1], found.loss)


@given(
    st.sampled_from(list(ALGORITHMS)), st.sampled_from([None, 0.02, 9.0]), st.sampled_from([None, 1, 4]), st.booleans()
)
def test_each_run_stops_where_a_plain_loop_would(optimizer, target, patience, is_constrained):
    calls = []
    settings = {"dim": 3, "optimizer": optimizer, "population": 8, "generations": 25, "runs": 4}
    settings |= {"constraints": lambda x: x[..., 0] - 0.2} if is_constrained else {}
    found = minimize(lambda x: calls.append(x.shape[1]) or sphere(x), **settings, target=target, patience=patience)
    if not is_constrained or patience is None:
        assert_stopped_as_it_should(found, minimize(sphere, **settings), target, patience)
    assert sum(calls) == found.evaluations
    assert torch.equal(sphere(found.best)[found.feasible], found.loss[found.feasible])


@pytest.mark.parametrize("optimizer", ["iiga", "pso", "cmaes"])
@pytest.mark.parametrize(("target", "patience"), [(0.03, None), (None, 3), (0.03, 5)])
def test_fused_generations_stop_exactly_too(uniform, optimizer, target, patience):
    X = uniform(40, 2)
    settings = {
        "X": X,
        "y": X.prod(dim=1),
        "optimizer": optimizer,
        "finetune": "none",
        "population": 20,
        "generations": 60,
    }
    fit = train(**settings, target=target, patience=patience)
    assert fit.kernel == "fused"
    assert len(set(fit.search.generations.tolist())) > 3
    assert_stopped_as_it_should(fit.search, train(**settings).search, target, patience)
    torch.testing.assert_close(fit.loss.float(), 2 * fit.search.loss)


def test_seconds_stop_all_runs(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(stopping, "time", SimpleNamespace(monotonic=lambda: clock[0]))

    def slow(x):
        clock[0] += 1
        return sphere(x)

    found = minimize(slow, 2, optimizer="pso", population=5, generations=1000, runs=2, seconds=7.5)
    assert (found.stop_reasons, found.evaluations) == (["seconds"] * 2, 40)


def test_the_command_says_why_and_goes_on_after_restarts():
    words = ["train", *QUICK, "optimizer.generations=300", "optimizer.patience=2"]
    result = cli(*words, "data.validation=0.3", "restarts.goal=0")
    assert result.metrics["search_stop_reasons"] == {"patience": 2}
    assert result.metrics["evaluations"] < 1000
    assert "patience (2)" in result.text
    assert cli("compare", *words[1:], "methods=[pso]").csv("runs")["evaluations"].max() < 1000


@pytest.mark.parametrize(
    "words", [["forecast", "data=grunfeld", "backtests=1"], ["train", "model=regressor", "figures=false"]]
)
def test_the_searches_inside_other_models_may_stop_too(words):
    assert cli(*words, "optimizer.generations=12", "optimizer.population=8", "optimizer.patience=1").status == 0


@pytest.mark.parametrize("optimizer", ALGORITHMS)
def test_every_search_takes_double_candidates(optimizer):
    kinds = set()

    def loss(x):
        kinds.add(x.dtype)
        return (x - 1e9 - 0.3).square().sum(-1)

    found = minimize(loss, 2, (1e9, 1e9 + 1), optimizer, generations=8, start=[1e9 + 0.25] * 2, dtype=torch.float64)
    assert kinds == {found.best.dtype} == {torch.float64}
    assert found.loss <= 0.00501


def test_double_candidates_pass_the_floor_of_float32():
    shift = torch.linspace(-70.1, 60.7, 6, dtype=torch.float64)

    def bent_cigar(x):
        return (x - shift).square() @ shift.new_tensor([1, *[1e6] * 5])

    single, double = (
        minimize(bent_cigar, 6, (-100, 100), "cmaes", dtype=own).loss for own in (torch.float32, torch.float64)
    )
    assert single > 1e-7
    assert double < 1e-15
    with pytest.raises(InputError, match="dtype"):
        minimize(sphere, 2, dtype=torch.float16)


def test_a_front_and_its_equalities_in_double():
    front = pareto(
        lambda x: (sphere(x), sphere(-x)),
        3,
        equalities=lambda x: x[..., :2].sum(-1) - 0.1,
        evaluations=500,
        dtype=torch.float64,
    )
    assert len(front.points[0]) > 20
    assert (front.points[0][:, :2].sum(-1) - 0.1).abs().max() < 1e-11


@dataclass(frozen=True, kw_only=True)
class Uneven(Algorithm):
    counts: tuple[int, ...] = (1,)

    def ask(self, search):
        return search.uniform(self.counts[search.generation % len(self.counts)])


@given(st.lists(st.integers(1, 30), min_size=1, max_size=4), st.sampled_from([None, 45]))
def test_whatever_ask_returns_is_scored_and_counted(counts, evaluations):
    losses = []
    algorithm = Uneven(counts=counts, population=10, generations=4, evaluations=evaluations)
    found = minimize(lambda x: losses.append(sphere(x)) or losses[-1], 2, optimizer=algorithm)
    asked = 10 + sum(counts[generation % len(counts)] for generation in range(1, 5))
    assert found.spent.tolist() == list(itertools.accumulate(own.shape[1] for own in losses))
    assert found.evaluations == found.scored == min(asked, evaluations or asked)
    assert found.loss == torch.cat(losses, dim=1).min()


@pytest.mark.parametrize("answer", [torch.zeros(1, 0, 2), torch.zeros(5, 2), torch.zeros(1, 5, 3), None])
def test_an_ask_of_another_shape_is_refused(answer):
    broken = type("Broken", (PSO,), {"ask": lambda self, search: answer})
    with pytest.raises(InputError, match="ask must return"):
        minimize(sphere, 2, optimizer=broken())
