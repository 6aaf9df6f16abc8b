"""What sweeps, comparisons and `tune` conclude."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import QUICK, cli, own_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from iigatorch import train
from iigatorch.commands.tune.scoring import Scoring
from iigatorch.evaluation.significance import against_the_best


def plane(rows=150, noise=0.3):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(-1, 1, (rows, 3)), columns=list("abc"))
    return table.assign(y=5 + table["a"] * table["b"] + table["c"] + noise * random.normal(size=rows))


def test_a_sweep_pools_its_seeds_and_leads_with_the_loss_that_its_keys_act_on():
    words = [
        "train",
        "-m",
        *QUICK,
        "runs=8",
        "seed=1,2",
        "optimizer.generations=0,30,31",
        "optimizer.crossover_prob=0.7,7",
    ]
    result = cli(*words, "output_dir=out")
    jobs, summary = pd.read_csv("out/sweep.csv"), pd.read_csv("out/sweep_summary.csv", index_col=0)
    assert list(summary)[:7] == [
        "optimizer.crossover_prob",
        "jobs",
        "runs",
        "search_loss",
        "search_loss_std",
        "loss",
        "loss_std",
    ]
    assert summary["runs"].tolist() == [16] * 3 + [0] * 3
    means = jobs.groupby("optimizer.generations")[["search_loss", "train_loss", "test_rmse"]].mean()
    np.testing.assert_allclose(
        summary[:3][["search_loss", "loss", "test_rmse"]], means.loc[summary.index[:3]], rtol=1e-6
    )
    assert summary["like_best"][:3].to_dict() == {30: True, 31: True, 0: False}
    assert all(own in result.text for own in ("1 other setting cannot be told apart", "half the", "6 jobs failed"))
    logs = EventAccumulator("out/2/tensorboard").Reload()
    lower, median, upper = (logs.Scalars(f"search/best_loss{end}")[-1].value for end in ("_q25", "", "_q75"))
    assert lower < median < upper


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        (["model.hidden=2,3"], "training loss"),
        (["model.hidden=2,3", "data.validation=0.2"], "validation loss"),
        (["loss=mse,mae", "finetune=gd"], "none is the best"),
        (["seed=1,2"], "of 2 jobs, pooled"),
    ],
)
def test_other_keys_lead_with_other_losses_and_a_users_file_stays(words, phrase):
    Path("out").mkdir()
    Path("out/sweep_summary.csv").write_text("mine")
    assert phrase in " ".join(cli("train", "-m", *QUICK, *words, "output_dir=out").out.split()[:40])
    assert Path("out/sweep_summary.csv").read_text() == "mine"


@pytest.mark.parametrize("settings", [2, 4, 9])
def test_settings_without_an_effect_are_seldom_told_apart(uniform, settings):
    X, sweeps, runs = uniform(12, 2), 300, 20
    fit = train(X, X.prod(dim=1), 2, finetune="none", population=8, generations=4, runs=sweeps * settings * runs)
    found = np.array([against_the_best(list(own)) for own in fit.search.loss.view(sweeps, settings, runs).numpy()])
    # One in twenty, and three deviations of the simulation.
    assert (found < 0.05).any(axis=1).mean() < 0.05 + 3 * (0.05 / sweeps) ** 0.5
    better, *others = fit.search.loss.view(-1, runs)[:settings].numpy()
    assert (against_the_best([better / 10, *others])[1:] < 0.05).all()


def test_baselines_are_fine_tuned_as_the_first_method_is():
    words = ["compare", *own_file(plane(60), target="y", time=None), *QUICK, "runs=10", "finetune.epochs=40"]
    result = cli(*words, "methods=[pso+lm,none+lm]")
    assert result.csv("comparison").set_index("method")["finetune"].to_dict() == {
        "pso+lm": "lm", "none+lm": "lm", "random": "lm", "linear": "none",
    }  # fmt: skip
    assert "random+lm" in result.out
    mixed = cli(*words, "methods=[pso+lm,none]")
    headline = " ".join(mixed.out.split("!")[0].split())
    assert "worse than none+bayesian" in headline
    assert "the search may not be the cause" in headline
    assert "no search" not in headline


def test_epochs_to_the_goal_are_counted_for_any_fine_tuner():
    table = cli("compare", "runs=2", "figures=false", "methods=[iiga,ga+lm,pso+none]").csv("comparison")
    assert table["epochs_to_goal_mean"][:3].notna().tolist() == [True, True, False]


@pytest.mark.parametrize("command", [["train"], ["compare", "methods=[ga]"]])
@pytest.mark.parametrize("setting", ["finetune=bayesian", "data.validation=0.2"])
def test_no_warning_advises_what_is_in_use(command, setting):
    table = plane(60, noise=0.01).sort_values("c").assign(year=range(1950, 2010), y=lambda own: own["c"] + 5)
    table.loc[table.index[-12:], "y"] += 0.5
    result = cli(*command, *own_file(table, target="y"), *QUICK, "finetune=lm", setting)
    (warning,) = [own for own in result.metrics["warnings"] if own.startswith("Overfitted")]
    assert setting not in warning
    assert "GM(1,1)" not in warning


def test_optimize_lists_no_point_twice():
    table = plane(60, noise=0.01).assign(y=lambda own: own["a"] + own["b"] + own["c"], z=lambda own: own["y"] * 2)
    table.to_csv("own.csv", index=False)
    model = cli("train", "own.csv", "data.target=[y,z]", *QUICK).folder / "model.safetensors"
    for aim in (["maximize=y"], ["maximize=[y,z]"], ["maximize=y", "fixed={a:0,b:0}", "integers=[c]"]):
        result = cli("optimize", model, *aim)
        for name in ("optimum", "next_runs"):
            points = result.csv(name)[list("abc")].to_numpy()
            gaps = np.abs(points[:, None] - points).max(axis=2) + np.eye(len(points))
            assert gaps.min() > 1e-3


TUNE = ["tune", *QUICK, "evaluations=7"]


def test_tune_trains_its_winner_as_train_would():
    space = "space={model.hidden:[1,9],finetune:[lm,adam,nothing],"
    space += "optimizer.crossover_prob:[0,1],model.steepness:[0.1,2,log]}"
    result = cli(*TUNE, *own_file(plane(), target="y", time=None), space, "figures=true", "search=random")
    trials, tuning = result.csv("trials"), result.metrics["tuning"]
    assert (len(trials), tuning["loss"]) == (7, pytest.approx(trials["loss"].min()))
    assert (trials["error"].notna() == (trials["finetune"] == "nothing")).all()
    assert trials["optimizer.crossover_prob"].nunique() == 7
    assert result.metrics["topology"][1] == tuning["best"]["model.hidden"]
    assert {"trials.png", "network.m"} < set(result.metrics["files"])
    logs = EventAccumulator(str(result.folder / "tensorboard" / "trials" / str(trials["loss"].idxmin() + 1))).Reload()
    assert logs.Scalars("final/trial_loss")[0].value == pytest.approx(tuning["loss"])
    assert logs.PluginTagToContent("hparams")
    again = cli("train", f"--config-dir={result.folder}", "--config-name=config")
    pd.testing.assert_frame_equal(again.csv(), result.csv())


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (150, ["space={model.hidden:[[2],[3,2]]}"]),
        (30, ["space={model:[elm,rbf]}", "folds=2"]),
        (150, ["space={model.hidden:[2,5,choice]}", "data.validation=0.3"]),
        (150, ["space={data.lags:[1,30]}", "data.time=day"]),
        (150, ["space={data.lags:[1,30]}", "data.validation=0.2"]),
    ],
)
def test_the_test_rows_have_no_say_in_any_trial(rows, words):
    table = plane(rows)
    table = table.assign(day=pd.date_range("2024-01-01", periods=rows)) if "data.time=day" in words else table
    first = cli(*TUNE, *own_file(table, target="y", time=None), *words)
    test = first.csv().query("split == 'test'")["actual"]
    table.loc[np.isclose(table["y"].to_numpy()[:, None], test.to_numpy(), rtol=1e-12).any(axis=1), "y"] += 100
    second = cli(*TUNE, *own_file(table, target="y", time=None), *words)
    assert first.csv("trials")["error"].isna().all()
    pd.testing.assert_frame_equal(second.csv("trials"), first.csv("trials"))
    assert second.metrics["test"]["mae"] > 2 * first.metrics["test"]["mae"]


def test_an_interrupted_tuning_repeats_no_trial(monkeypatch):
    jobs, loss = [], Scoring.loss

    def interrupting(scoring, job):
        jobs.append(job.model.hidden)
        if len(jobs) == 4:
            raise KeyboardInterrupt
        return loss(scoring, job)

    monkeypatch.setattr(Scoring, "loss", interrupting)
    words = [*TUNE, "space={model.hidden:[1,30]}", "folds=2"]
    assert cli(*words, "output_dir=out").status == 130
    assert cli(*words, "output_dir=out").fails_with("resume=true")
    assert cli(*words, "output_dir=out", "resume=true", "seed=1").fails_with("another run")
    resumed = cli(*words, "output_dir=out", "resume=true")
    assert (len(jobs), jobs[3]) == (8, jobs[4])
    assert not list(Path("out").rglob("*checkpoint*"))
    pd.testing.assert_frame_equal(resumed.csv("trials"), cli(*words).csv("trials"))


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ([], "space="),
        (["space={model.hiden:[1,9]}"], "hidden"),
        (["space={data.test:[0.1,0.3]}"], "cannot be tuned"),
        (["space={model.hidden:[9,1]}"], "model.hidden"),
        (["space={model.hidden:[1,9]}", "search=psoo"], "pso"),
    ],
)
def test_a_mistake_in_the_space_ends_the_command_at_once(words, phrase):
    assert cli(*TUNE, *words).fails_with(phrase)
    assert not Path("outputs").exists()
