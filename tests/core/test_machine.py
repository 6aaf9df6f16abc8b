"""Forks, damaged caches, full disks and exhausted memory."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from support import QUICK, ROOT, cli

from iigatorch.training.recipe import Recipe

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and resource limits")


def printed(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=200, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@posix
def test_a_forked_worker_can_train_after_its_parent_has():
    program = """
import multiprocessing, torch
from iigatorch import train
from iigatorch.finetune import LM
X = torch.rand(3000, 4, generator=torch.Generator().manual_seed(0))
def loss(seed):
    return train(X, X[:, 0], generations=5, finetune=LM(epochs=2), runs=4, seed=seed).loss.mean().item()
torch.set_num_threads(2)
here = loss(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(abs(pool.apply_async(loss, [1]).get(60) / here - 1) < 1e-6)
"""
    assert printed(program, OMP_NUM_THREADS="2") == "True"


@posix
def test_searches_that_compare_every_pair_do_not_hold_all_pairs():
    """The pairs of these 20 runs would take 320 MB. The peak is not from getrusage, which starts at the parent's."""
    program = """
from iigatorch import minimize
def peak_kilobytes(population):
    for name in ("iga", "iiga", "gsa"):
        minimize(lambda x: x.square().sum(dim=2), 8, optimizer=name, population=population, generations=1, runs=20)
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
before = peak_kilobytes(10)
print(peak_kilobytes(2000) - before)
"""
    assert int(printed(program)) < 160_000


@posix
def test_threads_keep_within_the_affinity():
    program = """
import os, torch
from iigatorch import minimize
from iigatorch.core.devices import thread_count
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
torch.set_num_threads(8)
inside = []
minimize(lambda x: inside.append(torch.get_num_threads()) or x.sum(dim=2), 2, generations=0)
print(thread_count(), *inside, torch.get_num_threads())
"""
    assert printed(program) == "1 1 8"


def test_the_cache_follows_shared_sources_and_survives_damage():
    shutil.copytree(ROOT / "iigatorch", "iigatorch", ignore=shutil.ignore_patterns("__pycache__"))
    Path("probe.py").write_text("""
from iigatorch.networks.compiling import cached, compiled
from iigatorch.networks.simd import splat, total
@cached
@compiled()
def lanes():
    return total(splat(1.0))
""")
    program = "import probe; print(probe.lanes(), sum(probe.lanes.stats.cache_hits.values()))"
    assert [printed(program), printed(program)] == ["32.0 0", "32.0 1"]
    simd = Path("iigatorch/networks/simd.py")
    simd.write_text(simd.read_text(encoding="utf-8").replace("LANES = 32", "LANES = 16"), encoding="utf-8")
    assert printed(program) == "16.0 0"
    (index,) = Path("__pycache__").glob("*.nbi")
    index.write_bytes(b"")
    assert printed(program) == "16.0 0"


def test_a_numba_whose_private_methods_have_changed_leaves_the_work_to_torch():
    program = """
import warnings, numba.core.compiler, torch
numba.core.compiler.Compiler.__init__ = lambda self, renamed: None
from iigatorch import train
X = torch.linspace(-1, 1, 30)[:, None]
with warnings.catch_warnings(record=True, action="always") as said:
    fit = train(X, X[:, 0].square(), 3, generations=2, runs=2)
print(fit.kernel, bool(fit.loss.min() < 1e-3), [warning.category.__name__ for warning in said])
"""
    assert printed(program, NUMBA_CACHE_DIR="cache") == "torch True ['KernelWarning']"


def _gpu_is_full():
    raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB.\nSee the documentation.")


@pytest.mark.parametrize("exhaust", [lambda: torch.empty(2**58), lambda: np.empty(2**58), _gpu_is_full])
def test_running_out_of_memory_gets_one_line(monkeypatch, exhaust):
    monkeypatch.setattr(Recipe, "fit", lambda *_: exhaust())
    assert cli("train", *QUICK).fails_with("ran out of memory", "fewer runs")


@posix
@pytest.mark.parametrize(
    ("size", "words", "name"), [(500, [], "tfevents"), (30_000, [], "report.html"), (500, ["-m"], "multirun.yaml")]
)
def test_a_write_that_finds_no_room_names_its_file(size, words, name):
    import resource

    # The limit holds for every file of this process, so nothing else may need writing.
    cli("train", *QUICK)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        result = cli("train", *words, *QUICK, "output_dir=out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert result.fails_with(name, "cannot be written")
