"""Threads, processes, parallel sweeps and Ray tasks, against a real Ray that listens on the loopback interface only."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from support import QUICK, cli

from iigatorch import Forecaster, InputError
from iigatorch.core import workers
from iigatorch.core.errors import DataNote
from iigatorch.forecasting.fit import pipeline

SWEEP = ["train", "-m", *QUICK, "optimizer.crossover_prob=0.6,0.9,7", "data.drivers=[gdp,steel_exports]"]


def test_local_threads_use_one_core_each_and_leave_the_count_alone():
    before = torch.get_num_threads()
    with workers.limited_threads(2):
        assert list(workers.run_all(torch.get_num_threads, [()] * 4, None, gpu=False)) == [1] * 4
        assert torch.get_num_threads() == 2
    assert torch.get_num_threads() == before


@pytest.fixture
def two_processes(monkeypatch):
    monkeypatch.setattr(workers, "_CALLS_PER_PROCESS", 1)
    with workers.limited_threads(2):
        yield


def test_a_short_list_of_calls_starts_no_process():
    with workers.limited_threads(2):
        assert set(workers.run_all_in_processes(os.getpid, [()] * 4, None, gpu=False)) == {os.getpid()}


@pytest.mark.usefixtures("small_catalogues", "two_processes")
def test_in_processes_a_forecast_is_the_same(monkeypatch, tmp_path, batch_elements):
    walks = 50 + np.random.default_rng(0).normal(size=(6, 40)).cumsum(axis=1)
    days = np.tile(pd.date_range("2020-01-01", periods=40), 6)
    table = pd.DataFrame({"store": np.repeat(range(6), 40), "t": days, "y": walks.ravel(), "x": np.sin(np.arange(240))})
    batch_elements(1)
    fit_batch = pipeline.fit_batch

    def noting_the_process(folds, plan):
        # The total has no drivers, and is a single batch.
        if folds.driver_columns:
            (tmp_path / f"{os.getpid()}.pid").touch()
        return fit_batch(folds, plan)

    monkeypatch.setattr(pipeline, "fit_batch", noting_the_process)

    def forecast():
        model = Forecaster(backtests=2).fit(table, "y", "t", "store")
        assert model.state_.network is not None
        return pd.concat([model.predict(), model.backtest_forecasts()])

    in_processes = forecast()
    assert list(tmp_path.glob("*.pid"))
    assert not (tmp_path / f"{os.getpid()}.pid").exists()
    with workers.limited_threads(1):
        assert in_processes.equals(forecast())


@pytest.mark.usefixtures("two_processes")
def test_a_killed_process_loses_nothing():
    caller = os.getpid()

    def square_or_die(number):
        if number == 15 and os.getpid() != caller:
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    with pytest.warns(DataNote, match="worker process failed"):
        found = list(workers.run_all_in_processes(square_or_die, [(number,) for number in range(20)], None, gpu=False))
    assert found == [number**2 for number in range(20)]


@pytest.mark.usefixtures("two_processes")
@pytest.mark.parametrize("error", [ZeroDivisionError, RuntimeError, InputError, MemoryError, FileNotFoundError])
def test_a_workers_own_error_is_raised_and_not_tried_again(error, said):
    caller = os.getpid()

    def fail_in_a_worker():
        if os.getpid() != caller:
            raise error("from the worker")

    with pytest.raises(error, match="from the worker"):
        list(workers.run_all_in_processes(fail_in_a_worker, [()] * 4, None, gpu=False))
    assert not said()


@pytest.mark.usefixtures("two_processes")
def test_ctrl_c_is_left_to_the_caller_who_ends_the_processes():
    def interrupted(seconds):
        signal.raise_signal(signal.SIGINT)
        time.sleep(seconds)
        return os.getpid()

    results = workers.run_all_in_processes(interrupted, [(0,), (10_000,), (10_000,)], None, gpu=False)
    worker = next(results)
    results.close()
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_processes_end_when_their_caller_is_killed():
    script = (
        "import os, time; from iigatorch.core.process_pool import process_pool\n"
        "with process_pool(1) as pool:\n"
        "    pool.submit(int).result(); pool.submit(time.sleep, 100); os.kill(os.getpid(), 9)"
    )
    # The output ends only when the worker, which shares it, has ended too.
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60).returncode == -9


def swept(folder, *launcher):
    assert cli(*SWEEP, f"output_dir={folder}", *launcher).status == 1
    assert "threads: 1" in Path(folder, "0", "config.yaml").read_text()
    return pd.concat(
        pd.read_csv(Path(folder, name)) for name in ("sweep.csv", "0/predictions.csv", "1/predictions.csv")
    )


def test_a_joblib_sweep_is_the_serial_one():
    pytest.importorskip("hydra_plugins.hydra_joblib_launcher")
    pd.testing.assert_frame_equal(
        swept("parallel", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"), swept("serial"), rtol=1e-9
    )


@pytest.mark.usefixtures("small_catalogues")
def test_on_ray_results_are_the_same_and_a_killed_worker_loses_nothing(monkeypatch, tmp_path, batch_elements):
    pytest.importorskip("hydra_plugins.hydra_ray_launcher")
    walks = 50 + np.random.default_rng(0).normal(size=(6, 20)).cumsum(axis=1)
    table = pd.DataFrame(
        {"store": np.repeat(range(6), 20), "t": np.tile(range(20), 6), "y": walks.ravel(), "x": np.sin(np.arange(120))}
    )
    batch_elements(10**5)

    def forecast(address):
        return Forecaster(backtests=2).fit(table, "y", "t", "store", ray_address=address).predict()

    def catalogue(address):
        days = table.assign(t=pd.to_datetime(table["t"], unit="D"))
        days = pd.concat([days, days.assign(t=days["t"] + pd.Timedelta(days=20))])
        model = Forecaster(backtests=2).fit(days, "y", "t", "store", ray_address=address)
        assert model.state_.network is not None
        return pd.concat([model.predict(), model.backtest_forecasts()])

    here, marker = forecast(None), tmp_path / "killed"

    fit_batch = pipeline.fit_batch

    def fit_or_die(*arguments):
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return fit_batch(*arguments)
        return os.kill(os.getpid(), signal.SIGKILL)

    with workers.connected("local", num_cpus=2) as ray:
        assert {node["NodeManagerAddress"] for node in ray.nodes()} == {"127.0.0.1"}
        assert "dashboard" not in ray._private.worker._global_node.all_processes
        monkeypatch.setattr("iigatorch.forecasting.fit.pipeline.fit_batch", fit_or_die)
        assert forecast("local").equals(here)
        assert marker.exists()
        assert catalogue("local").equals(catalogue(None))
        pd.testing.assert_frame_equal(swept("parallel", "hydra/launcher=ray"), swept("serial"), rtol=1e-9)


@pytest.fixture
def unstarted_ray(monkeypatch):
    """Ray as a user's own import leaves it, with nothing that could start it or look for an address."""
    ray = pytest.importorskip("ray")
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "1")
    monkeypatch.setattr(ray._private.ray_constants, "ENABLE_RAY_CLUSTER", True)
    monkeypatch.setattr(ray._private.services, "node_ip_address_from_perspective", lambda *_: "another interface")
    monkeypatch.setattr(ray, "init", lambda *arguments, **options: None)
    monkeypatch.setattr(ray, "shutdown", lambda: None)
    return ray


def test_ray_stays_on_loopback_after_the_users_own_import(unstarted_ray, monkeypatch):
    def where():
        address = unstarted_ray._private.services.resolve_ip_for_localhost("127.0.0.1")
        return address, os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"]

    with workers.connected("local"):
        assert where() == ("127.0.0.1", "0")
    assert where() == ("another interface", "1")
    monkeypatch.delattr(unstarted_ray._private.ray_constants, "ENABLE_RAY_CLUSTER")
    with pytest.raises(InputError, match="loopback"), workers.connected("local"):
        pass


def test_a_cluster_without_a_gpu_is_refused_gpu_work(unstarted_ray, monkeypatch):
    monkeypatch.setattr(unstarted_ray, "cluster_resources", lambda: {"CPU": 2})
    with pytest.raises(InputError, match=r"has no GPU.*device=cpu"):
        list(workers.run_all(int, [()], "local", gpu=True))
