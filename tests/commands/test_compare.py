from types import SimpleNamespace

import pytest
from support import QUICK, cli, own_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from iigatorch.search import ALGORITHMS
from iigatorch.training import recipe


def test_every_method_gets_the_same_budget_beside_the_baselines():
    result = cli("compare", *QUICK, "runs=3")
    table, runs = result.csv("comparison").set_index("method"), result.csv("runs")
    papers = set(ALGORITHMS) - {"cmaes", "de", "gwo", "woa", "ssa"}
    assert set(table.index) == {*papers, "linear", "last value", "GM(1,1)"}
    assert table["evaluations"].dropna().to_dict() == dict.fromkeys(papers, 7 + 9 + 40) | {"none": 1}
    assert table["rmse_std"]["pso"] == pytest.approx(runs.query("method == 'pso'")["rmse"].std())
    assert (result.csv("significance").eval("p_holm >= p")).all()
    assert max(map(len, result.out.splitlines())) <= 80
    assert r"ga\_pso" in (result.folder / "comparison.tex").read_text()
    assert all((result.folder / name).stat().st_size for name in ("comparison.md", "convergence.png", "boxplots.png"))
    logs = list((result.folder / "tensorboard").iterdir())
    assert (
        sorted(EventAccumulator(str(log)).Reload().Scalars("search/best_loss")[-1].step for log in logs)
        == [1] + [56] * 8
    )
    alone = cli("train", *QUICK, "runs=3").metrics
    assert table["rmse_mean"]["iiga"] == pytest.approx(alone["test_spread"]["rmse"]["mean"])
    assert table["rmse_mean"]["linear"] == pytest.approx(alone["linear"]["rmse"])


def test_own_fine_tuners_splits_and_unordered_rows(steel):
    runs = cli("compare", *QUICK, *own_file(steel, time=None), "methods=[ga,ga+none]", "splits=2").csv("runs")
    assert list(runs["method"].unique()) == ["ga", "ga+none", "random", "none", "linear"]
    assert runs.query("method == 'linear'")["rmse"].nunique() == 2
    assert runs.query("method == 'ga'")["train_loss"].max() < runs.query("method == 'ga+none'")["train_loss"].min()
    assert cli("compare", "methods=[gaa]").fails_with('Did you mean "ga"')


def test_later_splits_test_earlier_blocks(steel):
    runs = cli("compare", *QUICK, *own_file(steel), "methods=[none]", "splits=2").csv("runs")
    sales = steel["steel_sales"]
    expected = [(sales[start : start + 5] - sales[start - 1]).abs().mean() for start in (20, 15)]
    assert runs.query("method == 'last value'")["mae"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("paper", "first"), [("coal", "GA-BP"), ("inventory", "IGSA-BP"), ("industry", "GA-PSO")])
def test_each_papers_comparison(paper, first):
    assert cli("compare", *QUICK, f"experiment={paper}").csv("comparison")["method"][0] == first


def test_reproduce_says_what_holds():
    result = cli("reproduce", *QUICK)
    claims = list(result.metrics["claims"].items())
    assert [(text[:7], holds) for text, holds in claims[:4]] == [
        ("Table 2", False),
        ("Table 3", True),
        ("Table 4", True),
        ("Table 8", True),
    ]
    assert result.csv("table_8")["MAPE printed"].tolist() == [0.3754, 0.3574, 0.1372]
    assert len(list(result.folder.glob("figure*.png"))) == 3
    assert max(map(len, result.out.splitlines())) <= 80


def test_the_budget_may_count_only_the_candidates_that_are_scored():
    settings = [
        "methods=[iiga,pso]",
        "runs=6",
        "optimizer.population=20",
        "optimizer.evaluations=1000",
        "finetune=none",
    ]
    plain, fair = (
        cli("compare", *settings, "figures=false", f"budget={kind}").metrics["methods"]
        for kind in ("evaluations", "scored")
    )
    assert plain["iiga"]["evaluations"] == plain["pso"]["scored"] == fair["pso"]["evaluations"] == 1000
    assert plain["iiga"]["scored"] < 500
    assert fair["iiga"]["scored"] == pytest.approx(1000, rel=0.1)


def test_no_methods_time_includes_preparing_its_kernels(monkeypatch):
    clock, prepared, fused_generations = [0.0], set(), recipe.fused_generations

    def slow_at_first(algorithm, *others):
        clock[0] += 100 * (type(algorithm) not in prepared)
        prepared.add(type(algorithm))
        return fused_generations(algorithm, *others)

    monkeypatch.setattr(recipe, "fused_generations", slow_at_first)
    monkeypatch.setattr("iigatorch.commands.compare.job.time", SimpleNamespace(perf_counter=lambda: clock[0]))
    assert cli("compare", *QUICK, "methods=[iiga,pso]").csv("runs")["seconds"].max() == 0
    assert clock[0] == 300
