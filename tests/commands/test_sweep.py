"""Sweeps in batches and forks, against their jobs run one by one."""

import os
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import QUICK, cli
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from iigatorch import InputError
from iigatorch.cli import sweep_jobs
from iigatorch.commands.train import batch
from iigatorch.core.devices import limited_threads
from iigatorch.core.processes import in_processes
from iigatorch.training.recipe import Recipe

forking = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def curve(folder, tag):
    return [event.value for event in EventAccumulator(f"{folder}/tensorboard").Reload().Scalars(tag)]


@pytest.mark.parametrize(
    "shared", [[], ["optimizer=ga_pso", "data.validation=0.2", "finetune=lm", "pruning=true"], ["finetune=none"]]
)
def test_jobs_in_a_batch_give_what_they_give_alone(shared, monkeypatch):
    batches, tune = [], Recipe.tune
    monkeypatch.setattr(Recipe, "tune", lambda *call: batches.append(len(call[2])) or tune(*call))
    with limited_threads(1):
        cli("train", "-m", *QUICK, *shared, "optimizer.crossover_prob=0.2,0.9", "seed=3,4", "output_dir=all")
    assert batches == [8, 2, 2, 2, 2]
    for job, (probability, seed) in {0: (0.2, 3), 3: (0.9, 4)}.items():
        alone = cli("train", *QUICK, *shared, f"optimizer.crossover_prob={probability}", f"seed={seed}", "threads=1")
        pd.testing.assert_frame_equal(pd.read_csv(f"all/{job}/predictions.csv"), alone.csv(), rtol=1e-7)
        assert Path(f"all/{job}/config.yaml").read_text() == (alone.folder / "config.yaml").read_text()
        for tag in ("search/diversity", "finetune/loss"):
            assert curve(f"all/{job}", tag) == pytest.approx(curve(alone.folder, tag))


@forking
def test_forks_and_the_size_of_a_batch_change_no_result(monkeypatch):
    sweep = ["train", "-m", *QUICK, "optimizer.mutation_prob=0.1,0.3,0.5,0.7,7"]
    with limited_threads(2):
        assert cli(*sweep, "output_dir=forked").status == 1
    monkeypatch.setattr(batch, "_MOST_ENTRIES", 12_000)
    with limited_threads(1):
        cli(*sweep, "output_dir=serial")
    pd.testing.assert_frame_equal(pd.read_csv("forked/sweep.csv"), pd.read_csv("serial/sweep.csv"), rtol=1e-7)
    assert pd.read_csv("forked/sweep.csv")["error"].isna().sum() == 4


def test_two_keys_get_a_heat_map_which_a_later_sweep_takes_away():
    sweep = ["train", "-m", *QUICK, "output_dir=out", "overwrite=true", "optimizer.crossover_prob=0.5,7"]
    cli(*sweep, "model.activation=tanh,sigmoid")
    assert Path("out/heat_map.png").read_bytes().startswith(b"\x89PNG")
    assert Path("out/heat_map.pdf").exists()
    cli(*sweep)
    assert not list(Path("out").glob("heat_map.*"))


@forking
def test_a_fork_hands_back_its_results_and_its_faults():
    (first, here), (second, there) = in_processes(lambda items: (items, os.getpid()), range(5), 2)
    assert (first, second, here) == ([0, 2, 4], [1, 3], os.getpid())
    assert there != here
    with pytest.raises(ZeroDivisionError):
        in_processes(lambda items: 1 / items[0], [1, 0], 2)
    with pytest.raises(InputError, match="died"):
        in_processes(lambda items: items[0] and os._exit(1), [0, 1], 2)


@pytest.fixture
def executed(monkeypatch):
    """The folders of the jobs that run. Ctrl-C comes as the second begins."""
    folders, execute = [], sweep_jobs.execute

    def interrupting(command, job, *rest):
        folders.append(Path(job.output_dir).name)
        if len(folders) == 2:
            raise KeyboardInterrupt
        return execute(command, job, *rest)

    monkeypatch.setattr(sweep_jobs, "execute", interrupting)
    with limited_threads(1):
        yield folders


@pytest.mark.parametrize("replaces", [False, True])
def test_an_interrupted_sweep_goes_on_with_the_rest(executed, replaces):
    sweep = ["train", "-m", *QUICK, "seed=1,2,3", *["output_dir=out", "overwrite=true"] * replaces]
    if replaces:
        executed += "..."
        cli("train", "-m", *QUICK, "seed=7,8,9", "output_dir=out")
        executed.clear()
    stopped = cli(*sweep)
    folder = Path(stopped.err.split("output_dir=")[1].strip())
    assert stopped.status == 130
    assert (folder / "0" / "model.safetensors").exists()
    again = ["train", "-m", *QUICK, f"output_dir={folder}"]
    assert cli(*again, "seed=1,2,3").fails_with("interrupted run", "resume=true")
    assert cli(*again, "seed=1,2,4", "resume=true").fails_with("another run", "settings")
    assert cli(*again, "seed=1,2,3", "resume=true").status == 0
    assert executed == ["0", "1", "1", "2"]
    cli("train", "-m", *QUICK, "seed=1,2,3", "output_dir=whole")
    pd.testing.assert_frame_equal(pd.read_csv(folder / "sweep.csv"), pd.read_csv("whole/sweep.csv"))
    assert not list(folder.rglob("*checkpoint*"))


def test_a_resumed_sweep_repeats_the_jobs_whose_table_has_changed(executed, steel):
    steel.to_csv("table.csv", index=False)
    sweep = ["train", "-m", "table.csv", "data.target=steel_sales", *QUICK, "seed=1,2", "output_dir=out"]
    cli(*sweep)
    steel[1:].to_csv("table.csv", index=False)
    assert cli(*sweep, "resume=true").status == 0
    assert executed == ["0", "1", "0", "1"]
