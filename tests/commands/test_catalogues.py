"""A forecast of many series: its progress, stopping and resuming, and files that stay usable."""

import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import ROOT, cli

from iigatorch import load
from iigatorch.commands.forecast.checkpoints import BatchCheckpoints
from iigatorch.commands.forecast.report import forecast_outcome
from iigatorch.commands.forecast.results import Results
from iigatorch.core import workers
from iigatorch.forecasting.fit import pipeline
from iigatorch.forecasting.models.dynamic import model as dynamic
from iigatorch.forecasting.predict.prediction import Predictor
from iigatorch.reporting import progress

FILES = ("forecast", "totals", "backtest", "explanation", "outliers", "effects", "models")


@pytest.fixture(autouse=True)
def _with_ctrl_c():
    """A shell starts its background jobs with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def command(frequency="D", seed=0):
    random, times = np.random.default_rng(seed), pd.date_range("2020-01-01", periods=40, freq=frequency)
    values = random.normal(100, 5, (5, 40)) * np.arange(1, 6)[:, None]
    values[3, 20] *= 9
    table = pd.DataFrame({"item": np.repeat(list("abcde"), 40), "t": np.tile(times, 5), "y": values.ravel()})
    table.assign(price=random.normal(9, 1, 200))[3:].to_csv("sales.csv", index=False)
    return ["forecast", "sales.csv", "data.target=y", "data.series=item", "members=4", "backtests=2", "horizon=4"]


def stopped_after(batches, monkeypatch, *words):
    advance = BatchCheckpoints.advance

    def interrupting(self, done, snapshot):
        advance(self, done, snapshot)
        # Cleaning has batches too, with nothing to save.
        if done == batches and snapshot is not dict:
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patch:
        patch.setattr(BatchCheckpoints, "advance", interrupting)
        return cli(*words, "output_dir=out")


@pytest.mark.usefixtures("small_catalogues")
@pytest.mark.parametrize(("frequency", "seconds"), [("D", 0), ("MS", 1000)])
def test_a_forecast_that_was_stopped_twice_fits_only_the_rest_and_gives_the_same_files(
    frequency, seconds, monkeypatch, batch_elements
):
    batch_elements(1)
    words = [*command(frequency), f"checkpoint_seconds={seconds}"]
    whole = cli(*words)
    stopped = stopped_after(2, monkeypatch, *words)
    assert (stopped.status, "resume=true output_dir=out" in stopped.err) == (130, True)
    assert cli(*words, "output_dir=out").fails_with("interrupted run")
    assert cli(*words, "output_dir=out", "resume=true", "point=mean").fails_with("these differ: point")
    assert cli(*command(frequency, seed=1), "output_dir=out", "resume=true").fails_with("these differ: the table")
    assert stopped_after(4, monkeypatch, *command(frequency), "resume=true").status == 130

    fitted, fit_batch = [], pipeline.fit_batch
    monkeypatch.setattr(pipeline, "fit_batch", lambda folds, plan: fitted.append(folds) or fit_batch(folds, plan))
    resumed = cli(*words, "output_dir=out", "resume=true", "threads=1")
    # Work that the last stop gave up may still have begun. The total, which has no drivers, is always fitted.
    assert {folds.series[0].place for folds in fitted if folds.driver_columns} == {4}
    assert all(resumed.csv(name).equals(whole.csv(name)) for name in FILES)
    assert not list(Path("out").glob("*checkpoint*"))


def test_starting_again_takes_nothing_from_the_interrupted_run(monkeypatch, batch_elements):
    batch_elements(1)
    stopped_after(4, monkeypatch, *command("MS", seed=1), "checkpoint_seconds=0")
    stopped_after(1, monkeypatch, *command("MS"), "checkpoint_seconds=0", "overwrite=true")
    assert (
        cli(*command("MS"), "output_dir=out", "resume=true").csv("forecast").equals(cli(*command("MS")).csv("forecast"))
    )


@pytest.mark.parametrize("change", ["batches", "model"])
def test_batches_that_another_release_fitted_differently_are_fitted_again(change, monkeypatch, batch_elements):
    batch_elements(1)
    stopped_after(2, monkeypatch, *command(), "checkpoint_seconds=0")
    if change == "batches":
        batch_elements(2**30)
    else:
        usual = dynamic.specification_for
        monkeypatch.setattr(
            dynamic, "specification_for", lambda *given, **named: replace(usual(*given, **named), tail=30.0)
        )
    resumed = cli(*command(), "output_dir=out", "resume=true")
    assert "fitted again" in " ".join(resumed.text.split())
    assert resumed.csv("forecast").equals(cli(*command()).csv("forecast"))


@pytest.mark.parametrize("is_late", [False, True])
def test_the_forecasts_are_those_of_the_saved_model_and_only_an_unusual_series_is_forecast_twice(is_late, monkeypatch):
    words, seen, take = command("MS"), [], Predictor.take
    pd.read_csv("sales.csv")[: -1 if is_late else None].to_csv("sales.csv", index=False)
    monkeypatch.setattr(Predictor, "take", lambda self, batch: seen.extend(batch.requests) or take(self, batch))
    result = cli(*words)
    assert sorted(seen) == [0, 1, 2, 3, 4, *[4] * is_late]
    numbers = result.csv("forecast").loc[:, "forecast":]
    np.testing.assert_allclose(numbers, load(result.folder / "model.safetensors").predict()[numbers.columns], rtol=1e-9)


def test_a_stop_before_the_first_batch_leaves_nothing(monkeypatch):
    assert stopped_after(0, monkeypatch, *command()).err.endswith("Stopped.\n")
    assert not Path("out").exists()


@pytest.mark.parametrize(
    "run", [lambda work: list(workers.run_all(work, [()] * 9, None, False)), workers.interruptibly]
)
def test_ctrl_c_does_not_wait_for_work_that_has_begun(run):
    release, first, finished = threading.Event(), threading.Lock(), []

    def work():
        if first.acquire(blocking=False):
            threading.Timer(0.2, signal.pthread_kill, [threading.main_thread().ident, signal.SIGINT]).start()
        finished.append(release.wait(20))

    with pytest.raises(KeyboardInterrupt):
        run(work)
    assert not finished
    release.set()


def test_nor_does_the_process():
    program = """
import os, signal, threading
from iigatorch.cli.main import main
from iigatorch.forecasting.fit import pipeline

def never_done(*arguments):
    threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
    threading.Event().wait()

signal.signal(signal.SIGINT, signal.default_int_handler)
pipeline.fit_batch = never_done
main()
"""
    assert subprocess.run([sys.executable, "-c", program, *command("MS")], timeout=120, check=False).returncode == 130


def test_the_time_left_follows_the_pace_without_resumed_steps_or_a_slow_start(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: clock[0]}))
    display = progress.ProgressDisplay()
    display.begin("forecast", 1000)
    for clock[0], done in ((0, 400), (200, 401), (220, 402), (299, 500), (739, 940), (745, 950)):
        display.advance(done, dict)
        display.break_silence()
    assert capsys.readouterr().err.splitlines() == [
        "Forecasting: batch 401 of 1000",
        "Forecasting: batch 402 of 1000, about 3 h left",
        "Forecasting: batch 500 of 1000, about 8 min left",
        "Forecasting: batch 940 of 1000, about 60 s left",
    ]


def test_a_stage_without_steps_is_never_silent_for_long(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LONGEST_SILENCE", 0.02)
    said, deadline = "", time.monotonic() + 30
    with progress.ProgressDisplay() as display:
        display.begin("reading", 0)
        while said.count("Reading the table") < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert said.count("Reading the table: ") >= 3
    assert not [thread for thread in threading.enumerate() if thread.name == "progress"]


def test_a_workbook_that_is_written_row_by_row_has_the_same_cells(monkeypatch):
    def cells():
        book = openpyxl.load_workbook(cli(*command("MS")).folder / "forecast.xlsx")
        return {page.title: [(c.value or None, c.number_format) for row in page for c in row] for page in book}

    usual = cells()
    monkeypatch.setattr("iigatorch.reporting.workbook._MOST_CELLS_IN_MEMORY", 0)
    assert cells() == usual


def test_what_a_sheet_or_the_page_cannot_hold_is_named_with_its_file(monkeypatch):
    for module in ("reporting", "commands.forecast"):
        monkeypatch.setattr(f"iigatorch.{module}.workbook.MOST_ROWS", 15)
    monkeypatch.setattr("iigatorch.commands.forecast.sections._MOST_LISTED", 2)
    result = cli(*command("MS"))
    book = openpyxl.load_workbook(result.folder / "forecast.xlsx")
    notes = " ".join(row[0] for row in book["Notes"].values)
    for sheet, name in (("Forecasts", "forecast"), ("Totals", "totals"), ("Backtest", "backtest")):
        assert book[sheet].max_row == 16
        assert (
            f"{sheet} sheet has only the first 15 of {len(result.csv(name))} rows, which is Excel's limit. {name}.csv"
            in notes
        )
    listed = (result.folder / "report.html").read_text(encoding="utf-8").partition("Every series")[2]
    assert "the 2 largest of 5. totals.csv has them all" in listed
    assert [item for item in "abcde" if f"<td>{item}</td>" in listed] == ["d", "e"]


def test_the_report_gives_the_pooled_networks_weight():
    model = load(ROOT / "tests/fixtures/format-3/forecasters/hours-with-the-network/model.safetensors")
    outcome = forecast_outcome(Results.of(model, None, 80, None), "")
    (section,) = (section for section in outcome.report.details if section.title == "Models")
    weight = model.state_.weights["pooled network"][0]
    assert section.tables[0].to_numpy().tolist() == [
        ["per-series", f"{1 - weight:.0%}", ""],
        ["pooled network", f"{weight:.0%}", ""],
    ]
    assert outcome.files["models.csv"].decode().splitlines()[::2] == ["model,weight,mase", f"pooled network,{weight},"]
