"""A run never harms the user's files, and never leaves old and new results mixed."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import CASES, QUICK, cli, contents

from iigatorch.commands.folder import RunFolder

FORECAST = ["forecast", CASES / "promo_blank_flag.csv", "members=4", "backtests=1"]


@pytest.mark.parametrize("name", ["config.yaml", "future_drivers.csv", "effects.csv", "report.html", "metrics.json"])
def test_a_users_file_is_not_replaced_unasked(name):
    Path(name).write_text("mine")
    assert cli(*FORECAST, "output_dir=.").fails_with(name, "overwrite=true")
    assert contents(".") == {Path(name): b"mine"}


def test_an_input_is_never_replaced_or_removed():
    cli(*FORECAST, "output_dir=out")
    before = contents("out")
    for arguments in (
        [*FORECAST, "data.future=out/future_drivers.csv"],
        ["predict", "model_path=out/model.safetensors", "./out/../out/future_drivers.csv"],
        ["forecast", "--config-dir", "out", "--config-name", "config"],
    ):
        assert cli(*arguments, "output_dir=out", "overwrite=true").fails_with("is an input")
        assert contents("out") == before
    assert cli("predict", "model_path=out/model.safetensors", "output_dir=out", "overwrite=true").status == 0
    assert Path("out/model.safetensors").read_bytes() == before[Path("out/model.safetensors")]


@pytest.mark.parametrize("is_listed", [True, False], ids=["this release", "0.1.0"])
def test_overwriting_leaves_no_stale_result_and_all_the_users_files(is_listed):
    cli(*FORECAST, "output_dir=out")
    if not is_listed:
        Path("out/metrics.json").write_text('{"backtest": {}, "warnings": []}')
        later = ("totals", "outliers", "shifts", "explanation", "history", "reading", "lifts", "models", "exceptions")
        for name in ("forecast.xlsx", *(f"{name}.csv" for name in later)):
            Path("out", name).unlink(missing_ok=True)
    Path("out/runs.csv").write_text("mine")
    cli("train", *QUICK, "output_dir=out", "overwrite=true")
    assert set(os.listdir("out")) == {*os.listdir(cli("train", *QUICK).folder), "runs.csv"}


def test_a_smaller_sweep_leaves_no_stale_job():
    cli("train", "-m", *QUICK, "optimizer.mutation_prob=7,0.1,0.2", "output_dir=out")
    assert cli("train", "-m", *QUICK, "optimizer.mutation_prob=0.1,7", "output_dir=out", "overwrite=true").status == 1
    assert sorted(os.listdir("out")) == ["0", "1", "multirun.yaml", "sweep.csv", "sweep_summary.csv"]
    assert (os.listdir("out/1"), Path("out/0/error.txt").exists()) == (["error.txt"], False)


def test_a_folder_is_locked_from_the_start_and_a_mistake_leaves_none():
    with RunFolder("out", "train", overwrite=False):
        assert cli(*FORECAST, "output_dir=out", "overwrite=true").fails_with("Another run is using")
    assert cli(*FORECAST, "data.target=nothing", "output_dir=a/b").status == 1
    assert os.listdir() == []


def test_a_file_that_windows_will_not_let_go_changes_nothing(monkeypatch):
    cli(*FORECAST, "output_dir=out")
    before, replace = contents("out"), os.replace

    def as_on_windows(source, destination):
        if held in (Path(source).name, Path(destination).name):
            raise PermissionError(13, "Permission denied")
        replace(source, destination)

    monkeypatch.setattr(os, "replace", as_on_windows)
    for held in ("forecast.csv", "report.html", "metrics.json"):
        assert cli(*FORECAST, "horizon=2", "output_dir=out", "overwrite=true").fails_with(held, "close it")
        assert contents("out") == before


def test_a_closed_pipe_loses_nothing():
    shutil.copy(CASES / "promo_blank_flag.csv", "sales.csv")
    command = [sys.executable, "-m", "iigatorch", "forecast", "sales.csv", "members=4", "output_dir=out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as process:
        process.stdout.close()
    assert (process.returncode, Path("out/metrics.json").exists()) == (0, True)
