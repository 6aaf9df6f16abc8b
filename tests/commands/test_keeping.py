"""Saved models, earlier results and checkpoints."""

import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.numpy
from support import QUICK, cli, contents, own_file

from iigatorch import DataWarning, InputError, load
from iigatorch.commands.train.checkpoints import Checkpoints
from iigatorch.persistence import container


@pytest.mark.parametrize(
    "choices",
    [[], ["model=regressor"], ["experiment=paper"], ["experiment=industry"], ["data.target=[steel_sales,gdp]"]],
)
def test_a_saved_model_predicts_the_same_with_columns_in_any_order(steel, choices):
    trained = cli("train", *QUICK, *choices)
    steel.iloc[:, ::-1].rename(columns=str.upper).to_csv("new.csv", index=False)
    predicted = cli("predict", f"model_path={trained.folder / 'model.safetensors'}", "data.path=new.csv")
    assert predicted.csv()[["year", "predicted"]].equals(trained.csv()[["year", "predicted"]])
    np.testing.assert_allclose(
        load(trained.folder / "model.safetensors").predict(steel).T.ravel(), trained.csv()["predicted"]
    )


def test_new_rows_are_checked(steel):
    path = cli("train", *QUICK).folder / "model.safetensors"
    with pytest.warns(DataWarning, match='outside the training range.*"gdp"'):
        load(path).predict(steel.assign(gdp=1e9))
    steel.drop(columns="gdp").to_csv("new.csv", index=False)
    assert cli("predict", f"model_path={path}", "data.path=new.csv").fails_with('new.csv has no column "gdp"')


def test_a_grey_model_continues_its_history(steel):
    model = load(cli("train", *QUICK, "model=grey", *own_file(steel[:22])).folder / "model.safetensors")
    np.testing.assert_allclose(model.predict(steel[22:]), model.predict(steel)[22:])
    with pytest.raises(InputError, match="missing: 2016"):
        model.predict(steel[23:])


def test_damaged_foreign_and_newer_files_are_explained():
    whole = (cli("train", *QUICK).folder / "model.safetensors").read_bytes()
    files = {
        "damaged, or is not": whole[:-9],
        "is not an iigatorch file": b"a,b\n1,2\n",
        "checksum": whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:],
        "did not write it": safetensors.numpy.save({"w": np.zeros(1)}),
        "version 9, which is newer": whole.replace(
            b'"format_version":"%d"' % container.FORMAT_VERSION, b'"format_version":"9"'
        ),
        "which is not a model": container.pack("os.system", {}, {}),
        "does not hold a whole mlp": container.pack("mlp", {"_target_": "os.system"}, {}),
    }
    for message, raw in files.items():
        Path("model").write_bytes(raw)
        with pytest.raises(InputError, match=message):
            load("model")


def test_an_earlier_run_is_kept_unless_asked_and_survives_a_full_disk(monkeypatch):
    first = cli("train", *QUICK, "output_dir=out").csv()
    before = contents("out")
    assert cli("train", *QUICK, "output_dir=out").fails_with("overwrite=true")
    synced = []

    def fsync(descriptor):
        synced.append(descriptor)
        if len(synced) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert cli("train", *QUICK, "output_dir=out", "overwrite=true", "seed=1").fails_with("No space left")
    assert contents("out") == before
    assert not cli("train", *QUICK, "output_dir=out", "overwrite=true", "seed=1").csv().equals(first)
    assert len(contents("out")) == len(before)
    assert not list(Path("out").glob(".*"))


@pytest.mark.parametrize("steps", [2, 6, 9, 15])
def test_ctrl_c_in_any_stage_resumes_to_the_same_result(steps, monkeypatch):
    command = [
        "train",
        *QUICK,
        "model.hidden=auto",
        "model.candidates=[2,3]",
        "data.validation=0.2",
        "restarts.goal=0",
        "restarts.attempts=2",
    ]
    advance, seen = Checkpoints.advance, []
    monkeypatch.setattr("iigatorch.finetune.fused.tuning._MOST_STEPS", 2)

    def interrupting(self, done, snapshot):
        seen.append(done)
        if len(seen) == steps:
            signal.raise_signal(signal.SIGINT)
        advance(self, done, snapshot)

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoints, "advance", interrupting)
        stopped = cli(*command, "output_dir=out")
    assert (stopped.status, "resume=true" in stopped.err) == (130, True)
    assert cli(*command, "output_dir=out").fails_with("interrupted run")
    assert cli(*command, "output_dir=out", "resume=true", "seed=5").fails_with("these differ: seed")
    assert cli(*command, "output_dir=out", "resume=true").csv().equals(cli(*command).csv())
    assert not Path("out/checkpoint.safetensors").exists()


def test_a_killed_process_resumes_to_the_same_result():
    command = ["train", *QUICK, "optimizer.generations=600", "threads=1"]
    with subprocess.Popen(
        [sys.executable, "-m", "iigatorch", *command, "output_dir=out", "checkpoint_seconds=0.05"]
    ) as process:
        while process.poll() is None and not Path("out/checkpoint.safetensors").exists():
            time.sleep(0.005)
        process.kill()
    assert not Path("out/metrics.json").exists()
    resumed = cli(*command, "output_dir=out", "resume=true")
    assert "no checkpoint" not in resumed.text
    assert resumed.csv().equals(cli(*command).csv())
